"""A town from a street map: flat-roofed blocks on flat ground.

Each outline becomes a valid area in metres with a base and a top. Heights come from OpenStreetMap's
tags and their usual GeoJSON names.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError, check_choice, warn
from beamsim.base.reports import report, report_left_out
from beamsim_datasets.raytracing.outlines import HEIGHT_KEYS, STOREY_KEYS, Extract, Outline
from beamsim_datasets.raytracing.recipe import TraceRecipe
from beamsim_datasets.raytracing.sionna_scene import import_sionna
from beamsim_datasets.raytracing.street_file import read_extract
from beamsim_datasets.raytracing.town import Building, Mesh, Town, shapely
from ckm.geometry.geodesy import Origin
from ckm.geometry.positions import described_point

STOREY_M = 3.0  # What OpenStreetMap's 3D renderers assume.
_FOOT_M, _INCH_M = 0.3048, 0.0254
_TALLEST_M = 1000  # No building is: a larger value is a slip, or a code for "unknown".
_NUMBER = r"(\d+(?:[.,]\d+)?)"
_METRES = re.compile(rf"{_NUMBER}\s*(?:m|met(?:er|re)s?)?\.?")
_FEET = re.compile(rf"""{_NUMBER}\s*(?:'|′|ft\.?|feet|foot)\s*(?:{_NUMBER}\s*(?:"|″|''|in)?)?""")  # noqa: RUF001

_UNKNOWN_HEIGHT_M = 3 * STOREY_M

_CANOPY_M = 0.5  # The thickness given to a roof without walls.

_GRID_M = 0.01  # OpenStreetMap's precision, 1e-7 degrees.

_SLIVER_M = 0.25  # Half the width of what parts leave over by careless drawing.

# Chosen: parts that all start above the ground, and leave less than this uncovered, are a roof.
_UNCOVERED_SHARE = 0.2

MAX_ORIGIN_DISTANCE_M = 5000  # Single precision still resolves half a millimetre there.

MARGIN_M = 500  # Buildings this far beyond the grid still reflect into it.

_WALL_M = 0.1  # The thickness in Sionna RT's own cities.

_EARTH_RADIUS_M = 6_371_000


def stated_height_m(tags: Mapping[str, str]) -> float | None:
    return _length_m(tags, *HEIGHT_KEYS)


def storeys_height_m(tags: Mapping[str, str]) -> float | None:
    walls = _storeys_m(tags, *STOREY_KEYS)
    return walls and walls + (_storeys_m(tags, "roof:levels") or 0)


def base_height_m(tags: Mapping[str, str]) -> float | None:
    """Where the walls begin, for a part that does not reach the ground."""
    return _length_m(tags, "min_height", "render_min_height") or _storeys_m(
        tags, "building:min_level", "min_floor"
    )


def _length_m(tags: Mapping[str, str], *keys: str) -> float | None:
    """Of several values such as "9;12", the greatest.

    >>> [_length_m({"height": text}, "height") for text in ("12,5 m", "100 ft", "9;12", "tall")]
    [12.5, 30.48, 12.0, None]
    """
    lengths = []
    for text in _values(tags, keys):
        if match := _METRES.fullmatch(text):
            lengths.append(_number(match[1]))
        elif match := _FEET.fullmatch(text):
            lengths.append(_number(match[1]) * _FOOT_M + _number(match[2] or "0") * _INCH_M)
    return _greatest(lengths)


def _storeys_m(tags: Mapping[str, str], *keys: str) -> float | None:
    counts = [text for text in _values(tags, keys) if re.fullmatch(_NUMBER, text)]
    return _greatest([STOREY_M * _number(count) for count in counts])


def _values(tags: Mapping[str, str], keys: tuple[str, ...]) -> list[str]:
    text = next((tags[key] for key in keys if key in tags), "")
    return [value.strip() for value in text.lower().split(";")]


def _number(text: str) -> float:
    return float(text.replace(",", "."))


def _greatest(lengths_m: list[float]) -> float | None:
    return max((length for length in lengths_m if 0 < length < _TALLEST_M), default=None)


@dataclass(frozen=True, eq=False)
class BuildingPart:
    """`area` is a shapely geometry. `basis` says where `top_m` came from."""

    outline: Outline
    area: Any
    base_m: float = 0
    top_m: float = 0
    basis: str = "guessed"


def outline_area(outline: Outline, origin: Origin) -> Any:
    """Outer rings less their courtyards, mended where they cross themselves. It may be empty."""

    def filled(rings_deg: Sequence[NDArray]) -> list[Any]:
        rings = [origin.to_metres(ring[:, 1], ring[:, 0]) for ring in rings_deg if len(ring) > 2]
        return [
            shapely.make_valid(shapely.Polygon(ring), method="structure", keep_collapsed=False)
            for ring in rings
        ]

    inner = filled(outline.inner_deg)
    # A ring takes only the smaller courtyards, so a tower that stands in a courtyard stays.
    areas = [
        outer.difference(shapely.union_all([hole for hole in inner if hole.area < outer.area]))
        for outer in filled(outline.outer_deg)
    ]
    return shapely.set_precision(shapely.union_all(areas), _GRID_M)


def raise_buildings(blocks: Sequence[BuildingPart]) -> list[list[BuildingPart]]:
    """Give each block its heights, and gather the blocks of each building.

    Parts take the place of the outline that they lie in, and its height if they have none.
    """
    blocks = [_with_own_height(block) for block in blocks]
    by_kind = defaultdict(list)
    for block in blocks:
        if block.top_m and not block.outline.is_part:
            by_kind[block.outline.tags.get("building")].append(block.top_m)
    usual_m = {kind: float(np.median(tops)) for kind, tops in by_kind.items()}
    overall_m = float(np.median([b.top_m for b in blocks if b.top_m] or _UNKNOWN_HEIGHT_M))

    def finished(block: BuildingPart, whole: BuildingPart | None = None) -> BuildingPart:
        if whole and not block.top_m:
            block = replace(block, top_m=whole.top_m, basis=whole.basis)
        kind = block.outline.tags.get("building")
        base_m = base_height_m(block.outline.tags)
        top_m = block.top_m or usual_m.get(kind, overall_m)
        if base_m is None:
            base_m = max(top_m - _CANOPY_M, 0) if kind in ("roof", "carport") else 0
        if top_m <= base_m:
            return replace(block, base_m=base_m, top_m=base_m + STOREY_M, basis="guessed")
        return replace(block, base_m=base_m, top_m=top_m)

    wholes = [finished(block) for block in blocks if not block.outline.is_part]
    tree = shapely.STRtree([whole.area for whole in wholes])
    parts: list[list[BuildingPart]] = [[] for _ in wholes]
    loose = []
    for part in (block for block in blocks if block.outline.is_part):
        if len(around := tree.query(part.area.representative_point(), "within")):
            parts[around.min()].append(finished(part, wholes[around.min()]))
        else:
            loose.append([finished(part)])
    return [own + _left_over(whole, own) for whole, own in zip(wholes, parts, strict=True)] + loose


def height_report(buildings: Sequence[Sequence[BuildingPart]]) -> str:
    count = Counter(block.basis for blocks in buildings for block in blocks)
    return ", ".join(f"{count[basis]:,} {basis}" for basis in ("stated", "from storeys", "guessed"))


def _with_own_height(block: BuildingPart) -> BuildingPart:
    if top_m := stated_height_m(block.outline.tags):
        return replace(block, top_m=top_m, basis="stated")
    if top_m := storeys_height_m(block.outline.tags):
        return replace(block, top_m=top_m, basis="from storeys")
    return block


def _left_over(whole: BuildingPart, parts: Sequence[BuildingPart]) -> list[BuildingPart]:
    """What stays of an outline beside its parts. Parts that are only roofs rest on its walls."""
    parts = [part for part in parts if part.outline.tags.get("building:part") != "roof"]
    if not parts:
        return [whole]
    rest = whole.area.difference(shapely.union_all([part.area for part in parts]))
    floating = min(part.base_m for part in parts) > whole.base_m
    if floating and rest.area < _UNCOVERED_SHARE * whole.area.area:
        return [whole]
    rest = rest.buffer(-_SLIVER_M, join_style="mitre").buffer(_SLIVER_M, join_style="mitre")
    return [] if rest.is_empty else [replace(whole, area=rest)]


def read_streets(recipe: TraceRecipe, kind: str) -> Town:
    """Raise the buildings around the base station. `kind` is the file's `street_format`."""
    check_choice("ground", recipe.ground or "ground", ["ground"])
    extract = read_extract(Path(recipe.scene), kind).above_ground()
    squares = [_square(mast_m, recipe.radius_m + MARGIN_M) for mast_m in recipe.masts_m]
    reach = shapely.box(*shapely.total_bounds(squares))
    blocks = blocks_within(reach, extract.outlines, recipe.scene, recipe.origin)
    buildings = raise_buildings([block for block in blocks if not block.area.is_empty])
    for mast_m in recipe.masts_m:
        _check_base_station([block for own in buildings for block in own], mast_m, recipe)
    concrete = import_sionna().ITURadioMaterial("concrete", "concrete", _WALL_M)
    ground_m = np.column_stack([shapely.get_coordinates(reach)[:4], np.zeros(4)])
    unusable = sum(block.area.is_empty for block in blocks)
    cut = sum(block.outline.cut and not block.area.is_empty for block in blocks)
    _report(recipe, extract, buildings, len(blocks), unusable)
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


def _report(
    recipe: TraceRecipe,
    extract: Extract,
    buildings: Sequence[Sequence[BuildingPart]],
    near: int,
    unusable: int,
) -> None:
    assumed = dict(extract.assumed)
    if guessed := sum(block.basis == "guessed" for own in buildings for block in own):
        assumed["heights"] = (
            f"{guessed:,} heights are guessed. A tag height or building:levels states one."
        )
    facts = {"base station": f"{'; '.join(map(described_point, recipe.masts_m))} m"}
    if recipe.origin is not None:
        facts["frame"] = "x east and y north of {:.6f},{:.6f}".format(*astuple(recipe.origin))
    report(recipe.scene, counts={"buildings": len(buildings)}, facts=facts, assumed=assumed)
    far = {"outlines too far from the grid": len(extract.outlines) - near}
    for why, count in {**extract.left_out, **far, "outlines without an area": unusable}.items():
        report_left_out(recipe.scene, why, count)


def _square(mast_m: Sequence[float], half_m: float) -> Any:
    x, y, _ = mast_m
    return shapely.box(x - half_m, y - half_m, x + half_m, y + half_m)


def blocks_within(
    reach: Any, outlines: Sequence[Outline], file: object, origin: Origin | None
) -> list[BuildingPart]:
    """The `outlines_within`, each with its area."""
    near = outlines_within(reach, outlines, file, origin)
    assert origin is not None
    return [BuildingPart(outline, outline_area(outline, origin)) for outline in near]


def outlines_within(
    reach: Any, outlines: Sequence[Outline], file: object, origin: Origin | None
) -> list[Outline]:
    """Those with a corner in the shapely area `reach`, and those with no corner at all."""
    corners = [np.vstack([np.empty((0, 2)), *outline.outer_deg]) for outline in outlines]
    if not any(len(own) > 2 for own in corners):
        raise InputError(
            f"{file}: the extract holds no building. Export the buildings' outlines too: "
            "ways with their nodes, or polygons."
        )
    longitude, latitude = np.vstack(corners).T
    middle = f"{np.median(latitude):.5f},{np.median(longitude):.5f}"
    if origin is None:
        raise InputError(f"{file}: a street map needs `origin`. Its middle is {middle}.")
    # The spherical law of cosines: the tangent plane would put the antipodes nearby.
    here, there = np.radians(origin.latitude_deg), np.radians(latitude)
    apart = np.cos(np.radians(longitude - origin.longitude_deg))
    cosine = (np.sin(here) * np.sin(there) + np.cos(here) * np.cos(there) * apart).max()
    if (distance_m := _EARTH_RADIUS_M * np.arccos(min(cosine, 1))) > MAX_ORIGIN_DISTANCE_M:
        raise InputError(
            f"{file}: the origin {origin.latitude_deg:g},{origin.longitude_deg:g} is "
            f"{distance_m / 1e3:,.0f} km from the nearest building. Give an `origin` near the "
            f"extract's middle, {middle}, with the latitude first."
        )
    near = shapely.intersects_xy(reach, *origin.to_metres(latitude, longitude).T)
    owns = np.split(near, np.cumsum([len(own) for own in corners])[:-1])
    return [
        outline for outline, own in zip(outlines, owns, strict=True) if own.any() or not len(own)
    ]


def _check_base_station(
    blocks: Sequence[BuildingPart], mast_m: Sequence[float], recipe: TraceRecipe
) -> None:
    x, y, z = mast_m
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
    grid = _square(mast_m, recipe.radius_m)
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
