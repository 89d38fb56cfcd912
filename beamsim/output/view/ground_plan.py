"""The plan that every page shows: the buildings, the masts and where they face, and the labels."""

from collections.abc import Mapping, Sequence
from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np
from bokeh import models
from bokeh.plotting import figure
from matplotlib import colormaps
from matplotlib.colors import to_hex
from numpy.typing import NDArray

from beamsim.output.heights import polygons_of
from beamsim.output.site_pictures import cell_colours
from beamsim.output.view.overview import Overview, Table, positions_of
from ckm.geometry.positions import spacing

# Each column's title, and its format in the notation of numbro.js.
COLUMNS = {
    "x_m": ("x (m)", "0.0"),
    "y_m": ("y (m)", "0.0"),
    "route": ("Route", "0"),
    "cell_name": ("Cell", None),
    "beam": ("Beam", "0"),
    "chosen_beam": ("Chosen", "0"),
    "chance": ("Chance", "0%"),
    "gain_db": ("Gain (dB)", "0.0"),
    "beam_gain_db": ("Gain (dB)", "0.0"),
    "snr_db": ("SNR (dB)", "0.0"),
    "coverage": ("Coverage", "0%"),
    "loss": ("Loss", "0.00"),
    "azimuth_deg": ("Azimuth (°)", "0.0"),
    "zenith_deg": ("Zenith (°)", "0.0"),
    "height_m": ("Height (m)", "0.0"),
    "height_low_m": ("5% (m)", "0.0"),
    "height_high_m": ("95% (m)", "0.0"),
    "stated_height_m": ("Stated (m)", "0.0"),
    "gone_chance": ("Gone", "0%"),
}
SIDE_PIXELS = 430
PLAIN = "#e2e2e2"
_ARROW_SHARE = 0.06  # Of the plan's width.


class GroupedRows(NamedTuple):
    """A `whole` source, whose group k starts at row `first[k]`, and the group that is `shown`."""

    whole: Any
    first: NDArray
    shown: Any
    view: Any


def new_plan(overview: Overview) -> Any:
    """An empty plan, whose view holds the places, the users and the masts."""
    low_m, high_m = bounds_m(overview)
    plan: Any = figure(
        name="plan",
        tools="pan,wheel_zoom,reset,save",
        active_scroll="wheel_zoom",
        match_aspect=True,
        sizing_mode="stretch_both",
        min_height=480,
        x_axis_label="x (m)",
        y_axis_label="y (m)",
        background_fill_color="#f7f7f7",
    )
    corners = plan.scatter(*np.array([low_m, high_m]).T, alpha=0)
    plan.x_range.renderers = plan.y_range.renderers = [corners]
    plan.grid.visible = False
    plan.toolbar.logo = None
    plan.axis.formatter = models.BasicTickFormatter(use_scientific=False)
    return plan


def bounds_m(overview: Overview) -> tuple[NDArray, NDArray]:
    shown_m = [positions_of(own) for own in (overview.places, overview.instants) if own]
    shown_m += [np.array([own.position_m[:2]]) for own in overview.cells if own.position_m]
    return np.vstack(shown_m).min(axis=0), np.vstack(shown_m).max(axis=0)


def width_m(overview: Overview) -> float:
    return float(np.ptp(bounds_m(overview), axis=0).max()) or 1.0


def draw_places(plan: Any, overview: Overview, places: Any) -> Any:
    """Squares that touch. Among the crowded rows of a drive, they stay large enough to see."""
    side_m = max(spacing(positions_of(places.data)), width_m(overview) / 400)
    side_m = side_m if len(places.data["x_m"]) > 1 else width_m(overview) / 30
    style: Any = {"fill_color": PLAIN, "line_color": None, "dilate": True}
    return plan.rect("x_m", "y_m", side_m, side_m, source=places, name="squares", **style)


def draw_buildings(plan: Any, overview: Overview) -> Any:
    """Their source also has any heights. The result is None where there are no buildings."""
    if overview.buildings is None:
        return None
    shapes = [polygons_of(rings) for rings in overview.buildings.rings()]
    xs, ys = (
        [[[ring[:, axis].round(2).tolist() for ring in part] for part in own] for own in shapes]
        for axis in (0, 1)
    )
    source = models.ColumnDataSource({"xs": xs, "ys": ys, **overview.heights}, name="buildings")
    return plan.multi_polygons(
        "xs", "ys", source=source, fill_color="#d9d0c3", line_color="#6b6257", line_width=0.5
    )


