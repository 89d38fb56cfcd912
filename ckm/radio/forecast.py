"""A map's forecast of uncertain paths, and the beams that it implies.

A path's phase cannot be predicted across metres, so a beam's gain is taken as the sum of the powers
that it collects. What is uncertain is which paths exist. A forecast describes that by weighted
scenarios s, and a beam b is worth its expected capacity,

    Σ_s weight_s · log(1 + Σ_p visible_sp · SNR_p · G_b(p)),

where G_b(p) is the beam's array gain along path p.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ckm.radio.beam_lists import fill_with_neighbours, greedy_cover, shares
from ckm.radio.link import Link, LinkLike, as_link
from ckm.radio.multipath import Multipath


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """Candidate paths, and weighted scenarios that say which of them exist.

    It is what every map gives and every search takes.

    Attributes
    ----------
    power : ndarray (receivers, paths)
        Each path's linear power gain, before any array gain.
    departure : ndarray (receivers, paths, 3)
        Unit vectors away from the base station.
    arrival : ndarray (receivers, paths, 3) or None
        Unit vectors from the receiver back along each path. Only receiver arrays need them.
    visible : ndarray (receivers, scenarios, paths)
        True where a path exists in a scenario.
    weight : ndarray (receivers, scenarios)
        The scenarios' relative chances, which need not sum to 1.

    Examples
    --------
    A path along +x that is blocked half of the time, and a weaker one 30° to its left:

    >>> from codebooks import Codebook, PlanarArray
    >>> forecast = Forecast(
    ...     power=np.array([[1e-9, 1e-10]]),
    ...     departure=np.array([[[1, 0, 0], [0.866, 0.5, 0]]]),
    ...     arrival=None,
    ...     visible=np.array([[[True, True], [False, True]]]),
    ...     weight=np.ones((1, 2)),
    ... )
    >>> forecast.beams(Link(Codebook(PlanarArray(8, 1), "dft", 1)), top=2).tolist()
    [[6, 4]]
    """

    power: NDArray
    departure: NDArray
    arrival: NDArray | None
    visible: NDArray
    weight: NDArray

    def __repr__(self) -> str:
        return "<Forecast: {:,} receivers, {} scenarios, {} paths>".format(*self.visible.shape)

    @staticmethod
    def certain(paths: Multipath) -> "Forecast":
        """One scenario in which every path exists.

        Parameters
        ----------
        paths : Multipath
            Each receiver's paths.

        Returns
        -------
        Forecast
        """
        arrival = paths.arrival
        return Forecast(
            power=paths.power.astype(np.float32),
            departure=paths.departure.astype(np.float32),
            arrival=None if arrival is None else arrival.astype(np.float32),
            visible=paths.present[:, None, :],
            weight=np.ones((len(paths), 1), np.float32),
        )

    def beams(self, link: LinkLike, top: int = 1) -> NDArray:
        """The beams to try. Each is the one that most raises the expected best capacity.

        Parameters
        ----------
        link : Link or LinkConfig
            The beams to choose from, and the link budget.
        top : int
            How many for each receiver.

        Returns
        -------
        ndarray (receivers, top)

        Raises
        ------
        InputError
            If the link steers the receiver's beam and there are no arrival directions.
        """
        link = as_link(link)
        candidates = link.pointing_beams(self.departure, self.arrival)
        capacity = scenario_capacity(self, link, candidates)
        return fill_with_neighbours(greedy_cover(candidates, capacity, self.weight, top), link)


def path_chances(forecast: Forecast) -> NDArray:
    """(receivers, paths): the chance that each path exists."""
    return (shares(forecast.weight)[:, None] @ forecast.visible)[:, 0]


def scenario_capacity(forecast: Forecast, link: Link, beams: NDArray) -> NDArray:
    """ln(1 + SNR), (receivers, scenarios, k), of beams (receivers, k) in each scenario."""
    snr = np.float32(10 ** (link.budget_db / 10)) * forecast.power[..., None]
    received = snr * link.array_gains(forecast.departure, forecast.arrival, beams)
    return np.log1p(forecast.visible.astype(np.float32) @ received)


@dataclass(frozen=True)
class ScenarioLattice:
    """The size of a forecast: how many path clusters and rays it holds, in how many scenarios.

    A path with chance p is visible in the scenarios whose threshold for it is under p. The
    thresholds are the points of a Korobov lattice, which cover the unit cube more evenly than
    random draws. The number of scenarios is prime, so that each cluster meets every threshold once.
    """

    clusters: int
    rays: int
    scenarios: int
    stride: int

    def thresholds(self, count: int) -> NDArray:
        """(scenarios, count): points in the unit cube."""
        strides = [pow(self.stride, cluster, self.scenarios) for cluster in range(count)]
        points = np.arange(self.scenarios)[:, None] * strides + np.arange(count)
        return (points % self.scenarios + 0.5) / self.scenarios


# Fitted by hand: clusters beyond line of sight and eight others add under 0.001 to the capacity of
# one beam. Each stride is one that spreads pairs of clusters evenly. Noisy labels split a cluster's
# chance among several rays, so they need more scenarios than exact ones.
EXACT_LATTICE = ScenarioLattice(clusters=9, rays=9, scenarios=23, stride=5)
NOISY_LATTICE = ScenarioLattice(clusters=9, rays=24, scenarios=47, stride=22)
FINE_LATTICE = ScenarioLattice(clusters=16, rays=40, scenarios=101, stride=38)


def independent_scenarios(
    chance: NDArray, lattice: ScenarioLattice = EXACT_LATTICE
) -> tuple[NDArray, NDArray]:
    """A forecast's `visible` and `weight`, for independent paths with chances (receivers, paths).

    Each path also gets a light scenario of its own, so that paths too rare for the lattice still
    rank.
    """
    receivers, count = chance.shape
    alone = np.broadcast_to(np.eye(count, dtype=bool), (receivers, count, count))
    visible = np.hstack([chance[:, None, :] > lattice.thresholds(count), alone])
    return visible, np.hstack([np.ones((receivers, lattice.scenarios)), chance]).astype(np.float32)


def mix(first: Forecast, second: Forecast, share: NDArray) -> Forecast:
    """The scenarios of both, of which the first's weigh `share` (receivers, 1)."""
    (rows, scenarios, paths), more = first.visible.shape, second.visible.shape
    visible = np.zeros((rows, scenarios + more[1], paths + more[2]), bool)
    visible[:, :scenarios, :paths], visible[:, scenarios:, paths:] = first.visible, second.visible
    weights = [
        part * f.weight / f.weight.sum(axis=1, keepdims=True).clip(1e-30)
        for f, part in ((first, share), (second, 1 - share))
    ]
    arrivals = [f.arrival for f in (first, second) if f.arrival is not None]
    return Forecast(
        power=np.hstack([first.power, second.power]),
        departure=np.hstack([first.departure, second.departure]),
        arrival=np.hstack(arrivals) if len(arrivals) == 2 else None,
        visible=visible,
        weight=np.hstack(weights),
    )
