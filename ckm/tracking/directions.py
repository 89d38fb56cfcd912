"""The plane of directions in which a tracker works, and what each beam gives there.

A *point* is a departure direction, as two coordinates in beamwidths: across and up.
The beams' `Chart` converts between directions and points, and a grid of squares covers the plane.
A beam's *share* is its gain toward a point, over the gain of the best narrow beam there. So a
path's level is what the best narrow beam would read, and any other beam reads its share of that.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ckm.radio.readings import NULL
from ckm.tracking.wide_beams import power_shares
from codebooks.beams import Beams, Chart
from codebooks.kronecker import Codebook

# These are chosen.
SQUARE = 0.5  # In beamwidths.
_TABLE_STEP = 1 / 16  # Beamwidths between the rows of a table of gains, if it stays small enough.
_MOST_TABLE_VALUES, _CHUNK_POINTS = 8_000_000, 4096
_LOBE_DB = 14.0  # A main lobe ends this far under its peak, which is under a first sidelobe.
_RANKS = 2  # So many of a square's strongest wide beams can bound a path there.


def squared_gaps(points: NDArray, others: NDArray) -> NDArray:
    """(users, n, m): the squared distances between points (users, n, 2) and (users, m, 2)."""
    across, up = (points[:, :, None, k] - others[:, None, :, k] for k in range(2))
    return across**2 + up**2


@dataclass(frozen=True, eq=False)
class Grid:
    """Evenly spaced points that cover a chart. Square (i, j) has the number i·len(up) + j."""

    across: NDArray
    up: NDArray
    step: float

    @staticmethod
    def over(chart: Chart, step: float) -> "Grid":
        counts = (int(np.ceil(extent / 2 / step)) for extent in chart.extent)
        across, up = (step * np.arange(-n, n + 1, dtype=np.float32) for n in counts)
        return Grid(across, up, step)

    @property
    def points(self) -> NDArray:
        """(squares, 2)."""
        return np.stack(np.meshgrid(self.across, self.up, indexing="ij"), axis=-1).reshape(-1, 2)

    def squares(self, points: NDArray) -> NDArray:
        """The nearest square (...) to each of points (..., 2)."""
        i, j = (
            np.clip((points[..., k] - axis[0]) / self.step + 0.5, 0, len(axis) - 1).astype(np.intp)
            for k, axis in enumerate((self.across, self.up))
        )
        return i * len(self.up) + j


class BeamGains:
    """The gains of some beams at any points. Beams that have no formula are tabulated.

    `power` (beams,) is the share of the transmit power that each sends, by default all of it. The
    gains include it, and `peak` (beams,) is each beam's greatest.
    """

    def __init__(self, beams: Beams, chart: Chart, power: NDArray | None = None) -> None:
        self.beams, self._chart, self._table = beams, chart, None
        self._power = np.asarray(np.ones(beams.size) if power is None else power, np.float32)
        own = np.arange(beams.size)[:, None]
        at_peak = beams.gains(beams.peaks[:, None], own)[:, 0, 0]
        self.peak = self._power * at_peak.astype(np.float32)
        if not isinstance(beams, Codebook):
            step = _TABLE_STEP
            while len(Grid.over(chart, step).points) * beams.size > _MOST_TABLE_VALUES:
                step *= 1.5
            self._grid = Grid.over(chart, step)
            self._table = self.of_all(self._grid.points)

    def of_all(self, points: NDArray) -> NDArray:
        """(points, beams)."""
        parts = np.split(points, range(_CHUNK_POINTS, len(points), _CHUNK_POINTS))
        every = np.arange(self.beams.size)
        gains = [self.beams.gains(self._chart.directions_at(*p.T), every) for p in parts]
        return self._power * np.vstack(gains)

    def at(self, points: NDArray, beams: NDArray) -> NDArray:
        """(k, users, n): the gain of each user's beams (users, k) at its points (users, n, 2)."""
        each = beams.T[:, :, None]
        if self._table is not None:
            return self._table.ravel().take(self._grid.squares(points) * self.beams.size + each)
        assert isinstance(self.beams, Codebook)
        directions = self._chart.directions_at(points[..., 0], points[..., 1])
        u, v, amplitude = self.beams.array.project(directions)
        return self._power[each] * amplitude**2 * self.beams.power_gain(u, v, each)


