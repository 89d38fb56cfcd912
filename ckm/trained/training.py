"""Learning a map from a survey, and choosing its kind."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from numpy.typing import ArrayLike, NDArray

from beamsim.base.errors import InputError, check_choice, check_count
from beamsim.base.progress import Progress, silent
from ckm.coverage.places import as_places
from ckm.coverage.prediction import CoverageModel
from ckm.geometry.positions import Area
from ckm.maps.interface import BaseMap, predict_beams
from ckm.maps.registry import MAPS, map_class
from ckm.radio.link import Link, as_link
from ckm.radio.survey import Survey, with_positions
from ckm.trained.trained_map import TrainedMap
from ckm.twin.map import TwinMap
from codebooks.arrays import PlanarArray
from codebooks.kronecker import Codebook

_FOLDS = 5
_CONVENTIONS = {
    "frame": "the site's own Cartesian frame, z up; zenith from +z, azimuth from +x toward +y",
    "units": "metres, seconds, radians, hertz",
}


def train_map(
    survey: Survey,
    kind: str = "auto",
    *,
    link: Link | None = None,
    places_m: ArrayLike | None = None,
    twin: Survey | None = None,
    folds: Sequence[NDArray] | None = None,
    seed: int = 0,
    device: str = "cpu",
    progress: Progress = silent,
) -> TrainedMap:
    """Learn a map from labelled receivers.

    Parameters
    ----------
    survey : Survey
        The labels. Receivers without a path teach where there is no coverage.
    kind : {"auto", "anchor", "knn", "mlp"}
        "auto" takes the map with the best cross-validated capacity.
    link : Link or LinkConfig, optional
        On which "auto" compares the maps. By default a 20x10 array.
    places_m : array (places, 3), optional
        Positions all over where receivers can be, labelled or not. The gaps count as indoors.
    twin : Survey, optional
        A ray-traced guess at the place. With one, the survey may be empty.
    folds : sequence of arrays, optional
        Sets of rows, among those with a path, that "auto" leaves out in turn. By default random.
    seed : int
    device : str
        Where torch trains the "mlp" map.
    progress : callable(stage, done, total)

    Returns
    -------
    TrainedMap

    Raises
    ------
    InputError
        If too few receivers have a path, or the survey lacks what the map needs.
    """
    check_choice("ckm", kind, ["auto", *MAPS])
    check_count("seed", seed, 0)
    if places_m is not None:
        places_m = as_places(places_m)
    heard, scores = survey[survey.covered], {}
    placed = with_positions(survey) if len(heard) else heard
    link = as_link(link) if link else None
    if kind == "auto" and (twin is None or len(heard) >= _FOLDS):
        if len(heard) < _FOLDS:
            raise InputError(
                f"`ckm='auto'` needs {_FOLDS} labelled receivers. Add some, or name a map."
            )
        order = np.random.default_rng([seed, 1]).permutation(len(heard))
        parts = folds or np.array_split(order, _FOLDS)

        def fit(name: str) -> list[BaseMap]:
            progress("Comparing maps", list(MAPS).index(name), len(MAPS))
            rests = [heard[np.setdiff1d(order, rows)] for rows in parts]
            return new_map(name, twin, seed, device).fit_copies(rests)

        scores = cross_validate(heard, link or Link(Codebook(PlanarArray(20, 10))), parts, fit)
    progress("Training the map", 0, 1)
    model = new_map(next(iter(scores), kind), twin, seed, device).fit(placed)
    sources = [survey] if twin is None else [twin, survey]
    known = {k: text for s in sources for k, text in s.metadata.items() if k != "recipe"}
    outlook = (
        partial(CoverageModel.fit, survey, model.fit_copies, places_m, seed) if len(heard) else None
    )
    area = Area.around(np.vstack([s.positions_m[s.covered] for s in sources]))
    return TrainedMap(model, area, {**_CONVENTIONS, **known}, scores, link, outlook)


def new_map(kind: str, twin: Survey | None, seed: int, device: str) -> BaseMap:
    """An untrained map. With a twin and too few labels to choose by, "auto" is the anchor map."""
    if twin is None:
        return map_class(kind)(seed=seed, device=device)
    return TwinMap(twin=twin, kind="anchor" if kind == "auto" else kind, seed=seed, device=device)


def cross_validate(
    survey: Survey, link: Link, folds: Sequence[NDArray], fit: Callable[[str], Sequence[BaseMap]]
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
