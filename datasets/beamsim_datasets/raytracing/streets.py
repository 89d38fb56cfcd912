"""A town from a street map: flat-roofed blocks on flat ground."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError, check_choice, warn
from beamsim_datasets.raytracing.buildings import (
    BuildingPart,
    height_report,
    outline_area,
    raise_buildings,
)
from beamsim_datasets.raytracing.recipe import TraceRecipe
from beamsim_datasets.raytracing.sionna_scene import import_sionna
from beamsim_datasets.raytracing.street_file import Outline, read_extract
from beamsim_datasets.raytracing.town import Building, Mesh, Town, shapely

MAX_ORIGIN_DISTANCE_M = 5000  # Single precision still resolves half a millimetre there.
MARGIN_M = 500  # Buildings this far beyond the grid still reflect into it.
_WALL_M = 0.1  # The thickness in Sionna RT's own cities.
_EARTH_RADIUS_M = 6_371_000


def read_streets(recipe: TraceRecipe, kind: str) -> Town:
    """Raise the buildings around the base station. `kind` is the file's `street_format`."""
    check_choice("ground", recipe.ground or "ground", ["ground"])
    extract = read_extract(Path(recipe.scene), kind)
    reach = _square(recipe, recipe.radius_m + MARGIN_M)
    blocks = _blocks_within(reach, extract.outlines, recipe)
    buildings = raise_buildings([block for block in blocks if not block.area.is_empty])
    _check_base_station([block for building in buildings for block in building], recipe)
    concrete = import_sionna().ITURadioMaterial("concrete", "concrete", _WALL_M)
    ground_m = np.column_stack([shapely.get_coordinates(reach)[:4], np.zeros(4)])
    unusable = sum(block.area.is_empty for block in blocks)
    cut = sum(block.outline.cut and not block.area.is_empty for block in blocks)
    return Town(
        Mesh(ground_m, np.array([[0, 1, 2], [0, 2, 3]]), concrete),
        [
            Building([_prism(b, concrete) for b in own], shapely.union_all([b.area for b in own]))
            for own in buildings
        ],
        {
            "buildings": f"{len(buildings):,}, of which {cut:,} cut at the extract's edge; "
            f"{unusable:,} without an area left out",
            "heights": height_report(buildings),
            **({"credit": extract.credit} if extract.credit else {}),
        },
    )


def _square(recipe: TraceRecipe, half_m: float) -> Any:
    x, y, _ = recipe.transmitter_m
    return shapely.box(x - half_m, y - half_m, x + half_m, y + half_m)


def _blocks_within(
    reach: Any, outlines: Sequence[Outline], recipe: TraceRecipe
) -> list[BuildingPart]:
    """The outlines with a corner in `reach`, and those with no corner at all."""
    corners = [np.vstack([np.empty((0, 2)), *outline.outer_deg]) for outline in outlines]
    if not any(len(own) > 2 for own in corners):
        raise InputError(
            f"{recipe.scene}: the extract holds no building. Export the buildings' outlines too: "
            "ways with their nodes, or polygons."
        )
    longitude, latitude = np.vstack(corners).T
    middle = f"{np.median(latitude):.5f},{np.median(longitude):.5f}"
    if (origin := recipe.origin) is None:
        raise InputError(f"{recipe.scene}: a street map needs `origin`. Its middle is {middle}.")
    # The spherical law of cosines: the tangent plane would put the antipodes nearby.
    here, there = np.radians(origin.latitude_deg), np.radians(latitude)
    apart = np.cos(np.radians(longitude - origin.longitude_deg))
    cosine = (np.sin(here) * np.sin(there) + np.cos(here) * np.cos(there) * apart).max()
    if (distance_m := _EARTH_RADIUS_M * np.arccos(min(cosine, 1))) > MAX_ORIGIN_DISTANCE_M:
        raise InputError(
            f"{recipe.scene}: the origin {origin.latitude_deg:g},{origin.longitude_deg:g} is "
            f"{distance_m / 1e3:,.0f} km from the nearest building. Give an `origin` near the "
            f"extract's middle, {middle}, with the latitude first."
        )
    near = shapely.intersects_xy(reach, *origin.to_metres(latitude, longitude).T)
    owns = np.split(near, np.cumsum([len(own) for own in corners])[:-1])
    return [
        BuildingPart(outline, outline_area(outline, origin))
        for outline, own in zip(outlines, owns, strict=True)
        if own.any() or not len(own)
    ]


def _check_base_station(blocks: Sequence[BuildingPart], recipe: TraceRecipe) -> None:
    x, y, z = recipe.transmitter_m
    where = f"{recipe.scene}: the base station at ({x:.1f}, {y:.1f}, {z:g}) m"
    if not blocks:
        raise InputError(
            f"{where} has no building with an area within {recipe.radius_m + MARGIN_M:g} m. "
            "Check `transmitter_m`, which is east and north of `origin`."
        )
    if z <= 0:
        raise InputError(f"{where} is not above the ground. Give its height in `transmitter_m`.")
    for block in blocks:
        if block.base_m <= z <= block.top_m and shapely.intersects_xy(block.area, x, y):
            raise InputError(
                f"{where} is inside a building {block.top_m:g} m high ({block.basis}). "
                "Move `transmitter_m` outside its walls or above its roof."
            )
    grid = _square(recipe, recipe.radius_m)
    mapped = shapely.box(*shapely.total_bounds([block.area for block in blocks]))
    if (share := mapped.intersection(grid).area / grid.area) < 0.5:
        warn(
            f"{recipe.scene}: its buildings span only {share:.0%} of the grid, and the rest is "
            "traced as open ground. If it is not, lower `radius_m` or export a larger extract."
        )


def _prism(block: BuildingPart, material: Any) -> Mesh:
    """Walls and a roof, facing outwards. They share vertices, which makes their edges wedges."""

    def at(plan_m: NDArray, z_m: float) -> NDArray:
        return np.concatenate([plan_m, np.full((*plan_m.shape[:-1], 1), z_m)], axis=-1)

    triangles = []
    for ring in shapely.get_rings(shapely.get_parts(shapely.orient_polygons(block.area))):
        low, high = (at(shapely.get_coordinates(ring), z) for z in (block.base_m, block.top_m))
        triangles += [
            np.stack([low[:-1], low[1:], high[1:]], axis=1),
            np.stack([low[:-1], high[1:], high[:-1]], axis=1),
        ]
    tiles = shapely.get_parts(shapely.constrained_delaunay_triangles(block.area))
    plan = shapely.get_coordinates(shapely.orient_polygons(tiles)).reshape(-1, 4, 2)[:, :3]
    triangles.append(at(plan, block.top_m))
    if block.base_m:
        triangles.append(at(plan[:, ::-1], block.base_m))
    vertices, faces = np.unique(np.vstack(triangles).reshape(-1, 3), axis=0, return_inverse=True)
    return Mesh(vertices, faces.reshape(-1, 3), material)
