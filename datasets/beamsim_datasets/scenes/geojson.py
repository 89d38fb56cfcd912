"""Buildings from GeoJSON (RFC 7946)."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError
from beamsim_datasets.scenes.extract import Extract, Outline, is_building
from beamsim_datasets.scenes.town import OPENSTREETMAP_CREDIT

_OTHER_AREAS = {"landuse", "leisure", "natural", "highway", "boundary", "waterway", "amenity"}
_OPENSTREETMAP_KEYS = {"@id", "osm_id", "osm_way_id", "osmid"}


def read_geojson(content: bytes) -> Extract:
    """If no feature has a building tag, every polygon that is not tagged as land is a building."""
    try:
        root = json.loads(content)
        if "type" not in root:
            raise ValueError('it has no "type"')
        features = root["features"] if root["type"] == "FeatureCollection" else [root]
        areas = [
            (polygons, _tags(feature))
            for feature in features
            if (polygons := list(_polygons(feature.get("geometry", feature))))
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
    if not any("building" in tags for _, tags in areas):
        for _, tags in areas:
            tags["building"] = "no" if _OTHER_AREAS & tags.keys() else "yes"
    outlines = [
        Outline([p[0] for p in polygons], [ring for p in polygons for ring in p[1:]], tags)
        for polygons, tags in areas
        if is_building(tags)
    ]
    stated = [root.get(key) for key in ("attribution", "copyright", "credit")]
    credit = next((text for text in stated if isinstance(text, str)), None)
    if credit is None and any(_OPENSTREETMAP_KEYS & tags.keys() for _, tags in areas):
        credit = OPENSTREETMAP_CREDIT
    return Extract(outlines, credit)


def _polygons(geometry: Any) -> Iterator[list[NDArray]]:
    kind = geometry and geometry["type"]
    if kind == "GeometryCollection":
        for member in geometry["geometries"]:
            yield from _polygons(member)
    elif kind in ("Polygon", "MultiPolygon"):
        polygons = [geometry["coordinates"]] if kind == "Polygon" else geometry["coordinates"]
        for rings in filter(None, polygons):
            yield [np.array([(p[0], p[1]) for p in ring], float).reshape(-1, 2) for ring in rings]


def _tags(feature: Any) -> dict[str, str]:
    properties = feature.get("properties") or {}
    if isinstance(properties.get("tags"), dict):
        properties = properties | properties["tags"]
    return {key.lower(): str(value) for key, value in properties.items() if value not in (None, "")}
