"""Comparing schemes over paired trials."""

from typing import Any

import numpy as np

from beamsim.base.errors import InputError
from beamsim.base.files import PathLike
from beamsim.base.progress import Progress, silent
from beamsim.config import REFERENCES, RunConfig
from beamsim.measuring.observe import check_source
from beamsim.measuring.splits import split_by
from beamsim.measuring.station import NO_STATION
from beamsim.measuring.truth import Labels, Truth, as_source, label, swept_truth
from beamsim.measuring.twins import matched_to_twin, with_twin_open
from beamsim.planning.samplings import SAMPLINGS
from beamsim.scoring.labelling import draw_split
from beamsim.scoring.results import RunResult, SchemeResult
from beamsim.scoring.trial import Outcome, Trial
from beamsim_datasets.logs.record import Measurements
from beamsim_datasets.site import Site
from ckm.maps.registry import map_class


def run(
    site: Site | Measurements | PathLike = "etoile",
    config: RunConfig | None = None,
    *,
    references: bool = True,
    progress: Progress = silent,
) -> RunResult:
    """Label some receivers, train on them, and score each scheme on the others.

    Parameters
    ----------
    site : Site, Measurements or path
        The truth: paths, or a table of sweeps. A table is split by drive or group, or else by
        area, and beams are chosen among its own.
    config : RunConfig, optional
    references : bool
        Also score those of "perfect-csi", "location", "nearest" and "ckm" that apply.
    progress : callable(stage, done, total)

    Returns
    -------
    RunResult

    Raises
    ------
    InputError
        If the site cannot support the options, or the work does not fit in memory.

    Examples
    --------
    >>> import beamsim
    >>> config = RunConfig(n=100, schemes="ckm", ckm="anchor")
    >>> result = run(beamsim.load_site("etoile")[::40], config)
    >>> result["ckm"].capacity > result["nearest"].capacity
    True
    """
    source, config = as_source(site), with_twin_open(config or RunConfig())
    check_source(source, config)
    truth = truth_of(source, config)
    check_run(truth, config)
    extra = [name for name in REFERENCES if references and _applies(name, truth, config)]
    values: dict[str, list[dict[str, float | None]]] = {s: [] for s in (*config.schemes, *extra)}
    first: dict[str, Outcome] = {}
    found = findings_before(source, config)
    for index in range(config.trials):
        trial = Trial(truth, config, index, progress=progress)
        for i, scheme in enumerate(values):
            progress("Scoring schemes", index * len(values) + i, config.trials * len(values))
            outcome = trial.run(scheme)
            values[scheme].append(outcome.values)
            first.setdefault(scheme, outcome)
        if index == 0:
            split = trial.split
            found |= trial.findings("ckm" if "ckm" in values else "nearest")
    results = tuple(SchemeResult.over(scheme, trials) for scheme, trials in values.items())
    unheard = None
    if isinstance(source, Site):
        unheard = source[~source.covered & np.isfinite(source.positions_m).all(axis=1)]
    return RunResult(config, results, truth, len(source) - len(truth), split, first, found, unheard)


def truth_of(source: Site | Measurements, config: RunConfig) -> Truth:
    """The truth under this link."""
    source = matched_to_twin(source, config)
    return label(source, config) if isinstance(source, Site) else swept_truth(source, config)


def check_run(truth: Truth, config: RunConfig) -> None:
    """Refuse before any training what this truth cannot support."""
    draw_split(truth, config, config.seed)
    if isinstance(truth, Labels) and isinstance(config.ckm, str) and config.ckm != "auto":
        map_class(config.ckm).check(truth.site)
    mapped = config.sampling == "guided" or {"ckm", "location"} & set(config.schemes)
    if truth.site is None and mapped:
        raise InputError(NO_STATION)
    if not isinstance(truth, Labels) and not config.n and not truth.link:
        raise InputError("`n`: without labels, the table's beams must be known. Give `swept`.")


def findings_before(source: Site | Measurements, config: RunConfig) -> dict[str, Any]:
    """What every result on this source must say, whatever the trials find."""
    found = {"caveat": SAMPLINGS[config.sampling].caveat}
    found["split"] = split_by(source) if isinstance(source, Measurements) else None
    return {name: text for name, text in found.items() if text}


def _applies(reference: str, truth: Truth, config: RunConfig) -> bool:
    if config.coverage is not None and reference in ("location", "nearest"):
        return False  # They seldom reach it, even with the longest lists.
    if reference == "nearest":
        return config.n > 0
    return reference == "perfect-csi" or truth.site is not None
