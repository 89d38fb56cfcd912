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
from beamsim.measurement.observations import NO_STATION, Observations
from beamsim.measurement.observe import observe
from beamsim.measurement.preparation import (
    cell_config,
    checked_labels,
    gain_per_unit,
    in_one_unit,
    shared_gain_per_unit,
    twin_of,
    with_twin_open,
)
from beamsim.measurement.sources import Source
from beamsim.measurement.splits import Split, split_by, trial_seed
from beamsim.selectors.cells import CellSelector, evidence_of
from beamsim.selectors.selector import Selector
from beamsim.training.task import Task
from beamsim.training.trainer import findings, train, trained_as
from beamsim.training.validation import estimate_quality, hit_rate_threshold
from beamsim_datasets.measurements.record import Measurements
from beamsim_datasets.sites.site import Site, check_covered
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
        Paths, or measured sweeps. With None, `config.twin` answers alone.
    unlabelled_m : array (receivers, 2 or 3) or DataFrame, optional
        Other positions, which every scheme with a teacher needs. A twin's own will serve.
    config : FitConfig, optional
    scheme : str
        A scheme, "ckm", "nearest" or "location".
    cv_folds : int
        Training is repeated this many times, each without one part of the labels. 0 skips that.
        The parts of a table of sweeps are whole drives or groups, or else areas.
    origin : Origin, optional
        Lets a selector that was trained in metres take latitude and longitude.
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
    config = with_twin_open(config or FitConfig())
    config.check_scheme(scheme)
    if not has_rule(scheme):
        raise InputError(f"`scheme`: {scheme} needs each receiver's channel. Choose another.")
    arguments = scheme, cv_folds, origin, progress
    cells = _cells_of(labelled, config)
    fitted = for_each_cell(
        cells, lambda name: _fit(cells[name], unlabelled_m, cell_config(config, name), *arguments)
    )

    def joined(selectors: Mapping[str, Selector]) -> CellSelector:
        evidence = [evidence_of(known, config.budget_db) for _, known in fitted.values()]
        return CellSelector(selectors, evidence)

    return as_given({name: selector for name, (selector, _) in fitted.items()}, joined)


def _cells_of(labelled: Source | None, config: FitConfig) -> Mapping[str, Any]:
    """Each cell's labels, in one unit. Without any, the cells are the twin's."""
    if labelled is None:
        return dict.fromkeys(as_cells(config.twin))
    return in_one_unit(as_cells(labelled), config)


def _fit(
    labelled: Site | Measurements | None,
    unlabelled_m: ArrayLike | None,
    config: FitConfig,
    scheme: str,
    cv_folds: int,
    origin: Origin | None,
    progress: Progress,
) -> tuple[Selector, Observations]:
    """One cell's selector, and the labels that it learnt from."""
    source, twin = checked_labels(labelled, config), twin_of(config)
    if isinstance(labelled, Site):
        check_covered(labelled)
    known = observe(source, config, config.seed).heard
    config = replace(config, folds=_at_most("folds", config.folds, FitConfig.folds, len(known)))
    cv_folds = _at_most("cv_folds", cv_folds, _CV_FOLDS, len(known)) if len(known) > 1 else 0
    if cv_folds:
        check_count("cv_folds", cv_folds, 2, len(known))
    config.check_labelled(len(known), (scheme,), "labelled")
    traced_m = np.zeros((0, 3)) if twin is None else twin.positions_m[twin.covered]
    area = Area.around(np.vstack([known.positions_m, traced_m]))
    origin = origin or source.origin or (twin.origin if twin is not None else None)
    height_m = (source if len(source) or twin is None else twin).height_m
    has_teacher = scheme in PPI_SCHEMES and PPI_SCHEMES[scheme].design != "none"
    if unlabelled_m is None and twin is None and has_teacher:
        raise InputError(f"`unlabelled_m`: {scheme} needs unlabelled positions. Give some.")
    others = _others(unlabelled_m, known, traced_m, height_m, origin)
    if area.excludes(others).all():
        raise InputError(
            "`unlabelled_m`: no position lies among the labelled ones. Check their frame and units."
        )
    task = Task.of(known, others, config, progress=progress)
    trained, found = train(task, scheme), findings(task, scheme)
    if cv_folds:
        found["split"] = "random" if isinstance(source, Site) else split_by(source)
    selector = Selector(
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
    return selector, known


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
    progress: Progress = silent,
) -> TrainedMap | CellMaps:
    """Train a map on a site or on sweeps. Unlike `train_map`, it takes the options of labels.

    Parameters
    ----------
    labelled : Site, Measurements, Cells or None
        Paths, or sweeps with `config.base_station`. With None, `config.twin` answers alone.
    config : FitConfig, optional
        Its `ckm` names the map. Without a config, "auto" chooses, on `folds` folds.
    n : int, optional
        Use this many random receivers that heard something, in each cell, and not all.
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
    config = with_twin_open(config or FitConfig(ckm="auto"))
    cells, factor = _cells_of(labelled, config), shared_gain_per_unit(as_cells(labelled), config)

    def of_cell(name: str) -> TrainedMap:
        trained = fit_one_map(cells[name], cell_config(config, name), n, progress)
        if name != LONE:
            trained = replace(trained, metadata={**trained.metadata, "cell": name})
        if factor is None or trained.levels is None:
            return trained
        levels = replace(trained.levels, gain_per_unit=factor)
        return replace(trained, metadata={**trained.metadata, **RELATIVE}, levels=levels)

    return as_given(for_each_cell(cells, of_cell), CellMaps)


def fit_one_map(
    labelled: Site | Measurements | None,
    config: FitConfig,
    n: int | None = None,
    progress: Progress = silent,
) -> TrainedMap:
    """`fit_map` for one cell, whose twin is open."""
    check_device(config.device)
    if not isinstance(config.ckm, str):
        raise InputError("`ckm`: only a built-in map can be kept. Name one.")
    if n is not None:
        check_count("n", n, 1 if config.twin is None else 0)
    source, twin = checked_labels(labelled, config), twin_of(config)
    if n == 0:
        source = checked_labels(None, config)
    places_m = labelled.positions_m if isinstance(labelled, Site) else None
    if twin is not None:
        places_m = np.vstack([p for p in (places_m, twin.positions_m) if p is not None])
    if len(source):
        source = sample_receivers(source, n, config.seed)
    observed = observe(source, config, config.seed)
    if observed.survey is None:
        raise InputError(NO_STATION)
    heard = observed.heard.survey or observed.survey
    trained = train_map(
        observed.survey,
        config.ckm,
        link=observed.link,
        places_m=places_m,
        twin=twin,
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