class Plane:
    """A base station's narrow and wide beams on one grid.

    Attributes
    ----------
    points : ndarray (squares, 2)
    real : ndarray (squares,)
        False where a square stands for no direction, or for one beyond the outermost beams.
    elevation_rad : ndarray (squares,)
    peaks : ndarray (narrow beams, 2)
        Where each narrow beam points.
    wide_share_db, least_wide_share_db : ndarray (wide beams, squares)
        At each square's middle, and the least that is certain anywhere in it.
    wide_ranking : ndarray (ranks, squares)
        Each square's strongest wide beams, the best first.
    """

    def __init__(self, narrow: Beams, wide: Beams | None, ssb_power: str = "full") -> None:
        self.chart, self.grid = narrow.chart, Grid.over(narrow.chart, SQUARE)
        self.points, self.narrow = self.grid.points, BeamGains(narrow, narrow.chart)
        self.wide: BeamGains | None = None
        if wide is not None:
            self.wide = BeamGains(wide, narrow.chart, power_shares(wide, narrow.array, ssb_power))
        self.free = np.array(self.chart.extent) > 0
        self.peaks = self.chart.coordinates(narrow.peaks).astype(np.float32)
        directions = self.chart.directions_at(*self.points.T)
        moved = np.abs(np.abs(self.chart.coordinates(directions)) - np.abs(self.points))
        self._limits = self.peaks.min(axis=0) - SQUARE / 2, self.peaks.max(axis=0) + SQUARE / 2
        served = (self.points == self.points.clip(*self._limits)).all(axis=1)
        self.real = (moved.max(axis=1) < SQUARE) & (served | ~served.any())
        self.elevation_rad = np.arcsin(directions[:, 2].clip(-1, 1))
        best = narrow.gains(directions[:, None], narrow.pointing(directions)[:, None])[:, 0, 0]
        self._best_gain = best.clip(NULL * best.max())
        if self.wide is not None:
            self._tabulate_wide(self.wide)

    def _tabulate_wide(self, wide: BeamGains) -> None:
        corners = SQUARE / 2 * np.array([[0, 0], [1, 1], [1, -1], [-1, 1], [-1, -1]], np.float32)
        gains = np.stack([wide.of_all(self.points + corner * self.free).T for corner in corners])
        # A sidelobe's nulls may pass through a square, so only main lobes set a bound.
        least = gains.min(axis=0) * (gains[0] > wide.peak[:, None] * 10 ** (-_LOBE_DB / 10))
        self.wide_share_db, self.least_wide_share_db = (
            np.ascontiguousarray(10 * np.log10(gain / self._best_gain + NULL), np.float32)
            for gain in (gains[0], least)
        )
        self.wide_ranking = np.argsort(-gains[0], axis=0)[:_RANKS]

    def best_gain(self, points: NDArray) -> NDArray:
        """The gain (...) of the best narrow beam at points (..., 2)."""
        return self._best_gain[self.grid.squares(points)]

    def confined(self, points: NDArray) -> NDArray:
        """Points (..., 2) wrapped around as the chart is, and kept within reach of the beams."""
        directions = self.chart.directions_at(points[..., 0], points[..., 1])
        return self.chart.coordinates(directions).clip(*self._limits)

    def pointing(self, points: NDArray) -> NDArray:
        """The narrow beams (...) that point at points (..., 2)."""
        return self.narrow.beams.pointing(self.chart.directions_at(points[..., 0], points[..., 1]))
