"""A grid of positions over a map's training area."""

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError, check_number
from ckm.geometry.positions import FARTHEST_M
from ckm.trained.trained_map import TrainedMap

_MOST_GRID_POINTS = 5_000_000


def grid_positions(trained: TrainedMap, spacing_m: float, height_m: float | None = None) -> NDArray:
    """A square grid over the training area, by default at the labelled receivers' median height."""
    twin = trained.model.twin_
    surveys = [trained.survey] if twin is None else [trained.survey, twin]
    known = np.vstack([survey.positions_m[survey.covered] for survey in surveys])
    check_number("spacing_m", spacing_m, positive=True)
    low, high = known[:, :2].min(axis=0), known[:, :2].max(axis=0)
    if (count := np.prod((high - low) / spacing_m + 1)) > _MOST_GRID_POINTS:
        raise InputError(
            f"`spacing_m`: {spacing_m:g} m gives {count:,.0f} points, over {_MOST_GRID_POINTS:,}. "
            "Raise it."
        )
    x, y = np.meshgrid(
        *(np.arange(a, b + spacing_m / 2, spacing_m) for a, b in zip(low, high, strict=True))
    )
    grid = np.column_stack([x.ravel(), y.ravel(), np.full(x.size, trained.height_m)])
    grid = grid[~trained.outside(grid)]
    if not len(grid):
        raise InputError(
            f"`spacing_m`: no point of a {spacing_m:g} m grid is in the training area. Lower it."
        )
    if height_m is not None:
        check_number("height_m", height_m, -FARTHEST_M, FARTHEST_M)
        grid[:, 2] = height_m
    return grid
