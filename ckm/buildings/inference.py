"""Inferring a town from its street map and the labels of any number of cells.

Each round has four steps, and the next one traces what this one found.

1. Trace the paths that may reach each label (`tracing`), and compare them with its own.
2. Find the street map's offset roughly, and the scale of its errors, by their likelihood.
3. Associate traced and measured paths, which gives evidence on the heights (`association`).
4. Move the buildings, so that the associated paths fit (`poses`).

Only labels are used. Where no receiver of a simulated grid stands would give the true walls away.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

from ckm.buildings.association import CourseMatches, propagate
from ckm.buildings.comparison import PathComparison
from ckm.buildings.estimate import Agreement, TownEstimate, receiver_height_m
from ckm.buildings.footprints import Footprints
from ckm.buildings.heights import HeightEvidence, HeightModel
from ckm.buildings.plan import outdoors
from ckm.buildings.poses import OFFSET_M, Misses, Poses
from ckm.buildings.tracing import Tracer
from ckm.radio.path_measurements import GAIN_DB, MeasuredLabels

# These are chosen.
_STILL_ROUNDS, _MOST_ROUNDS, _STILL_M = (
    2,
    4,
    0.6,
)  # In so many, the offset must move less than that.
_LEAST_CHANCE = 0.01  # Of a path that is traced to a label.
# The scales of a street map's errors, and their prior: from a land registry's to a rough tracing.
_SCALES = np.array([0.03, 0.15, 0.33, 0.6, 1.0, 1.6])
_SCALE_PRIOR = np.array([0.25, 0.15, 0.25, 0.15, 0.15, 0.05])
_OFFSET_STEP_M, _OFFSET_STEPS, _NO_OFFSET = 2.0, 5, 6.0  # The last is the log odds of none.
_SEARCHED_PAIRS = 2500
_SAME_UNIT_DB = 6.0  # Traced gains that are within this of the labels' stay as they are.
_INDOOR_ODDS = 6.0  # By which a label deep inside a building favours its being gone.


def infer_town(
    drawn: Footprints, masts_m: NDArray, cells: Sequence[MeasuredLabels]
) -> tuple[TownEstimate, list[float]]:
    """The town around base stations (masts, 3), and the dB to add to each cell's traced gains.

    `cells` holds the labels of those cells that have any.
    """
    heard = (own.positions_m[np.unique(own.paths.receiver)] for own in cells)
    labelled_m = np.vstack([np.zeros((0, 3)), *heard])
    receiver_m = receiver_height_m(drawn, labelled_m)
    top_m = max(masts_m[:, 2].max() - drawn.ground_m.min(), 2 * receiver_m, 1.0)
    model = HeightModel(drawn, masts_m, top_m)
    poses = Poses.as_drawn(len(drawn), float(_SCALES @ _SCALE_PRIOR))
    town = TownEstimate(masts_m, top_m, receiver_m, HeightEvidence.none(), poses, Agreement())
    gains_db = [own.gain_over_free_space_db for own in cells]
    if not cells:
        return town, gains_db

    prior, still = model.posterior(town.evidence).lower(), 0
    for done in range(1, _MOST_ROUNDS + 1):
        # Some of the prior stays, so that a path which one round ruled out can come back.
        lower = 0.9 * model.posterior(town.evidence).lower() + 0.1 * prior
        moved, compared = drawn.moved_around(poses.total, masts_m), []
        for own, gain_db in zip(cells, gains_db, strict=True):
            tracer = Tracer(
                moved, lower, model.step_m, own.transmitter_m, receiver_m, _LEAST_CHANCE
            )
            ground_m = drawn.ground_under(own.positions_m)
            courses = tracer.trace(own.positions_m, ground_m, listed=True)
            compared.append(
                PathComparison.of(
                    _without_silent_indoors(own, tracer), courses, drawn, poses, gain_db
                )
            )
        offset_m, scale = _offset_and_scale(compared, poses.offset_m, is_first=done == 1)

        indoors_m = np.unique(labelled_m[outdoors(tracer.plan, labelled_m)[1]], axis=0)
        matches = CourseMatches.joined([own.matches(offset_m, scale) for own in compared])
        evidence, chance = propagate(model, matches, *_of_buildings(model, moved, indoors_m))
        chances = np.split(chance, np.cumsum([len(own.course) for own in compared])[:-1])
        pairs = list(zip(compared, chances, strict=True))
        misses = Misses.joined([own.misses(chance, scale) for own, chance in pairs])
        before_m = poses.offset_m
        poses = Poses.fit(misses, len(drawn), scale)
        gains_db = [_unit_db(*pair, db) for pair, db in zip(pairs, gains_db, strict=True)]
        explained, paths = np.sum([own.explained(chance) for own, chance in pairs], axis=0)
        agreement = Agreement(len(np.unique(labelled_m, axis=0)), len(indoors_m), paths, explained)
        town = replace(town, evidence=evidence, poses=poses, agreement=agreement)
        still = still + 1 if np.linalg.norm(poses.offset_m - before_m) < _STILL_M else 0
        if still == _STILL_ROUNDS:
            break
    return town, gains_db


def _without_silent_indoors(labels: MeasuredLabels, tracer: Tracer) -> MeasuredLabels:
    """A place indoors that heard nothing says nothing of the paths outside, so it lacks none."""
    moved_m, is_deep = outdoors(tracer.plan, np.array(labels.positions_m, float))
    is_mute = is_deep | (moved_m != labels.positions_m).any(axis=1)
    is_mute[labels.paths.receiver] = False
    return replace(labels, floor_db=np.where(is_mute, np.inf, labels.floor_db))


def _offset_and_scale(
    compared: list[PathComparison], offset_m: NDArray, *, is_first: bool
) -> tuple[NDArray, float]:
    """The offset, which at first is the likeliest on a grid, and the scale's posterior mean."""
    compared = [own.likeliest(_SEARCHED_PAIRS) for own in compared]
    doubt_m = 0.0
    if is_first:
        steps = np.arange(-_OFFSET_STEPS, _OFFSET_STEPS + 1) * _OFFSET_STEP_M
        offsets_m = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
        size = (offsets_m**2).sum(axis=1) / OFFSET_M**2
        score = _NO_OFFSET * (size == 0) - size / 2
        score += sum(own.log_likelihood(offsets_m, 0.5, _OFFSET_STEP_M / 2) for own in compared)
        offset_m = offsets_m[score.argmax()]
        doubt_m = _OFFSET_STEP_M / 3
    score = [
        sum(own.log_likelihood(offset_m[None], scale, doubt_m)[0] for own in compared)
        for scale in _SCALES
    ]
    return offset_m, float(softmax(score + np.log(_SCALE_PRIOR)) @ _SCALES)


def _unit_db(compared: PathComparison, chance: NDArray, gain_db: float) -> float:
    """The labels' unit of power, from the paths that are likely matches."""
    misses_db = compared.miss[GAIN_DB, chance > 0.5]
    found_db = gain_db + float(np.median(misses_db)) if len(misses_db) >= 3 else gain_db
    return found_db if abs(found_db) > _SAME_UNIT_DB else 0.0


def _of_buildings(
    model: HeightModel, moved: Footprints, indoors_m: NDArray
) -> tuple[NDArray, NDArray]:
    """The buildings that labels stand deep inside, and the log-likelihoods of their heights."""
    buildings, count = np.unique(moved.around(indoors_m), return_counts=True)
    is_gone = model.edges_m[:-1] == 0
    return buildings[buildings >= 0], (np.log(_INDOOR_ODDS) * count[buildings >= 0, None] * is_gone)
