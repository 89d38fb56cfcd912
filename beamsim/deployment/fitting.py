"""Training a selector or a map to keep, from whatever was measured."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from beamsim.base.errors import InputError, check_count
from beamsim.base.progress import Progress, silent
from beamsim.base.reports import LABELS, report
from beamsim.base.streams import Stream
from beamsim.base.threads import check_device
from beamsim.config import FitConfig
from beamsim.config.methods import PPI_SCHEMES, has_rule
from beamsim.measurement.observations import NO_STATION, BaseStation, Observations
from beamsim.measurement.observe import observe
from beamsim.measurement.preparation import (
    cell_config,
    checked_labels,
    gain_per_unit,
    in_one_unit,
    shared_gain_per_unit,
    station_of,
)
from beamsim.measurement.sectors import cells_of
from beamsim.measurement.sources import Source
from beamsim.measurement.splits import Split, split_by, trial_seed
from beamsim.measurement.surroundings import (
    networks_of,
    surroundings_for,
    unlabelled_cells,
    with_surroundings_open,
)
from beamsim.selectors.cells import CellSelector, evidence_of
from beamsim.selectors.selector import Selector
from beamsim.training.task import Task
from beamsim.training.trainer import findings, train, trained_as
from beamsim.training.validation import estimate_quality, hit_rate_threshold
from beamsim_datasets.measurements.record import Measurements
from beamsim_datasets.sites.site import Site, check_covered
from ckm.anchor.surroundings import Network
from ckm.coverage.places import fills_a_grid
from ckm.geometry.geodesy import Origin
from ckm.geometry.positions import Area, with_height
from ckm.radio.cells import LONE, as_cells, as_given, for_each_cell
from ckm.trained.cell_maps import CellMaps
from ckm.trained.levels import RELATIVE, LevelScale
from ckm.trained.trained_map import TrainedMap
from ckm.trained.training import comparison_folds, train_map

_CV_FOLDS = 5

Rows = TypeVar("Rows", bound=Site | Measurements)


def fit(
    labelled: Source | None,
    unlabelled_m: ArrayLike | None = None,
    config: FitConfig | None = None,
    *,
    scheme: str = "tuned-cppi",
    cv_folds: int = _CV_FOLDS,
    origin: Origin | None = None,
    progress: Progress = silent,
) -> Selector | CellSelector:
    """Train a selector on labelled receivers, and estimate how good it is.

    Parameters
    ----------
    labelled : Site, Measurements, Cells or None
        Paths, or measured sweeps. With None, the config's `buildings` or `twin` answer alone.
    unlabelled_m : array (receivers, 2 or 3) or DataFrame, optional
        Other positions, which every scheme with a teacher needs. A twin's own will serve, or
        those between the buildings.
    config : FitConfig, optional
    scheme : str
        A scheme, "ckm", "nearest" or "location".
    cv_folds : int
        Training is repeated this many times, each without one part of the labels. 0 skips that.
        The parts of a table of sweeps are whole drives or groups, or else areas.
    origin : Origin, optional
        Lets a selector that was trained in metres take latitude and longitude, and places a
        street map.
    progress : callable(stage, done, total)

    Returns
    -------
    Selector, or CellSelector for several cells

    Raises
    ------
    InputError
        If the labels are too few or cannot feed the scheme, or the positions lie elsewhere.

    Examples
    --------
    >>> import beamsim
    >>> site = beamsim.load_site("etoile")
    >>> selector = fit(site[::400], config=FitConfig(ckm="anchor"), scheme="ckm")
    >>> selector.select([[20.0, 60.0]], top=3).shape
    (1, 3)
    """
    config = config or FitConfig()
    config.check_scheme(scheme)
    if not has_rule(scheme):
        raise InputError(f"`scheme`: {scheme} needs each receiver's channel. Choose another.")
    config = with_surroundings_open(config, labelled, origin)
    cells = _cells_of(labelled, config, origin)
    sources = for_each_cell(cells, lambda k: _checked(cells[k], cell_config(config, k)))
    known = for_each_cell(
        cells, lambda k: observe(sources[k], cell_config(config, k), config.seed).heard
    )
    networks = networks_of(known, config)
    arguments = (unlabelled_m, scheme, cv_folds, origin, progress)
    selectors = for_each_cell(
        cells, lambda k: _fit(sources[k], known[k], networks[k], cell_config(config, k), *arguments)
    )

    def joined(selectors: Mapping[str, Selector]) -> CellSelector:
        evidence = [evidence_of(own, config.of_cell(k).budget_db) for k, own in known.items()]
        return CellSelector(selectors, evidence)

    return as_given(selectors, joined)


def _cells_of(
    labelled: Source | None, config: FitConfig, origin: Origin | None
) -> Mapping[str, Any]:
    """Each cell's labels, in one unit. Without any, the cells are the twin's or the config's."""
    if labelled is not None:
        return in_one_unit(cells_of(labelled, config), config)
    if config.twin is None and config.buildings is not None:
        return cells_of(unlabelled_cells(config, origin), config)
    return dict.fromkeys(cells_of(config.twin, config))


