"""A comparison as a paper needs it: vector figures one column wide, a LaTeX table, and the numbers.

The figures must survive printing in grey, so each method has its own marker and dashes, and
intervals are bars and not bands.
"""

import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from beamsim.base.errors import InputError
from beamsim.base.files import PathLike, check_ending, write_text
from beamsim.output.pages import house_style, save_figure
from beamsim.studies.comparison_table import ComparedRows, caption_of, methods_by_values
from beamsim.studies.report import mark_axis, places_on_axis
from beamsim_datasets.tables.writing import write_table

_COLUMN_INCHES, _POINTS = 3.5, 8  # The column width and the smallest type of IEEE's journals.
_MOST_PANELS = 4
_LONGEST_LINE = 40  # Chosen: so many characters of a name fit in the column.
# Chosen: the offset between two methods and across all, as shares of a step of the axis.
_DODGE, _MOST_DODGE = 0.05, 0.4
_STYLES = [
    ("#000000", "o", "-"),
    ("#0072B2", "s", "--"),
    ("#D55E00", "^", "-."),
    ("#009E73", "D", ":"),
    ("#882255", "v", (0, (6, 1))),
    ("#555555", "x", (0, (3, 1, 1, 1, 1, 1))),
    ("#332288", "P", (0, (1, 3))),
    ("#997700", "*", (0, (5, 4))),
    ("#000000", "<", (0, (2, 1))),
    ("#0072B2", ">", (0, (8, 2, 1, 2))),
]
_LATEX = {c: f"\\{c}" for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "[": "{[}",
    "±": r"$\pm$",
    "−": "$-$",
    "²": "$^2$",
}


def write_publication(comparison: ComparedRows, folder: PathLike) -> None:
    check_ending(folder, "")
    methods, panels = comparison.names, comparison.panels
    if len(methods) > len(_STYLES):
        raise _too_many(len(methods))
    columns = {name: [row[name] for row in comparison.rows] for name in comparison.rows[0]}
    write_table(Path(folder, "numbers.csv"), columns)
    write_text(Path(folder, "table.tex"), _latex(comparison))
    small: Any = {"font.size": _POINTS, "axes.titlesize": _POINTS, "lines.linewidth": 1.0}
    keys = list(panels)
    for column in ("means", "differences"):  # An earlier comparison may have had more pages.
        for stale in Path(folder).glob(f"{column}-[2-9].pdf"):
            stale.unlink()
    with house_style(), mpl.rc_context(small):
        for start in range(0, len(keys), _MOST_PANELS):
            some = {key: panels[key] for key in keys[start : start + _MOST_PANELS]}
            number = f"-{start // _MOST_PANELS + 1}" if start else ""
            for column in ("mean", "difference"):
                save_figure(
                    _figure(comparison, some, column), Path(folder, f"{column}s{number}.pdf")
                )


def _too_many(methods: int) -> InputError:
    return InputError(
        f"`methods`: {methods} cannot be told apart in one column. Name at most "
        f"{len(_STYLES) - 1} beside the baseline."
    )


def _figure(
    comparison: ComparedRows, panels: Mapping[str, Sequence[Mapping[str, Any]]], column: str
) -> Figure:
    figure = Figure(figsize=(_COLUMN_INCHES, 0.2 + 2.1 * len(panels)))
    grid = figure.subplots(len(panels), squeeze=False)[:, 0]
    for axes, (name, rows) in zip(grid, panels.items(), strict=True):
        draw_comparison(axes, comparison, rows, column)
        axes.set_title(name)
    lines = {line.get_label(): line for axes in grid for line in axes.get_lines()}
    _add_legend(figure, {name: lines[name] for name in comparison.names.values() if name in lines})
    return figure


def _add_legend(figure: Figure, lines: Mapping[str, Line2D]) -> None:
    """Below the panels, in two columns if they fit. The figure grows by its height."""
    names = [textwrap.fill(name, _LONGEST_LINE) for name in lines]
    style: Any = {"loc": "outside lower center", "handlelength": 3.2, "columnspacing": 1}
    legend = figure.legend(lines.values(), names, ncols=2, **style)
    if legend.get_window_extent().width > figure.bbox.width:
        legend.remove()
        legend = figure.legend(lines.values(), names, **style)
    figure.set_figheight(figure.get_figheight() + legend.get_window_extent().height / figure.dpi)


def draw_comparison(
    axes: Axes, comparison: ComparedRows, rows: Sequence[Mapping[str, Any]], column: str
) -> None:
    """The rows of one panel. The `column` is "mean" or "difference"."""
    names = comparison.names
    if len(names) > len(_STYLES):
        raise _too_many(len(names))
    difference = f"Difference from {names[comparison.baseline]}"
    axes.set_ylabel(comparison.labels[comparison.metric] if column == "mean" else difference)
    across = next(iter(comparison.axes), "method")
    values = list(dict.fromkeys(row[across] for row in rows))
    place = dict(zip(values, places_on_axis(values, across), strict=True))
    if comparison.axes:
        mark_axis(axes, place, across)
    # Each method stands a little aside, so that the intervals do not hide each other.
    scale = axes.xaxis.get_transform()
    gap = np.diff(np.unique(scale.transform(np.array(list(place.values()), float)))).min(
        initial=np.inf
    )
    step = (
        min(_DODGE, _MOST_DODGE / len(names)) * gap if comparison.axes and np.isfinite(gap) else 0
    )
    for k, ((method, name), (colour, marker, dashes)) in enumerate(
        zip(names.items(), _STYLES, strict=False)
    ):
        own = [row for row in rows if row["method"] == method and row[column] is not None]
        own.sort(key=lambda row: place[row[across]])
        x = np.array([place[row[across]] for row in own], float)
        y = np.array([row[column] for row in own])
        x = scale.inverted().transform(scale.transform(x) + step * (k - (len(names) - 1) / 2))
        half = np.array([row[f"{column}_ci95"] or 0 for row in own])
        axes.errorbar(
            x, y, half, fmt="none", ecolor=colour, elinewidth=0.6, capsize=1.5, capthick=0.6
        )
        axes.plot(
            x, y, color=colour, marker=marker, linestyle=dashes, markerfacecolor="white", label=name
        )
    if comparison.axes:
        axes.set_xlabel(comparison.labels[across])
    else:
        axes.set_xticks([])


def _latex(comparison: ComparedRows) -> str:
    """A table of methods by values, which needs only booktabs. A wide one spans both columns."""
    header, blocks = methods_by_values(comparison)

    def line(*cells: object) -> str:
        return " & ".join(_escaped(str(cell)) for cell in cells) + r" \\"

    body = []
    for title, rows in blocks.items():
        body += [r"\midrule", rf"\multicolumn{{{len(header)}}}{{l}}{{{_escaped(title)}}} \\"]
        body += [line(*row) for row in rows]
    title = comparison.labels[comparison.metric]
    kind = "table*" if len(header) > 4 else "table"
    caption = f"{title}, against {comparison.names[comparison.baseline]}. {caption_of(comparison)}"
    lines = [
        r"% Needs \usepackage{booktabs}.",
        rf"\begin{{{kind}}}",
        r"\centering\footnotesize\setlength{\tabcolsep}{3pt}",
        rf"\caption{{{_escaped(caption)}}}",
        rf"\begin{{tabular}}{{l{'r' * len(header[1:])}}}",
        r"\toprule",
        line(*header),
        *body,
        r"\bottomrule",
        r"\end{tabular}",
        rf"\end{{{kind}}}",
    ]
    return "\n".join(lines) + "\n"


def _escaped(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in text)
