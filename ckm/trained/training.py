"""Learning a map from a survey, and choosing its kind."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from beamsim.base.errors import InputError, check_choice, check_count, warn
from beamsim.base.folds import split_folds
from beamsim.base.memo import Memo
from beamsim.base.progress import Progress, silent
from beamsim.base.streams import Stream
from ckm.anchor.surroundings import Network, Surroundings, surroundings_of
from ckm.buildings.footprints import Footprints
from ckm.coverage.places import as_places
from ckm.coverage.prediction import CoverageModel
from ckm.estimation.set_up import warn_of_misplaced_station
from ckm.geometry.positions import Area
from ckm.maps.interface import BaseMap, predict_beams
from ckm.maps.registry import MAPS, map_class
from ckm.radio.cells import Cells
from ckm.radio.link import DEFAULT_LINK, Link, as_link
from ckm.radio.survey import Survey, with_positions, without_rows
from ckm.trained.levels import RELATIVE, has_learnt_beams
from ckm.trained.trained_map import TrainedMap, new_map
from ckm.twin.checks import warn_of_distrust

# Chosen: "auto" compares the maps on as many folds as cross-prediction has by default. It needs
# five labels.
_FOLDS, _FEWEST_LABELS = 8, 5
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
    buildings: Footprints | None = None,
    network: Network | None = None,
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
    buildings : Footprints, optional
        A street map, with which it may be empty too. With either, the map is the anchor map.
    network : Network, optional
        The labels of other cells that share the buildings. `beamsim.fit_map` gives it.
    folds : sequence of arrays, optional
        Sets of rows, among those with a path, that "auto" leaves out in turn. By default eight.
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
    if isinstance(survey, Cells):
        raise InputError("`survey` holds several cells. Give one of them, or use beamsim.fit_map.")
    check_choice("ckm", kind, ["auto", *MAPS])
    check_count("seed", seed, 0)
    if places_m is not None:
        places_m = as_places(places_m)
    if survey.groups is None and survey.mirror_axis is None:  # Others were fitted to beam sweeps.
        warn_of_misplaced_station(survey)
    heard, scores = survey[survey.covered], {}
    placed = with_positions(survey) if len(heard) else heard
    link = as_link(link) if link else None
    surroundings = Surroundings(twin, buildings, network)
    if surroundings and kind not in ("auto", "anchor"):
        warn(f"`ckm`: {kind} is not used, since only the anchor map takes a twin or buildings.")
    if kind == "auto" and not surroundings:
        if len(heard) < _FEWEST_LABELS:
            raise InputError(
                f"`ckm='auto'` needs {_FEWEST_LABELS} labelled receivers. Add some, or name a map."
            )
        radio, unheard = link or DEFAULT_LINK, placed[~placed.covered]
        parts = folds or comparison_folds(heard, _FOLDS, seed)
        scores = rank_maps(heard, unheard, parts, radio, seed, device, progress=progress)
    progress("Training the map", 0, 1)
    model = new_map(next(iter(scores), kind), surroundings, seed, device).fit(placed)
    warn_of_distrust(model)
    return as_trained(model, survey, link, places_m, seed, scores)


def as_trained(
    model: BaseMap,
    survey: Survey,
    link: Link | None,
    places_m: ArrayLike | None = None,
    seed: int = 0,
    scores: Mapping[str, float] | None = None,
) -> TrainedMap:
    """A built-in map that was fitted to `survey`, with its provenance and its coverage model."""
    around = surroundings_of(model)
    sources = [survey] if around.twin is None else [around.twin, survey]
    known = {k: text for s in sources for k, text in s.metadata.items() if k != "recipe"}
    if around.buildings is not None:
        credit = {"credit": around.buildings.credit} if around.buildings.credit else {}
        known = credit | known | {"buildings": around.buildings.name}
    radio = link or DEFAULT_LINK
    known |= RELATIVE if has_learnt_beams(radio) else {}
    floor_db = -radio.budget_db - 10 * np.log10(radio.tx.array.size * radio.rx.array.size)
    fit_coverage = partial(CoverageModel.fit, model, survey, places_m, seed, floor_db)
    outlook = fit_coverage if survey.covered.any() else None
    area = Area.around(
        np.vstack([around.places_m(survey.transmitter_m), survey.positions_m[survey.covered]])
    )
    return TrainedMap(model, area, {**_CONVENTIONS, **known}, scores or {}, link, outlook)


def comparison_folds(heard: Survey, count: int, seed: int) -> list[NDArray]:
    """The folds on which "auto" compares maps. They are also those of the teachers."""
    return split_folds(len(heard), count, heard.groups, [seed, Stream.FOLDS]) if len(heard) else []


def rank_maps(
    heard: Survey,
    unheard: Survey | None,
    folds: Sequence[NDArray],
    link: Link,
    seed: int,
    device: str,
    memo: Memo | None = None,
    progress: Progress = silent,
) -> dict[str, float]:
    """Each map's cross-validated capacity, best first. Every "auto" takes the first of these.

    It is empty for a tracker's log, since only the anchor map allows for the beams that were never
    tried.
    """
    if heard.is_shallow.any():
        return {}
    scores = {}
    gains_of = link.gains if heard.paths.gain.imag.any() else link.expected_gains
    for done, kind in enumerate(kind for kind in MAPS if not map_class(kind).lacks(heard)):
        progress("Comparing maps", done, len(MAPS))
        fresh, gains = new_map(kind, Surroundings(), seed, device), []
        models = (memo or Memo()).call(fit_without, type(fresh), vars(fresh), heard, unheard, folds)
        for rows, model in zip(folds, models, strict=True):
            beams = predict_beams(model, heard.positions_m[rows], link)
            gains.append(gains_of(heard.paths[rows], beams))
        scores[kind] = float(link.capacity(np.concatenate(gains)).mean())
    return dict(sorted(scores.items(), key=lambda item: -item[1]))


def fit_without(
    kind: type[BaseMap],
    options: dict[str, Any],
    heard: Survey,
    unheard: Survey | None,
    sets: Sequence[NDArray],
) -> Sequence[BaseMap]:
    """A map trained without each set of rows of `heard`. All get the receivers without a path."""
    surveys = [without_rows(heard, rows) for rows in sets]
    if unheard:
        surveys = [survey.followed_by(unheard) if len(survey) else survey for survey in surveys]
    return kind(**options).fit_copies(surveys)
