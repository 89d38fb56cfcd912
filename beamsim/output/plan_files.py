"""A plan as a table, as GeoJSON and as a picture."""

import json
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy.spatial import KDTree

from beamsim.base.errors import InputWarning
from beamsim.base.files import PathLike, write_text
from beamsim.output.pages import house_style, save_figure
from beamsim.output.site_pictures import draw_buildings, draw_station
from beamsim.planning.plans import Plan
from beamsim_datasets.tables.header import Columns
from beamsim_datasets.tables.positions import Frame, Places
from beamsim_datasets.tables.reading import open_table
from ckm.geometry.columns import POSITION_COLUMNS, POSITION_ROLES, POSITIONS_EXPECTED
from ckm.geometry.geodesy import Origin

_MOST_DRAWN = 50_000
_BLUES = LinearSegmentedColormap.from_list("regret", ["#dfe7ee", "#56B4E9", "#003b66"])
_DEGREE_DECIMALS = 8  # About a millimetre.


def own_origin(path: PathLike, columns: Columns | None, crs: str | None) -> Origin | None:
    """The first row of a table of candidates that lies on the Earth, for want of another origin."""
    header = open_table(path, POSITION_COLUMNS, POSITIONS_EXPECTED, columns, POSITION_ROLES)
    with warnings.catch_warnings(action="ignore", category=InputWarning):  # Reading repeats them.
        frame = Frame.of(header, None, crs)
        return frame.anchored(header.read(frame.axes.names)).origin


def plan_columns(plan: Plan, places: Places) -> dict[str, NDArray]:
    """A row for each chosen one of `places`, in its own columns.

    Places that came from no table get metres, and degrees too if they have an origin.
    """
    results = {"stop": 1 + np.arange(len(plan.rows))}
    if plan.probability is not None:
        results["probability"] = np.full(len(plan.rows), plan.probability)
    own = {title: cells[plan.rows] for title, cells in places.columns.items()}
    if not own:
        own = dict(zip(("x_m", "y_m", "z_m"), plan.positions_m.T, strict=True))
        if places.origin is not None:
            own["latitude"], own["longitude"] = _plan_degrees(plan, places.origin).T
    return Places(plan.positions_m, places.origin, own).join(results)


def write_geojson(
    path: PathLike,
    plan: Plan,
    origin: Origin,
    columns: Mapping[str, NDArray],
    credit: str | None = None,
) -> None:
    """Points in WGS 84, longitude first (RFC 7946), whose properties are the table's `columns`."""
    rows = zip(*(values.tolist() for values in columns.values()), strict=True)
    features = [
        {
            "type": "Feature",
            "geometry": {"type": "Point", "coordinates": point},
            "properties": dict(zip(columns, row, strict=True)),
        }
        for point, row in zip(_plan_degrees(plan, origin)[:, ::-1].tolist(), rows, strict=True)
    ]
    notes = {"sampling": plan.sampling, "caveat": plan.caveat, "credit": credit}
    collection = {"type": "FeatureCollection", **{k: v for k, v in notes.items() if v}}
    write_text(path, json.dumps({**collection, "features": features}, indent=1) + "\n")


def save_picture(
    path: PathLike, plan: Plan, credit: str | None, buildings: Sequence[NDArray]
) -> None:
    with house_style():
        figure = Figure(figsize=(7, 6.4))
        axes = figure.subplots()
        draw_plan(axes, plan, buildings)
        if credit:
            corner: Any = {"transform": axes.transAxes, "ha": "right", "va": "bottom"}
            axes.text(0.99, 0.01, credit, size=6, backgroundcolor="white", **corner)
        legend = figure.legend(loc="outside lower center", ncols=5, columnspacing=1)
        legend.legend_handles[0].set_sizes([16])  # type: ignore[union-attr]
        save_figure(figure, path)


def draw_plan(axes: Axes, plan: Plan, buildings: Sequence[NDArray] = ()) -> None:
    """The candidates from above, coloured by regret if a map guided, and the stops."""

    def mark(points_m: NDArray, label: str, **style: Any) -> PathCollection:
        return axes.scatter(points_m[:, 0], points_m[:, 1], label=label, **style)

    drawn = plan.candidates_m[:: math.ceil(len(plan.candidates_m) / _MOST_DRAWN)]
    size = np.clip(120_000 / len(drawn), 2, 16)
    dots = mark(drawn, "Candidate", s=size, marker="s", lw=0)
    if plan.demand is None or plan.demand.regret is None:
        dots.set_color("#c8c8c8")
    else:
        regret = plan.demand.regret[KDTree(plan.demand.positions_m).query(drawn)[1]]
        dots.set(array=regret, cmap=_BLUES, clim=(0, max(np.quantile(regret, 0.98), 0.1)))
        axes.figure.colorbar(dots, ax=axes, label="Expected loss (bit/s/Hz)", shrink=0.7)
    draw_buildings(axes, buildings)
    if len(plan.measured_m):
        mark(plan.measured_m, "Measured", s=14, marker="x", c="k", lw=0.7, zorder=3)
    mark(plan.positions_m, "Measure next", s=22, c="#D55E00", ec="white", lw=0.6, zorder=3)
    if plan.transmitter_m is not None:
        draw_station(axes, plan.transmitter_m)
    title = f"{len(plan.rows):,} of {len(plan.candidates_m):,} positions, {plan.sampling}"
    axes.set(xlabel="x (m)", ylabel="y (m)", title=title)
    axes.set_aspect("equal", adjustable="datalim")


def _plan_degrees(plan: Plan, origin: Origin) -> NDArray:
    return origin.to_degrees(*plan.positions_m.T[:2]).round(_DEGREE_DECIMALS)
