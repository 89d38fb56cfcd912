"""The steps of a period in compiled code. Each works on some `rows` of the state, user by user.

`filter` has the model, and says in which order they come.
"""

import numpy as np
from numpy.typing import NDArray

from beamsim.base.compiled import compiled
from ckm.radio.readings import level_of
from ckm.tracking import births
from ckm.tracking.arithmetic import clip, from_db
from ckm.tracking.directions import PlaneTables, square_of
from ckm.tracking.evidence import interpret
from ckm.tracking.noise import noise_level
from ckm.tracking.parameters import FilterParameters
from ckm.tracking.paths import (
    PATTERN,
    aimed_db,
    exists,
    expected_db,
    predict,
    update,
    update_in_turn,
)
from ckm.tracking.probes import choose_probes
from ckm.tracking.state import BLOCKED, CLEAR, FOLLOWED, NO_PATH_DB, PATH, FilterState

# These are chosen.
_LEAST_TRUST, _TRUST_S = 0.03, 5.0
_OFFSET_S = 3.0  # The memory of the offset between the reports and the map's levels.
_LARGEST_OFFSET_STEP_DB = 15.0  # A larger difference from the map is a wrong path, not an offset.
_CLEAR_DB = 6.0  # A path this far over the noise can judge the map.
_ROUGH_DB = 1.0  # What a candidate loses, since its direction is rough.


@compiled
def take_readings(
    rows: NDArray,
    state: FilterState,
    plane: PlaneTables,
    parameters: FilterParameters,
    wide_width: int,
    excess_db: NDArray,
) -> None:
    """Update the predicted paths by all of this period's readings, and weigh new ones."""
    for row in rows:
        user, paths = state.user[row], state.updated[row]
        user.readings = 0
        for reading in state.reported[row]:
            if reading.beam >= 0:
                state.readings[row, user.readings] = reading
                user.readings += 1
        readings = state.readings[row, : user.readings]
        for i in range(FOLLOWED):
            paths[i] = state.predicted[row, i]
        noise = state.noise[row]
        user.noise_db = noise_level(readings, noise, paths[0], plane.peaks, excess_db, parameters)
        interpret(readings, user, wide_width, parameters)
        if len(readings):
            update_in_turn(paths, readings, user, plane, parameters)
        for reading in readings:  # New paths stand for most of what was taken as clutter.
            reading.other -= (1 - parameters.residual_clutter) * reading.clutter
        if not user.is_screened:
            births.set_prior(state, row, plane, parameters)
            births.screen(state, row, plane, parameters)
        births.weigh_candidates(state, row, plane, parameters)
        user.is_screened, user.is_updated, user.is_pruned = True, True, False


@compiled
def prune(
    rows: NDArray, state: FilterState, plane: PlaneTables, parameters: FilterParameters
) -> None:
    """Keep the most useful of the followed paths and the likeliest new one, the best first."""
    paths: NDArray = np.empty(FOLLOWED + 1, PATH)
    score = np.empty(FOLLOWED + 1)
    for row in rows:
        user, new = state.user[row], paths[FOLLOWED]
        readings, candidates = state.readings[row, : user.readings], state.candidates[row]
        for i in range(FOLLOWED):
            state.pruned[row, i] = paths[i] = state.updated[row, i]
        user.is_pruned = True
        if not len(readings):
            continue
        best = state.predicted[row, 0]
        births.start_likeliest(
            new, candidates[: user.candidates], best, user.noise_db, plane, parameters
        )
        if exists(new):
            # The readings already gave its chance, so they now refine only its direction and level.
            clear, other = new.chance[CLEAR], np.empty(len(readings))
            for k, reading in enumerate(readings):
                other[k] = reading.other
            update(new, readings, user, other, PATTERN, plane, parameters)
            new.chance[CLEAR], new.chance[BLOCKED] = clear, 1 - clear

        for i, path in enumerate(paths):
            # A blocked path is kept for its clear level, since it is likely to come back.
            clear_db = aimed_db(path, CLEAR, user.noise_db, parameters)
            score[i] = (expected_db(path, user.noise_db, parameters) + clear_db) / 2
            score[i] -= 1e-4 * i  # Older paths win ties.
        for i, path in enumerate(paths):
            for j, rival in enumerate(paths):
                gap = (path.point[0] - rival.point[0]) ** 2 + (path.point[1] - rival.point[1]) ** 2
                if gap < parameters.merging_distance**2 and score[j] > score[i]:
                    path.level_db[CLEAR] = path.level_db[BLOCKED] = NO_PATH_DB
        for i, path in enumerate(paths):
            rank = 0
            for j, rival in enumerate(paths):
                rank += (exists(rival), score[j], -j) > (exists(path), score[i], -i)
            if rank < FOLLOWED:
                state.pruned[row, rank] = path


