"""From a map's uncertain paths to beams.

A phase cannot be predicted across metres, so a beam's gain is the sum of the powers that it
collects. What is uncertain is which paths exist: beams are chosen for expected capacity.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ckm.link import Link, LinkLike, as_link
from ckm.multipath import Multipath
from ckm.shortlist import fill_with_neighbours, greedy_cover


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


def scenario_capacity(forecast: Forecast, link: Link, beams: NDArray) -> NDArray:
    """ln(1 + SNR), (receivers, scenarios, k), of beams (receivers, k) in each scenario."""
    snr = np.float32(10 ** (link.budget_db / 10)) * forecast.power[..., None]
    received = snr * link.array_gains(forecast.departure, forecast.arrival, beams)
    return np.log1p(forecast.visible.astype(np.float32) @ received)
