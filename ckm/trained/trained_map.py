"""A trained map with its provenance, and its file. docs/formats.md describes the file."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import h5py
import numpy as np
from numpy.typing import ArrayLike, NDArray

from beamsim.base import hdf5
from beamsim.base.errors import InputError, warn
from beamsim.base.files import PathLike
from beamsim.base.tabular import Tabular
from ckm.anchor.surroundings import Surroundings, surroundings_of
from ckm.beam_search.feedback import Search
from ckm.beam_search.shortlists import shortlist_beams
from ckm.buildings.summary import BuildingHeights
from ckm.coverage.prediction import CoverageModel, Prospects
from ckm.geometry.position_error import PoseError
from ckm.geometry.positions import Area, with_height
from ckm.maps.interface import BaseMap, findings_of, predict_paths
from ckm.maps.registry import MAPS, map_class
from ckm.radio.link import Link, as_link, warn_of_other_link
from ckm.radio.multipath import Multipath
from ckm.radio.survey import Survey, read_survey, with_positions, write_survey
from ckm.trained.admission import UpdateSummary, admitted
from ckm.trained.levels import RELATIVE, LevelScale, has_learnt_beams, is_relative
from ckm.trained.matching import check_same_cell
from ckm.twin.checks import warn_of_distrust

FORMAT_VERSION = 4


@dataclass(frozen=True, eq=False, repr=False)
class TrainedMap(Tabular):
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
    link : Link, optional
        The beams that it was trained with. Those of a table of sweeps may have been learnt.
    levels : LevelScale, optional
        The transmit power and the band by which its levels were read.
    last_update : UpdateSummary, optional
        What `updated` did with the labels, if that made this map.
    """

    model: BaseMap
    area: Area
    metadata: Mapping[str, str] = field(default_factory=dict)
    scores: Mapping[str, float] = field(default_factory=dict)
    link: Link | None = None
    _outlook: CoverageModel | Callable[[], CoverageModel] | None = None
    levels: LevelScale | None = None
    last_update: UpdateSummary | None = None

    def __repr__(self) -> str:
        return f"<TrainedMap: {self.kind}, from {len(self.survey):,} receivers>"

    def _table(self) -> list[dict[str, Any]]:
        """One row of facts, with each map's cross-validated capacity where "auto" chose."""
        mast_m = dict(zip(("tx_x_m", "tx_y_m", "tx_z_m"), self.survey.transmitter_m, strict=True))
        facts = {"ckm": self.kind, "labels": len(self.survey), **mast_m}
        buildings = self.model.buildings_
        besides = {"buildings": buildings and len(buildings), "twin_trust": self.model.trust_}
        return [facts | besides | {f"{k}_capacity": score for k, score in self.scores.items()}]

    @cached_property
    def fitted_outlook(self) -> CoverageModel | None:
        """The model behind `outlook`, fitted on first use. None without labels, or in format 1."""
        return self._outlook() if callable(self._outlook) else self._outlook

    @property
    def kind(self) -> str:
        """The map's name, such as "anchor"."""
        return kind_of(self.model)

    @property
    def survey(self) -> Survey:
        """What it was trained on."""
        return self.model.survey_

    @property
    def height_m(self) -> float:
        """The height of positions that come without one: the median of the labels, or of places."""
        return float(np.median((self.survey.positions_m if self.survey else self.places_m)[:, 2]))

    @cached_property
    def places_m(self) -> NDArray:
        """(places, 3): those that it knows from its twin or its street map, if it has one."""
        return surroundings_of(self.model).places_m(self.survey.transmitter_m)

    @property
    def heights(self) -> BuildingHeights | None:
        """What it has inferred of the buildings, if it has a street map."""
        return heights_of(self.model)

    @property
    def findings(self) -> dict[str, Any]:
        """Any of the labels' "errors", the "twin_trust", "buildings", and the "split" of auto."""
        split = {"split": self.metadata["split"]} if "split" in self.metadata else {}
        return findings_of(self.model) | split

    def predict(self, positions_m: ArrayLike) -> Multipath:
        """The likely paths at positions (receivers, 2 or 3), whether or not there is coverage."""
        return predict_paths(self.model, self._metres(positions_m))

    def beams(
        self,
        positions_m: ArrayLike,
        link: Link,
        top: int = 1,
        *,
        position_error_m: float = 0.0,
        heading_error_rad: float = 0.0,
    ) -> NDArray:
        """The beams to try at each position, by expected capacity.

        Parameters
        ----------
        positions_m : array (receivers, 2 or 3) or DataFrame
        link : Link or LinkConfig
        top : int
            How many beams.
        position_error_m : float
            The mean error of the positions, for which the lists then allow.
        heading_error_rad : float
            The standard deviation of the direction in which a receiver's array faces.

        Returns
        -------
        array (receivers, top)
        """
        error = PoseError(position_error_m, heading_error_rad)
        points = self._metres(positions_m)
        warn_of_other_link(self.link, link := as_link(link, cell=self.metadata.get("cell")))
        if link.subcarriers > 1 and not has_delays(self):
            warn("`subcarriers`: this map has not learnt delays, so it adds its paths' powers.")
        return shortlist_beams(self.model, points, link, top, error)

    def search(
        self,
        position_m: ArrayLike,
        link: Link,
        *,
        position_error_m: float = 0.0,
        probe_error_db: float | None = 2.0,
        stop_within_db: float | None = None,
        heading_error_rad: float = 0.0,
        offset_db: float | None = None,
    ) -> Search:
        """Start a live search for the best beam at one position (2 or 3,).

        The other parameters are those of `Search`.

        Examples
        --------
        >>> import beamsim
        >>> trained = beamsim.train_map(beamsim.load_site("etoile")[::400], "anchor")
        >>> search = trained.search([20, 60], beamsim.LinkConfig(), position_error_m=5)
        >>> search.report(search.next_beam(), 12.5)
        >>> 0 <= search.best_beam() < 3200
        True
        """
        points = self._metres(position_m)
        warn_of_other_link(self.link, link := as_link(link, cell=self.metadata.get("cell")))
        return Search(
            self.model,
            points[0] if np.ndim(position_m) == 1 else points,
            link,
            heading_error_rad=heading_error_rad,
            offset_db=offset_db,
            position_error_m=position_error_m,
            probe_error_db=probe_error_db,
            stop_within_db=stop_within_db,
        )

    def outside(self, positions_m: ArrayLike) -> NDArray:
        """(receivers,): True outside the training area, where predictions are extrapolated."""
        return self.area.excludes(with_height(positions_m, self.height_m, self.survey.origin))

    def outlook(self, positions_m: ArrayLike) -> Prospects:
        """Coverage prediction: its chance, and a 90% interval for the total path gain.

        Parameters
        ----------
        positions_m : array (receivers, 3)

        Returns
        -------
        Prospects

        Raises
        ------
        InputError
            If the map has no labels, or comes from a file of format 1.
        """
        if self.fitted_outlook is None:
            raise InputError(
                "This map has no labels, or its file is of format 1, so it knows neither outage "
                "nor its own errors. Train it again, with labels."
            )
        return self.fitted_outlook.at(self._metres(positions_m))

    def updated(self, more: Survey, *, check: bool = True) -> "TrainedMap":
        """A map that has also learnt from more labels. This one stays as it is.

        Labels that it has already are passed over. Where several trips show that the site has
        changed, the older labels go. Its size is bounded, and the anchor map's work follows the
        number of new labels.
        `beamsim.update_map` does the same from a log.

        Parameters
        ----------
        more : Survey
            Labels of the same cell, in the same frame.
        check : bool
            Whether to refuse labels whose paths the map mostly did not foresee, and to leave out
            a lone trip that contradicts it.

        Returns
        -------
        TrainedMap

        Raises
        ------
        InputError
            If the labels are of another cell or frame.
        """
        if not isinstance(more, Survey):
            raise InputError("`more` holds no paths. For a log or sweeps, use beamsim.update_map.")
        ours, theirs = self.metadata.get("cell"), more.metadata.get("cell")
        if ours and theirs and ours != theirs:
            raise InputError(
                f"`labelled`: it is of cell {theirs}, and the map is of cell {ours}. Give that "
                "cell's rows, or train a new map."
            )
        if not more.covered.any():
            return replace(self, last_update=None)
        check_same_cell(self.survey, self.area, more[more.covered])
        relative = is_relative(self.metadata)
        silent = with_positions(more[~more.covered])
        more, revision, summary = admitted(self.model, more, relative=relative, check=check)
        if not len(more) and revision is None:
            return replace(self, last_update=summary)
        model = self.model.updated(more, revision)
        warn_of_distrust(model)
        area = Area.holding([self.area, Area.around(more.positions_m)]) if len(more) else self.area
        metadata = {**({"cell": theirs} if theirs else {}), **self.metadata}
        # A coverage model that was never asked for is not kept waiting, or old maps would pile up.
        fitted = vars(self).get(
            "fitted_outlook", None if callable(self._outlook) else self._outlook
        )
        outlook = partial(
            _updated_outlook, fitted, model, silent.positions_m, len(more) > len(self.survey)
        )
        changes: Any = {"model": model, "area": area, "metadata": metadata, "last_update": summary}
        return replace(self, **changes, scores={}, _outlook=outlook)

    def save(self, path: PathLike) -> None:
        """Write the map to an HDF5 file, which `load_map` opens."""
        with hdf5.create(path, "map", FORMAT_VERSION) as file:
            write_map(file, self)

    def _metres(self, positions: ArrayLike) -> NDArray:
        points = with_height(positions, self.height_m, self.survey.origin)
        self.area.warn_if_far(points)
        return points


