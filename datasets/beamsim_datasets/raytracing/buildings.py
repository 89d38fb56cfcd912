"""A street map's outlines as buildings: valid areas in metres, each with a base and a top.

Heights come from OpenStreetMap's tags and their usual GeoJSON names.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamsim_datasets.raytracing.street_file import Outline
from beamsim_datasets.raytracing.town import shapely
from ckm.geometry.geodesy import Origin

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


def stated_height_m(tags: Mapping[str, str]) -> float | None:
    return _length_m(tags, "height", "building:height")


def storeys_height_m(tags: Mapping[str, str]) -> float | None:
    walls = _storeys_m(tags, "building:levels", "building_levels", "levels", "num_floors")
    return walls and walls + (_storeys_m(tags, "roof:levels") or 0)


def base_height_m(tags: Mapping[str, str]) -> float | None:
    """Where the walls begin, for a part that does not reach the ground."""
    return _length_m(tags, "min_height") or _storeys_m(tags, "building:min_level", "min_floor")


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
        kind, base_m = block.outline.tags.get("building"), base_height_m(block.outline.tags)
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
    if not parts:
        return [whole]
    rest = whole.area.difference(shapely.union_all([part.area for part in parts]))
    rest = rest.buffer(-_SLIVER_M, join_style="mitre").buffer(_SLIVER_M, join_style="mitre")
    return [] if rest.is_empty else [replace(whole, area=rest)]
