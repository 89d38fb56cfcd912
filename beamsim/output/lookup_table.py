"""A map's answers on a regular grid, from which a position takes those of the nearest point.

The grid fills the box around the training area. Each of its columns has one or more levels, which
span the heights of the nearest known places. So it follows hills, and floors if there are some.

The map is first asked at every fourth point. That step is then halved twice. A new point copies a
neighbour where all its neighbours have the same best beam, or none has coverage. Elsewhere, as
along the edge of a shadow, the map is asked. In the last halving it is asked only for beams.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from beamsim.base.errors import InputError, check_count, check_number
from beamsim.base.progress import Progress
from beamsim.output.export_places import known_places_m
from beamsim.output.predictions import gain_and_coverage
from ckm.geometry.position_error import PoseError
from ckm.geometry.positions import FARTHEST_M
from ckm.radio.cells import members_of
from ckm.radio.link import Link
from ckm.trained.cell_choice import from_own_cells
from ckm.trained.cell_maps import CellMaps, area_of, serving_cells
from ckm.trained.trained_map import TrainedMap

# These are chosen. At the usual range, the default step spans this share of a beam's width. A
# smaller array counts as one of 20 elements across, since the edges of shadows then set the loss.
_STEP_BEAMWIDTHS, _FEWEST_ACROSS = 0.036, 20
# A level answers for heights within so many default steps of it, which is a fifth of a beam.
_LEVEL_STEPS = 6.0
_USUAL_POINTS = 600_000  # The default grid has no more.
_MOST_VALUES = 50_000_000  # Points times beams.
_NEIGHBOURS, _MOST_LEVELS = 10, 12
_FIRST_STRIDE = 4
_LEAST_COVERAGE = 0.02
_CHUNK = 20_000


@dataclass(frozen=True, eq=False)
class TableGrid:
    """Point (i, j, k) lies at `corner_m` + (i, j)·`spacing_m`, and z = base + k·`level_m`.

    `base_m` (columns, rows) holds each column's lowest z, and there are so many `levels`. A
    position that is further than `level_m` from every level counts as outside.
    """

    corner_m: NDArray
    spacing_m: float
    base_m: NDArray
    level_m: float
    levels: int

    def points_m(self, i: NDArray, j: NDArray, k: NDArray) -> NDArray:
        """The positions (points, 3) with these indices."""
        plan_m = self.corner_m + self.spacing_m * np.column_stack([i, j])
        return np.column_stack([plan_m, self.base_m[i, j] + k * self.level_m])

    @staticmethod
    def over(
        trained: TrainedMap | CellMaps,
        links: Sequence[Link],
        spacing_m: float | None,
        height_m: float | None,
        top: int,
    ) -> "TableGrid":
        """With a `height_m` it is flat. By default its spacing suits the beams and their range."""
        check_count("top", top, 1, min(link.size for link in links))
        known_m = known_places_m(trained)
        low_m, high_m = area_of(trained).box_m
        if height_m is not None:
            check_number("height_m", height_m, -FARTHEST_M, FARTHEST_M)
            known_m[:, 2] = height_m
        tree, ranks = KDTree(known_m[:, :2]), range(1, min(_NEIGHBOURS, len(known_m)) + 1)
        # How far the heights of neighbouring places usually differ, by slopes or by floors.
        relief_m = np.median(np.ptp(known_m[tree.query(tree.data, ranks)[1], 2], axis=1))

        usual_m = _usual_spacing_m(trained, links, known_m)
        step_m = usual_m if spacing_m is None else spacing_m
        check_number("spacing_m", step_m, positive=True)
        levels = min(round(relief_m / (_LEVEL_STEPS * usual_m)) + 1, _MOST_LEVELS)
        if spacing_m is None:
            step_m = max(step_m, np.sqrt(levels * np.prod(high_m - low_m) / _USUAL_POINTS))
            step_m = float(f"{step_m:.2g}")
        counts = _FIRST_STRIDE * np.ceil((high_m - low_m) / step_m / _FIRST_STRIDE) + 1
        if (values := counts.prod() * levels * top) > _MOST_VALUES:
            raise InputError(
                f"`spacing_m`: with {step_m:g} m the table would hold {values:,.0f} beams, over "
                f"{_MOST_VALUES:,}. Raise it, or lower `top`."
            )

        plan_m = low_m + step_m * np.moveaxis(np.indices(counts.astype(int).tolist()), 0, -1)
        gap_m, near = tree.query(plan_m, ranks)
        near_z_m = known_m[near, 2]
        if levels == 1:
            level_m = _LEVEL_STEPS * usual_m
            middle_m = np.average(near_z_m, axis=-1, weights=(gap_m + step_m) ** -2.0)
        else:
            level_m = relief_m / (levels - 1)
            middle_m = (near_z_m.min(axis=-1) + near_z_m.max(axis=-1)) / 2
        return TableGrid(
            low_m, step_m, middle_m - level_m * (levels - 1) / 2, float(level_m), levels
        )


def _usual_spacing_m(
    trained: TrainedMap | CellMaps, links: Sequence[Link], known_m: NDArray
) -> float:
    masts = KDTree([own.survey.transmitter_m for own in members_of(trained)])
    across = max(_FEWEST_ACROSS, *(max(link.tx.chart.extent) for link in links))
    return max(1e-3, float(np.median(masts.query(known_m)[0])) * _STEP_BEAMWIDTHS * 2 / across)


@dataclass(frozen=True, eq=False)
class Asker:
    """Asks the maps for `top` beams of each cell's link, at positions with this `error`."""

    trained: TrainedMap | CellMaps
    links: Sequence[Link]
    top: int
    error: PoseError
    progress: Progress

    def table(self, grid: TableGrid) -> dict[str, NDArray]:
        """The `cell`, `beams`, `gain_db` and `coverage`, each (columns, rows, levels, ...)."""
        shape = (*grid.base_m.shape, grid.levels)
        index, stride = np.indices(shape).reshape(3, -1), _FIRST_STRIDE
        first = index[:, (index[:2] % stride == 0).all(axis=0)]
        table = {}
        first_m = grid.points_m(*first)
        for name, values in self._at(first_m, np.full(len(first_m), -1), with_outlook=True).items():
            table[name] = np.zeros(shape + values.shape[1:], values.dtype)
            table[name][*first] = values
        while stride := stride // 2:
            self._halve(table, grid, index, stride)
        return table

    def _halve(
        self, table: dict[str, NDArray], grid: TableGrid, index: NDArray, stride: int
    ) -> None:
        """Fill in the points that are `stride` apart, from those that are twice as far apart.

        Such a point lies midway along an edge of a coarser square, or at its centre. Its four
        neighbours are that edge's ends, each twice, or that square's corners.
        """
        past_coarser = index[:2] % (2 * stride)
        is_new = (past_coarser % stride == 0).all(axis=0) & past_coarser.any(axis=0)
        i, j, k = new = index[:, is_new]
        di, dj = past_coarser[:, is_new]
        neighbours = np.array([[i - di, i + di] * 2, [j - dj, j + dj, j + dj, j - dj], [k] * 4])
        around = {name: values[*neighbours] for name, values in table.items()}
        best_covered = np.nan_to_num(around["coverage"]).argmax(axis=0)
        for name, values in table.items():
            values[*new] = around[name][best_covered, np.arange(len(i))]
        is_asked = _is_in_doubt(around)
        asked, cells = new[:, is_asked], around["cell"][:, is_asked]
        cell = np.where((cells == cells[0]).all(axis=0), cells[0], -1)
        for name, values in self._at(grid.points_m(*asked), cell, with_outlook=stride > 1).items():
            table[name][*asked] = values

    def _at(self, points_m: NDArray, cells: NDArray, *, with_outlook: bool) -> dict[str, NDArray]:
        """The answers of each point's cell. Where that is −1, the maps choose it."""
        parts = []
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* outside the training area")  # Corners are.
            for start in range(0, len(points_m), _CHUNK):
                self.progress("Asking the map", start, len(points_m))
                chunk_m = points_m[start : start + _CHUNK]
                cell = cells[start : start + _CHUNK]
                if (is_open := cell < 0).any():
                    maps = members_of(self.trained)
                    cell[is_open] = serving_cells(maps, self.links, chunk_m[is_open])
                answer = partial(self._of_cell, chunk_m, with_outlook)
                parts.append({"cell": cell, **from_own_cells(cell, answer)})
        names = parts[0] if parts else ()
        return {name: np.concatenate([own[name] for own in parts]) for name in names}

    def _of_cell(
        self, points_m: NDArray, with_outlook: bool, index: int, rows: NDArray
    ) -> dict[str, NDArray]:
        own, own_m = members_of(self.trained)[index], points_m[rows]
        beams = own.beams(
            own_m,
            self.links[index],
            self.top,
            position_error_m=self.error.position_m,
            heading_error_rad=self.error.heading_rad,
        )
        if not with_outlook:
            return {"beams": beams}
        gain_db, coverage = gain_and_coverage(own, own_m)
        return {"beams": beams, "gain_db": gain_db, "coverage": coverage}


def _is_in_doubt(around: dict[str, NDArray]) -> NDArray:
    """(points,), from the answers (4, points, ...) at their neighbours."""
    cell, beam = around["cell"], around["beams"][..., 0]
    differs = ((cell != cell[0]) | (beam != beam[0])).any(axis=0)
    return differs & ~(around["coverage"] < _LEAST_COVERAGE).all(axis=0)
