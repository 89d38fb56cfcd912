"""The plane of directions in which a tracker works, and what each beam gives there.

A *point* is a departure direction, as two coordinates in beamwidths: across and up.
The beams' `Chart` converts between directions and points, and a grid of squares covers the plane.
A beam's *share* is its gain toward a point, over the gain of the best narrow beam there. So a
path's level is what the best narrow beam would read, and any other beam reads its share of that.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import diric

from beamsim.base.compiled import compiled
from ckm.radio.readings import NULL
from ckm.tracking.arithmetic import clip
from ckm.tracking.parameters import FITTED, FilterParameters
from ckm.tracking.wide_beams import power_shares
from codebooks.arrays import PlanarArray
from codebooks.beams import Beams, Chart
from codebooks.kronecker import Codebook

# These are chosen.
SQUARE = 0.5  # In beamwidths.
_TABLE_STEP = 1 / 16  # Beamwidths between the rows of a table, if it stays small enough.
_MOST_TABLE_VALUES, _CHUNK_POINTS = 8_000_000, 4096
_CUT_STEPS, _CUT_MARGIN = 128, 8  # In each beamwidth of a cut, and its beamwidths beyond the chart.
_LOBE_DB = 14.0  # A main lobe ends this far under its peak, which is under a first sidelobe.
_RANKS = 2  # So many of a square's strongest wide beams can bound a path there.
_USUAL_ELEVATION_RAD = -0.15  # Users are mostly a little under a mast's horizon.


class Grid(NamedTuple):
    """Evenly spaced points around 0. Square (i, j) has the number i·rows + j."""

    columns: int
    rows: int
    step: float

    @staticmethod
    def over(chart: Chart, step: float, values_each: int = 0) -> "Grid":
        """It covers the chart. It is coarser if a table with so many values each would be large."""
        columns, rows = (2 * int(np.ceil(extent / 2 / step)) + 1 for extent in chart.extent)
        if columns * rows * values_each > _MOST_TABLE_VALUES:
            return Grid.over(chart, 1.5 * step, values_each)
        return Grid(columns, rows, step)

    @property
    def points(self) -> NDArray:
        """(squares, 2)."""
        steps = np.indices(self[:2]).reshape(2, -1).T - np.array(self[:2]) // 2
        return (self.step * steps).astype(np.float32)

    def squares(self, points: NDArray) -> NDArray:
        """The nearest square (...) to each of points (..., 2)."""
        sizes = np.array(self[:2])
        return (points / self.step + sizes / 2).clip(0, sizes - 1).astype(int) @ [self.rows, 1]


@compiled
def square_of(grid: Grid, across: float, up: float) -> int:
    """`Grid.squares` for one point."""
    column = int(clip(across / grid.step + grid.columns / 2, 0.0, grid.columns - 1.0))
    return column * grid.rows + int(clip(up / grid.step + grid.rows / 2, 0.0, grid.rows - 1.0))


class BeamGains(NamedTuple):
    """The gains of some beams at any points, with each one's share of the transmit power.

    A Kronecker codebook's beams are all the same two cuts, `across` and `up`, moved to each one's
    `centre` and scaled by its `power`. Any other beams are a `table` (beams, squares of `grid`).
    `peak` (beams,) is each one's greatest gain.
    """

    peak: NDArray
    centre: NDArray
    power: NDArray
    across: NDArray
    up: NDArray
    grid: Grid
    table: NDArray

    @staticmethod
    def of(beams: Beams, chart: Chart, power: NDArray) -> "BeamGains":
        peak = power * beams.gains(beams.peaks[:, None], np.arange(beams.size)[:, None])[:, 0, 0]
        grid = Grid.over(chart, _TABLE_STEP, beams.size)
        array = beams.array
        if not (
            isinstance(beams, Codebook)
            and isinstance(chart, PlanarArray)
            and replace(array, ny=chart.ny, nz=chart.nz) == chart
        ):
            table = (power * _of_all(beams, chart, grid.points)).T.astype(np.float32, order="C")
            return BeamGains(peak, np.zeros((0, 2)), power, np.zeros(0), np.zeros(0), grid, table)
        turns = np.column_stack(beams.cosines) * array.spacing_wavelengths
        centre = (turns - np.rint(turns)) * [chart.ny, chart.nz]
        cuts = _cut(array.ny, chart.ny), _cut(array.nz, chart.nz)
        return BeamGains(peak, centre, power, *cuts, grid, np.zeros((0, 0), np.float32))


def _cut(elements: int, period: int) -> NDArray:
    """A line of elements' gain on both sides of its peak. It repeats in `period` beamwidths."""
    reach = _CUT_STEPS * (period + _CUT_MARGIN)
    turns = np.arange(-reach, reach + 1) / (_CUT_STEPS * period)
    return elements * diric(2 * np.pi * turns, elements) ** 2


def _of_all(beams: Beams, chart: Chart, points: NDArray) -> NDArray:
    """(points, beams)."""
    parts = np.split(points, range(_CHUNK_POINTS, len(points), _CHUNK_POINTS))
    return np.vstack([beams.gains(chart.directions_at(*p.T), np.arange(beams.size)) for p in parts])


