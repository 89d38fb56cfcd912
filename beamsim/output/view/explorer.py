"""The page of a site, a map or a run: layers of colour, and the paths of the place pointed at."""

from typing import Any

import numpy as np
from bokeh import layouts, models

from beamsim.output.view.ground_plan import (
    COLUMNS,
    PLAIN,
    SIDE_PIXELS,
    GroupedRows,
    colour_scale,
    colours_of_cells,
    draw_buildings,
    draw_masts,
    draw_places,
    in_groups,
    masts_of,
    new_plan,
    of_each_cell,
    place_legend,
    script,
    source_of,
    table_of,
    tooltips,
)
from beamsim.output.view.overview import Layer, Overview

_PATH_COLUMNS = ("chance", "gain_db", "azimuth_deg", "zenith_deg")
_BEAM_COLUMNS = ("beam", "chance", "snr_db", "azimuth_deg", "zenith_deg")
_OF_BEAMS = (
    "The chance is that of being within 1 dB of the best. The direction is that in front of the "
    "array, though isotropic elements also radiate its mirror image backward."
)


def explorer(overview: Overview) -> Any:
    places = dict(overview.places)
    if overview.cells[1:]:
        places["cell_name"] = of_each_cell([c.name for c in overview.cells], places["cell"], "")
    count = len(places["x_m"])
    tables = [of_place := in_groups(places, np.arange(count), count, "place")]
    side = [
        _heading("Place", "Point at one."),
        table_of(of_place, [name for name in COLUMNS if name in places], 60),
    ]

    plan = new_plan(overview)
    squares = draw_places(plan, overview, of_place.whole)
    buildings = draw_buildings(plan, overview)
    buttons = _layer_buttons(plan, overview, squares, buildings)
    if len(overview.labels.get("x_m", ())):
        style: Any = {"size": 5, "fill_color": "#D55E00", "line_color": "white"}
        labels = source_of(overview.labels, "labels")
        plan.scatter("x_m", "y_m", source=labels, legend_label="Label", **style)
    if overview.paths:
        tables += [of_paths := _paths(plan, overview), of_beams := _beams(overview)]
        side += [
            _heading("Paths", "One that turns more than once is drawn as two stubs."),
            table_of(of_paths, _PATH_COLUMNS, 160),
            _heading("Beams", _OF_BEAMS),
            table_of(of_beams, _BEAM_COLUMNS, 110),
        ]
    draw_masts(plan, overview)
    place_legend(plan)

    for table in tables:
        table.shown.data = {name: [] for name in table.shown.data}
    show = script("rows", tables=[list(table) for table in tables])
    plan.add_tools(models.HoverTool(renderers=[squares], tooltips=None, callback=show))
    if overview.heights:
        of_heights = tooltips(list(overview.heights))
        plan.add_tools(models.HoverTool(renderers=[buildings], tooltips=of_heights, limit=1))
    main = layouts.column(buttons, plan, sizing_mode="stretch_both")
    return layouts.row(main, layouts.column(*side), sizing_mode="stretch_both")


def _layer_buttons(plan: Any, overview: Overview, squares: Any, buildings: Any) -> Any:
    plain = [(own.glyph, {"value": own.glyph.fill_color}) for own in (squares, buildings) if own]
    layers = []
    for name, layer in overview.layers.items():
        mapper, bar = _scale(plan, overview, layer)
        coloured = (buildings if name == "height" else squares).glyph
        fills = dict(plain) | {coloured: {"field": layer.column, "transform": mapper}}
        layers.append({"bar": bar, "fills": list(fills.items())})
        if bar is not None:
            bar.visible = len(layers) == 1
    squares.glyph.fill_color = dict(layers[0]["fills"])[squares.glyph]
    titles = [layer.title for layer in overview.layers.values()]
    buttons = models.RadioButtonGroup(labels=titles, active=0, name="layers")
    buttons.js_on_change("active", script("layers", layers=layers))
    return buttons


def _scale(plan: Any, overview: Overview, layer: Layer) -> tuple[Any, Any]:
    """Cells need no bar, since the legend has their colours."""
    if layer.column != "cell":
        return colour_scale(plan, layer.scale, layer.colours, *overview.span(layer))
    ends: Any = {"low": -0.5, "high": len(overview.cells) - 0.5, "nan_color": PLAIN}
    return models.LinearColorMapper(palette=colours_of_cells(overview), **ends), None


def _paths(plan: Any, overview: Overview) -> GroupedRows:
    """Those that are shown are drawn too, as faintly as they are unlikely."""
    places, paths = overview.places, dict(overview.paths)
    place = paths.pop("place")
    paths |= masts_of(overview, places["cell"][place])
    paths |= {name: places[name][place] for name in ("x_m", "y_m")}
    grouped = in_groups(paths, place, len(places["x_m"]), "paths")
    legs = (
        ("mast_x_m", "mast_y_m", "first_leg_m", "azimuth_deg"),
        ("x_m", "y_m", "last_leg_m", "arrival_deg"),
    )
    for colour, width in (("white", 4), ("black", 2)):
        style: Any = {"line_color": colour, "line_width": width, "line_alpha": "chance"}
        for leg in legs:
            plan.ray(*leg, angle_units="deg", source=grouped.shown, **style)
    return grouped


def _beams(overview: Overview) -> GroupedRows:
    beams = dict(overview.beams)
    return in_groups(beams, beams.pop("place"), len(overview.places["x_m"]), "beams")


def _heading(title: str, text: str) -> Any:
    """Both are our own words, and so may be HTML."""
    return models.Div(text=f"<b>{title}.</b> {text}", width=SIDE_PIXELS, disable_math=True)
