"""The page of tracking: users move along their routes, with their cells, beams and levels."""

from typing import Any

import numpy as np
from bokeh import layouts, models
from numpy.typing import NDArray

from beamsim.base.errors import InputError
from beamsim.output.view.ground_plan import (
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
    width_m,
)
from beamsim.output.view.overview import Overview, Table

_USER_COLUMNS = ("route", "cell_name", "beam", "azimuth_deg", "snr_db")
# These are chosen.
_BEAM_SHARE = 0.12  # Of the plan's width: how long a beam is drawn.
_FRAME_MS, _WEAKEST_DB = 160, -10.0


def player(overview: Overview) -> Any:
    instants = dict(overview.instants)
    if not len(instants["route"]):
        raise InputError("These drives have no positions to show. Give the table x_m and y_m.")
    frame, times_s = _frames(instants)
    group = instants.pop("method") * len(times_s) + frame
    instants |= masts_of(overview, instants["cell"])
    names = [own.name or "1" for own in overview.cells]
    instants["cell_name"] = of_each_cell(names, instants["cell"], "none")
    order = np.lexsort((instants["route"], group))
    instants = {name: values[order] for name, values in instants.items()}
    table = in_groups(instants, group[order], len(overview.methods) * len(times_s), "users")

    method = models.Select(options=list(enumerate(overview.methods)), value=0, name="method")
    slider = models.Slider(
        title="Time (s)",
        start=0,
        end=len(times_s) - 1,
        value=0,
        format=models.CustomJSTickFormatter(args={"times": times_s}, code="return times[tick]"),
        sizing_mode="stretch_width",
        name="frame",
    )
    show = script("rows", tables=[list(table)], method=method, frame=slider)
    method.js_on_change("value", show)
    slider.js_on_change("value", show)
    button = models.Toggle(label="Play", width=70, name="play")
    button.js_on_change("active", script("play", frame=slider, frame_ms=_FRAME_MS))

    controls = layouts.row(button, method, slider, sizing_mode="stretch_width")
    main = layouts.column(controls, _plan(overview, table.shown), sizing_mode="stretch_both")
    users = table_of(table, _USER_COLUMNS, 560)
    return layouts.row(main, users, sizing_mode="stretch_both")


def _frames(instants: Table) -> tuple[NDArray, list[str]]:
    """Each row's frame, and each frame's time. A frame lasts as long as a user's shortest step."""
    time_s = instants["time_s"] - instants["time_s"].min()
    order = np.lexsort((time_s, instants["route"], instants["method"]))
    steps_s = np.diff(time_s[order])[np.diff(instants["route"][order]) == 0]
    step_s = steps_s[steps_s > 0].min(initial=max(time_s.max(), 1.0))
    numbers, frame = np.unique(np.floor(time_s / step_s + 1e-6), return_inverse=True)
    times_s = [f"{instants['time_s'].min() + step_s * number:.2f}" for number in numbers]
    return frame, times_s * 2 if len(times_s) == 1 else times_s  # A slider needs two ends.


def _plan(overview: Overview, users: Any) -> Any:
    plan = new_plan(overview)
    if len(overview.places["x_m"]):
        draw_places(plan, overview, source_of(overview.places))
    draw_buildings(plan, overview)
    colours = ["#999999", *colours_of_cells(overview)]
    of_cell = models.LinearColorMapper(palette=colours, low=-1.5, high=len(colours) - 1.5)
    lines: Any = {"source": users, "line_color": {"field": "cell", "transform": of_cell}}
    mast = "mast_x_m", "mast_y_m"
    plan.segment(*mast, "x_m", "y_m", line_alpha=0.3, legend_label="Serving cell", **lines)
    length_m = _BEAM_SHARE * width_m(overview)
    plan.ray(
        *mast,
        length_m,
        "azimuth_deg",
        angle_units="deg",
        line_width=2,
        legend_label="Beam",
        **lines,
    )
    top_db = np.nan_to_num(overview.instants["snr_db"]).max(initial=0.0)
    mapper, _ = colour_scale(plan, "SNR (dB)", "viridis", _WEAKEST_DB, top_db)
    fill = {"field": "snr_db", "transform": mapper}
    dots = plan.scatter("x_m", "y_m", size=11, line_width=2, fill_color=fill, **lines)
    plan.add_tools(models.HoverTool(renderers=[dots], tooltips=tooltips(_USER_COLUMNS)))
    draw_masts(plan, overview)
    place_legend(plan)
    return plan
