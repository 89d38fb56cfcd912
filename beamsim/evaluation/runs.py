"""Comparing schemes over paired trials, and the results."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from importlib.metadata import version
from typing import Any

from beamsim.base.errors import InputError
from beamsim.base.files import PathLike
from beamsim.base.progress import Progress, silent
from beamsim.base.tabular import Tabular
from beamsim.config import RunConfig
from beamsim.config.labels import SAMPLINGS
from beamsim.config.methods import MAP_ALONE, NEAREST_MAST, method_of, methods_of
from beamsim.evaluation.trial import Outcome, Trial
from beamsim.measurement.metrics import Estimate
from beamsim.measurement.sources import Source, as_source
from beamsim.measurement.splits import Split, split_by
from beamsim.measurement.surroundings import with_surroundings_open
from beamsim.simulator.labelling import check_labels, draw_split
from beamsim.simulator.tally import over_trials
from beamsim.simulator.truth import Truth, truth_of, uncovered_count
from beamsim_datasets.measurements.record import Measurements
from beamsim_datasets.sites.site import Site
from ckm.buildings.footprints import Footprints
from ckm.buildings.summary import BuildingHeights
from ckm.radio.cells import as_cells
from ckm.radio.survey import with_positions

SILENT_NEIGHBOURS = (
    "A capacity is with the other cells silent. With interference, each of them sends the method's "
    "beam to a random user of its own."
)
_MAIN_COLUMNS = (
    *("scheme", "capacity", "capacity_ci95", "capacity_with_interference", "fraction_of_perfect"),
    *("top1_accuracy", "within_1db", "gain_loss_db", "lambda", "probes", "effective_rate"),
)


@dataclass(frozen=True, repr=False)
class SchemeResult(Tabular):
    """Means over the trials. docs/glossary.md defines each."""

    scheme: str
    capacity: float
    capacity_ci95: float | None
    fraction_of_perfect: float
    fraction_of_perfect_ci95: float | None
    top1_accuracy: float
    within_1db: float
    gain_loss_db: float
    lam: float | None
    kappa: float | None
    seconds: float
    probes: float
    effective_rate: float
    effective_rate_ci95: float | None
    overhead_saved: float
    coverage: float
    top3_accuracy: float
    top5_accuracy: float
    loss_p50_db: float
    loss_p90_db: float
    loss_p95_db: float
    served_share: float = 1.0
    served_top1_accuracy: float | None = None
    served_within_1db: float | None = None
    served_gain_loss_db: float | None = None
    served_loss_p50_db: float | None = None
    served_loss_p90_db: float | None = None
    served_loss_p95_db: float | None = None
    capacity_with_interference: float | None = None
    capacity_with_interference_ci95: float | None = None

    _main_columns = _MAIN_COLUMNS

    def _table(self) -> list[dict[str, Any]]:
        return [{"lambda" if name == "lam" else name: value for name, value in vars(self).items()}]

    def __repr__(self) -> str:
        share = f"{self.fraction_of_perfect:.3f} of perfect"
        return f"<{self.scheme}: {self.capacity:.2f} bit/s/Hz, {share}>"


@dataclass(frozen=True, eq=False, repr=False)
class RunResult(Tabular):
    """What `run` gives. Index it by scheme, as in `result["ckm"].fraction_of_perfect`.

    Attributes
    ----------
    config : RunConfig
    results : tuple of SchemeResult
        Each scheme's metrics, as means over the trials.
    labels : Truth
        The truth of every receiver that hears something.
    uncovered : int
        How many others were left out.
    split : Split
        The rows of `labels` that the first trial labelled and scored.
    outcomes : mapping of str to Outcome
        The first trial's beams and capacities, receiver by receiver.
    findings : mapping of str
        Those that apply of: "split" (by "group" or "area"), "caveat", and the first trial's
        "errors", "twin_trust", "buildings" and "bearing_rad". With several cells, "cells" holds
        each one's.
    unheard : Site, optional
        Those that were left out, as far as their positions are known.
    heights : BuildingHeights, optional
        What the first trial's map inferred of the buildings.
    """

    config: RunConfig
    results: tuple[SchemeResult, ...]
    labels: Truth
    uncovered: int
    split: Split
    outcomes: Mapping[str, Outcome]
    findings: Mapping[str, Any] = field(default_factory=dict)
    unheard: Site | None = None
    heights: BuildingHeights | None = None

    _main_columns = _MAIN_COLUMNS

    def _table(self) -> list[dict[str, Any]]:
        return [row for result in self.results for row in result._table()]

    def __getitem__(self, scheme: str) -> SchemeResult:
        return {result.scheme: result for result in self.results}[scheme]

    def __repr__(self) -> str:
        first, more = self.results[0], len(self.results) - 1
        share = f"{first.scheme} {first.fraction_of_perfect:.3f} of perfect"
        return f"<RunResult on {self.labels.name}: {share}, and {more} more>"

    @property
    def best_scheme(self) -> str:
        """Of those that were asked for, the one with the highest effective rate but for a bound."""
        asked = [name for name in self.config.schemes if method_of(name).kind != "bound"]
        return max(asked or self.config.schemes, key=lambda name: self[name].effective_rate)

    def to_dict(self) -> dict[str, Any]:
        """Everything but the single receivers, as JSON can hold it."""
        return {
            "version": version("beamsim"),
            "config": {"site": self.labels.name, **self.config.to_dict()},
            "receivers": len(self.labels),
            "uncovered": self.uncovered,
            **self.findings,
            "results": self._table(),
        }


def run(
    site: Source | PathLike = "etoile",
    config: RunConfig | None = None,
    *,
    references: bool = True,
    progress: Progress = silent,
) -> RunResult:
    """Label some receivers, train on them, and score each scheme on the others.

    Parameters
    ----------
    site : Site, Measurements, Cells or path
        The truth: paths, or a table of sweeps. A table is split by drive or group, or else by
        area, and beams are chosen among its own. With several cells, a cell is chosen too.
    config : RunConfig, optional
    references : bool
        Also score any of "perfect-csi", "location", "nearest", "ckm" and "nearest-mast" that apply.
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
    source = as_source(site)
    config = with_surroundings_open(config or RunConfig(), source)
    truth = truth_of(source, config)
    check_run(truth, config)
    extra = [
        m for m in methods_of("bound", "reference") if references and _applies(m, truth, config)
    ]
    if len(truth.cells) > 1 and MAP_ALONE in extra:
        extra.append(NEAREST_MAST)
    values: dict[str, list[dict[str, Estimate | None]]] = {s: [] for s in (*config.schemes, *extra)}
    first: dict[str, Outcome] = {}
    found = findings_before(source, config)
    for index in range(config.trials):
        trial = Trial(truth, config, index, progress=progress)
        for i, scheme in enumerate(values):
            progress("Scoring schemes", index * len(values) + i, config.trials * len(values))
            outcome = trial.run(scheme)
            values[scheme].append(_as_estimates(outcome.values))
            first.setdefault(scheme, outcome)
        if index == 0:
            split = trial.split
            mapped = max(values, key=lambda name: method_of(name).is_map)
            found = found | trial.findings(mapped)
            heights = trial.heights(mapped)
    results = tuple(over_trials(SchemeResult, scheme, trials) for scheme, trials in values.items())
    unheard = None
    if isinstance(source, Site):
        unheard = with_positions(source[~source.covered])
    uncovered = uncovered_count(source, truth)
    return RunResult(config, results, truth, uncovered, split, first, found, unheard, heights)


