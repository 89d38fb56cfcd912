"""The rows of a comparison, and their table as text."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from beamsim.measurement.metrics import Estimate
from beamsim.output.text import TextTable, with_interval


@dataclass(frozen=True, eq=False, repr=False)
class ComparedRows:
    """Methods against a baseline. Printing it shows a table.

    Attributes
    ----------
    metric, baseline : str
    labels : mapping of str to str
        The title of the metric, and of each axis that varies. The first axis runs across.
    rows : sequence of mappings
        One for each method at each point. It has the axes, `method`, `trials`, `mean`, `mean_ci95`,
        `difference` and `difference_ci95`. An interval is the half-width of a 95% one, and is None
        with one trial.
    """

    metric: str
    baseline: str
    labels: Mapping[str, str]
    rows: Sequence[Mapping[str, Any]]

    @property
    def axes(self) -> list[str]:
        """The axes that vary."""
        return [name for name in self.labels if name != self.metric]

    def __repr__(self) -> str:
        table = comparison_table(self)
        lines = [table.header, *table.rows]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        text = ["  ".join(map(str.ljust, line, widths)).rstrip() for line in lines]
        return "\n".join([*text, table.caption])


def comparison_table(comparison: ComparedRows) -> TextTable:
    rows = [
        [*(str(row[axis]) for axis in comparison.axes), row["method"], *numbers_of(comparison, row)]
        for row in comparison.rows
    ]
    header = [*comparison.axes, "method", comparison.metric, f"minus {comparison.baseline}"]
    return TextTable(header, rows, caption_of(comparison))


def numbers_of(comparison: ComparedRows, row: Mapping[str, Any]) -> tuple[str, str]:
    """A row's mean and difference, to the decimals that give the largest mean three digits."""
    largest = max(abs(other["mean"]) for other in comparison.rows)
    decimals = int(np.clip(2 - np.floor(np.log10(0.999 * largest or 1)), 0, 6))
    mean = with_interval(Estimate(row["mean"], row["mean_ci95"]), decimals)
    if row["difference"] is None or row["method"] == comparison.baseline:
        return mean, "-"
    if all(abs(other["difference"] or 0) < 10 ** (1 - decimals) for other in comparison.rows):
        decimals += 1  # Otherwise no difference would show two digits.
    size = with_interval(Estimate(abs(row["difference"]), row["difference_ci95"]), decimals)
    return mean, f"{'−' if row['difference'] < 0 else '+'}{size}"


def caption_of(comparison: ComparedRows) -> str:
    counts = sorted({row["trials"] for row in comparison.rows})
    if counts == [1]:
        return "One trial, so there are no intervals."
    trials = " to ".join(map(str, dict.fromkeys([counts[0], counts[-1]])))
    return f"Means and paired differences, with 95% intervals over {trials} trials."