@compiled
def gain_at(beams: BeamGains, beam: int, across: float, up: float, element: float) -> float:
    """A beam's gain at a point, where one element has the gain `element`."""
    if len(beams.table):
        return beams.table[beam, square_of(beams.grid, across, up)]
    columns, rows = len(beams.across), len(beams.up)
    column = clip(_CUT_STEPS * (across - beams.centre[beam, 0]) + columns / 2, 0.0, columns - 1.0)
    row = clip(_CUT_STEPS * (up - beams.centre[beam, 1]) + rows / 2, 0.0, rows - 1.0)
    return element * beams.power[beam] * beams.across[int(column)] * beams.up[int(row)]


class PlaneTables(NamedTuple):
    """A base station's narrow and wide beams on one grid, as compiled code reads them.

    Attributes
    ----------
    free : pair of float
        1 for an axis along which beams differ, and otherwise 0.
    real : ndarray (squares,)
        0 where a square stands for no direction, or for one beyond the outermost beams, or else 1.
    usual : ndarray (squares,)
        The share of all paths that leave through each square, where nothing else is known.
    element, best_gain : ndarray (squares,)
        The gain of one element, and of the best narrow beam.
    peaks : ndarray (narrow beams, 2)
        Where each narrow beam points.
    pointing : ndarray (squares of `fine`,)
        The narrow beam that points there.
    wide_share_db, least_wide_share_db : ndarray (wide beams, squares)
        At each square's middle, and the least that is certain anywhere in it.
    wide_ranking, ranked_share_db : ndarray (ranks, squares)
        Each square's strongest wide beams, the best first, and their least shares.
    """

    grid: Grid
    free: tuple[float, float]
    real: NDArray
    usual: NDArray
    element: NDArray
    best_gain: NDArray
    narrow: BeamGains
    peaks: NDArray
    fine: Grid
    pointing: NDArray
    wide: BeamGains
    wide_share_db: NDArray
    least_wide_share_db: NDArray
    wide_ranking: NDArray
    ranked_share_db: NDArray


class Plane:
    """The `tables` of some beams, with the `points` (squares, 2) and the `chart` that they use."""

    def __init__(
        self,
        narrow: Beams,
        wide: Beams | None,
        ssb_power: str = "full",
        parameters: FilterParameters = FITTED,
    ) -> None:
        self.narrow, self.chart = narrow, (chart := narrow.chart)
        grid, fine = Grid.over(chart, SQUARE), Grid.over(chart, _TABLE_STEP, 16)
        self.points, free = grid.points, np.array(chart.extent) > 0
        peaks = chart.coordinates(narrow.peaks)
        directions = chart.directions_at(*self.points.T)
        self._limits = peaks.min(axis=0) - SQUARE / 2, peaks.max(axis=0) + SQUARE / 2
        moved = np.abs(np.abs(chart.coordinates(directions)) - np.abs(self.points))
        served = (self.points == self.points.clip(*self._limits)).all(axis=1)
        real = (moved.max(axis=1) < SQUARE) & (served | ~served.any())
        off_rad = np.arcsin(directions[:, 2].clip(-1, 1)) - _USUAL_ELEVATION_RAD
        usual = np.exp(-((off_rad / parameters.elevation_spread_rad) ** 2) / 2)
        usual = (usual + parameters.any_elevation) * real
        best = narrow.gains(directions[:, None], narrow.pointing(directions)[:, None])[:, 0, 0]
        best = best.clip(NULL * best.max())

        gains = wide_gains = BeamGains.of(narrow, chart, np.ones(narrow.size))
        middle = least = np.zeros((0, len(best)))
        if wide is not None:
            power = power_shares(wide, narrow.array, ssb_power)
            wide_gains = BeamGains.of(wide, chart, power)
            corners = SQUARE / 2 * np.array([[0, 0], [1, 1], [1, -1], [-1, 1], [-1, -1]]) * free
            each = np.stack([(power * _of_all(wide, chart, self.points + c)).T for c in corners])
            # A sidelobe's nulls may pass through a square, so only main lobes set a bound.
            in_lobe = each[0] > wide_gains.peak[:, None] * 10 ** (-_LOBE_DB / 10)
            middle, least = each[0], each.min(axis=0) * in_lobe
        middle_db, least_db = (
            (10 * np.log10(gain / best + NULL)).astype(np.float32, order="C")
            for gain in (middle, least)
        )
        ranking = np.ascontiguousarray(np.argsort(-middle, axis=0)[:_RANKS])
        self.tables = PlaneTables(
            grid=grid,
            free=(float(free[0]), float(free[1])),
            real=real.astype(float),
            usual=(usual / usual.sum()).astype(float),
            element=narrow.array.project(directions.astype(float))[2] ** 2,
            best_gain=best.astype(float),
            narrow=gains,
            peaks=np.ascontiguousarray(peaks, float),
            fine=fine,
            pointing=self.pointing(fine.points).astype(np.int32),
            wide=wide_gains,
            wide_share_db=middle_db,
            least_wide_share_db=least_db,
            wide_ranking=ranking,
            ranked_share_db=np.take_along_axis(least_db, ranking, axis=0),
        )

    def confined(self, points: NDArray) -> NDArray:
        """Points (..., 2) wrapped around as the chart is, and kept within reach of the beams."""
        directions = self.chart.directions_at(points[..., 0], points[..., 1])
        return self.chart.coordinates(directions).clip(*self._limits)

    def pointing(self, points: NDArray) -> NDArray:
        """The narrow beams (...) that point at points (..., 2)."""
        return self.narrow.pointing(self.chart.directions_at(points[..., 0], points[..., 1]))
