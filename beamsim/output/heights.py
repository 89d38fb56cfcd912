"""The heights that a map inferred, as a picture and as GeoJSON."""

import json
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PatchCollection
from matplotlib.figure import Figure
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from numpy.typing import NDArray

from beamsim.base.errors import warn
from beamsim.base.files import PathLike, write_text
from beamsim.output.site_pictures import draw_station
from ckm.buildings.summary import BuildingHeights
from ckm.geometry.geodesy import Origin

CAPTION = "The buildings' heights as the map inferred them, and how sure it is of each."

_SHOWN_M = 320.0  # Chosen: the picture reaches so far beyond the base stations.
_DEGREE_DECIMALS, _METRE_DECIMALS = 7, 2  # Both are a centimetre.


def heights_figure(heights: BuildingHeights) -> Figure:
    """The median heights beside the widths of their 90% intervals."""
    figure = Figure(figsize=(11.1, 4.7))
    left, right = figure.subplots(1, 2)
    draw_heights(left, heights, heights.height_m, "Median (m)", "viridis")
    widths_m = heights.high_m - heights.low_m
    draw_heights(right, heights, widths_m, "Width of the 90% interval (m)", "magma")
    left.set_title("Inferred height")
    right.set_title("How sure")
    if heights.footprints.credit:
        figure.supxlabel(heights.footprints.credit, fontsize=6)
    return figure


def draw_heights(
    axes: Axes, heights: BuildingHeights, values: NDArray, label: str, colours: str
) -> None:
    """Colour the buildings by `values` (buildings,)."""
    footprints, masts_m = heights.footprints, heights.masts_m[:, :2]
    corners_m = np.vstack([footprints.walls_m[:, 0], masts_m])
    low = np.maximum(corners_m.min(axis=0), masts_m.min(axis=0) - _SHOWN_M) - 5
    high = np.minimum(corners_m.max(axis=0), masts_m.max(axis=0) + _SHOWN_M) + 5
    outlines = [
        PathPatch(Path.make_compound_path(*(Path(ring, closed=True) for ring in rings)))
        for rings in footprints.rings()
    ]
    shapes = PatchCollection(outlines, cmap=colours, ec="white", lw=0.2)
    shapes.set(array=values, clim=(0, np.quantile(values, 0.98)))
    axes.add_collection(shapes)
    for mast_m in heights.masts_m:
        draw_station(axes, mast_m)
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal", facecolor="#f2f2f2")
    axes.set(xlabel="x (m)", ylabel="y (m)")
    axes.grid(visible=False)
    axes.figure.colorbar(shapes, ax=axes, label=label, shrink=0.8, extend="max")


def polygons_of(rings: list[NDArray]) -> list[list[NDArray]]:
    """A building's rings as parts, each with its outline and then its courtyards."""
    polygons: list[list[NDArray]] = []
    for ring_m in rings:
        x, y = (ring_m - ring_m[0]).T
        if x[:-1] @ y[1:] > x[1:] @ y[:-1] or not polygons:  # It is no courtyard.
            polygons.append([])
        polygons[-1].append(ring_m)
    return polygons


def write_heights(
    heights: BuildingHeights, origin: Origin | None, about: dict[str, Any], path: PathLike
) -> None:
    """GeoJSON in WGS 84 (RFC 7946), which `site trace` and `buildings` read as a street map."""
    footprints = heights.footprints
    notes = {"footprints": footprints.described(), "credit": footprints.credit, "map": about}
    if origin is None:
        notes["frame"] = "metres in the map's own frame, and not degrees"
        warn(
            f"{path}: the map has no origin, so its coordinates are metres. `origin` gives degrees."
        )

    def placed(ring_m: NDArray) -> list[list[float]]:
        if origin is None:
            return ring_m.round(_METRE_DECIMALS).tolist()
        return origin.to_degrees(*ring_m.T)[:, ::-1].round(_DEGREE_DECIMALS).tolist()

    features = []
    for number, rings in enumerate(footprints.rings()):
        polygons = [[placed(ring_m) for ring_m in part] for part in polygons_of(rings)]
        shape = ("MultiPolygon", polygons) if polygons[1:] else ("Polygon", polygons[0])
        stated_m = footprints.height_m[number]
        properties = {
            "building": "yes",
            "height": round(heights.height_m[number], 1),
            "height_low_m": round(heights.low_m[number], 1),
            "height_high_m": round(heights.high_m[number], 1),
            "stated_height_m": None if np.isnan(stated_m) else round(stated_m, 1),
            "gone_chance": round(heights.gone_chance[number], 3),
        }
        geometry = {"type": shape[0], "coordinates": shape[1]}
        features.append({"type": "Feature", "geometry": geometry, "properties": properties})
    collection = {"type": "FeatureCollection", **{k: v for k, v in notes.items() if v}}
    write_text(path, json.dumps({**collection, "features": features}) + "\n")
