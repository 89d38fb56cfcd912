"""Training a map to keep, from whatever was measured."""

from dataclasses import replace
from typing import TypeVar, cast

import numpy as np

from beamsim.base.errors import InputError, check_count
from beamsim.base.progress import Progress, silent
from beamsim.base.threads import check_device
from beamsim.config import FitConfig
from beamsim.measurement.observations import NO_STATION
from beamsim.measurement.observe import observe
from beamsim.measurement.splits import Split, split_by, trial_seed
from beamsim.measurement.twins import matched_to_twin, twin_of, with_twin_open
from beamsim_datasets.measurements.record import Measurements
from beamsim_datasets.sites.site import Site, check_covered
from ckm.trained.trained_map import TrainedMap
from ckm.trained.training import comparison_folds, train_map

Source = TypeVar("Source", bound=Site | Measurements)


def fit_map(
    labelled: Site | Measurements | None,
    config: FitConfig | None = None,
    *,
    n: int | None = None,
    progress: Progress = silent,
) -> TrainedMap:
    """Train a map on a site or on sweeps. Unlike `train_map`, it takes the options of labels.

    Parameters
    ----------
    labelled : Site, Measurements or None
        Paths, or sweeps with `config.base_station`. With None, `config.twin` answers alone.
    config : FitConfig, optional
        Its `ckm` names the map. Without a config, "auto" chooses, on `folds` folds.
    n : int, optional
        Use this many random receivers that heard something, and not all.
    progress : callable(stage, done, total)

    Returns
    -------
    TrainedMap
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
    check_device(config.device)
    if not isinstance(config.ckm, str):
        raise InputError("`ckm`: only a built-in map can be kept. Name one.")
    if n is not None:
        check_count("n", n, 1 if config.twin is None else 0)
    source, twin = matched_to_twin(None if n == 0 else labelled, config), twin_of(config)
    places_m = labelled.positions_m if isinstance(labelled, Site) else None
    if twin is not None:
        matched_to_twin(labelled, config)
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
    if isinstance(source, Measurements) and trained.scores:
        return replace(trained, metadata={**trained.metadata, "split": split_by(source)})
    return trained


def sample_receivers(source: Source, n: int | None, seed: int = 0) -> Source:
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
        silent = np.random.default_rng([seed, 3]).permutation(silent)[:share]
    return cast(Source, source[np.union1d(heard, silent)])
