"""A map's forecast of uncertain paths, and the beams that it implies.

A path's phase cannot be predicted across metres, so a beam's gain is taken as the sum of the powers
that it collects. What is uncertain is which paths exist. A forecast describes that by weighted
scenarios s, and a beam b is worth its expected capacity,

    Σ_s weight_s · log(1 + Σ_p visible_sp · SNR_p · G_b(p)),

where G_b(p) is the beam's array gain along path p. The paths that a map exports come from the
same scenarios (`Forecast.likely_paths`).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from ckm.radio.beam_lists import fill_with_neighbours, greedy_cover, shares
from ckm.radio.link import Link, LinkLike, as_link
from ckm.radio.multipath import Multipath

Detail = Literal["beams", "search", "paths"]
"""What a forecast is for. A long "search" also needs rare paths. One for "paths" has their phases
and delays, and each of those that leave together, such as a path and its ground bounce."""

# Fitted by hand on the bundled site: the path that a beam would aim at is exported from this chance
# on. Lower ones make the exported gain too high, and higher ones lose beams.
_AIMED_CHANCE = 0.3
# Chosen: a path stands in for another that leaves within about 6°, unless it is 6 dB weaker.
_ALIKE_COSINE, _ALIKE_POWER = np.cos(0.1), 0.25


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
    phase_rad, delay_s, interactions : ndarray (receivers, paths), optional
        Each path's, as in `Multipath`. Only exported paths need them.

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
    phase_rad: NDArray | None = None
    delay_s: NDArray | None = None
    interactions: NDArray | None = None

    def __repr__(self) -> str:
        return "<Forecast: {:,} receivers, {} scenarios, {} paths>".format(*self.visible.shape)

    @staticmethod
    def certain(paths: Multipath, detail: Detail = "paths") -> "Forecast":
        """One scenario in which every path exists.

        Parameters
        ----------
        paths : Multipath
            Each receiver's paths.
        detail : {"paths", "beams", "search"}
            Beams are found sooner in single precision, and need no phases or delays.

        Returns
        -------
        Forecast
        """
        scenario = paths.present[:, None, :], np.ones((len(paths), 1), np.float32)
        rest = np.angle(paths.gain), paths.delay_s, paths.interactions
        whole = Forecast(paths.power, paths.departure, paths.arrival, *scenario, *rest)
        return whole if detail == "paths" else in_single_precision(whole)

    @staticmethod
    def concatenate(parts: "Sequence[Forecast]") -> "Forecast":
        """The receivers of all the `parts`, which have the same paths' quantities and sizes."""
        each = zip(*(vars(part).values() for part in parts), strict=True)
        joined: Any = [None if own[0] is None else np.concatenate(own) for own in each]
        return Forecast(*joined)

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

    def likely_paths(self) -> Multipath:
        """The paths that are at least as likely as not, and at least one.

        The path that promises the most capacity joins them if its chance is over 0.3.
        A forecast may hold several guesses at one path, in different scenarios. Their chances then
        add, and the likeliest guess stands for them all.

        Returns
        -------
        Multipath
        """
        kept = self.visible[:, 0] if self.visible.shape[1] == 1 else _likely(self)
        turn = 1 if self.phase_rad is None else np.exp(1j * self.phase_rad)
        gain = np.where(kept, np.sqrt(self.power.astype(float)) * turn, 0)
        rest: Any = {"delay_s": self.delay_s, "interactions": self.interactions}
        paths = Multipath.from_vectors(gain, self.departure, self.arrival, **rest)
        return paths if self.visible.shape[1] == 1 else paths.strongest()