def heights_of(model: BaseMap) -> BuildingHeights | None:
    if model.buildings_ is None or model.town_ is None:
        return None
    return BuildingHeights.of(model.buildings_, model.town_)


def has_delays(trained: TrainedMap) -> bool:
    """Whether it has walls, or labels or a twin with delays. Otherwise it guesses lengths."""
    if trained.model.buildings_ is not None:
        return True
    sources = trained.model.labels_as_measured(), trained.model.twin_
    return any(source and source.paths.delay_s is not None for source in sources)


def _updated_outlook(
    old: CoverageModel | None, model: BaseMap, silent_m: NDArray, mostly_new: bool
) -> CoverageModel:
    """The coverage model with the map's labels, and the new receivers that heard nothing.

    Its coefficients stay, unless most labels are new or it had not yet seen any outage.
    """
    if old is None:
        return CoverageModel.refit(model, silent_m, None, -np.inf)
    if (mostly_new or len(silent_m)) and not len(old.silent_m):
        return CoverageModel.refit(model, silent_m, old.places, old.floor_db)
    return replace(
        old, model=model, silent_m=np.unique(np.vstack([old.silent_m, silent_m]), axis=0)
    )


def write_map(group: h5py.Group, trained: TrainedMap) -> None:
    hdf5.write_json(group, "metadata", trained.metadata)
    hdf5.write_json(group, "scores", trained.scores)
    if trained.link is not None:
        hdf5.write_json(group, "link", trained.link.to_dict())
    if trained.levels is not None:
        hdf5.write_json(group, "levels", asdict(trained.levels))
    trained.area.write(group.create_group("area"))
    write_model(group, trained.model)
    if trained.fitted_outlook is not None:
        trained.fitted_outlook.write(group.create_group("outlook"))


