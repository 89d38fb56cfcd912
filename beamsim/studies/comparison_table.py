"""The rows of a comparison, and their table as text."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from beamsim.base.tabular import Tabular
from beamsim.measurement.metrics import Estimate
from beamsim.output.text import TextTable, with_interval


@dataclass(frozen=True, eq=False, repr=False)
class ComparedRows(Tabular):
    """Methods against a baseline. Printing it shows a table.

    Attributes
    ----------
    metric, baseline : str
    labels : mapping of str to str
        The title of the metric, and of each axis that varies. The first axis runs across.
    rows : sequence of mappings
        One for each method at each point. It has the axes, `method`, its readable `name`, `trials`,
        `mean`, `mean_ci95`, `difference` and `difference_ci95`. An interval is the half-width of a
        95% one, and is None with one trial.
    """

    metric: str
    baseline: str
    labels: Mapping[str, str]
    rows: Sequence[Mapping[str, Any]]

    @property
    def axes(self) -> list[str]:
        """The axes that vary."""
        return [name for name in self.labels if name != self.metric]

    @property
    def names(self) -> dict[str, str]:
        """Each method's readable name, in order."""
        return {row["method"]: row["name"] for row in self.rows}

    @property
    def panels(self) -> dict[str, list[Mapping[str, Any]]]:
        """The rows by the values of all axes but the first, which make a panel's title."""
        panels: dict[str, list[Mapping[str, Any]]] = {}
        for row in self.rows:
            title = ", ".join(f"{axis} = {row[axis]}" for axis in self.axes[1:])
            panels.setdefault(title, []).append(row)
        return panels

    def _table(self) -> Sequence[Mapping[str, Any]]:
        return self.rows

    def __repr__(self) -> str:
        table = comparison_table(self)
        lines = [table.header, *table.rows]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        text = ["  ".join(map(str.ljust, line, widths)).rstrip() for line in lines]
        return "\n".join([*text, table.caption])


def comparison_table(comparison: ComparedRows) -> TextTable:
    header, blocks = methods_by_values(comparison)
    rows = [
        row for title, own in blocks.items() for row in ([title, *[""] * len(header[1:])], *own)
    ]
    return TextTable(header, rows, caption_of(comparison))


def methods_by_values(comparison: ComparedRows) -> tuple[list[str], dict[str, list[list[str]]]]:
    """A header with the first axis's values, and titled blocks with a row for each method."""
    across = next(iter(comparison.axes), None)
    values = list(dict.fromkeys(row.get(across or "") for row in comparison.rows))
    header = [comparison.labels[across], *map(str, values)] if across else ["Method", ""]
    titles = (
        comparison.labels[comparison.metric],
        f"Difference from {comparison.names[comparison.baseline]}",
    )
    blocks = {}
    for panel, rows in comparison.panels.items():
        found = {
            (row["method"], row.get(across or "")): numbers_of(comparison, row) for row in rows
        }
        for column, title in enumerate(titles):
            blocks[", ".join(filter(None, (title, panel)))] = [
                [name, *(found.get((method, value), "--")[column] for value in values)]
                for method, name in comparison.names.items()
                if not (column and method == comparison.baseline)
            ]
    return header, blocks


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
