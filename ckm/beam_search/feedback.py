"""The feedback search, which chooses each probe from what the earlier ones returned.

It is Bayesian inference on the receiver's strongest path. The map's forecast gives a prior
(`particles`). Each report updates it, and the next probe is the beam with the largest expected
improvement (`particle_filter`). This module checks the caller's input and keeps the state.
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from beamsim.base.errors import InputError, check_number, warn
from ckm.beam_search.particle_filter import ParticleFilter, ProbeDecision
from ckm.geometry.position_error import PoseError
from ckm.geometry.positions import Positions, as_coordinates, as_positions
from ckm.maps.interface import ChannelMap, as_map
from ckm.maps.prior import prior_particles
from ckm.radio.link import LinkLike, as_link
from ckm.radio.readings import Report

_LARGEST_DB = 1000.0
_TINY_DB, _UNHEARD_OF_DB = 1e-4, 250.0  # Chosen: noisy levels in dB hardly ever lie beyond these.


class Search:
    """Ask for a beam, probe it, report its SNR, and repeat for as long as there is time.

    For one position, beams are plain integers. For many, every argument and answer is an array
    (receivers,), in which −1 is no beam. Each position holds a few hundred kB.

    Parameters
    ----------
    model : ChannelMap
        Any trained map. One without `forecast` is searched around the paths that it predicts.
    positions_m : array_like, (3,) or (receivers, 3)
        Where the receiver says that it is, in the map's frame.
    link : Link or LinkConfig
        The beams to choose from, and the link budget.
    position_error_m : float
        The mean of a Rayleigh error of that position in the plane.
    probe_error_db : float or None
        The standard deviation of a report. None or 0 is exact. The search always allows 2 dB for
        its own model of a level, so smaller errors only make it trust a probed beam more.
    stop_within_db : float or None
        Stop asking once `best_beam` is expected to be this close to the best beam, which takes at
        least one report. With None the search never stops by itself.
    heading_error_rad : float
        The standard deviation of the direction in which a receiver's array faces.
    offset_db : float or None
        What a report reads where nothing is heard: 0 for levels over the noise, or the noise power
        in dBm. With None the search finds that out, so `best_beam` needs two reports to move.

    Raises
    ------
    InputError
        If a position is not finite, or an error is negative.

    Examples
    --------
    >>> import numpy as np
    >>> from ckm import KnnMap, Link, Multipath, Survey
    >>> from codebooks import Codebook, PlanarArray
    >>> ahead = Multipath.from_vectors(np.array([[1e-5]]), np.array([[[1.0, 0, 0]]]), None)
    >>> survey = Survey(positions_m=[[50, 0, 0]], transmitter_m=[0, 0, 0], paths=ahead)
    >>> search = Search(KnnMap().fit(survey), [50, 0, 0], Link(Codebook(PlanarArray(8, 1))))
    >>> beam = search.next_beam()
    >>> search.report(beam, 23.0)
    >>> beam, search.best_beam()
    (16, 16)
    """

    def __init__(
        self,
        model: ChannelMap,
        positions_m: Positions,
        link: LinkLike,
        *,
        position_error_m: float = 0.0,
        probe_error_db: float | None = 2.0,
        stop_within_db: float | None = None,
        heading_error_rad: float = 0.0,
        offset_db: float | None = None,
    ) -> None:
        error_db = 0.0 if probe_error_db is None else probe_error_db
        check_number("probe_error_db", error_db, 0, 100)
        if stop_within_db is not None:
            check_number("stop_within_db", stop_within_db, 0, 100)
        link, coordinates = as_link(link), as_coordinates(positions_m)
        self._single = coordinates.ndim == 1
        positions = as_positions(np.atleast_2d(coordinates))
        particles = prior_particles(as_map(model), positions, link, position_error_m)
        particles = particles.over_headings(link, PoseError(heading_rad=heading_error_rad))
        check_number("offset_db", offset_db or 0, -_LARGEST_DB, _LARGEST_DB)
        self._filter = ParticleFilter(particles, link, calibrated=offset_db is not None)
        self._error_db = error_db
        self._offset_db, self._may_be_linear = offset_db or 0, offset_db is None and error_db > 0
        self._size, self._stop_within_db = link.size, stop_within_db
        self._reports = np.zeros(len(positions), int)
        self._decision: ProbeDecision | None = None

    def __repr__(self) -> str:
        return f"Search({len(self._reports)} position(s), {self._reports.sum()} report(s))"

    def next_beam(self) -> int | NDArray | None:
        """The beam to probe. It changes only with a report, so a lost one is asked for again.

        Returns
        -------
        int, None or ndarray (receivers,)
            None, or −1 in an array, where `stop_within_db` says that the search is sure.
        """
        decision = self._decide()
        beams = decision.probe.copy()
        if self._stop_within_db is not None:
            shortfall_db = self._filter.ideal_db() - decision.level_db
            beams[(shortfall_db <= self._stop_within_db) & (self._reports > 0)] = -1
        if not self._single:
            return beams
        return None if beams[0] < 0 else int(beams[0])

    def report(self, beam: ArrayLike, snr_db: ArrayLike) -> None:
        """Tell the search what a beam received.

        Parameters
        ----------
        beam : int or array_like (receivers,)
            Any beam of the link: one that was not asked for is evidence like any other. In an
            array, −1 marks a receiver that has no report, and its `snr_db` is not read.
        snr_db : float or array_like (receivers,)
            The received power, noise included, in dB. It can be in dBm, or have any other offset
            that all of a receiver's reports share.

        Raises
        ------
        InputError
            If a beam is not the link's, or a power is not finite. The search is then as it was.
        """
        beams, levels = np.asarray(beam), np.asarray(snr_db)
        shape, lowest = ((), 0) if self._single else (self._reports.shape, -1)
        if beams.shape != shape or levels.shape != shape:
            raise InputError(
                f"`beam` and `snr_db` have shapes {beams.shape} and {levels.shape}. "
                f"Give one of each for every position: shape {shape}."
            )
        if beams.dtype.kind not in "iu" or not ((lowest <= beams) & (beams < self._size)).all():
            raise InputError(
                f"`beam`: the link has no such beam. Give whole numbers from 0 to {self._size - 1}."
            )
        beams = beams.reshape(-1).astype(int)
        levels = levels.reshape(-1)
        heard = beams >= 0
        if levels.dtype.kind not in "iuf" or not np.isfinite(levels[heard]).all():
            raise InputError(
                "`snr_db`: this is no finite power in dB. Report the noise's own level where "
                "nothing was heard, and nothing where the report was lost."
            )
        self._check_in_db(levels[heard])
        over_db = levels.astype(float) - self._offset_db
        self._filter.update(Report.of(beams[:, None], over_db[:, None], self._error_db))
        self._reports += heard
        self._decision = None

    def best_beam(self) -> int | NDArray:
        """The beam with the highest expected capacity, which need not have been probed.

        Returns
        -------
        int or ndarray (receivers,)
            Before any report, the map's own choice.
        """
        best = self._decide().best
        return int(best[0]) if self._single else best.copy()

    def _check_in_db(self, levels: NDArray) -> None:
        fix = "If it is a linear power, report 10·log10 of it."
        if (np.abs(levels) > _LARGEST_DB).any():
            raise InputError(f"`snr_db`: {np.abs(levels).max():g} is too large for dB. {fix}")
        highest = levels.max(initial=0)
        if (
            self._may_be_linear
            and levels.min(initial=1) > 0
            and (0 < highest < _TINY_DB or highest > _UNHEARD_OF_DB)
        ):
            warn(f"`snr_db`: {highest:g} is unlike any level in dB. {fix}")

    def _decide(self) -> ProbeDecision:
        if self._decision is None:
            self._decision = self._filter.decide()
        return self._decision
