"""What a run found."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from importlib.metadata import version
from typing import Any

from beamsim.config import RunConfig
from beamsim.measuring.metrics import Estimate
from beamsim.measuring.splits import Split
from beamsim.measuring.truth import Truth
from beamsim.scoring.trial import Outcome
from beamsim_datasets.site import Site


@dataclass(frozen=True, repr=False)
class SchemeResult:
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

    def __repr__(self) -> str:
        share = f"{self.fraction_of_perfect:.3f} of perfect"
        return f"<{self.scheme}: {self.capacity:.2f} bit/s/Hz, {share}>"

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


@dataclass(frozen=True, eq=False, repr=False)
class RunResult:
    """What `run` gives. Index it by scheme, as in `result["ckm"].fraction_of_perfect`.

    Attributes
    ----------
    config : RunConfig
    results : tuple of SchemeResult
        Each scheme's metrics, as means over the trials.
    labels : Labels or SweptTruth
        The truth of every receiver that hears something.
    uncovered : int
        How many others were left out.
    split : Split
        The rows of `labels` that the first trial labelled and scored.
    outcomes : mapping of str to Outcome
        The first trial's beams and capacities, receiver by receiver.
    findings : mapping of str
        Those that apply of: "split" (by "group" or "area"), "caveat", and the first trial's
        "errors", "twin_trust" and "bearing_rad".
    unheard : Site, optional
        Those that were left out, as far as their positions are known.
    """

    config: RunConfig
    results: tuple[SchemeResult, ...]
    labels: Truth
    uncovered: int
    split: Split
    outcomes: Mapping[str, Outcome]
    findings: Mapping[str, Any] = field(default_factory=dict)
    unheard: Site | None = None

    def __getitem__(self, scheme: str) -> SchemeResult:
        return {result.scheme: result for result in self.results}[scheme]

    def __repr__(self) -> str:
        first, more = self.results[0], len(self.results) - 1
        share = f"{first.scheme} {first.fraction_of_perfect:.3f} of perfect"
        return f"<RunResult on {self.labels.name}: {share}, and {more} more>"

    def to_dict(self) -> dict[str, Any]:
        """Everything but the single receivers, as JSON can hold it."""
        return {
            "version": version("beamsim"),
            "config": {"site": self.labels.name, **self.config.to_dict()},
            "receivers": len(self.labels),
            "uncovered": self.uncovered,
            **self.findings,
            "results": [
                {"lambda" if k == "lam" else k: v for k, v in vars(r).items()} for r in self.results
            ],
        }