def check_run(truth: Truth, config: RunConfig) -> None:
    """Refuse before any training what this truth cannot support."""
    is_guided = config.sampling == "guided"
    if is_guided and len(truth.cells) > 1:
        raise InputError("`sampling`: guided follows one cell's map. Use random or spread.")
    draw_split(truth.first, config.n, config.holdout, config.seed)
    needs_station = is_guided or any(method_of(scheme).needs_station for scheme in config.schemes)
    check_labels(truth.first, config.to_dict()["ckm"], config.n, needs_station=needs_station)
    if truth.site is None and config.heading_error_rad and config.ue_antennas != "1x1":
        raise InputError("`heading_error_rad`: measured sweeps cannot be turned. Leave it out.")


def findings_before(source: Source, config: RunConfig) -> dict[str, Any]:
    """What every result on this source must say, whatever the trials find."""
    found: dict[str, Any] = {"caveat": SAMPLINGS[config.sampling].caveat}
    cells = as_cells(source)
    found["split"] = split_by(cells.first) if isinstance(cells.first, Measurements) else None
    found["cells_caveat"] = SILENT_NEIGHBOURS if len(cells) * config.sectors > 1 else None
    if isinstance(config.buildings, Footprints):
        found["buildings"] = replace(config.buildings, error=config.building_error).described()
    return {name: text for name, text in found.items() if text}


def _applies(name: str, truth: Truth, config: RunConfig) -> bool:
    """Whether a reference is scored although it was not asked for."""
    method = method_of(name)
    if config.coverage is not None and method.kind == "reference" and not method.is_map:
        return False  # These seldom reach the hit rate, even with the longest lists.
    lacks_labels = method.needs_labels and not config.n
    return not lacks_labels and not (method.needs_station and truth.station is None)


def _as_estimates(values: Mapping[str, float | None]) -> dict[str, Estimate | None]:
    """A trial's receivers share its labels, so their spread gives no interval."""
    estimates = {name: None if x is None else Estimate(x, None) for name, x in values.items()}
    return estimates | {"lam": estimates["lambda"]}
