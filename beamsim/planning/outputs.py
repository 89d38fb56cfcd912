"""A plan as a table, as GeoJSON and as a picture."""

import json
from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from beamsim.base.files import PathLike, write_text
from beamsim.planning.plans import Plan
from beamsim.reports.style import house_style, save_figure
from beamsim_datasets.positions import Places
from ckm.geodesy import Origin

_MOST_DRAWN = 50_000
_DEGREE_DECIMALS = 8  # About a millimetre.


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
            own["latitude"], own["longitude"] = _degrees(plan, places.origin).T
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
        for point, row in zip(_degrees(plan, origin)[:, ::-1].tolist(), rows, strict=True)
    ]
    notes = {"sampling": plan.sampling, "caveat": plan.caveat, "credit": credit}
    collection = {"type": "FeatureCollection", **{k: v for k, v in notes.items() if v}}
    write_text(path, json.dumps({**collection, "features": features}, indent=1) + "\n")


def save_picture(path: PathLike, plan: Plan, credit: str | None = None) -> None:
    """The candidates from above, coloured by regret if a map guided, and the stops."""
    with house_style():
        figure = Figure(figsize=(7, 6.4))
        axes = figure.subplots()
        drawn = plan.candidates_m[:: -(-len(plan.candidates_m) // _MOST_DRAWN)]
        size = np.clip(40_000 / len(drawn), 1.5, 16)
        axes.scatter(*drawn.T[:2], s=size, color="#d0d0d0", linewidths=0, label="Candidate")
        if plan.demand is not None and plan.demand.regret is not None:
            order = np.argsort(plan.demand.regret)
            points, regret = plan.demand.positions_m[order], plan.demand.regret[order]
            top = max(np.quantile(regret, 0.98), 0.1)
            dots = axes.scatter(
                *points.T[:2], c=regret, s=max(size, 7), cmap="Blues", vmin=0, vmax=top, lw=0
            )
            figure.colorbar(dots, label="Expected loss (bit/s/Hz)", shrink=0.7)
        if len(plan.measured_m):
            axes.scatter(*plan.measured_m.T[:2], s=14, marker="x", c="k", lw=0.7, label="Measured")
        stops = plan.positions_m.T[:2]
        axes.scatter(*stops, s=22, c="#D55E00", edgecolors="white", lw=0.6, label="Measure next")
        if plan.transmitter_m is not None:
            station = plan.transmitter_m[:2]
            axes.scatter(*station, s=70, marker="^", c="w", edgecolors="k", label="Base station")
        title = f"{len(plan.rows):,} of {len(plan.candidates_m):,} positions, {plan.sampling}"
        axes.set(xlabel="x (m)", ylabel="y (m)", title=title)
        axes.set_aspect("equal", adjustable="datalim")
        if credit:
            axes.text(0.995, 0.005, credit, transform=axes.transAxes, ha="right", size=6)
        legend = figure.legend(loc="outside lower center", ncols=4)
        legend.legend_handles[0].set_sizes([16])  # type: ignore[union-attr]
        save_figure(figure, path)


def _degrees(plan: Plan, origin: Origin) -> NDArray:
    return origin.to_degrees(*plan.positions_m.T[:2]).round(_DEGREE_DECIMALS)
