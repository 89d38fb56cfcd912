"""Results as text, for the terminal and the page alike."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from beamsim.scoring.metrics import Estimate
from beamsim.scoring.runs import RunResult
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


def run_table(run: RunResult) -> TextTable:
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
            *map(str, key),
            *(with_interval(means.get(key)) for means in metrics.values()),
            f"{lambdas[key].mean:.2f}" if key in lambdas else "-",
        ]
        for key in dict.fromkeys(tuple(row[column] for column in by) for row in result.rows)
    ]
    trials = len({row["trial"] for row in result.rows})
    caption = f"Means ±95% over {trials} trials." if trials > 1 else "One trial."
    return TextTable([*by, *metrics, "λ"], rows, caption)
