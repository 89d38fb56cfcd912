"""How far to believe the twin, from labels that the joined map was not given.

The trust τ maximises

    Σᵢ log(τ·Pᵢ(joined) + (1 − τ)·Pᵢ(labels' map alone)) + m·log τ,

where Pᵢ is the likelihood of which bundles label i measured. The m imagined labels in the twin's
favour make a few real ones lean on it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ckm.anchor.rays import unit
from ckm.multipath import Multipath
from ckm.survey import Survey
from ckm.twin.bundles import DYNAMIC_DB, Bundles, agreement, as_measured, levels_db, turned
from ckm.twin.joining import Joined
from ckm.twin.witnesses import above_floor, floor_db

_FAVOUR = 1.0  # m. With 2, a twin of another city cost ten labels twice as much.
_RAREST, _SUREST = 0.05, 0.85  # Beyond them, maps that are both right count as equally right.
_PULLS = np.linspace(0, 1, 11)


@dataclass(frozen=True)
class Weights:
    """τ, and how far a path that both maps have turns from the labels' direction to the twin's."""

    trust: float = 1.0
    pull: float = 0.0

    def apply(self, joined: Joined, mirror_axis: NDArray | None) -> Bundles:
        departure = turned(joined.paths.departure, self.pull * joined.step, mirror_axis)
        return replace(joined.paths, departure=departure)


def fit_weights(folds: Sequence[tuple[Joined, Survey]], survey: Survey) -> Weights:
    """Each fold pairs held-out labels of `survey` with what the rest and the twin made of them."""

    def stacked(part: Callable[[Joined], NDArray]) -> NDArray:
        return np.concatenate([part(joined) for joined, _ in folds])

    paths, axis = Multipath.concatenate([labels.paths for _, labels in folds]), survey.mirror_axis
    measured, measured_db = as_measured(paths.departure, axis), levels_db(paths.power)
    guess = as_measured(stacked(lambda j: j.paths.departure), axis)
    guess_db, step = stacked(lambda j: j.paths.level_db), stacked(lambda j: j.step)
    score = agreement(guess + step / 2, guess_db, measured, measured_db)
    found = score.max(axis=2)
    worth = (1 + (guess_db - measured_db.max(axis=1, keepdims=True)) / DYNAMIC_DB).clip(0, 2)
    weight = stacked(lambda j: j.novelty) * worth * above_floor(guess_db, floor_db(survey))

    def log_likelihood(chance: NDArray) -> NDArray:
        chance = chance.clip(_RAREST, _SUREST)
        return (weight * (found * np.log(chance) + (1 - found) * np.log1p(-chance))).sum(axis=1)

    alone = stacked(lambda j: j.alone)
    advantage = log_likelihood(stacked(lambda j: j.once)) - log_likelihood(alone)
    # The pull leaves the least absolute miss, so that exact labels give 0 despite mismatches.
    miss = np.take_along_axis(measured, score.argmax(axis=2)[..., None], axis=1) - guess
    costs = [np.vdot(weight * found * alone, unit(miss - pull * step)[1]) for pull in _PULLS]
    return Weights(
        trust=_mixture_weight(advantage[stacked(lambda j: j.reach) == 1]),
        pull=float(_PULLS[np.argmin(costs)]),
    )


def _mixture_weight(log_ratio: NDArray) -> float:
    """τ by expectation maximisation."""
    ratio, trust = np.exp(log_ratio.astype(float).clip(-30, 30)), 0.5
    for _ in range(200):
        belongs = trust * ratio / (trust * ratio + 1 - trust)
        trust = (belongs.sum() + _FAVOUR) / (len(ratio) + _FAVOUR)
    return float(trust)