def _checked(labelled: Site | Measurements | None, config: FitConfig) -> Site | Measurements:
    source = checked_labels(labelled, config)
    if isinstance(labelled, Site) and (len(labelled) or not config.has_surroundings):
        check_covered(labelled)
    return source


def _fit(
    source: Site | Measurements,
    known: Observations,
    network: Network | None,
    config: FitConfig,
    unlabelled_m: ArrayLike | None,
    scheme: str,
    cv_folds: int,
    origin: Origin | None,
    progress: Progress,
) -> Selector:
    """One cell's selector, from what is `known` of its `source`."""
    surroundings = surroundings_for(config, config.seed)
    twin = surroundings.twin
    config = replace(config, folds=_at_most("folds", config.folds, FitConfig.folds, len(known)))
    cv_folds = _at_most("cv_folds", cv_folds, _CV_FOLDS, len(known)) if len(known) > 1 else 0
    if cv_folds:
        check_count("cv_folds", cv_folds, 2, len(known))
    config.check_labelled(len(known), (scheme,), "labelled")
    traced_m = surroundings.places_m(np.asarray(known.transmitter_m))
    area = Area.around(np.vstack([known.positions_m, traced_m]))
    origin = origin or source.origin or (twin.origin if twin is not None else None)
    height_m = source.height_m if len(source) else float(np.median(traced_m[:, 2]))
    has_teacher = scheme in PPI_SCHEMES and PPI_SCHEMES[scheme].design != "none"
    if unlabelled_m is None and not surroundings and has_teacher:
        raise InputError(f"`unlabelled_m`: {scheme} needs unlabelled positions. Give some.")
    others = _others(unlabelled_m, known, traced_m, height_m, origin)
    if area.excludes(others).all():
        raise InputError(
            "`unlabelled_m`: no position lies among the labelled ones. Check their frame and units."
        )
    task = Task.of(known, others, config, network, progress=progress)
    trained, found = train(task, scheme), findings(task, scheme)
    if cv_folds:
        found["split"] = "random" if isinstance(source, Site) else split_by(source)
    return Selector(
        scheme=trained_as(scheme, len(known)),
        lam=trained.lam,
        kappa=trained.kappa,
        quality=estimate_quality(task, scheme, cv_folds) if cv_folds else {},
        config=config.to_dict(),
        link=known.link,
        origin=origin,
        height_m=height_m,
        area=area,
        rule=trained.rule,
        threshold=hit_rate_threshold(task, scheme),
        findings=found,
    )


def _at_most(option: str, folds: int, default: int, labels: int) -> int:
    """A default number of folds shrinks to the number of labels. Any other stays."""
    if folds != default or not 2 <= labels < folds:
        return folds
    report(LABELS, assumed={option: f"`{option}` is {labels}, since there are no more labels."})
    return labels


def _others(
    given: ArrayLike | None,
    known: Observations,
    traced_m: NDArray,
    height_m: float,
    origin: Origin | None,
) -> NDArray:
    if given is not None:
        return with_height(given, height_m, origin)
    return traced_m if len(traced_m) else known.positions_m


