"""The live tracker. It checks what its caller says, and hands it to the filter."""

import re
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from beamsim.base.errors import InputError, check_count, check_number, warn
from ckm.anchor.surroundings import surroundings_of
from ckm.geometry.positions import FARTHEST_M, as_coordinates, as_positions
from ckm.maps.interface import BaseMap, ChannelMap, as_map
from ckm.radio.beam_lists import fill_with_neighbours, first_distinct, pick
from ckm.radio.link import Link, LinkLike, as_link, warn_of_other_link
from ckm.radio.readings import MOST_WIDE_BEAMS, Report
from ckm.tracking.directions import Plane
from ckm.tracking.evidence import REPORTED
from ckm.tracking.filter import PathFilter
from ckm.tracking.learning import MapLearner
from ckm.tracking.parameters import FITTED, FilterParameters
from ckm.tracking.wide_beams import beams_for_map, corner_beams
from ckm.trained.trained_map import TrainedMap
from codebooks.beams import Beams
from codebooks.kronecker import Codebook
from codebooks.patterns import BeamPatterns
from codebooks.shapes import parse_shape
from codebooks.tabulated import TabulatedBeams

_ROUNDING_DB = 0.5  # Derived: between the errors of steps of 1 and 2 dB, which are step/√12.

# These are chosen.
_EXPLORING = 4  # Periods from one exploring probe to the next.
_LEAST_ERROR_DB = 0.2
_LARGEST_DB, _FILLER = 1000.0, 999.0
_AGEING_DB_PER_S, _OLDEST_S = 15.0, 0.5  # The error that a late report gains, and its last use.
_TINY_DB = 0.01  # No radio reports steps so fine, and in milliwatts it is a strong −20 dBm.
_LATE_REPORTS = 6  # So many in a row are no passing delay.
_FARTHEST_USER_M, _FASTEST_M_S = 5000.0, 150.0  # Beyond any millimetre-wave cell, and any train.
_JUMP_M, _JUMP_ERRORS = 50.0, 5  # A fix may leap so far, and by so many mean errors more.


