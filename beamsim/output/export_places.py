"""Where an export predicts, if not at a table's positions: on a grid, or along routes."""

import itertools
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError, check_number
from beamsim_datasets.routes.trip import Trip
from beamsim_datasets.tables.positions import Places
from ckm.geometry.columns import is_from_another_level
from ckm.geometry.positions import FARTHEST_M
from ckm.radio.cells import members_of
from ckm.radio.multipath import SPEED_OF_LIGHT_M_S, Multipath, check_arrivals
from ckm.trained.cell_maps import CellMaps, area_of
from ckm.trained.trained_map import TrainedMap

_MOST_POINTS = 5_000_000
_WHOLE = re.compile(r"0|[1-9][0-9]{0,14}")


def known_places_m(trained: TrainedMap | CellMaps) -> NDArray:
    """(places, 3): those of every cell's labels, and those that a twin or a street map adds."""
    maps = members_of(trained)
    return np.vstack([each for own in maps for each in (own.survey.positions_m, own.places_m)])


def grid_positions(
    trained: TrainedMap | CellMaps, spacing_m: float, height_m: float | None = None
) -> NDArray:
    """A square grid over the training area, by default at the labelled receivers' median height."""
    maps = members_of(trained)
    known = known_places_m(trained)
    check_number("spacing_m", spacing_m, positive=True)
    low, high = known[:, :2].min(axis=0), known[:, :2].max(axis=0)
    if (count := np.prod((high - low) / spacing_m + 1)) > _MOST_POINTS:
        raise InputError(
            f"`spacing_m`: {spacing_m:g} m gives {count:,.0f} points, over {_MOST_POINTS:,}. "
            "Raise it."
        )
    x, y = np.meshgrid(
        *(np.arange(a, b + spacing_m / 2, spacing_m) for a, b in zip(low, high, strict=True))
    )
    grid = np.column_stack([x.ravel(), y.ravel(), np.full(x.size, maps[0].height_m)])
    grid = grid[~area_of(trained).excludes(grid)]
    if not len(grid):
        raise InputError(
            f"`spacing_m`: no point of a {spacing_m:g} m grid is in the training area. Lower it."
        )
    if height_m is not None:
        check_number("height_m", height_m, -FARTHEST_M, FARTHEST_M)
        grid[:, 2] = height_m
    return grid


def route_places(
    trips: Sequence[Trip], height_m: float, period_ms: float | None
) -> tuple[Places, NDArray]:
    """The instants of the trips, one trip after another, and the velocity (instants, 3) at each.

    They are the trips' own times, or lie `period_ms` apart. The columns `trip` and `time_s`, and
    those in which the trips' file names them, say whose each instant is, and when.
    """
    if period_ms is None:
        times_s = [trip.times_s - trip.times_s[0] for trip in trips]
    else:
        check_number("period_ms", period_ms, positive=True)
        steps = [int(1000 * trip.duration_s / period_ms + 1e-9) + 1 for trip in trips]
        if sum(steps) > _MOST_POINTS:
            raise InputError(
                f"`period_ms`: {period_ms:g} gives {sum(steps):,} instants, over {_MOST_POINTS:,}. "
                "Raise it."
            )
        times_s = [np.arange(count) * period_ms / 1000 for count in steps]
    positions_m, velocities = [], []
    for trip, own_s in zip(trips, times_s, strict=True):
        placed = Trip(trip.times_s, _with_heights(trip, height_m))
        each_leg = np.diff(placed.positions_m, axis=0) / np.diff(trip.times_s)[:, None]
        leg = np.searchsorted(trip.times_s[1:-1] - trip.times_s[0], own_s, side="right")
        positions_m.append(placed.at(own_s))
        velocities.append(each_leg[leg])
    counts = [len(own_s) for own_s in times_s]
    own_times_s = [trip.times_s[0] + own_s for trip, own_s in zip(trips, times_s, strict=True)]
    columns = {title: np.repeat(names, counts) for title, names in _names(trips).items()}
    columns["time_s"] = np.concatenate(own_times_s).round(9)
    dates = [trip.dates for trip in trips if trip.dates is not None]
    if period_ms is None and len(dates) == len(trips):
        columns["time"] = np.concatenate(dates).astype(str)
    return Places(np.vstack(positions_m), columns=columns), np.vstack(velocities)


def _with_heights(trip: Trip, height_m: float) -> NDArray:
    """The trip's positions, at `height_m` where it has no heights or they count from the sea."""
    positions_m = np.nan_to_num(trip.positions_m, nan=height_m)
    span_m = positions_m[:, 2].min(), positions_m[:, 2].max()
    if trip.heights_from_sea and is_from_another_level("`routes`", span_m, height_m):
        positions_m[:, 2] = height_m
    return positions_m


def _names(trips: Sequence[Trip]) -> dict[str, NDArray]:
    """Columns (trips,): `trip`, and those of the file. Whole numbers stay numbers.

    Where a gap has cut a user's way into several trips, `part` numbers them.
    """
    titles = dict.fromkeys(title for trip in trips for title in trip.names)
    own = {title: [trip.names.get(title, "") for trip in trips] for title in titles}
    joined = ["/".join(trip.names.values()) or str(number) for number, trip in enumerate(trips)]
    columns = {"trip": joined, **own}
    if len(set(joined)) < len(joined):
        parts: dict[str, Iterator[int]] = defaultdict(itertools.count)
        columns["part"] = [str(next(parts[name])) for name in joined]
    return {
        title: np.array(names, int if all(map(_WHOLE.fullmatch, names)) else str)
        for title, names in columns.items()
    }


def doppler_hz(paths: Multipath, velocities: NDArray, carrier_hz: float) -> NDArray:
    """(receivers, paths): the shift for receivers that move at `velocities` (receivers, 3)."""
    closing = np.vecdot(check_arrivals(paths.arrival), velocities[:, None])
    return closing * paths.present * carrier_hz / SPEED_OF_LIGHT_M_S
