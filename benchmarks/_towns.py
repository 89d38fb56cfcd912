"""The sites on which the visibility model is fitted: three real cities, and made-up towns.

Paris is left out because results are reported on it. So are the masts of the other bundled sites.
"""

import json
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from shapely import affinity

from beamsim_datasets import TraceRecipe, trace_site
from ckm.geometry.geodesy import Origin

RAYS = 15_000
ORIGIN = Origin(48.0, 11.0)
HELSINKI, NEW_YORK = Origin(60.169, 24.945), Origin(40.685503, -73.8450928)

# The style, the usual height of a roof and of the mast, the radius and the grid, all in metres.
MADE_UP = (
    ("blocks", 20, 32, 220, 4),
    ("grid", 14, 22, 160, 4),
    ("blocks", 16, 24, 200, 7),
    ("blocks", 24, 12, 130, 4.5),
    ("blocks", 12, 30, 260, 9),
    ("blocks", 19, 26, 280, 10),
    ("grid", 30, 20, 180, 6),
    ("grid", 22, 36, 240, 8),
    ("grid", 18, 7, 110, 4),
    ("slabs", 25, 30, 220, 9),
    ("slabs", 14, 10, 130, 5.5),
    ("houses", 7, 14, 130, 5.5),
    ("houses", 8, 6, 70, 3),
    ("field", 10, 6, 50, 2.5),
)
WITH_TWINS = ("blocks-2", "blocks-5", "grid-7", "slabs-9", "houses-11", "helsinki-0", "hills-0")


def recipes(folder: Path, data: Path) -> Iterator[tuple[str, TraceRecipe]]:
    """Each site's name and recipe. `data` holds the street maps of Helsinki and New York."""

    def recipe(scene: object, mast: Any, radius: float, grid: float, **rest: Any) -> TraceRecipe:
        sizes = {"radius_m": radius, "spacing_m": grid, "rays": RAYS}
        return TraceRecipe(scene=str(scene), transmitter_m=mast, **sizes, **rest)

    helsinki = data / "osm-helsinki/buildings.osm.pbf"
    yield "helsinki-0", recipe(helsinki, (-330, -230, 30), 200, 6, origin=HELSINKI)
    yield "helsinki-1", recipe(helsinki, (-40, 290, 12), 160, 6, origin=HELSINKI)
    yield "queens-0", recipe(data / "osm-newyork/map.osm", (55, 22, 13), 90, 4, origin=NEW_YORK)
    yield "hills-0", recipe("san_francisco", (0, 20, 40), 160, 5)
    yield "hills-1", recipe("san_francisco", (270, -90, 55), 200, 7)
    for number, (style, roof_m, mast_m, radius_m, grid_m) in enumerate(MADE_UP):
        path = folder / f"{style}-{number}.geojson"
        path.write_text(made_up(style, roof_m, radius_m + 60, np.random.default_rng(number)))
        yield path.stem, recipe(path, (0, 0, mast_m), radius_m, grid_m, origin=ORIGIN)


def trace_all(folder: Path, data: Path) -> None:
    """Trace those that the folder lacks."""
    for name, recipe in recipes(folder, data):
        wanted = {name: recipe}
        if name in WITH_TWINS:
            rough = {"map_error": True, "spacing_m": 1.1 * recipe.spacing_m}
            wanted[f"{name}-twin"] = replace(recipe, **rough)
        for own, each in wanted.items():
            if not (folder / f"{own}.h5").exists():
                print("Traced", own, trace_site(each, folder / f"{own}.h5"), flush=True)


def made_up(style: str, roof_m: float, radius_m: float, rng: np.random.Generator) -> str:
    """A town around an open place at the origin, as GeoJSON with heights."""
    spread, features = rng.uniform(0.12, 0.4), []
    for block in _blocks(style, radius_m, rng):
        district = rng.normal(0, spread / 2)
        for area in _buildings(style, block, rng):
            if area.area < 20 or area.distance(shapely.Point(0, 0)) < 4:
                continue
            height_m = roof_m * np.exp(district + spread * rng.standard_t(5) * 0.8)
            in_degrees = shapely.transform(area, lambda xy: ORIGIN.to_degrees(*xy.T)[:, ::-1])
            features.append(
                {
                    "type": "Feature",
                    "properties": {"building": "yes", "height": f"{max(height_m, 3):.1f}"},
                    "geometry": shapely.geometry.mapping(in_degrees),
                }
            )
    return json.dumps({"type": "FeatureCollection", "features": features})


def _blocks(style: str, radius_m: float, rng: np.random.Generator) -> list[Any]:
    """The land between streets: the cells of a lattice that is more or less disturbed."""
    step_m = rng.uniform([60, 80], [90, 130])
    counts = (radius_m / step_m).astype(int) + 3
    points = np.mgrid[-counts[0] : counts[0], -counts[1] : counts[1]].reshape(2, -1).T + 0.5
    points += rng.normal(0, {"blocks": 0.3, "slabs": 0.15}.get(style, 0.005), points.shape)
    cells = shapely.get_parts(shapely.voronoi_polygons(shapely.multipoints(points * step_m)))
    turn_deg, parks, street_m = rng.uniform(0, 90), rng.uniform(0.05, 0.3), rng.uniform(6, 13)
    blocks = [
        cell.simplify(3).buffer(-street_m * rng.uniform(0.7, 1.3), join_style="mitre")
        for cell in cells
        if np.abs(shapely.get_coordinates(cell)).max() < radius_m + step_m.max()
        and rng.random() > parks
    ]
    return [affinity.rotate(block, turn_deg, (0, 0)) for block in blocks if block.area > 200]


def _buildings(style: str, block: Any, rng: np.random.Generator) -> Iterator[Any]:
    if style in ("blocks", "grid"):  # A ring of adjoining houses, around a courtyard.
        left = block
        for plot in _plots(block, rng.uniform(15, 40), (10, 22), 1.0, rng):
            yield from shapely.get_parts(left.intersection(plot).buffer(-0.02, join_style="mitre"))
            left = left.difference(plot)
        return
    frontage_m, depth_m, share = {
        "slabs": (55, (12, 25), 0.6),
        "houses": (17, (8, 14), 0.9),
        "field": (40, (8, 20), 0.3),
    }[style]
    taken = shapely.Polygon()
    for plot in _plots(block, frontage_m, depth_m, 0.65, rng):
        plot = affinity.rotate(plot, rng.normal(0, 4))
        if rng.random() < share and not plot.intersects(taken):
            taken = taken.union(plot)
            yield plot


def _plots(
    block: Any,
    frontage_m: float,
    depth_m: tuple[float, float],
    built: float,
    rng: np.random.Generator,
) -> Iterator[Any]:
    """Rectangles along a block's edges, each on the share `built` of its frontage."""
    for start, end in pairwise(shapely.get_coordinates(shapely.orient_polygons(block))):
        count = max(1, round(np.linalg.norm(end - start) / frontage_m))
        step = (end - start) / count
        inward = np.array([-step[1], step[0]]) / np.linalg.norm(step)
        for corner in start + np.arange(count)[:, None] * step:
            front = corner + inward * rng.choice([0, 0, 0, 1.5])
            back = inward * rng.uniform(*depth_m)
            along = built * step
            yield shapely.Polygon([front, front + along, front + along + back, front + back])