class Tracker:
    """Follow many moving users, and name the base station's beam for each.

    In each period call `advance`, `report_wide`, `next_beams`, `report` and `best_beam`, in that
    order. Any but the first may be left out. Every array has one row for each user, and a beam of
    −1 is no beam. Levels are in dB with any steady offset for each user, so SNR and dBm both
    work. Beams are the base station's: a user with an array picks its own receive beam.

    Parameters
    ----------
    link : Link or LinkConfig
        The narrow beams, and the link budget.
    trained_map : TrainedMap, ChannelMap or None
        With None, positions are not used.
    users : int
        How many there are at first.
    ssb : str or beams, optional
        The wide beams: a corner of the array such as "4x2", "none", "map:8" for eight that are
        designed from the map, or any beams on the same array. By default, a corner with at most 64.
    ssb_power : {"full", "element"}
        Whether a wide beam sends the whole array's power, or no element sends more than it does in
        a narrow beam.
    position_error_m : float
        The mean error of a fix in the plane.
    probe_error_db : float
        The standard deviation of a reading, apart from what a user's readings share.
    learn : bool
        Whether the map learns from the reports. Now and then `advance` updates it, which takes
        about a second. One period in four gives its last probe to exploring.
    transmitter_m : array (3,), optional
        The base station's position, for learning without a map to start from.

    Attributes
    ----------
    wide_beams : Codebook, BeamWeights, BeamPatterns or None
        The wide beams to send, numbered as `report_wide` takes them.

    Raises
    ------
    InputError
        If a value is not allowed.

    Examples
    --------
    >>> from ckm import Link
    >>> from codebooks import Codebook, PlanarArray
    >>> tracker = Tracker(Link(Codebook(PlanarArray(8, 1))), None, ssb="none")
    >>> tracker.advance(0.0, None)
    >>> tracker.report([[4, 12, 20, 28]], [[-90, -89, -62, -91]])
    >>> tracker.best_beam().tolist()
    [20]
    """

    _parameters: FilterParameters = FITTED

    def __init__(
        self,
        link: LinkLike,
        trained_map: TrainedMap | ChannelMap | None = None,
        *,
        users: int = 1,
        ssb: str | Beams | None = None,
        ssb_power: str = "full",
        position_error_m: float = 2.0,
        probe_error_db: float = 1.0,
        learn: bool = False,
        transmitter_m: ArrayLike | None = None,
    ) -> None:
        check_count("users", users, 0, 1_000_000)
        check_number("position_error_m", position_error_m, 0, 1e6)
        check_number("probe_error_db", probe_error_db, 0, 100)
        link, model = as_link(link), _as_model(trained_map)
        if isinstance(trained_map, TrainedMap):
            warn_of_other_link(trained_map.link, link, beams=False)
        self._link, self._error_db = Link(link.tx), probe_error_db
        self._map: TrainedMap | ChannelMap | None = trained_map
        self.wide_beams = wide_beams_of(ssb, link, model)
        plane = Plane(link.tx, self.wide_beams, ssb_power, self._parameters)
        self._filter = PathFilter(plane, self._parameters, model, link.budget_db, position_error_m)
        self._time_s: float | None = None
        self._present: NDArray = np.zeros(0, bool)
        self._asked: NDArray | None = None
        self._learner = _learner(link, trained_map, transmitter_m) if learn else None
        if transmitter_m is not None and not learn:
            raise InputError("`transmitter_m` serves only to `learn`. Leave it out.")
        self._trips: NDArray = np.zeros(0, int)
        self._first: NDArray = np.zeros(0, int)
        self._fixes_m: NDArray = np.zeros((0, 3))  # Those that the learner has not yet had.
        self._position_error_m, self._has_had_db = position_error_m, False
        self._late_reports = _LATE_REPORTS // 2  # If the first few are late, probably all are.
        self._warned: set[str] = set()
        self._rng, self._periods = np.random.default_rng(0), 0
        if users:
            self.join(users)

    def __repr__(self) -> str:
        prior = "no map" if self._map is None else "a map"
        return f"<Tracker: {self._present.sum():,} users, {prior}>"

    @property
    def trained_map(self) -> TrainedMap | ChannelMap | None:
        """The map. One that learns first takes in the reports that it has not yet used."""
        if self._learner is not None:
            self._remember()
            self._learn()
        return self._map

    def join(self, count: int = 1, first_beams: ArrayLike = -1) -> NDArray:
        """Add users, of whom nothing is known yet.

        Parameters
        ----------
        count : int
        first_beams : array (count,), optional
            A narrow beam to probe first for each, as a handover may suggest, or −1.

        Returns
        -------
        ndarray (count,)
            Their rows. Those of users who have left are taken first, and then all arrays grow.
        """
        check_count("count", count, 1, 1_000_000)
        first = np.asarray(first_beams)
        fits = first.dtype.kind in "iu" and first.shape in ((), (count,))
        if not fits or first.min() < -1 or first.max() >= self._link.size:
            raise InputError(
                f"`first_beams`: give each user a beam from 0 to {self._link.size - 1}, or -1."
            )
        if (more := count - int((~self._present).sum())) > 0:
            self._filter.change_users(lambda *both: np.concatenate(both), more)
            self._present = np.pad(self._present, (0, more))
            self._asked = None
            self._trips, self._first = (np.pad(x, (0, more)) for x in (self._trips, self._first))
            self._fixes_m = np.vstack([self._fixes_m, np.full((more, 3), np.nan)])
        rows = np.flatnonzero(~self._present)[:count]
        self._present[rows] = True
        self._trips[rows] = self._trips.max() + 1 + np.arange(count)
        self._filter.rows = np.flatnonzero(self._present)
        self._first[rows] = first
        return rows

    def leave(self, rows: ArrayLike) -> None:
        """Forget the users in these rows. The rows stay, and answer −1 until others join."""
        gone = np.atleast_1d(rows)
        if not gone.size:
            return
        if gone.dtype.kind not in "iu" or not np.isin(gone, np.flatnonzero(self._present)).all():
            raise InputError("`rows`: not all of these hold a user. Give rows that `join` gave.")

        def cleared(values: NDArray, fresh: NDArray) -> NDArray:
            values = np.require(values, requirements="W")
            values[gone] = fresh
            return values

        self._remember()
        self._filter.change_users(cleared, 1)
        self._present[gone], self._fixes_m[gone] = False, np.nan
        self._filter.rows = np.flatnonzero(self._present)

    def advance(self, time_s: float, positions_m: ArrayLike | None = None) -> None:
        """Begin a period.

        Parameters
        ----------
        time_s : float
            On any clock that does not run backwards.
        positions_m : array (users, 2 or 3), optional
            Each user's fix in the map's frame, or NaN. A user without one is taken to keep its
            course for three seconds, and is then tracked without the map. A fix that is far
            outside the map, or out of the user's reach, counts as missing, with a warning.
        """
        check_number("time_s", time_s)
        if self._time_s is not None and time_s < self._time_s:
            raise InputError(
                f"`time_s`: {time_s:g} is before the last time, {self._time_s:g}. Give a late "
                "report its `age_s` instead."
            )
        step_s = 0.0 if self._time_s is None else float(time_s - self._time_s)
        fixes_m = self._fixes(positions_m)
        if np.isfinite(fixes_m).any():
            fixes_m = self._plausible(fixes_m, step_s)
        self._remember()
        self._filter.advance(step_s, fixes_m)
        self._time_s, self._asked, self._fixes_m = time_s, None, fixes_m
        self._periods += 1
        if self._learner is not None and self._learner.is_due:
            self._learn()

    def report_wide(
        self, wide_beams: ArrayLike, level_db: ArrayLike, *, age_s: ArrayLike = 0
    ) -> None:
        """Tell the tracker each user's best wide beams (users, k). The others count as weaker.

        The arguments are as for `report`.
        """
        if self.wide_beams is None:
            raise InputError("`ssb`: this tracker has no wide beams. Name some, or use `report`.")
        report = self._checked(wide_beams, level_db, age_s, self.wide_beams.size)
        self._filter.add(report, wide=True)

    def next_beams(self, count: int = REPORTED) -> NDArray:
        """The narrow beams (users, count) to probe, all different, and the most useful first."""
        check_count("count", count, 1, self._link.size)
        if not len(self._present):
            return np.empty((0, count), int)
        beams = self._filter.probes(count)
        if (self._first >= 0).any():
            beams = first_distinct(np.column_stack([self._first, beams]), count)
            self._first[:] = -1
        beams[~self._present] = np.arange(count)
        if (beams < 0).any():
            beams = fill_with_neighbours(beams, self._link)
        if self._learner is not None and count > 1 and self._periods % _EXPLORING == 0:
            new = self._filter.unexplored(self._rng)
            beams[:, -1] = np.where((beams == new[:, None]).any(axis=1), beams[:, -1], new)
        self._asked = np.where(self._present[:, None], beams, -1)
        return self._asked.copy()

    def report(self, beams: ArrayLike, level_db: ArrayLike, *, age_s: ArrayLike = 0) -> None:
        """Tell the tracker what narrow beams received. For a lost report, say nothing.

        Parameters
        ----------
        beams : array (users, k)
            Any beams of the link, or −1. In a list, a row may be shorter, or None. If a user names
            four or more of those that `next_beams` asked for, the rest count as weaker.
        level_db : array (users, k)
            The received powers, noise included. One that is not finite, or is ±999, is no reading.
        age_s : float or array (users,)
            How long before the last `advance` they were measured. A late report counts for less,
            and one that is over half a second old is dropped.

        Raises
        ------
        InputError
            If a shape or a beam is wrong. The tracker is then as it was.
        """
        report = self._checked(beams, level_db, age_s, self._link.size)
        if self._asked is not None and self._asked.shape[1] > REPORTED and report.beams.size:
            report = report.joined(_left_out(self._asked, np.asarray(_padded(beams, -1)), report))
        self._filter.add(report, wide=False)

    def best_beam(self, ahead_s: float = 0.0) -> NDArray:
        """The beam (users,) with the highest expected capacity, `ahead_s` after the last `advance`.

        To hold a beam for a whole period, ask for the middle of that period.
        """
        check_number("ahead_s", ahead_s, 0)
        if not len(self._present):
            return np.empty(0, int)
        return np.where(self._present, self._filter.best_beam(ahead_s), -1)

    def _remember(self) -> None:
        """Give the learner this period's narrow readings, once for each user who has some."""
        if self._learner is not None:
            snr = self._filter.narrow_snr()
            self._learner.add(self._fixes_m, self._trips, self._filter.narrow.beams, snr)
            self._fixes_m[snr.any(axis=1)] = np.nan

    def _learn(self) -> None:
        assert self._learner is not None
        self._learner.update()
        self._map = self._learner.trained
        self._filter.use(_as_model(self._map))

    def _fixes(self, positions_m: Any) -> NDArray:
        users = len(self._present)
        if positions_m is None or not users or (self._map is None and self._learner is None):
            return np.full((users, 3), np.nan)
        trained = self._map if isinstance(self._map, TrainedMap) else None
        if isinstance(positions_m, list | tuple):
            width = max((len(row) for row in positions_m if np.ndim(row)), default=3)
            positions_m = [[np.nan] * width if row is None else row for row in positions_m]
        fixes_m = np.atleast_2d(
            as_coordinates(positions_m, trained.survey.origin if trained else None)
        )
        if trained is not None and fixes_m.shape == (users, 2):
            fixes_m = np.column_stack([fixes_m, np.full(users, trained.height_m)])
        if fixes_m.shape != (users, 3):
            raise InputError(
                f"`positions_m` has shape {fixes_m.shape}. Give ({users}, 3), or None."
            )
        if trained is not None:
            fixes_m = np.where(np.isnan(fixes_m), [np.nan, np.nan, trained.height_m], fixes_m)
        fixed = self._present & np.isfinite(fixes_m).all(axis=1)
        return np.where(fixed[:, None], fixes_m, np.nan)

    def _plausible(self, fixes_m: NDArray, step_s: float) -> NDArray:
        """The fixes, with NaN for those that cannot be in the map's frame."""
        wrong = (np.abs(fixes_m) > FARTHEST_M).any(axis=1)
        fixes_m = np.where(wrong[:, None], np.nan, fixes_m)
        if self._learner is not None:  # Its map grows to wherever the cell's users go.
            wrong |= (
                np.linalg.norm(fixes_m - self._learner.transmitter_m, axis=1) > _FARTHEST_USER_M
            )
        elif isinstance(self._map, TrainedMap):
            wrong |= self._map.area.far(fixes_m)
        motion = self._filter.motion
        reach_m = _JUMP_M + _JUMP_ERRORS * self._position_error_m
        reach_m += _FASTEST_M_S * (motion.age_s + step_s)
        wrong |= motion.known & (np.linalg.norm(fixes_m - motion.position_m, axis=1) > reach_m)
        if wrong.any():
            self._warn_once(
                "`positions_m`: some fixes lie far outside the training area, or far from their "
                "user's last one, and count as missing. Check their frame and units."
            )
        return np.where(wrong[:, None], np.nan, fixes_m)

    def _warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warn(message)

    def _check_levels(self, levels_db: NDArray, on_time: NDArray) -> None:
        """Refuse linear powers, and warn if readings keep coming too late to be used."""
        fix = "Report 10·log10 of a linear power"
        if (np.abs(levels_db) > _LARGEST_DB).any():
            raise InputError(f"`level_db` is too large for dB. {fix}.")
        if not levels_db.size:
            return
        if not self._has_had_db and levels_db.min() > 0 and levels_db.max() < _TINY_DB:
            raise InputError(
                f"`level_db` is at most {levels_db.max():.2g}, as milliwatts would be. {fix}."
            )
        self._has_had_db = True
        self._late_reports = 0 if on_time.any() else self._late_reports + 1
        if self._late_reports >= _LATE_REPORTS:
            self._warn_once(
                f"`age_s`: reports that are over {_OLDEST_S:g} s old are dropped, and the latest "
                "all were. Check that it is in seconds, and counts from the last `advance`."
            )

    def _checked(
        self, beams: ArrayLike, level_db: ArrayLike, age_s: ArrayLike, size: int
    ) -> Report:
        users = len(self._present)
        try:
            named = np.asarray(_padded(beams, -1))
            levels = np.asarray(_padded(level_db, np.nan), float)
            ages = np.broadcast_to(np.asarray(age_s, float), (users,))[:, None]
        except (TypeError, ValueError):
            raise InputError(
                "`level_db` and `age_s` must be numbers, with a row for each user."
            ) from None
        if named.ndim != 2 or len(named) != users or levels.shape != named.shape:
            raise InputError(
                f"The beams and `level_db` have shapes {named.shape} and {levels.shape}. "
                f"Give ({users}, k) for both: a row for each user."
            )
        if named.size and (named.dtype.kind not in "iu" or named.min() < -1 or named.max() >= size):
            raise InputError(
                f"There is no such beam. Give whole numbers from 0 to {size - 1}, or -1."
            )
        if not (ages >= 0).all():
            raise InputError("`age_s` is negative or NaN. Give how many seconds old the report is.")
        heard = (named >= 0) & np.isfinite(levels) & (np.abs(levels) != _FILLER)
        heard &= self._present[:, None]
        self._check_levels(levels[heard], heard & (ages <= _OLDEST_S))
        heard &= ages <= _OLDEST_S
        late_db = _AGEING_DB_PER_S * ages.clip(max=_OLDEST_S)
        levels = np.where(heard, levels, 0)
        in_steps = (np.diff(levels, axis=1).round(3) % 1 == 0).all(axis=1, keepdims=True)
        rounding_db = np.where(in_steps, _ROUNDING_DB, _LEAST_ERROR_DB)
        error_db = np.sqrt(self._error_db**2 + rounding_db**2 + late_db**2)
        return Report.of(np.where(heard, named.astype(int), -1), levels, error_db)