def read_map(group: h5py.Group) -> TrainedMap:
    link = Link.from_dict(hdf5.read_json(group, "link")) if "link" in group.attrs else None
    levels = LevelScale(**hdf5.read_json(group, "levels")) if "levels" in group.attrs else None
    metadata = hdf5.read_json(group, "metadata")
    if group.file.attrs["format_version"] < 4 and link and has_learnt_beams(link):
        metadata |= RELATIVE
    model = read_model(group)
    return TrainedMap(
        model=model,
        area=Area.read(group["area"]),
        metadata=metadata,
        scores=hdf5.read_json(group, "scores"),
        link=link,
        levels=levels,
        _outlook=CoverageModel.read(group["outlook"], model) if "outlook" in group else None,
    )


def kind_of(model: BaseMap) -> str:
    for kind, place in MAPS.items():
        if place == f"{type(model).__module__}:{type(model).__name__}":
            return kind
    raise InputError(
        f"{type(model).__name__} cannot be saved, as files hold no code. Use a built-in map."
    )


def write_model(group: h5py.Group, model: BaseMap) -> None:
    hdf5.write_text(group, "kind", kind_of(model))

    write_survey(group.create_group("survey"), model.survey_)
    hdf5.write_arrays(group.create_group("parameters"), model.parameters_)
    if surroundings := surroundings_of(model):
        surroundings.write(group)
        group.attrs["seed"] = str(model.seed)


def read_model(group: h5py.Group) -> BaseMap:
    kind = map_class(hdf5.read_text(group, "kind"))
    survey = read_survey(group["survey"])
    if len(survey) and kind.lacks(survey):
        raise KeyError(f"its survey has no {kind.lacks(survey)}")
    parameters = hdf5.read_arrays(group["parameters"])
    surroundings = Surroundings.read(group)
    if not surroundings:
        return kind().restore(survey, parameters)
    model = new_map("anchor", surroundings, int(group.attrs.get("seed", 0)))
    if "twin_weights" in parameters:  # Format 3 fused a twin with any map, so it learns again.
        return model.fit(survey)
    return model.restore(survey, parameters)


def new_map(kind: str, surroundings: Surroundings, seed: int = 0, device: str = "cpu") -> BaseMap:
    """An untrained map. It is the anchor map for "auto", and wherever there are surroundings."""
    if surroundings:
        return map_class("anchor")(seed=seed, **vars(surroundings))
    return map_class("anchor" if kind == "auto" else kind)(seed=seed, device=device)