@compiled
def conclude(
    rows: NDArray,
    state: FilterState,
    plane: PlaneTables,
    parameters: FilterParameters,
    period_s: float,
) -> None:
    """Make what this period has shown the start of the next one's prediction."""
    for row in rows:
        user, best = state.user[row], state.pruned[row, 0]
        for i in range(FOLLOWED):
            state.predicted[row, i] = state.pruned[row, i]
        state.noise[row, 0] = state.noise[row, 1]
        readings = state.readings[row, : user.readings]
        births.lower_bounds(state.bound_db[row], readings, user.noise_db, plane)
        # The map is judged only by a best path that stands clear of the noise.
        if user.is_mapped and expected_db(best, user.noise_db, parameters) > _CLEAR_DB:
            by_map = state.by_map[row, square_of(plane.grid, best.point[0], best.point[1])]
            user.trust += min(1.0, period_s / _TRUST_S) * (by_map - user.trust)
            user.trust = max(user.trust, _LEAST_TRUST)
            seen_db = best.level_db[CLEAR] - user.map_best_db
            if np.isnan(user.map_offset_db):
                user.map_offset_db = seen_db
            step_db = clip(
                seen_db - user.map_offset_db, -_LARGEST_OFFSET_STEP_DB, _LARGEST_OFFSET_STEP_DB
            )
            user.map_offset_db += min(1.0, period_s / _OFFSET_S) * step_db


@compiled
def move_on(
    rows: NDArray,
    state: FilterState,
    plane: PlaneTables,
    parameters: FilterParameters,
    seconds: float,
) -> None:
    """Predict the paths, and let the bounds of earlier probes rise."""
    for row in rows:
        user, paths, bound_db = state.user[row], state.predicted[row], state.bound_db[row]
        speed = abs(paths[0].rate[0]) + abs(paths[0].rate[1])
        rise_db = np.float32(parameters.relaxing_db * min(seconds, 1e3) * (1 + speed))
        for square in range(len(bound_db)):
            bound_db[square] += rise_db
        for path in paths:
            if exists(path):
                predict(path, seconds, plane.free, parameters)
        for reading in state.reported[row]:
            reading.beam = -1
        user.is_screened = user.is_updated = False


@compiled
def name_probes(
    rows: NDArray,
    state: FilterState,
    plane: PlaneTables,
    parameters: FilterParameters,
    turn: int,
    beams: NDArray,
) -> None:
    """Fill in `beams` (users, probes)."""
    for row in rows:
        user = state.user[row]
        paths, candidates = state.updated[row], state.candidates[row, : user.candidates]
        choose_probes(beams[row], paths, candidates, user.noise_db, turn, plane, parameters)


@compiled
def find_best(
    rows: NDArray,
    state: FilterState,
    plane: PlaneTables,
    parameters: FilterParameters,
    ahead_s: float,
    best: NDArray,
) -> None:
    """Fill in `best` (users, 3): the point and the expected level of the most promising path."""
    later = np.empty(1, PATH)
    for row in rows:
        user, own = state.user[row], best[row]
        own[2] = -np.inf
        for path in state.pruned[row]:
            later[0] = path
            predict(later[0], ahead_s, plane.free, parameters)
            level_db = expected_db(later[0], user.noise_db, parameters)
            if level_db > own[2]:
                own[0], own[1], own[2] = later[0].point[0], later[0].point[1], level_db
        for new in state.candidates[row, : user.candidates]:
            level_db = min(new.chance, 1.0) * level_of(from_db(new.over_db - _ROUGH_DB))
            if level_db > own[2]:
                own[0], own[1], own[2] = new.point[0], new.point[1], level_db