def _padded(rows: Any, filler: float) -> Any:
    """A list's rows filled up to one length, where a row of None is empty."""
    if not isinstance(rows, list | tuple) or not all(r is None or np.ndim(r) == 1 for r in rows):
        return rows
    rows = [[] if row is None else list(row) for row in rows]
    width = max(map(len, rows), default=0)
    return [row + [filler] * (width - len(row)) for row in rows]


def _left_out(asked: NDArray, named: NDArray, report: Report) -> Report:
    """The asked beams that are not `named`, as bounds at the weakest level of their report.

    That holds only for a user who gave the levels of at least four asked beams.
    """
    missing = (asked[:, :, None] != named[:, None]).all(axis=2)
    answered = (asked[:, :, None] == report.beams[:, None]).any(axis=2) & (asked >= 0)
    rest = np.where(missing & (answered.sum(axis=1, keepdims=True) >= REPORTED), asked, -1)
    order = np.argsort(rest < 0, axis=1, kind="stable")[:, : asked.shape[1] - REPORTED]
    weakest = np.where(report.heard, report.level_db, np.inf).argmin(axis=1)[:, None]
    weakest = np.broadcast_to(weakest, order.shape)
    return Report(
        beams=pick(rest, order),
        level_db=pick(report.level_db, weakest),
        error_db=pick(report.error_db, weakest),
        censored=np.ones(order.shape, bool),
    )