def draw_masts(plan: Any, overview: Overview) -> None:
    """Each with an arrow along its array's boresight. Several cells have their own colours."""
    colours = colours_of_cells(overview) if overview.cells[1:] else ["white"]
    for cell, colour in zip(overview.cells, colours, strict=True):
        if cell.position_m is None:
            continue
        x, y, _ = cell.position_m
        if cell.bearing_rad is not None:
            tip = complex(x, y) + _ARROW_SHARE * width_m(overview) * np.exp(1j * cell.bearing_rad)
            head = models.NormalHead(size=11, fill_color=colour)
            ends: Any = {"x_start": x, "y_start": y, "x_end": tip.real, "y_end": tip.imag}
            plan.add_layout(models.Arrow(end=head, line_width=2, **ends))
        plan.scatter(
            [x],
            [y],
            marker="triangle",
            size=17,
            fill_color=colour,
            line_color="black",
            level="annotation",
            legend_label=f"Cell {cell.name}" if overview.cells[1:] else "Base station",
        )


def place_legend(plan: Any) -> None:
    """Under the plan. A click on an entry hides it."""
    for legend in list(plan.legend):
        legend.update(orientation="horizontal", location="center", click_policy="hide", ncols=6)
        plan.add_layout(legend, "below")


def colours_of_cells(overview: Overview) -> list[str]:
    return [to_hex(colour) for colour in cell_colours(len(overview.cells))]


def of_each_cell(values: Sequence[Any], cell: NDArray, otherwise: Any) -> NDArray:
    """The value of each row's `cell`, which may be −1 or NaN for none."""
    return np.array([*values, otherwise])[np.nan_to_num(cell, nan=-1).astype(int)]


def masts_of(overview: Overview, cell: NDArray) -> Table:
    """The columns mast_x_m and mast_y_m."""
    unknown = [np.nan] * 3
    x_m, y_m, _ = of_each_cell([c.position_m or unknown for c in overview.cells], cell, unknown).T
    return {"mast_x_m": x_m, "mast_y_m": y_m}


def colour_scale(plan: Any, title: str, colours: str, low: float, high: float) -> tuple[Any, Any]:
    """A mapping from numbers to one of matplotlib's colour maps, and its bar beside the plan."""
    palette = [to_hex(colour) for colour in colormaps[colours](np.linspace(0, 1, 128))]
    mapper = models.LinearColorMapper(palette=palette, low=low, high=high, nan_color=PLAIN)
    bar = models.ColorBar(color_mapper=mapper, title=title, width=14)
    plan.add_layout(bar, "right")
    return mapper, bar


def source_of(table: Mapping[str, NDArray], name: str | None = None) -> Any:
    """Only positions keep their double precision, which halves the page."""

    def small(column: str, values: NDArray) -> NDArray:
        if values.dtype.kind != "f" or column.endswith(("x_m", "y_m")):
            return values
        return values.round(2).astype(np.float32)

    return models.ColumnDataSource({k: small(k, values) for k, values in table.items()}, name=name)


def tooltips(columns: Sequence[str]) -> list[tuple[str, str]]:
    """Those of the columns that have a title. Bokeh puts their values in as text."""
    return [
        (title, f"@{name}{{{form}}}" if form else f"@{name}")
        for name, (title, form) in COLUMNS.items()
        if name in columns
    ]


def table_of(rows: GroupedRows, columns: Sequence[str], height: int) -> Any:
    def column(name: str) -> Any:
        title, form = COLUMNS[name]
        shown = models.NumberFormatter(format=form) if form else models.StringFormatter()
        return models.TableColumn(field=name, title=title, formatter=shown)

    return models.DataTable(
        source=rows.shown,
        view=rows.view,
        columns=[column(name) for name in columns],
        index_position=None,
        width=SIDE_PIXELS,
        height=height,
    )


def in_groups(table: Table, group: NDArray, groups: int, name: str) -> GroupedRows:
    """What `script("rows")` takes, for rows in the order of their `group`. The first is shown."""
    first = np.searchsorted(group, np.arange(groups + 1)).astype(np.int32)
    shown = {column: values[: first[1]] for column, values in table.items()}
    return GroupedRows(source_of(table), first, source_of(shown, name), models.CDSView())


def script(name: str, **arguments: Any) -> Any:
    """One of the small scripts beside this module."""
    code = files(__package__).joinpath(f"{name}.js").read_text("utf-8")
    return models.CustomJS(args=arguments, code=code, module=True)
