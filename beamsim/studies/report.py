"""A parameter sweep's table, figures and page."""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from beamsim.config.methods import method_of
from beamsim.measurement.metrics import Estimate
from beamsim.output.pages import house_style, line_style, publish, write_page
from beamsim.output.text import TextTable, sentences, with_interval
from beamsim.studies.store import SweepResult
from beamsim.studies.study import CREDIT, Published
from codebooks.shapes import parse_shape

_MOST_PANELS = 24
_COLUMNS = 3

Curves = dict[str, dict[Any, Estimate]]
"""By scheme, then by the value on the horizontal axis."""


def write_sweep_report(result: SweepResult, published: Published | None = None) -> None:
    figures = {}
    with house_style():
        for metric, label in result.layout.metrics.items():
            caption = f"{label}. Bands are 95% intervals over the trials."
            if result.rows:
                figure = _figure(result, metric, published)
                figures[caption] = publish(figure, result.folder / metric)
    failures = [f"Failed: {failure.point}. {failure.error}" for failure in result.failures]
    write_page(
        result.folder / "report.html",
        result.layout.title,
        lead=list(sentences(result.layout.findings)),
        notes=[*failures, *result.warnings, *([CREDIT] if published else [])],
        figures=figures,
        tables=[sweep_table(result)],
        settings={**result.config, **result.versions},
    )


def _figure(result: SweepResult, metric: str, published: Published | None) -> Figure:
    """The first varied axis runs across. Each combination of the others has a panel.

    Searches share a panel, as schemes do. Beside published values, each preset has a column.
    """
    fixed = [published.across, published.panel] if published else []
    chosen = [axis for axis in dict.fromkeys([*fixed, *result.varied()]) if axis]
    chosen = [axis for axis in chosen if axis != "search" and (axis != "preset" or not published)]
    presets = list(dict.fromkeys(row.get("preset") for row in result.rows))
    across, *others = chosen or list(result.layout.axes)[:1]
    panels = _panels(result, metric, across, others)
    drawn: list[tuple[str, Curves]] = []
    paired = bool(published and metric in published.values)
    for key, curves in list(panels.items())[:_MOST_PANELS]:
        title = _title(others, key)
        if not published:
            drawn.append((title, curves))
            continue
        if paired:
            theirs = published.curves(metric, key[-1] if key else None)
            drawn.append((f"published\n{title}".strip(), theirs))
        for preset in presets:
            own = replace(result, rows=[row for row in result.rows if row.get("preset") == preset])
            name = f"beamsim, --preset {preset}" if preset else "beamsim"
            drawn.append(
                (f"{name}\n{title}".strip(), _panels(own, metric, across, others).get(key, {}))
            )
    columns = len(presets) + paired if published else min(_COLUMNS, len(drawn))
    rows = math.ceil(len(drawn) / columns)
    figure = Figure(figsize=(1.5 + max(4.8, 3.6 * columns), 0.4 + max(3.6, 2.9 * rows)))
    share: Any = "row" if published and published.same_units else not paired
    grid = figure.subplots(rows, columns, squeeze=False, sharey=share)
    for axes, (title, curves) in zip(grid.flat, drawn, strict=False):
        if curves:
            _draw(axes, curves, across)
        units = published.label if published and title.startswith("published") else None
        axes.set(
            title=title,
            xlabel=result.layout.axes[across],
            ylabel=units or result.layout.metrics[metric],
        )
    for axes in grid.flat[len(drawn) :]:
        axes.remove()
    handles = {line.get_label(): line for axes in figure.axes for line in axes.get_lines()}
    figure.legend(handles=list(handles.values()), loc="outside right center")
    if paired:
        figure.supxlabel(CREDIT, fontsize=7)
    elif len(panels) > _MOST_PANELS:
        figure.supxlabel(
            f"The first {_MOST_PANELS} of {len(panels)} panels. The table has all.", fontsize=7
        )
    return figure


def panels_to_draw(result: SweepResult, metric: str) -> dict[str, Callable[[Axes], None]]:
    """By its title, what draws each panel of a metric's figure."""
    varied = [axis for axis in result.varied() if axis != "search"]
    across, *others = varied or list(result.layout.axes)[:1]

    def draw(curves: Curves, axes: Axes) -> None:
        _draw(axes, curves, across)
        axes.set(
            xlabel=result.layout.axes[across], ylabel=result.layout.metrics.get(metric, metric)
        )

    panels = _panels(result, metric, across, others)
    return {_title(others, key): partial(draw, curves) for key, curves in panels.items()}