def fit_map(
    labelled: Source | None,
    config: FitConfig | None = None,
    *,
    n: int | None = None,
    origin: Origin | None = None,
    progress: Progress = silent,
) -> TrainedMap | CellMaps:
    """Train a map on a site or on sweeps. Unlike `train_map`, it takes the options of labels.

    Parameters
    ----------
    labelled : Site, Measurements, Cells or None
        Paths, or sweeps with `config.base_station`. With None, the config's `buildings` or `twin`
        answer alone.
    config : FitConfig, optional
        Its `ckm` names the map. Without a config, "auto" chooses, on `folds` folds.
    n : int, optional
        Use this many random receivers that heard something, in each cell, and not all.
    origin : Origin, optional
        Where x = y = 0 is, if the labels do not say. It places a street map.
    progress : callable(stage, done, total)

    Returns
    -------
    TrainedMap, or CellMaps for several cells
        If the table's beams were unknown, its `link` holds them as they were learnt.

    Raises
    ------
    InputError
        If the labels cannot feed the map.

    Examples
    --------
    >>> import beamsim
    >>> config = FitConfig(ckm="anchor", measurement="sweep")
    >>> fit_map(beamsim.load_site("etoile"), config, n=50).kind
    'anchor'
    """
    config = config or FitConfig(ckm="auto")
    check_device(config.device)
    if not isinstance(config.ckm, str):
        raise InputError("`ckm`: only a built-in map can be kept. Name one.")
    if n is not None:
        check_count("n", n, 0 if config.has_surroundings else 1)
    config = with_surroundings_open(config, labelled, origin)
    cells = _cells_of(labelled, config, origin)
    factor = shared_gain_per_unit(as_cells(labelled), config)
    labels = for_each_cell(cells, lambda k: _labels(cells[k], cell_config(config, k), n, origin))
    networks = networks_of({name: observed for name, (_, observed) in labels.items()}, config)

    def of_cell(name: str) -> TrainedMap:
        own = cell_config(config, name)
        trained = _fit_map(cells[name], *labels[name], networks[name], own, progress)
        if name != LONE:
            trained = replace(trained, metadata={**trained.metadata, "cell": name})
        if factor is None or trained.levels is None:
            return trained
        stronger_db = own.power_dbm - config.of_cell().power_dbm
        levels = replace(trained.levels, gain_per_unit=factor / 10 ** (stronger_db / 10))
        return replace(trained, metadata={**trained.metadata, **RELATIVE}, levels=levels)

    return as_given(for_each_cell(cells, of_cell), CellMaps)


def _labels(
    labelled: Site | Measurements | None, config: FitConfig, n: int | None, origin: Origin | None
) -> tuple[Site | Measurements, Observations]:
    """The n receivers that one cell's map learns from, and what was observed at them."""
    source = checked_labels(labelled, config)
    if n == 0:
        station = BaseStation.of(source) if isinstance(source, Site) else station_of(source, config)
        if station is None or station.height_unknown:
            raise InputError("`base_station`: without labels, its height must be known. Give it.")
        source = (
            checked_labels(None, config)
            if config.twin
            else Site(**vars(station.without_receivers()))
        )
    if len(source):
        source = sample_receivers(source, n, config.seed)
    observed = observe(source, config, config.seed)
    if observed.survey is None:
        raise InputError(NO_STATION)
    placed = replace(observed.survey, origin=observed.survey.origin or origin)
    return source, replace(observed, survey=placed)


def _fit_map(
    labelled: Site | Measurements | None,
    source: Site | Measurements,
    observed: Observations,
    network: Network | None,
    config: FitConfig,
    progress: Progress,
) -> TrainedMap:
    """One cell's map, from what `_labels` gave."""
    assert observed.survey is not None and isinstance(config.ckm, str)
    around = surroundings_for(config, config.seed)
    places_m = labelled.positions_m if isinstance(labelled, Site) and len(labelled) else None
    if around.twin is not None:
        places_m = np.vstack([p for p in (places_m, around.twin.positions_m) if p is not None])
    elif around and (places_m is None or not fills_a_grid(places_m[np.isfinite(places_m[:, 0])])):
        places_m = around.places_m(observed.survey.transmitter_m)
    heard = observed.heard.survey or observed.survey
    trained = train_map(
        observed.survey,
        "anchor" if around else config.ckm,
        link=observed.link,
        places_m=places_m,
        twin=around.twin,
        buildings=around.buildings,
        network=network,
        folds=comparison_folds(heard, config.folds, config.seed),
        seed=config.seed,
        device=config.device,
        progress=progress,
    )
    factor, metadata = None, dict(trained.metadata)
    if isinstance(source, Measurements):
        factor = gain_per_unit(source, config)
        metadata |= RELATIVE if factor else {}
        metadata |= {"split": split_by(source)} if trained.scores else {}
    levels = LevelScale(config.power_dbm, config.bandwidth_hz, config.subcarrier_spacing_hz, factor)
    return replace(trained, metadata=metadata, levels=levels)


def sample_receivers(source: Rows, n: int | None, seed: int = 0) -> Rows:
    """The n receivers that a run with this seed labels in its first trial, or all.

    Receivers that hear nothing come with them, in the proportion that the source has.
    """
    if isinstance(source, Site):
        check_covered(source)
    heard = np.flatnonzero(source.covered)
    silent = np.flatnonzero(~source.covered & np.isfinite(source.positions_m).all(axis=1))
    if n is not None and n != len(heard):
        check_count("n", n, 1, len(heard))
        share = round(n * len(silent) / len(heard))
        heard = heard[Split.draw(len(heard), n, 0, trial_seed(seed, 0)).labelled]
        silent = np.random.default_rng([seed, Stream.SILENT_PLACES]).permutation(silent)[:share]
    return cast(Rows, source[np.union1d(heard, silent)])
