"""A trained map with its provenance, and its file. docs/formats.md describes the file."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial

import h5py
import numpy as np
from numpy.typing import ArrayLike, NDArray

from beamsim.base import hdf5
from beamsim.base.errors import InputError, check_choice, check_count
from beamsim.base.files import PathLike
from beamsim.base.progress import Progress, silent
from ckm.area import Area
from ckm.choice import cross_validate
from ckm.link import Link
from ckm.maps import BuiltInMap, ChannelMap, predict_beams, predict_paths
from ckm.multipath import Multipath
from ckm.outlook import Outlook, Prospects
from ckm.places import as_places
from ckm.positions import as_positions
from ckm.registry import MAPS, map_class
from ckm.survey import Survey
from ckm.survey_file import read_survey, write_survey
from codebooks.arrays import PlanarArray
from codebooks.kronecker import Codebook

FORMAT_VERSION = 2
_FOLDS = 5
_CONVENTIONS = {
    "frame": "the site's own Cartesian frame, z up; zenith from +z, azimuth from +x toward +y",
    "units": "metres, seconds, radians, hertz",
}


@dataclass(frozen=True, eq=False, repr=False)
class TrainedMap:
    """A map that `train_map` or `load_map` gave, with its provenance.

    Attributes
    ----------
    model : AnchorMap, KnnMap or MlpMap
        The map itself.
    area : Area
        Where it has seen data.
    metadata : mapping of str to str
        The frame, the units, and the site's source and credit.
    scores : mapping of str to float
        Each map's cross-validated capacity in bit/s/Hz, where "auto" chose among them.
    """

    model: BuiltInMap
    area: Area
    metadata: Mapping[str, str] = field(default_factory=dict)
    scores: Mapping[str, float] = field(default_factory=dict)
    _outlook: Outlook | Callable[[], Outlook] | None = None

    def __repr__(self) -> str:
        return f"<TrainedMap: {self.kind}, from {len(self.survey):,} receivers>"

    @cached_property
    def fitted_outlook(self) -> Outlook | None:
        """None for a file of format 1. It trains the map on folds, so it waits until first used."""
        return self._outlook() if callable(self._outlook) else self._outlook

    @property
    def kind(self) -> str:
        """The map's name, such as "anchor"."""
        return kind_of(self.model)

    @property
    def survey(self) -> Survey:
        """What it was trained on."""
        return self.model.survey_

    def predict(self, positions_m: ArrayLike) -> Multipath:
        """Z at positions (receivers, 3)."""
        return predict_paths(self.model, as_positions(positions_m))

    def beams(self, positions_m: ArrayLike, link: Link, top: int = 1) -> NDArray:
        """The `top` beams (receivers, top) to try at each position, by expected capacity."""
        return predict_beams(self.model, as_positions(positions_m), link, top)

    def outside(self, positions_m: ArrayLike) -> NDArray:
        """(receivers,): True outside the training area, where predictions are extrapolated."""
        return self.area.excludes(as_positions(positions_m))

    def outlook(self, positions_m: ArrayLike) -> Prospects:
        """The chance of coverage, and a 90% interval for the total path gain.

        Parameters
        ----------
        positions_m : array (receivers, 3)

        Returns
        -------
        Prospects

        Raises
        ------
        InputError
            If the map comes from a file of format 1, which records no outage.
        """
        if self.fitted_outlook is None:
            raise InputError(
                "This map's file is of format 1, which records neither outage nor the map's "
                "errors. Train the map again."
            )
        return self.fitted_outlook.at(self.model, as_positions(positions_m))

    def save(self, path: PathLike) -> None:
        """Write the map to an HDF5 file, which `load_map` opens."""
        outlook = self.fitted_outlook
        with hdf5.create(path, "map", FORMAT_VERSION) as file:
            hdf5.write_json(file, "metadata", self.metadata)
            hdf5.write_json(file, "scores", self.scores)
            self.area.write(file.create_group("area"))
            write_model(file, self.model)
            if outlook is not None:
                outlook.write(file.create_group("outlook"))


def train_map(
    survey: Survey,
    kind: str = "auto",
    *,
    link: Link | None = None,
    places_m: ArrayLike | None = None,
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
    link : Link, optional
        On which "auto" compares the maps. By default a 20x10 array.
    places_m : array (places, 3), optional
        Positions all over where receivers can be, labelled or not. The gaps count as indoors.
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
    labelled, survey, scores = survey, survey[survey.covered], {}
    if kind == "auto":
        if len(survey) < _FOLDS:
            raise InputError(
                f"`ckm='auto'` needs {_FOLDS} labelled receivers. Add some, or name a map."
            )
        order = np.random.default_rng([seed, 1]).permutation(len(survey))
        folds = np.array_split(order, _FOLDS)

        def fit(name: str) -> list[BuiltInMap]:
            progress("Comparing maps", list(MAPS).index(name), len(MAPS))
            rests = [survey[np.setdiff1d(order, rows)] for rows in folds]
            return map_class(name)(seed=seed, device=device).fit_copies(rests)

        scores = cross_validate(survey, link or Link(Codebook(PlanarArray(20, 10))), folds, fit)
    progress("Training the map", 0, 1)
    model = map_class(next(iter(scores), kind))(seed=seed, device=device).fit(survey)
    known = {key: text for key, text in getattr(survey, "metadata", {}).items() if key != "recipe"}
    outlook = partial(Outlook.fit, labelled, model.fit_copies, places_m, seed)
    area = Area.around(survey.positions_m)
    return TrainedMap(model, area, {**_CONVENTIONS, **known}, scores, outlook)


def load_map(path: PathLike) -> TrainedMap:
    with hdf5.open_checked(path, "map", FORMAT_VERSION) as file:
        return TrainedMap(
            model=read_model(file),
            area=Area.read(file["area"]),
            metadata=hdf5.read_json(file, "metadata"),
            scores=hdf5.read_json(file, "scores"),
            _outlook=Outlook.read(file["outlook"]) if "outlook" in file else None,
        )


def kind_of(model: ChannelMap) -> str:
    for kind, place in MAPS.items():
        if place == f"{type(model).__module__}:{type(model).__name__}":
            return kind
    raise InputError(
        f"{type(model).__name__} cannot be saved, as files hold no code. Use a built-in map."
    )


def write_model(group: h5py.Group, model: ChannelMap) -> None:
    hdf5.write_text(group, "kind", kind_of(model))
    assert isinstance(model, BuiltInMap)
    write_survey(group.create_group("survey"), model.survey_)
    hdf5.write_arrays(group.create_group("parameters"), model.parameters_)


def read_model(group: h5py.Group) -> BuiltInMap:
    kind, survey = map_class(hdf5.read_text(group, "kind")), read_survey(group["survey"])
    if kind.lacks(survey):
        raise KeyError(f"its survey has no {kind.lacks(survey)}")
    return kind().restore(survey, hdf5.read_arrays(group["parameters"]))
