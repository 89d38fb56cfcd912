"""Pictures of tracking on the ground: a panel for each result, and a network's cells and SINR."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from beamsim.output.pages import line_style
from beamsim.output.site_pictures import cell_colours, draw_buildings, draw_station
from beamsim.tracking.simulation import TrackResult
from ckm.radio.cells import first_cell

DOTS: Any = {"s": 5, "linewidths": 0, "rasterized": True}
_EVENTS: Any = {
    "handovers": {"label": "Handover", "s": 14, "fc": "none", "ec": "black", "linewidths": 0.5},
    "failures": {"label": "Failure", "s": 28, "marker": "x", "c": "black", "linewidths": 1.2},
}


def route_panels(result: TrackResult) -> tuple[Figure, dict[str, Axes]]:
    """A panel with the site for each tracker and rule, by name."""
    names = [own.name for own in result.entrants]
    columns = min(3 if len(result.config.rules) == 3 else 2, len(names))
    rows = -(-len(names) // columns)
    figure = Figure(figsize=(1.2 + 4.6 * columns, 0.8 + 4.4 * rows))
    grid = list(figure.subplots(rows, columns, squeeze=False, sharex=True, sharey=True).flat)
    for axes in grid[len(names) :]:
        axes.remove()
    for name, axes in (panels := dict(zip(names, grid, strict=False))).items():
        if result.site is not None:
            site = first_cell(result.site)
            axes.scatter(*site.positions_m[:, :2].T, color="#ececec", marker="s", **DOTS)
            draw_buildings(axes, site.buildings)
            draw_station(axes, site.transmitter_m)
            for cell in result.cells[1:]:
                draw_station(axes, np.asarray(cell.transmitter_m), None)
        axes.set(title=line_style(name)["label"], xlabel="x (m)", ylabel="y (m)", aspect="equal")
        axes.grid(visible=False)
    return figure, panels


def handover_figure(result: TrackResult) -> Figure:
    (figure, panels), sample = route_panels(result), result.sample
    titles = ["No cell", *(f"Cell {own.name}" for own in result.cells)]
    colours = ["#999999", *cell_colours(len(result.cells))]
    for name, axes in panels.items():
        for index, (title, colour) in enumerate(zip(titles, colours, strict=True), -1):
            places_m = sample.positions_m[sample.cell[name] == index]
            axes.scatter(*places_m[:, :2].T, color=colour, label=title, **DOTS | {"s": 9})
        for kind, style in _EVENTS.items():
            axes.scatter(*result.events[name, kind][:, :2].T, **style)
    columns = 3 * min(len(panels), 3) + 1
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=columns)
    return figure


def sinr_figure(result: TrackResult) -> Figure:
    assert result.sinr_cdf is not None
    figure = Figure(figsize=(6.6, 3.6))
    sinr_db = np.array(result.sinr_cdf["sinr_db"])
    axes = figure.subplots()
    shares = np.array([result.sinr_cdf[r.name] for r in result.results])
    is_shown = (shares.max(axis=0) > 0.001) & (np.roll(shares, 1, axis=1).min(axis=0) < 0.999)
    for own, share in zip(result.results, shares, strict=True):
        style: Any = line_style(own.name) | {"marker": ""}
        axes.plot(sinr_db[is_shown], share[is_shown], **style)
    axes.set(xlabel="SINR (dB)", ylabel="Share of the slots with less", ylim=(0, 1))
    figure.legend(loc="outside right center")
    return figure
