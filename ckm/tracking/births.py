"""Where a user may have a path that the tracker does not follow yet.

Such paths are a Poisson process on the grid of directions: the undetected targets of a Poisson
multi-Bernoulli filter (Williams, IEEE Trans. Aerospace and Electronic Systems 51, 2015). Their
birth intensity is their expected number in each square. It comes from the map, if there is one.
Otherwise paths are expected near the horizon, and at the height of the user's best path. A square
that was probed in vain keeps an upper bound on its level, which rises again with time.

A quick score picks the most promising squares. Only those candidates are weighed in full.
"""

import numpy as np
from numpy.typing import NDArray

from beamsim.base.compiled import compiled
from ckm.radio.readings import logistic
from ckm.tracking.arithmetic import log, to_db
from ckm.tracking.directions import SQUARE, PlaneTables, gain_at, square_of
from ckm.tracking.evidence import likelihood, shares, squares_of, unreported_bounds, weighed
from ckm.tracking.map_prior import add_expected, drawn_toward
from ckm.tracking.parameters import FilterParameters
from ckm.tracking.paths import (
    MOST_VARIANCE_DB,
    aimed_db,
    audibility,
    exists,
    expected_db,
    over_noise_db,
)
from ckm.tracking.state import BLOCKED, CANDIDATES, CLEAR, NO_PATH_DB, FilterState, Record

# These are chosen.
_UNAIMED_DB = 5.0  # A beam that was not aimed at its path reads about this far under it.
_CLUSTER = 0.8  # Candidates within this many beamwidths are guesses at one path.
# The quick score takes no level to be further than this over its prior mean, or over the bound of
# earlier probes. A lead over the path in use counts up to the last.
_OVER_MEAN_DB, _OVER_BOUND_DB, _LARGEST_LEAD_DB = 12.0, 10.0, 5.0
_FITTING_DENSITY = 0.3  # Per dB, of a reading from a path that fits it.
_SUREST_NEW_PATH = 0.98
_PROBED_SQUARES = 2  # A probe bounds so many to each side.


@compiled
def set_prior(
    state: FilterState, row: int, plane: PlaneTables, parameters: FilterParameters
) -> None:
    """Fill in a user's `intensity`, `level_db` and `by_map`, given its updated paths."""
    user, best = state.user[row], state.updated[row, 0]
    intensity, level_db, by_map = state.intensity[row], state.level_db[row], state.by_map[row]
    _usual_directions(intensity, best, user.noise_db, plane, parameters)
    loudest_db = 0.0
    for reading in state.readings[row, : user.readings]:
        loudest_db = max(loudest_db, reading.signal_db)
    strongest_db = max(best.level_db[CLEAR], user.noise_db + loudest_db + _UNAIMED_DB)
    usual_db = strongest_db - parameters.birth_under_db

    # These two first collect the map's count, and the sum of its levels.
    by_map[:], level_db[:], offset_db = 0, 0, 0.0
    if user.is_mapped:
        weight = parameters.map_weight * user.trust
        add_expected(by_map, level_db, state.expected[row], user.blur, weight, plane.grid)
        offset_db = user.map_offset_db
        if np.isnan(offset_db):
            offset_db = strongest_db - user.map_best_db if user.readings else 0.0
        # The map's levels count from the noise, so their true offset is the noise's level. The
        # estimate of that level can be too high, and then the offset seen on the paths is used.
        offset_db = min(offset_db, user.noise_db)
    for square in range(len(intensity)):
        mapped = by_map[square]
        intensity[square] += mapped
        per_path = 1 / (intensity[square] + 1e-20)
        by_map[square] = mapped * per_path
        level_db[square] = (
            usual_db + (level_db[square] + mapped * (offset_db - usual_db)) * per_path
        )


