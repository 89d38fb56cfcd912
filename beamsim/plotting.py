"""Drawing a site, a map, a beam or a result in one call, with matplotlib."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, cast

import numpy as np
from matplotlib.axes import Axes

from beamsim.base.errors import InputError, check_choice, check_count
from beamsim.base.tabular import Tabular
from beamsim.config import LinkConfig
from beamsim.evaluation.runs import RunResult
from beamsim.output.beam_pictures import draw_pattern
from beamsim.output.heights import draw_heights
from beamsim.output.pages import house_style, line_style
from beamsim.output.plan_files import draw_plan
from beamsim.output.run_report import draw_distribution
from beamsim.output.view.overview import LAYERS
from beamsim.output.view.page import overview_of
from beamsim.output.view.still import draw_layer
from beamsim.paper.localization import Localization
from beamsim.planning.plans import Plan
from beamsim.studies.comparison import Comparison
from beamsim.studies.publication import draw_comparison
from beamsim.studies.report import panels_to_draw
from beamsim.studies.store import SweepResult
from beamsim.tracking.simulation import TrackResult
from beamsim_datasets.sites.site import Site
from ckm.buildings.summary import BuildingHeights
from ckm.radio.cells import first_cell
from ckm.radio.link import Link, as_link
from ckm.trained.trained_map import TrainedMap
from codebooks.beams import Beams
from codebooks.kronecker import Codebook
from codebooks.tabulated import TabulatedBeams

_COLUMNS = 3

Panels = Mapping[str, Callable[[Axes], None]]
"""By its title, what draws each panel."""


def plot(
    what: Any,
    ax: Any = None,
    *,
    layer: str | None = None,
    link: LinkConfig | Link | None = None,
    spacing_m: float | None = None,
    beam: int | None = None,
    metric: str | None = None,
) -> Any:
    """Draw a site, a map, a beam or a result.

    Parameters
    ----------
    what : object
        A site or a map, of one cell or several, is drawn from above. A codebook, a `Link` or a
        `LinkConfig` gives a beam's pattern. A run gives the distribution of capacity, a parameter
        sweep its curves, and a comparison its differences. Tracking and localization give each
        method's score. A plan and a map's heights are drawn too.
    ax : matplotlib Axes, optional
        By default pyplot makes new ones. What has several panels takes a sequence.
    layer : {"gain", "beam", "coverage", "cell", "height"}, optional
        What colours a site or a map, by default its gain. With a layer a run is drawn from above
        too, and has "loss" and "beam-gain" in place of the gain and the coverage.
    link, spacing_m : optional
        For a site or a map, as in `write_view`.
    beam : int, optional
        The index of the beam to draw.
    metric : str, optional
        The column to draw of a parameter sweep, of tracking or of localization.

    Returns
    -------
    Axes, or an array of them for several panels

    Raises
    ------
    InputError
        If it cannot be drawn, or has no use for an argument.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> plot(LinkConfig(antennas="8x1"), Figure().subplots(), beam=20).get_ylabel()
    'Gain (dB)'
    """
    given = {"layer": layer, "link": link, "spacing_m": spacing_m, "beam": beam, "metric": metric}
    options = {name: value for name, value in given.items() if value is not None}
    panels = _panels(what, options)
    if unused := list(options):
        raise InputError(f"`{unused[0]}` has no use in this picture. Leave it out.")
    # pyplot's first figure switches on a notebook's display, which leaving the style would undo.
    grid = _new_axes(len(panels)) if ax is None else np.ravel(ax)
    if not all(isinstance(axes, Axes) for axes in grid):
        raise InputError("`ax`: give matplotlib's axes, and any other option by its name.")
    if len(grid) != len(panels):
        raise InputError(f"`ax`: this has {len(panels)} panel(s). Give as many axes, or none.")
    with house_style():
        for axes, (title, draw) in zip(grid, panels.items(), strict=True):
            draw(axes)
            axes.set_title(title, fontsize="medium")
        if grid[-1].get_legend_handles_labels()[0]:
            grid[-1].legend(fontsize="small", frameon=True)
    return grid if len(grid) > 1 else grid[0]


def _panels(what: Any, options: dict[str, Any]) -> Panels:
    """It takes those `options` that it uses out of the dictionary."""
    is_from_above = isinstance(what, RunResult) and "layer" in options
    if is_from_above or isinstance(first_cell(what), Site | TrainedMap):
        return _from_above(what, options)
    if isinstance(what, Codebook | TabulatedBeams):
        what = Link(cast(Beams, what))
    if isinstance(what, LinkConfig | Link):
        link = as_link(what)
        check_count("beam", beam := options.pop("beam", None), 0, link.size - 1)
        draw = partial(draw_pattern, beams=link.tx, beam=beam // link.rx.size)
        return {f"Beam {beam} of {link.name}": draw}
    match what:
        case RunResult():
            return {what.labels.name: partial(draw_distribution, run=what)}
        case TrackResult():
            metric = options.pop("metric", "fraction_of_perfect")
            return {what.name: _scores(what, [own.name for own in what.results], metric)}
        case Localization():
            return {"": _scores(what, list(what), options.pop("metric", "error_m"))}
        case SweepResult():
            return panels_to_draw(what, what.checked_metric(options.pop("metric", None)))
        case Comparison():
            draw = partial(draw_comparison, comparison=what, column="difference")
            return {title: partial(draw, rows=rows) for title, rows in what.panels.items()}
        case Plan():
            return {f"A plan of {len(what.rows):,} stops": partial(draw_plan, plan=what)}
        case BuildingHeights():
            style: Any = {"values": what.height_m, "label": "Median (m)", "colours": "viridis"}
            return {"Inferred height": partial(draw_heights, heights=what, **style)}
    raise InputError(
        f"`what`: a {type(what).__name__} cannot be drawn. Give a site, a map, a codebook, a plan "
        "or the result of run, track, sweep, compare or localize."
    )


def _from_above(what: Any, options: dict[str, Any]) -> Panels:
    check_choice("layer", layer := options.pop("layer", "gain"), LAYERS)
    if layer == "height":
        if (heights := getattr(first_cell(what), "heights", None)) is None:
            raise InputError("`layer`: only a map with buildings has heights. Choose another.")
        return _panels(heights, options)
    overview = overview_of(what, options.pop("link", None), options.pop("spacing_m", None))
    if layer not in overview.layers:
        raise InputError(f"`layer`: this has no {layer}. Choose from {', '.join(overview.layers)}.")
    return {overview.title: partial(draw_layer, overview=overview, name=layer)}


def _scores(result: Tabular, methods: list[str], metric: str) -> Callable[[Axes], None]:
    """Each method's mean, with its 95% interval where it has one."""
    frame = result.to_frame().select_dtypes("number")
    check_choice("metric", metric, [name for name in frame if not name.endswith("_ci95")])
    half_widths = frame.get(f"{metric}_ci95", 0 * frame[metric]).fillna(0)

    def draw(axes: Axes) -> None:
        styles = [line_style(name) for name in methods]
        for row, style in enumerate(styles):
            marks = {"color": style["color"], "marker": style["marker"], "capsize": 3}
            axes.errorbar(frame[metric][row], row, xerr=half_widths[row], **marks)
        axes.set_yticks(range(len(styles)), [style["label"] for style in styles])
        axes.set(xlabel=metric.replace("_", " "), ylim=(len(styles) - 0.5, -0.5))

    return draw


def _new_axes(count: int) -> Any:
    from matplotlib import pyplot

    columns = min(count, _COLUMNS)
    rows = math.ceil(count / columns)
    figure = pyplot.figure(figsize=(1.5 + 4.5 * columns, 4.5 * rows), layout="constrained")
    return np.array([figure.add_subplot(rows, columns, 1 + number) for number in range(count)])
