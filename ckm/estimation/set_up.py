"""Testing where the base station is, and how its array lies, against the strongest measurements.

The strongest receivers are mostly in line of sight. So the direction that each of them measured,
which is that of its best beam or strongest path, should point at it. In the array's two direction
cosines, let e_i be the amount by which it misses. A set-up then has the score

    Σ_i w_i·exp(−|e_i/σ_i|²/2).

σ_i allows for the width of a beam, and for an error in the position. w_i is 1 over the number of
strong receivers that measured the same direction. The score therefore counts the different
directions that a set-up explains. A street that is lit around one corner, and so by one beam,
counts only once, and cannot speak for a wrong set-up.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import warn
from ckm.geometry.positions import described_point
from ckm.radio.survey import Survey
from codebooks.arrays import PlanarArray
from codebooks.beams import Beams
from codebooks.kronecker import Codebook
from codebooks.patterns import BeamPatterns

# Chosen: the strongest third of the measurements is used, but at least 15 and at most 150.
_STRONG_SHARE, _FEWEST, _MOST = 1 / 3, 15, 150
# Chosen: the parts of σ. Rounding to the nearest beam alone gives 0.29 beamwidths. The position
# error is a poor satellite fix's, and the last part allows for an array that is 1.5° off.
_BEAMWIDTHS, _POSITION_M, _SLACK = 0.4, 5.0, 0.025
# Chosen: another set-up is far better if it explains twice as many directions, at least 3 more,
# and 40% of all.
_RATIO, _MARGIN, _SHARE = 2.0, 3.0, 0.4
# Chosen: two mistakes at once give chance far more tries, so they must explain this many.
_LEAST_FOR_TWO = 6.0
_SIMPLER = 0.85  # Chosen: a simpler mistake is named if it scores this share of the best.
_BEARINGS_RAD = np.radians(np.arange(-180, 180, 2.0))
_DOWNTILTS_RAD = np.radians(np.arange(-40, 61, 2.0))
_RISES_M = np.append(0, np.geomspace(1, 300, 100))  # Of the base station over the receivers.
_GRID_STEPS, _LARGEST_SIDE = 31, 64

Mistake = Literal["beams", "order", "swapped", "height", "bearing", "downtilt", "position"]


@dataclass(frozen=True, eq=False)
class SetUp:
    """A base station, its beams, and their score. `mistakes` is what differs from the stated one.

    For measured paths there are no `beams`.
    """

    transmitter_m: NDArray
    bearing_rad: float = 0.0
    downtilt_rad: float = 0.0
    beams: Beams | None = None
    score: float = 0.0
    mistakes: tuple[Mistake, ...] = ()


@dataclass(frozen=True, eq=False)
class StrongDirections:
    """The strongest receivers' `positions_m` (receivers, 3) and measured `cosines` (receivers, 2).

    `widths` (2,) is a beam's width in each cosine, and infinite along an axis that the beams are
    blind to. Cosines that differ by `period` look alike.
    """

    positions_m: NDArray
    cosines: NDArray
    widths: NDArray
    period: float

    @staticmethod
    def of_beams(positions_m: NDArray, best: NDArray, beams: Beams) -> "StrongDirections":
        cosines = np.column_stack(beams.array.project(beams.peaks[best])[:2])
        if isinstance(beams, BeamPatterns):
            spans = np.array([np.ptp(beams.azimuth_rad), np.ptp(beams.zenith_rad)])
            period = 1e3
        else:
            period = 1 / beams.array.spacing_wavelengths
            spans = np.full(2, min(period, 2))
        extent = np.array(beams.chart.extent)
        widths = np.where(extent > 0, spans / extent.clip(1e-9), np.inf)
        return StrongDirections(positions_m, cosines, widths, period)

    @property
    def weights(self) -> NDArray:
        """The w above."""
        sigma = np.hypot(_BEAMWIDTHS * self.widths, _SLACK)
        apart = self._wrapped(self.cosines[:, None] - self.cosines) / sigma
        return 1 / np.exp(-(apart**2).sum(axis=-1) / 2).sum(axis=1)

    def scores(
        self, transmitters_m: NDArray, bearings_rad: NDArray, downtilt_rad: float, stated_m: NDArray
    ) -> NDArray:
        """(transmitters, bearings). No set-up gets a wider σ than the one at `stated_m` has."""
        offsets = self.positions_m - transmitters_m[:, None]
        range_m = np.linalg.norm(offsets, axis=-1, keepdims=True).clip(1e-3)
        stated_range_m = np.linalg.norm(self.positions_m - stated_m, axis=-1, keepdims=True)
        blur = _POSITION_M / np.maximum(range_m, stated_range_m)
        sigma = np.sqrt((_BEAMWIDTHS * self.widths) ** 2 + blur**2 + _SLACK**2)
        toward, weights, columns = offsets / range_m, self.weights, []
        for bearing in bearings_rad:
            axes = PlanarArray(bearing_rad=bearing, downtilt_rad=downtilt_rad).axes[1:]
            miss = self._wrapped(toward @ axes.T - self.cosines) / sigma
            columns.append(np.exp(-(miss**2).sum(axis=-1) / 2) @ weights)
        return np.column_stack(columns)

    def best(
        self, start: SetUp, mistake: Mistake | None, transmitters_m: NDArray, bearings_rad: NDArray
    ) -> SetUp:
        """The best of these positions (k, 3) and bearings, with the rest as in `start`."""
        scores = self.scores(transmitters_m, bearings_rad, start.downtilt_rad, start.transmitter_m)
        place, turn = np.unravel_index(scores.argmax(), scores.shape)
        return replace(
            start,
            transmitter_m=transmitters_m[place],
            bearing_rad=float(bearings_rad[turn]),
            score=float(scores.max()),
            mistakes=(*start.mistakes, mistake) if mistake else start.mistakes,
        )

    def heights(self, transmitter_m: NDArray) -> NDArray:
        """(k, 3): the base station at every plausible height."""
        heights_m = np.median(self.positions_m[:, 2]) + _RISES_M
        return np.column_stack([np.tile(transmitter_m[:2], (len(heights_m), 1)), heights_m])

    def explains(self, set_up: SetUp) -> bool:
        """Whether a set-up fits too well for chance."""
        return set_up.score >= max(_MARGIN, _SHARE * self.weights.sum())

    def _wrapped(self, difference: NDArray) -> NDArray:
        return difference - self.period * np.rint(difference / self.period)


def strongest_rows(power: NDArray) -> NDArray:
    """The rows to test by, from each one's power (rows,). With equal powers they are any rows."""
    count = max(_FEWEST, round(_STRONG_SHARE * len(power))) if np.ptp(power) else len(power)
    rows = np.argsort(-power, kind="stable")[:count]
    return rows[:: math.ceil(len(rows) / _MOST)]


