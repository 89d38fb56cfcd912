"""Street maps in JSON: GeoJSON (RFC 7946), its form with one feature per line, and Overpass's."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError
from beamsim_datasets.raytracing.openstreetmap import assemble
from beamsim_datasets.raytracing.outlines import (
    GONE,
    HEIGHT_KEYS,
    STOREY_KEYS,
    Extract,
    Outline,
    is_building,
)
from beamsim_datasets.raytracing.town import OPENSTREETMAP_CREDIT

_OTHER_AREAS = {"landuse", "leisure", "natural", "highway", "boundary", "waterway", "amenity"}
_MORE_AREAS = {"place", "man_made", "power", "barrier", "railway", "aeroway", "tourism", "water"}
_OPENSTREETMAP_KEYS = {"@id", "osm_id", "osm_way_id", "osmid"}
_NULLS = ("", "none", "nan", "null", "<na>")  # As pandas and databases write a missing tag.
_BETWEEN_VALUES = re.compile(r"[\s\x1e,]*")
_HSTORE_PAIR = re.compile(r'"((?:[^"\\]|\\.)*)"=>"((?:[^"\\]|\\.)*)"')

_Area = tuple[list[list[NDArray]], dict[str, str]]


def read_json(content: bytes) -> Extract:
    try:
        roots = _values(content)
        if "elements" in roots[0]:
            if "error" in (remark := str(roots[0].get("remark", ""))):
                raise ValueError(f"Overpass left it unfinished: {remark}")
            return assemble(roots[0]["elements"])
        if any("type" not in root for root in roots):
            raise ValueError('it has no "type"')
        areas = [
            (polygons, tags)
            for root in roots
            for feature in (root["features"] if root["type"] == "FeatureCollection" else [root])
            for tags in [_tags(feature)]
            if (polygons := list(_polygons(feature.get("geometry", feature), is_building(tags))))
        ]
    except (ValueError, TypeError, KeyError, IndexError, AttributeError, RecursionError) as error:
        raise InputError(
            f"not readable as GeoJSON ({str(error)[:120]}). Export it again, as GeoJSON or OSM XML."
        ) from error
    if any(not (np.abs(ring) <= [360, 90]).all() for ps, _ in areas for p in ps for ring in p):
        raise InputError(
            "its coordinates are not longitude and latitude in degrees. "
            "Export it in WGS 84 (EPSG:4326), with the longitude first."
        )
    assumed = {}
    if untagged := _mark_untagged_buildings(areas):
        assumed["buildings"] = (
            f"{untagged:,} polygons without a building tag are buildings. The tag building=no "
            "leaves one out."
        )
    outlines = [
        Outline([p[0] for p in polygons], [ring for p in polygons for ring in p[1:]], tags)
        for polygons, tags in areas
        if is_building(tags)
    ]
    stated = [roots[0].get(key) for key in ("attribution", "copyright", "credit")]
    credit = next((text for text in stated if isinstance(text, str)), None)
    if credit is None and any(_OPENSTREETMAP_KEYS & tags.keys() for _, tags in areas):
        credit = OPENSTREETMAP_CREDIT
    return Extract(
        outlines, credit, {"polygons other than buildings": len(areas) - len(outlines)}, assumed
    )


def _values(content: bytes) -> list[Any]:
    """The JSON values that follow each other in a file. A list counts as its members."""
    text = content.decode(json.detect_encoding(content))
    decoder = json.JSONDecoder()
    values = []
    end = 0
    while (start := _BETWEEN_VALUES.match(text, end).end()) < len(text):  # type: ignore[union-attr]
        value, end = decoder.raw_decode(text, start)
        values += value if isinstance(value, list) else [value]
    return values


def _mark_untagged_buildings(areas: list[_Area]) -> int:
    """Tag the polygons that are buildings although they do not say so, and count them.

    A polygon that is not tagged as land is one if it has a height. If such polygons outnumber those
    with a building tag, the file is a layer of footprints, and all of them are.
    """
    keys = {"building", "building:part", *(f"{word}:building" for word in GONE)}
    keyless = [tags for _, tags in areas if not keys & tags.keys()]
    tagged = len(areas) - len(keyless)
    land = _OTHER_AREAS | _MORE_AREAS if tagged else _OTHER_AREAS
    found = [tags for tags in keyless if not land & tags.keys() or _is_tall_amenity(tags, land)]
    if len(found) <= tagged:
        found = [tags for tags in found if {*HEIGHT_KEYS, *STOREY_KEYS} & tags.keys()]
    for tags in found:
        tags["building"] = "yes"
    return len(found)


def _is_tall_amenity(tags: dict[str, str], land: set[str]) -> bool:
    """A school or a church with a height is the building, and not its grounds."""
    return land & tags.keys() == {"amenity"} and bool({*HEIGHT_KEYS, *STOREY_KEYS} & tags.keys())


def _polygons(geometry: Any, closed_lines: bool) -> Iterator[list[NDArray]]:
    """Each polygon's rings. Some exporters write a building as one of the `closed_lines`."""
    kind = geometry and geometry["type"]
    if kind == "GeometryCollection":
        for member in geometry["geometries"]:
            yield from _polygons(member, closed_lines)
    elif kind == "LineString" and closed_lines:
        if (line := geometry["coordinates"]) and line[0] == line[-1]:
            yield from _polygons({"type": "Polygon", "coordinates": [line]}, closed_lines)
    elif kind in ("Polygon", "MultiPolygon"):
        polygons = [geometry["coordinates"]] if kind == "Polygon" else geometry["coordinates"]
        for rings in filter(None, polygons):
            yield [np.array([(p[0], p[1]) for p in ring], float).reshape(-1, 2) for ring in rings]


def _tags(feature: Any) -> dict[str, str]:
    """The properties, with the tags that exporters nest, or pack into one text as ogr2ogr does."""
    properties = dict(feature.get("properties") or {})
    for key in ("tags", "other_tags", "all_tags"):
        packed = properties.get(key)
        more = _unpacked(packed) if isinstance(packed, str) else packed
        properties |= more if isinstance(more, dict) else {}
    texts = {key.lower(): str(value) for key, value in properties.items()}
    return {key: text for key, text in texts.items() if text.lower() not in _NULLS}


def _unpacked(text: str) -> Any:
    with suppress(ValueError):
        return json.loads(text)
    return dict(_HSTORE_PAIR.findall(text))
