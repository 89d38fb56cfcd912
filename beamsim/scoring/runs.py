"""Comparing schemes over paired trials."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from importlib.metadata import version
from typing import Any

from beamsim.base.files import PathLike
from beamsim.base.progress import Progress, silent
from beamsim.config import REFERENCES, RunConfig
from beamsim.measuring.truth import Labels, as_site, label
from beamsim.scoring.metrics import Estimate
from beamsim.scoring.trial import Outcome, Split, Trial, check_split
from beamsim_datasets.site import Site
from ckm.registry import map_class


@dataclass(frozen=True)
class SchemeResult:
    """Means over the trials. `seconds` includes shared work, such as teachers, in full."""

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

    @staticmethod
    def over(scheme: str, trials: Sequence[Mapping[str, Any]]) -> "SchemeResult":
        values: dict[str, Any] = {}
        for name, first in trials[0].items():
            estimate = None if first is None else Estimate.of([trial[name] for trial in trials])
            values["lam" if name == "lambda" else name] = estimate and estimate.mean
            values[f"{name}_ci95"] = estimate and estimate.half_width
        return SchemeResult(
            scheme, **{field.name: values[field.name] for field in fields(SchemeResult)[1:]}
        )


@dataclass(frozen=True, eq=False)
class RunResult:
    """Index it by scheme. `split` and `outcomes` are the first trial's, receiver by receiver."""

    config: RunConfig
    results: tuple[SchemeResult, ...]
    labels: Labels
    uncovered: int
    split: Split
    outcomes: Mapping[str, Outcome]

    def __getitem__(self, scheme: str) -> SchemeResult:
        return {result.scheme: result for result in self.results}[scheme]

    def to_dict(self) -> dict[str, Any]:
        """What `beamsim run --json` prints."""
        return {
            "version": version("beamsim"),
            "config": {"site": self.labels.site.name, **self.config.to_dict()},
            "receivers": len(self.labels),
            "uncovered": self.uncovered,
            "results": [
                {"lambda" if k == "lam" else k: v for k, v in vars(r).items()} for r in self.results
            ],
        }


def check_site(site: Site, config: RunConfig) -> None:
    """Refuse before any work what this site cannot support."""
    check_split(int(site.covered.sum()), config.n, config.holdout)
    if isinstance(config.ckm, str) and config.ckm != "auto":
        map_class(config.ckm).check(site)


def run(
    site: Site | PathLike = "etoile",
    config: RunConfig | None = None,
    *,
    references: bool = True,
    progress: Progress = silent,
) -> RunResult:
    """Score `config.schemes`, followed by the four references unless `references` is False."""
    site, config = as_site(site), config or RunConfig()
    labels = label(site, config)
    check_site(site, config)
    schemes = tuple(dict.fromkeys(config.schemes + (REFERENCES if references else ())))
    values: dict[str, list[dict[str, float | None]]] = {scheme: [] for scheme in schemes}
    first: dict[str, Outcome] = {}
    for index in range(config.trials):
        trial = Trial(labels, config, index, progress=progress)
        if index == 0:
            split = trial.split
        for i, scheme in enumerate(schemes):
            progress("Scoring schemes", index * len(schemes) + i, config.trials * len(schemes))
            outcome = trial.run(scheme)
            values[scheme].append(outcome.values)
            first.setdefault(scheme, outcome)
    results = tuple(SchemeResult.over(scheme, trials) for scheme, trials in values.items())
    return RunResult(config, results, labels, len(site) - len(labels), split, first)