def _learner(link: Link, trained_map: Any, transmitter_m: ArrayLike | None) -> MapLearner:
    if not isinstance(trained_map, TrainedMap | None):
        raise InputError("`learn`: only a TrainedMap can be updated. Give one, or None.")
    if trained_map is not None:
        return MapLearner(trained_map, link, trained_map.survey.transmitter_m)
    if transmitter_m is None:
        raise InputError("`learn` needs a map to start from, or else `transmitter_m`. Give one.")
    return MapLearner(None, link, as_positions(np.atleast_2d(transmitter_m))[0])


def _as_model(trained_map: Any) -> BaseMap | None:
    if trained_map is None or isinstance(trained_map, TrainedMap):
        return trained_map.model if trained_map else None
    if not callable(getattr(trained_map, "predict", None)):
        raise InputError(
            f"`trained_map`: {type(trained_map).__name__} is not a map. Give what load_map gives, "
            "or None."
        )
    return as_map(trained_map)


def wide_beams_of(ssb: str | Beams | None, link: Link, model: BaseMap | None) -> Beams | None:
    """The wide beams that `ssb` names. Measured patterns tell of no array, nor of a corner."""
    if isinstance(ssb, Codebook | TabulatedBeams):
        return ssb
    measured = isinstance(link.tx, BeamPatterns)
    if ssb == "none" or (ssb is None and measured):
        return None
    if measured:
        raise InputError(
            "`ssb`: measured patterns cannot form other beams. Give none, or their patterns."
        )
    if ssb is None:
        return corner_beams(link.tx.array)
    if designed := re.fullmatch(r"map:(\d{1,9})", str(ssb)):
        if model is None or not (model.survey_ or surroundings_of(model)):
            raise InputError(
                f"`ssb`: {ssb} is designed from a map with labels. Give one, or a corner."
            )
        check_count("ssb", int(designed[1]), 1, MOST_WIDE_BEAMS)
        places_m = model.survey_.positions_m[:2000]
        if not len(places_m):
            places_m = surroundings_of(model).places_m(model.survey_.transmitter_m)
            places_m = places_m[:: 1 + len(places_m) // 2000]
        return beams_for_map(model, places_m, link, int(designed[1]))
    return corner_beams(link.tx.array, parse_shape(str(ssb), "ssb"))