def far_better(
    strong: StrongDirections, stated: SetUp, *, any_bearing: bool = False
) -> tuple[SetUp, SetUp | None]:
    """The stated set-up with its score, and the simplest other that fits far better, if any.

    With `any_bearing` the bearing is not stated, so each set-up gets its best.
    """
    bearings = _BEARINGS_RAD[::2] if any_bearing else np.array([stated.bearing_rad])
    stated = strong.best(stated, None, stated.transmitter_m[None], bearings)
    if _RATIO * stated.score > strong.weights.sum():
        return stated, None
    least = max(_RATIO * stated.score, stated.score + _MARGIN)
    single = list(_mistakes(strong, stated, bearings))
    found = _simplest(single, least)
    if found is None and not strong.explains(stated):
        found = _simplest(_second_mistakes(single, bearings), max(least, _LEAST_FOR_TWO))
    return stated, found


def _simplest(tried: Iterable[tuple[SetUp, StrongDirections]], least: float) -> SetUp | None:
    """The first of the set-ups that score about as well as the best, and at least `least`."""
    others = [other for other, own in tried if own.explains(other) and other.score >= least]
    top = max((other.score for other in others), default=0)
    return next((other for other in others if other.score >= _SIMPLER * top), None)


def _second_mistakes(
    single: list[tuple[SetUp, StrongDirections]], bearings: NDArray
) -> Iterator[tuple[SetUp, StrongDirections]]:
    """Swapped axes or other beams, together with a wrong height or bearing."""
    for first, read in single:
        if first.mistakes[0] in ("swapped", "beams", "order"):
            yield read.best(first, "height", read.heights(first.transmitter_m)[::2], bearings), read
            if first.beams is not None and len(bearings) == 1:
                yield read.best(first, "bearing", first.transmitter_m[None], _BEARINGS_RAD), read