def _title(axes: Sequence[str], values: Sequence[Any]) -> str:
    return ", ".join(f"{name} = {value}" for name, value in zip(axes, values, strict=True))


def _panels(
    result: SweepResult, metric: str, across: str, others: Sequence[str]
) -> dict[tuple, Curves]:
    """The curves at each combination of the `others` among the axes."""
    panels: dict[tuple, Curves] = {}
    line = ["scheme", "search"] if "search" in result.layout.axes else ["scheme"]
    for key, estimate in result.means(metric, [across, *line, *others]).items():
        x, name, panel = key[0], key[1 : 1 + len(line)], key[1 + len(line) :]
        scheme = "feedback" if "feedback" in name else name[0]
        panels.setdefault(panel, {}).setdefault(scheme, {})[x] = estimate
    return panels


def _draw(axes: Axes, curves: Curves, across: str) -> None:
    values = list(dict.fromkeys(x for curve in curves.values() for x in curve))
    place = dict(zip(values, places_on_axis(values, across), strict=True))
    for i, (scheme, curve) in enumerate(curves.items()):
        points = sorted(curve, key=place.__getitem__)
        x, mean = np.array([place[p] for p in points]), np.array([curve[p].mean for p in points])
        half = np.array([curve[p].half_width or 0 for p in points])
        style = line_style(scheme)
        if len(values) == 1:
            x = np.array([i])
            axes.vlines(x, mean - half, mean + half, color=style["color"])
        axes.plot(x, mean, **style)
        axes.fill_between(
            x, mean - half, mean + half, color=style["color"], alpha=0.12, linewidth=0
        )
    if len(values) == 1:
        axes.set_xticks([(len(curves) - 1) / 2], [str(values[0])])
        return
    mark_axis(axes, place, across)
    if across == "probes":
        axes.annotate(
            "A conventional search takes as many as it needs.",
            (0.98, 0.02),
            xycoords="axes fraction",
            ha="right",
            fontsize=7,
            visible=bool({"exhaustive", "hierarchical"} & set(curves)),
        )


def mark_axis(axes: Axes, place: Mapping[Any, float], across: str) -> None:
    """Put a tick at each value's place. Counts that span a wide range get a logarithmic scale."""
    values = list(place)
    if across in ("n", "probes", "users", "period_ms") and 0 < 8 * min(values) <= max(values):
        axes.set_xscale("log")
        axes.minorticks_off()
    axes.set_xticks(list(place.values()), [str(value) for value in values])
    if len(values) > 6:
        axes.tick_params(axis="x", labelrotation=60)


def places_on_axis(values: Sequence[Any], across: str) -> Sequence[float]:
    """Arrays stand at their number of elements, unless two have the same."""
    if across == "antennas" and not any("=" in value for value in values):
        sizes = [float(np.prod(parse_shape(value))) for value in values]
        return sizes if len(set(sizes)) == len(sizes) else range(len(sizes))
    return range(len(values)) if any(isinstance(v, str | None) for v in values) else values


def sweep_table(result: SweepResult) -> TextTable:
    by = [*result.varied(), "scheme"]
    metrics = {name: result.means(name, by) for name in result.layout.metrics}
    lambdas, rows = result.means("lambda", by), []
    for key in dict.fromkeys(tuple(row[column] for column in by) for row in result.rows):
        cells = [_shown(axis, value, key[-1]) for axis, value in zip(by, key, strict=True)]
        cells += [with_interval(means.get(key)) for means in metrics.values()]
        if lambdas:
            cells.append(f"{lambdas[key].mean:.2f}" if key in lambdas else "-")
        rows.append(cells)
    counts = Counter(tuple(row[column] for column in by) for row in result.rows).values() or [0]
    trials = " to ".join(map(str, sorted({min(counts), max(counts)})))
    caption = f"Means ±95% over {trials} trials." if max(counts) > 1 else "One trial."
    method = "tracker" if result.config.get("task") == "tracking" else "scheme"
    return TextTable([*by[:-1], method, *metrics, *(["λ"] if lambdas else [])], rows, caption)


def _shown(axis: str, value: object, scheme: str) -> str:
    """A conventional search is its own search, and exact probes have no error."""
    return (
        "-"
        if value is None or (axis == "search" and method_of(scheme).kind == "search")
        else str(value)
    )