@compiled
def _usual_directions(
    intensity: NDArray,
    best: Record,
    noise_db: float,
    plane: PlaneTables,
    parameters: FilterParameters,
) -> None:
    """Fill in the intensity without a map."""
    columns, rows = plane.grid.columns, plane.grid.rows
    # Walls keep a path's slope, so a user's paths leave at much the same height.
    height, total_height = np.empty(rows), 0.0
    for j in range(rows):
        height[j] = 1 / (1 + ((SQUARE * (j - rows // 2) - best.point[1]) / 0.5) ** 2) ** 2
        total_height += height[j]
    # A path that ends often gives way to one by the next wall or corner.
    near, total_near = np.empty(columns), 0.0
    for i in range(columns):
        near[i] = 1 / (1 + ((SQUARE * (i - columns // 2) - best.point[0]) / parameters.nearby) ** 2)
        total_near += near[i]

    level = parameters.same_height * audibility(aimed_db(best, CLEAR, noise_db, parameters))
    for i in range(columns):
        beside = level * (1 / columns + parameters.near_best * near[i] / total_near) / total_height
        real, usual, own = plane.real[i * rows :], plane.usual[i * rows :], intensity[i * rows :]
        for j in range(rows):
            share = (1 - level) * usual[j] + beside * height[j] * real[j]
            own[j] = parameters.birth_intensity * share


@compiled
def screen(state: FilterState, row: int, plane: PlaneTables, parameters: FilterParameters) -> None:
    """Place a user's candidates where a path could beat the one in use, or explain a wide reading.

    A square's score is the log of its birth intensity, plus a term for each of those two.
    """
    user, intensity, level_db = state.user[row], state.intensity[row], state.level_db[row]
    readings = state.readings[row, : user.readings]
    count = len(intensity)
    noise_db = user.noise_db
    score = np.empty(count)
    allowed_db = unreported_bounds(readings, user, np.arange(count), plane)
    for square in range(count):
        score[square] = log(intensity[square] + 1e-12)
        allowed_db[square] = min(allowed_db[square], level_db[square] - noise_db + _OVER_MEAN_DB)
    if len(readings) and readings[0].is_wide:
        _add_fits(score, allowed_db, readings, plane, parameters)

    in_use_db, bound_db = 0.0, state.bound_db[row]
    for path in state.updated[row]:
        in_use_db = max(in_use_db, expected_db(path, noise_db, parameters))
    margin_db, per_db = parameters.screening_margin_db, 1 / parameters.screening_scale_db
    for square in range(count):
        likely_db = min(bound_db[square] + _OVER_BOUND_DB, level_db[square] + margin_db) - noise_db
        lead_db = min(allowed_db[square], likely_db) - in_use_db
        score[square] += min(lead_db, _LARGEST_LEAD_DB) * per_db

    squares = _highest(score, min(CANDIDATES, count))
    grid = plane.grid
    for i, square in enumerate(squares):
        point = state.candidates[row, i].point
        point[0] = SQUARE * (square // grid.rows - grid.columns // 2)
        point[1] = SQUARE * (square % grid.rows - grid.rows // 2)
        by_map = state.by_map[row, square]
        if by_map > 0.01:
            across, up = drawn_toward(point[0], point[1], state.expected[row], user.blur)
            point[0], point[1] = point[0] + by_map * across, point[1] + by_map * up


@compiled
def _add_fits(
    score: NDArray,
    allowed_db: NDArray,
    readings: NDArray,
    plane: PlaneTables,
    parameters: FilterParameters,
) -> None:
    """Lower `allowed_db` by the wide readings, and score how well each square explains them."""
    for reading in readings:
        if reading.is_wide:
            signal_db, least_db = reading.signal_db, plane.least_wide_share_db[reading.beam]
            for square in range(len(score)):
                allowed_db[square] = min(allowed_db[square], signal_db - least_db[square])
    # A path that gives the best wide reading also fits any other that implies the same level.
    best_db, best_share_db = readings[0].signal_db, plane.wide_share_db[readings[0].beam]
    per_db = 1 / parameters.gate_db
    for reading in readings:
        if reading.is_wide:
            by_noise = (1 - logistic(reading.level_db, reading.scale)) / reading.scale
            surprise = log(1 + _FITTING_DENSITY / (reading.other + by_noise))
            signal_db, share_db = reading.signal_db, plane.wide_share_db[reading.beam]
            for square in range(len(score)):
                level_db = min(allowed_db[square], best_db - best_share_db[square])
                misfit = abs(signal_db - share_db[square] - level_db) * per_db
                score[square] += surprise * max(1 - misfit, 0.0)


@compiled
def _highest(score: NDArray, count: int) -> NDArray:
    """The places of the `count` highest, by insertion."""
    places, kept = np.zeros(count, np.int64), np.full(count, -np.inf)
    for place, value in enumerate(score):
        if value > kept[count - 1]:
            i = count - 1
            while i and kept[i - 1] < value:
                places[i], kept[i] = places[i - 1], kept[i - 1]
                i -= 1
            places[i], kept[i] = place, value
    return places


@compiled
def weigh_candidates(
    state: FilterState, row: int, plane: PlaneTables, parameters: FilterParameters
) -> None:
    """Fill in the chance and the level of a new path at each of a user's candidates."""
    user = state.user[row]
    readings = state.readings[row, : user.readings]
    screened = min(CANDIDATES, len(plane.real))
    user.candidates = count = screened + (user.loudest >= 0)
    candidates = state.candidates[row, :count]
    points = np.empty((count, 2))
    for axis in range(2):
        if count > screened:  # A path may be where a beam was heard that nobody asked for.
            candidates[screened].point[axis] = plane.peaks[user.loudest, axis]
        for i in range(count):
            points[i, axis] = candidates[i].point[axis]

    squares = squares_of(points, plane)
    other = np.empty(len(readings))
    mean_db, scale_db = np.empty(count), np.empty(count)
    for i, square in enumerate(squares):
        by_map = state.by_map[row, square]
        mean_db[i] = over_noise_db(state.level_db[row, square], user.noise_db)
        scale_db[i] = by_map * parameters.map_scale_db + (1 - by_map) * parameters.birth_scale_db
    for k, reading in enumerate(readings):
        other[k] = reading.other
    share = shares(readings, points, squares, plane)
    found = likelihood(readings, user, other, share, squares, plane, parameters)
    own = weighed(found, mean_db, scale_db, parameters.jump)
    added = 0.0

    for i, square in enumerate(squares):
        prior = state.intensity[row, square] * (parameters.probed_squares if i == screened else 1.0)
        bound_db = state.bound_db[row, square] - user.noise_db
        # A path can appear at any time, so a strong reading may overrule the bound.
        own.heard[i] *= prior * (logistic(bound_db - own.heard_db[i], 2.0) + parameters.overruling)
        own.unheard[i] *= prior * logistic(bound_db - own.unheard_db[i], 3.0)
        added += max(own.heard[i] - prior, 0.0)
    # The candidates compete to explain the same readings. So whatever the readings have added to
    # their prior counts is scaled to a total of less than one path.
    for i, candidate in enumerate(candidates):
        candidate.heard, unheard = own.heard[i] / (1 + added), own.unheard[i]
        candidate.chance = chance = candidate.heard + unheard + 1e-20
        candidate.over_db = (
            candidate.heard * own.heard_db[i] + unheard * own.unheard_db[i]
        ) / chance
        candidate.scale_db = 1 + (scale_db[i] - 1) * unheard / chance / 2


@compiled
def start_likeliest(
    path: Record,
    candidates: NDArray,
    best: Record,
    noise_db: float,
    plane: PlaneTables,
    parameters: FilterParameters,
) -> None:
    """Make `path` the likeliest new one that was heard. It may move as fast as the `best` one."""
    lead = candidates[0]
    for candidate in candidates:
        if candidate.heard > lead.heard:
            lead = candidate
    chance = 1e-30
    over_db = 0.0
    shift = np.zeros(2)
    square = np.zeros(2)
    for own in candidates:
        gap = own.point[0] - lead.point[0], own.point[1] - lead.point[1]
        if gap[0] ** 2 + gap[1] ** 2 < _CLUSTER**2:
            chance += own.heard
            over_db += own.heard * own.over_db
            for axis in range(2):
                shift[axis] += own.heard * gap[axis]
                square[axis] += own.heard * gap[axis] ** 2

    lone_rate = parameters.lone_rate if len(plane.wide_ranking) else parameters.unaided_rate
    squared_rate = best.rate[0] ** 2 + best.rate[1] ** 2
    squared_rate += best.rate_variance[0] + best.rate_variance[1]
    squared_rate = (squared_rate if exists(best) else lone_rate**2) + parameters.first_rate**2
    for axis in range(2):
        variance = max(square[axis] / chance - (shift[axis] / chance) ** 2, 0.0)
        path.point[axis] = lead.point[axis] + shift[axis] / chance
        path.point_variance[axis] = (variance + parameters.first_spread**2) * plane.free[axis]
        path.rate[axis] = path.covariance[axis] = 0.0
        # A new path moves half as fast up as across.
        path.rate_variance[axis] = squared_rate * plane.free[axis] * (0.25 if axis else 1.0)

    level_db = noise_db + over_db / chance if chance > parameters.pruning_threshold else NO_PATH_DB
    path.chance[CLEAR] = min(chance, _SUREST_NEW_PATH)
    path.chance[BLOCKED] = 1 - path.chance[CLEAR]
    path.level_db[CLEAR], path.level_db[BLOCKED] = level_db, level_db - 2 * parameters.blockage_db
    path.level_variance[CLEAR] = path.level_variance[BLOCKED] = MOST_VARIANCE_DB / 2


@compiled
def lower_bounds(bound_db: NDArray, readings: NDArray, noise_db: float, plane: PlaneTables) -> None:
    """Lower the bound around each narrow probe, to what a path there could have read."""
    columns, rows = plane.grid.columns, plane.grid.rows
    for reading in readings:
        if reading.is_wide:
            continue
        middle = square_of(plane.grid, plane.peaks[reading.beam, 0], plane.peaks[reading.beam, 1])
        column, row = divmod(middle, rows)
        for i in range(
            max(column - _PROBED_SQUARES, 0), min(column + _PROBED_SQUARES + 1, columns)
        ):
            for j in range(max(row - _PROBED_SQUARES, 0), min(row + _PROBED_SQUARES + 1, rows)):
                square = i * rows + j
                across = SQUARE * (i - columns // 2)
                up = SQUARE * (j - rows // 2)
                gain = gain_at(plane.narrow, reading.beam, across, up, plane.element[square])
                share_db = to_db(gain / plane.best_gain[square] + 1e-4)
                bound_db[square] = min(bound_db[square], noise_db + reading.signal_db - share_db)


@compiled
def unexplored_square(
    state: FilterState, row: int, draw: float, plane: PlaneTables, parameters: FilterParameters
) -> int:
    """A square where a path that no map knows could beat the best, by a `draw` from 0 to 1."""
    user, count = state.user[row], len(plane.real)
    best_db = expected_db(state.updated[row, 0], user.noise_db, parameters)
    readings, total = state.readings[row, : user.readings], 0.0
    allowed_db = unreported_bounds(readings, user, np.arange(count), plane)
    cumulative = np.empty(count)
    for square in range(count):
        lead_db = min(allowed_db[square], state.bound_db[row, square] - user.noise_db) - best_db
        unmapped = state.intensity[row, square] * (1 - state.by_map[row, square])
        total += unmapped * logistic(lead_db, 2.0) + 1e-30
        cumulative[square] = total
    square = 0
    while cumulative[square] < draw * total:
        square += 1
    return square
