"""Results as text, for the terminal and the page alike."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from beamsim.measuring.metrics import Estimate
from beamsim.ppi.schemes import META_SCHEMES, SCHEMES
from beamsim.scoring.results import RunResult
from beamsim.searches.table import CONVENTIONAL
from beamsim.sweeps.results import SweepResult


@dataclass(frozen=True)
class TextTable:
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    caption: str = ""


def with_interval(estimate: Estimate | None, decimals: int | None = None) -> str:
    """By default to three significant digits.

    >>> with_interval(Estimate(0.03771, 0.0061))
    '0.0377±0.0061'
    """
    if estimate is None:
        return "-"
    if decimals is None:
        decimals = min(6, max(0, 2 - math.floor(math.log10(abs(estimate.mean) or 1))))
    text = f"{estimate.mean:.{decimals}f}"
    return text if estimate.half_width is None else f"{text}±{estimate.half_width:.{decimals}f}"


def run_heading(run: RunResult) -> list[str]:
    config, link = run.config, run.labels.link
    beams = f"{link.name}, {link.size:,} beams" if link else "The table's own beams"
    labels = f"n = {config.n}" + f" by {config.measurement}" * (config.measurement != "exact")
    parts = [beams, labels]
    if run.labels.site is not None:
        parts.append(f"{config.to_dict()['ckm']} map")
    if set(config.schemes) & {*SCHEMES, *META_SCHEMES}:
        parts.append(f"{config.selector} selector")
    return [
        f"{run.labels.name}: {len(run.labels):,} receivers, "
        f"and {run.uncovered:,} without a path left out.",
        f"{', '.join(parts)}.",
    ]


def run_tables(run: RunResult) -> list[TextTable]:
    """Capacity, and where any beam was probed, what that cost."""
    probed = any(result.probes for result in run.results)
    return [_capacity_table(run), *[_probing_table(run)] * probed]


def _probing_table(run: RunResult) -> TextTable:
    rows = [
        [
            r.scheme,
            f"{r.probes:.1f}",
            with_interval(Estimate(r.effective_rate, r.effective_rate_ci95), 2),
            f"{r.overhead_saved:.1%}",
            f"{r.coverage:.0%}",
            *(f"{share:.0%}" for share in (r.top3_accuracy, r.top5_accuracy)),
            *(f"{loss:.1f}" for loss in (r.loss_p50_db, r.loss_p90_db, r.loss_p95_db)),
        ]
        for r in run.results
    ]
    header = [
        "scheme",
        "probes",
        "rate",
        "saved",
        "hit rate",
        "top-3",
        "top-5",
        "50%",
        "90%",
        "95%",
    ]
    caption = (
        f"The effective rate of {run.config.users} user{'s' * (run.config.users > 1)}, overhead "
        "saved against trying every beam, the hit rate of lists with a beam within 1 dB, and "
        "percentiles of the loss in dB."
    )
    return TextTable(header, rows, caption)


def _capacity_table(run: RunResult) -> TextTable:
    rows = [
        [
            r.scheme,
            with_interval(Estimate(r.capacity, r.capacity_ci95), 2),
            f"{r.fraction_of_perfect:.3f}",
            f"{r.top1_accuracy:.0%}",
            f"{r.within_1db:.0%}",
            f"{r.gain_loss_db:.1f}",
            "-" if r.lam is None else f"{r.lam:.2f}",
            "-" if r.kappa is None else f"{r.kappa:.2f}",
            f"{r.seconds:.0f}",
        ]
        for r in run.results
    ]
    trials = run.config.trials
    spread = f"±95% over {trials} trials" if trials > 1 else "from one trial"
    header = ["scheme", "capacity", "of perfect", "top-1", "≤1 dB", "loss dB", "λ", "κ", "time s"]
    return TextTable(header, rows, f"Capacity in bit/s/Hz, {spread}.")


def sweep_table(result: SweepResult) -> TextTable:
    by = [*result.varied(), "scheme"]
    metrics = {name: result.means(name, by) for name in result.layout.metrics}
    lambdas = result.means("lambda", by)
    rows = [
        [
            *(_shown(axis, value, key[-1]) for axis, value in zip(by, key, strict=True)),
            *(with_interval(means.get(key)) for means in metrics.values()),
            *[f"{lambdas[key].mean:.2f}" if key in lambdas else "-"] * bool(lambdas),
        ]
        for key in dict.fromkeys(tuple(row[column] for column in by) for row in result.rows)
    ]
    counts = Counter(tuple(row[column] for column in by) for row in result.rows).values() or [0]
    trials = " to ".join(map(str, sorted({min(counts), max(counts)})))
    caption = f"Means ±95% over {trials} trials." if max(counts) > 1 else "One trial."
    return TextTable([*by, *metrics, *["λ"] * bool(lambdas)], rows, caption)


def _shown(axis: str, value: object, scheme: str) -> str:
    """A conventional search is its own search, and exact probes have no error."""
    return "-" if value is None or (axis == "search" and scheme in CONVENTIONAL) else str(value)
