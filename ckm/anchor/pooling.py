"""From doubtful paths to their likely routes, and to the families that share a route."""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.special import softmax

from ckm.anchor.drawing import draw, resample
from ckm.anchor.matching import Witnesses
from ckm.anchor.readings import Readings
from ckm.anchor.refining import refine

KEPT = 6
"""Equally likely routes per path. Three times as many, at each stage, add 0.001 to capacity."""

_DRAWN, _REFINED = 128, 12
_FIRST_WITNESSES = 10
_TEMPER = 0.5  # A refined route was fitted to the witnesses that judge it, so they count for half.
_KIN = 0.35  # Two paths are of one family if each takes the other for its match with this chance.
_BATCH = 64  # Paths at a time, so that the arrays stay in the processor's cache.


def pool(
    readings: Readings, positions_m: NDArray, sight_db: float, rng: np.random.Generator
) -> tuple[NDArray, NDArray, NDArray]:
    """Routes (5, paths, KEPT), their kinds (paths, KEPT), and each path's family from 0 up."""
    count = len(readings)
    if not count:
        return np.zeros((5, 0, KEPT)), np.zeros((0, KEPT), int), np.zeros(0, int)
    witnesses = Witnesses(readings, positions_m)
    batches = np.split(np.arange(count), range(_BATCH, count, _BATCH))
    parts = [_judge(witnesses, paths, sight_db, rng) for paths in batches]
    route, kind, pairs = zip(*parts, strict=True)
    one, other = np.hstack(pairs)
    links = coo_array((np.ones(len(one)), (one, other)), shape=(count, count)).tocsr()
    family = connected_components(links.multiply(links.T), directed=False)[1]
    return np.concatenate(route, axis=1), np.concatenate(kind), family


def _judge(
    witnesses: Witnesses, paths: NDArray, sight_db: float, rng: np.random.Generator
) -> tuple[NDArray, NDArray, NDArray]:
    """Draw, weigh, refine and weigh again. The pairs (2, links) are the paths and their kin."""

    def first_evidence(route: NDArray, kind: NDArray) -> NDArray:
        return witnesses.match(paths, route, kind, witnesses.loose, _FIRST_WITNESSES).evidence

    def keep(route: NDArray, kind: NDArray, weight: NDArray, count: int) -> tuple[NDArray, NDArray]:
        pick = resample(weight, count, rng)
        return np.take_along_axis(route, pick[None], axis=2), np.take_along_axis(kind, pick, axis=1)

    route, kind = draw(witnesses.readings[paths], sight_db, _DRAWN, rng)
    route, kind = keep(route, kind, softmax(first_evidence(route, kind), axis=1), _REFINED)
    for likelihood in (witnesses.loose, witnesses.tight):
        route = refine(
            witnesses, paths, route, kind, witnesses.match(paths, route, kind, likelihood)
        )
    matches = witnesses.match(paths, route, kind, witnesses.tight)
    # The first evidence has had its say in which routes are left.
    weight = softmax(_TEMPER * (matches.evidence - first_evidence(route, kind)), axis=1)
    kin = np.einsum("pwjr,pr->pwj", matches.chance, weight) > _KIN
    pairs = np.stack([paths[np.nonzero(kin)[0]], matches.other[kin]])
    return *keep(route, kind, weight, KEPT), pairs