def _mistakes(
    strong: StrongDirections, stated: SetUp, bearings: NDArray
) -> Iterator[tuple[SetUp, StrongDirections]]:
    """The best set-up under each usual mistake, the simplest first, and the directions it reads."""
    here, beams = stated.transmitter_m[None], stated.beams
    yield strong.best(stated, "swapped", here[:, [1, 0, 2]], bearings), strong
    if isinstance(beams, Codebook):
        best = beams.nearest(*strong.cosines.T)
        for other in codebooks_of_size(beams.size, beams.array):
            read = StrongDirections.of_beams(strong.positions_m, best, other)
            yield read.best(replace(stated, beams=other), "beams", here, bearings), read
        row, column = np.divmod(best, beams.columns)
        read = StrongDirections.of_beams(strong.positions_m, column * beams.rows + row, beams)
        yield read.best(stated, "order", here, bearings), read
    yield strong.best(stated, "height", strong.heights(here[0]), bearings), strong
    if beams is not None:
        yield strong.best(stated, "bearing", here, _BEARINGS_RAD), strong
        tilted = (replace(stated, downtilt_rad=float(tilt)) for tilt in _DOWNTILTS_RAD)
        tried = (strong.best(each, "downtilt", here, bearings) for each in tilted)
        yield max(tried, key=lambda each: each.score), strong
    yield _best_position(strong, stated, bearings), strong


def _best_position(strong: StrongDirections, stated: SetUp, bearings: NDArray) -> SetUp:
    """Search a grid around the receivers, and then ever finer ones around the best point."""
    plan = strong.positions_m[:, :2]
    centre = np.append((plan.min(axis=0) + plan.max(axis=0)) / 2, stated.transmitter_m[2])
    half_m, found = float(np.ptp(plan, axis=0).max()), stated
    steps = np.linspace(-1, 1, _GRID_STEPS)
    grid = np.array([(x, y, 0) for x, y in product(steps, steps)])
    for _ in range(3):
        found = strong.best(stated, "position", centre + half_m * grid, bearings)
        centre, half_m = found.transmitter_m, half_m / 5
        bearings = np.array([found.bearing_rad])
    return found


def codebooks_of_size(size: int, like: PlanarArray) -> list[Codebook]:
    """The usual built-in codebooks with this many beams, first those on the array's own shape."""
    found = []
    for step, columns in product((1, 2, 4), range(2, size + 1)):
        rows, rest = divmod(size, columns)
        ny, nz = columns // step, max(1, rows // step)
        if not rest and 1 < ny <= _LARGEST_SIDE and nz <= _LARGEST_SIDE:
            kinds = ("dft", "angular") if nz > 1 else ("dft",)
            found += [Codebook(replace(like, ny=ny, nz=nz), kind, step) for kind in kinds]
    sized = [codebook for codebook in dict.fromkeys(found) if codebook.size == size]
    return sorted(sized, key=lambda codebook: codebook.array != like)


def best_height(strong: StrongDirections, stated: SetUp, *, any_bearing: bool) -> SetUp:
    """The stated set-up, at the height that fits best."""
    bearings = _BEARINGS_RAD[::2] if any_bearing else np.array([stated.bearing_rad])
    return strong.best(stated, "height", strong.heights(stated.transmitter_m), bearings)


def likelier_station(survey: Survey) -> NDArray | None:
    """Another place (3,) for the base station, if that fits the strongest paths far better."""
    heard = np.flatnonzero(survey.covered)
    if not len(heard):
        return None
    strongest = survey[heard[strongest_rows(survey.paths.power.max(axis=1)[heard])]]
    # Directions are compared in the plane of the array, where front and back look alike.
    axis = survey.mirror_axis
    bearing_rad = 0.0 if axis is None else float(np.arctan2(axis[1], axis[0]))
    axes = PlanarArray(bearing_rad=bearing_rad).axes[1:]
    cosines = strongest.paths.strongest(1).departure[:, 0] @ axes.T
    # Measured elevations are often mere placeholders, which all lie level.
    widths = np.array([0, 0 if np.ptp(cosines[:, 1]) > 1e-6 else np.inf])
    strong = StrongDirections(strongest.positions_m, cosines, widths, 1e3)
    other = far_better(strong, SetUp(survey.transmitter_m, bearing_rad))[1]
    return None if other is None else other.transmitter_m


def warn_of_misplaced_station(survey: Survey) -> None:
    """Test a survey's base station against the departures of its strongest paths."""
    if (other_m := likelier_station(survey)) is not None:
        warn(
            "The strongest paths do not leave from the base station at "
            f"{described_point(survey.transmitter_m)}, but from near "
            f"{described_point(other_m)}. Check its position, and the receivers' frame."
        )