def _likely(forecast: Forecast) -> NDArray:
    """(receivers, paths): which are kept."""
    weight = shares(forecast.weight).astype(np.float32)
    power = forecast.power
    visible = forecast.visible.astype(np.float32)
    rows = np.arange(len(weight))
    together = (visible * weight[..., None]).swapaxes(1, 2) @ visible
    chance = np.diagonal(together, axis1=1, axis2=2)
    departure = forecast.departure.astype(np.float32)
    rivals = (departure @ departure.swapaxes(1, 2) > _ALIKE_COSINE) & (together == 0)
    stands_in = rivals & (power[:, :, None] > _ALIKE_POWER * power[:, None])
    support = (weight[:, None] @ (visible + visible @ stands_in.astype(np.float32) > 0))[:, 0]

    is_open = (support > 0.4999) & (chance > 0)
    # Capacity grows slowly with power: a path 12 dB stronger is worth twice the chance.
    worth = support * power**0.25 * (chance > 0)
    aimed = worth.argmax(axis=1)
    is_fair = (support[rows, aimed] > _AIMED_CHANCE) | ~is_open.any(axis=1)
    is_open[rows, aimed] |= is_fair & (worth[rows, aimed] > 0)
    kept = np.zeros_like(is_open)
    while (left := np.flatnonzero(is_open.any(axis=1))).size:
        path = (chance * support * is_open)[left].argmax(axis=1)
        kept[left, path], is_open[left, path] = True, False
        is_open[left] &= ~rivals[left, path]
    return kept


def in_single_precision(forecast: Forecast) -> Forecast:
    """The forecast with only what beams need."""
    power, departure = forecast.power.astype(np.float32), forecast.departure.astype(np.float32)
    arrival = None if forecast.arrival is None else forecast.arrival.astype(np.float32)
    return Forecast(power, departure, arrival, forecast.visible, forecast.weight)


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
    """The size of a forecast: how many paths it holds, in how many scenarios.

    Each scenario has a threshold for each group of paths. The thresholds are the points of a
    Korobov lattice, which cover the unit cube more evenly than random draws. The number of
    scenarios is prime, so that each group meets every threshold once.
    """

    paths: int
    scenarios: int
    stride: int

    def scenarios_of(
        self, chance: NDArray, group: NDArray, detail: Detail
    ) -> tuple[NDArray, NDArray]:
        """A forecast's `visible` and `weight`, for paths with chances (receivers, paths).

        Groups are independent. The paths of one `group` (receivers, paths), whose numbers rise, lay
        their chances end to end around a circle, and those on which the threshold falls exist. So
        they exclude each other, as far as their chances allow.

        Each path also gets a light scenario of its own, so that the rarest still rank. For "paths"
        those are lighter still, so that they change no path's chance.
        """
        receivers, count = chance.shape
        strides = [pow(self.stride, number, self.scenarios) for number in range(count)]
        points = np.arange(self.scenarios)[:, None] * strides + np.arange(count)
        thresholds = ((points.T % self.scenarios + 0.5) / self.scenarios).astype(np.float32)
        past = thresholds[group] - (chance.cumsum(axis=1) - chance)[..., None]
        visible = (past - np.floor(past) < chance[..., None]).swapaxes(1, 2)
        alone = np.broadcast_to(np.eye(count, dtype=bool), (receivers, count, count))
        weights = np.ones((receivers, self.scenarios)), chance * (1e-6 if detail == "paths" else 1)
        return np.hstack([visible, alone]), np.hstack(weights).astype(np.float32)


# Chosen: more paths add under 0.001 to the capacity of one beam. Each stride is one that spreads
# pairs of groups evenly.
BEAM_LATTICE = ScenarioLattice(paths=14, scenarios=47, stride=22)
FINE_LATTICE = ScenarioLattice(paths=36, scenarios=101, stride=38)


def mix(first: Forecast, second: Forecast, share: NDArray) -> Forecast:
    """The scenarios of both, of which the first's weigh `share` (receivers, 1)."""
    (rows, scenarios, paths), more = first.visible.shape, second.visible.shape
    visible = np.zeros((rows, scenarios + more[1], paths + more[2]), bool)
    visible[:, :scenarios, :paths], visible[:, scenarios:, paths:] = first.visible, second.visible
    weights = [
        part * f.weight / f.weight.sum(axis=1, keepdims=True).clip(1e-30)
        for f, part in ((first, share), (second, 1 - share))
    ]
    of_paths: dict[str, Any] = {}
    for name in ("power", "departure", "arrival", "phase_rad", "delay_s", "interactions"):
        ours, theirs = getattr(first, name), getattr(second, name)
        of_paths[name] = None if ours is None or theirs is None else np.hstack([ours, theirs])
    return Forecast(**of_paths, visible=visible, weight=np.hstack(weights))
