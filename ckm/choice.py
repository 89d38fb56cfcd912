"""Choosing among the built-in maps by cross-validated capacity on the labelled data."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from ckm.link import Link
from ckm.maps import BuiltInMap, ChannelMap, predict_beams
from ckm.registry import MAPS, map_class
from ckm.survey import Survey
from ckm.twin.map import TwinMap


def new_map(kind: str, twin: Survey | None, seed: int, device: str) -> BuiltInMap:
    """An untrained map. With a twin and too few labels to choose by, "auto" is the anchor map."""
    if twin is None:
        return map_class(kind)(seed=seed, device=device)
    return TwinMap(twin=twin, kind="anchor" if kind == "auto" else kind, seed=seed, device=device)


def cross_validate(
    survey: Survey, link: Link, folds: Sequence[NDArray], fit: Callable[[str], Sequence[ChannelMap]]
) -> dict[str, float]:
    """The mean held-out capacity of each map that the survey can feed, best first.

    `fit` trains one map of a kind without each of the `folds`.
    """
    scores = {}
    gains_of = link.gains if survey.paths.gain.imag.any() else link.expected_gains
    for kind in (kind for kind in MAPS if not map_class(kind).lacks(survey)):
        gains = []
        for rows, model in zip(folds, fit(kind), strict=True):
            beams = predict_beams(model, survey.positions_m[rows], link)
            gains.append(gains_of(survey.paths[rows], beams))
        scores[kind] = float(link.capacity(np.concatenate(gains)).mean())
    return dict(sorted(scores.items(), key=lambda item: -item[1]))
