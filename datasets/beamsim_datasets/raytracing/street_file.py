"""Reading the buildings of a street map: OpenStreetMap's XML or PBF, or GeoJSON (RFC 7946).

libosmium parses OpenStreetMap files, and refuses XML entities. Its own assembly of areas is not
used, because that needs a sorted file, and drops what is cut or invalid.
"""

import gzip
import json
import re
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError, import_extra
from beamsim_datasets.raytracing.town import OPENSTREETMAP_CREDIT, shapely

MAX_BYTES = {"osm": 100_000_000, "geojson": 100_000_000, "pbf": 10_000_000}
"""Unpacked. Each is some 100,000 buildings, far more than one base station reaches."""

_SIGNS = {
    "pbf": rb"\A.{6}OSMHeader",
    "geojson": rb"\A(\xef\xbb\xbf)?\s*\{",
    "osm": rb"<(!DOCTYPE\s+)?osm[\s>]",
}

_ENDINGS = {".osm": "osm", ".pbf": "pbf", ".geojson": "geojson", ".json": "geojson"}

_OTHER_AREAS = {"landuse", "leisure", "natural", "highway", "boundary", "waterway", "amenity"}

_OPENSTREETMAP_KEYS = {"@id", "osm_id", "osm_way_id", "osmid"}


@dataclass(frozen=True, eq=False)
class Outline:
    """A building or a part of one: rings (corners, 2) of longitude and latitude, and its tags.

    A ring may be open, cross itself, or have too few corners. `cut` says that some are missing.
    """

    outer_deg: Sequence[NDArray]
    inner_deg: Sequence[NDArray]
    tags: Mapping[str, str]
    cut: bool = False

    @property
    def is_part(self) -> bool:
        return self.tags.get("building:part", "no") != "no"


@dataclass(frozen=True, eq=False)
class Extract:
    outlines: Sequence[Outline]
    credit: str | None


def is_building(tags: Mapping[str, str]) -> bool:
    """Whether OpenStreetMap tags describe a building or a part of one, above the ground."""
    built = any(tags.get(key, "no") != "no" for key in ("building", "building:part"))
    return built and "underground" not in (tags.get("location"), tags.get("parking"))


def street_format(scene: str) -> str | None:
    """A key of `MAX_BYTES`, or None if `scene` is no street map."""
    if not Path(scene).is_file():
        return None
    head = _unpacked(Path(scene), 4096)
    found = (name for name, sign in _SIGNS.items() if re.search(sign, head, re.DOTALL))
    return next(found, _ENDINGS.get(Path(scene.lower().removesuffix(".gz")).suffix))


def read_extract(path: Path, kind: str) -> Extract:
    content = _unpacked(path, MAX_BYTES[kind] + 1)
    try:
        if len(content) > MAX_BYTES[kind]:
            raise InputError(
                f"the extract holds over {MAX_BYTES[kind] / 1e6:g} MB, the limit for its format. "
                "Cut it to the kilometre or two around the base station."
            )
        if not content.strip():
            raise InputError("the file is empty. Export it again.")
        return read_geojson(content) if kind == "geojson" else read_osm(content, kind)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def _unpacked(path: Path, most_bytes: int) -> bytes:
    try:
        with path.open("rb") as file:
            stream = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
            return stream.read(most_bytes)
    except (EOFError, zlib.error, OSError) as error:
        raise InputError(f"{path}: cannot be read ({error}). Copy it again.") from error


def read_geojson(content: bytes) -> Extract:
    """If no feature has a building tag, every polygon that is not tagged as land is a building."""
    try:
        root = json.loads(content)
        if "type" not in root:
            raise ValueError('it has no "type"')
        features = root["features"] if root["type"] == "FeatureCollection" else [root]
        areas = [
            (polygons, _geojson_tags(feature))
            for feature in features
            if (polygons := list(_geojson_polygons(feature.get("geometry", feature))))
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


def _geojson_polygons(geometry: Any) -> Iterator[list[NDArray]]:
    kind = geometry and geometry["type"]
    if kind == "GeometryCollection":
        for member in geometry["geometries"]:
            yield from _geojson_polygons(member)
    elif kind in ("Polygon", "MultiPolygon"):
        polygons = [geometry["coordinates"]] if kind == "Polygon" else geometry["coordinates"]
        for rings in filter(None, polygons):
            yield [np.array([(p[0], p[1]) for p in ring], float).reshape(-1, 2) for ring in rings]


def _geojson_tags(feature: Any) -> dict[str, str]:
    properties = feature.get("properties") or {}
    if isinstance(properties.get("tags"), dict):
        properties = properties | properties["tags"]
    return {key.lower(): str(value) for key, value in properties.items() if value not in (None, "")}


def read_osm(content: bytes, encoding: str) -> Extract:
    """`encoding` is "osm" for XML, or "pbf"."""
    osmium = import_extra("osmium", "trace")
    places: dict[int, tuple[float, float]] = {}
    ways: dict[int, list[int]] = {}
    tagged: dict[int, dict[str, str]] = {}
    relations = []
    try:
        for item in osmium.FileProcessor(osmium.io.FileBuffer(content, encoding)):
            if item.deleted:
                continue
            if item.is_node() and item.location.valid():
                places[item.id] = item.lon, item.lat
            elif item.is_way():
                ways[item.id] = [node.ref for node in item.nodes]
                # Overpass's "out geom" puts the coordinates inside the way.
                places.update({n.ref: (n.lon, n.lat) for n in item.nodes if n.location.valid()})
                if is_building(item.tags):
                    tagged[item.id] = dict(item.tags)
            elif item.tags.get("type") == "multipolygon" and is_building(item.tags):
                members = [(m.ref, m.role == "inner") for m in item.members if m.type == "w"]
                relations.append((members, dict(item.tags)))
    except (RuntimeError, ValueError, osmium.InvalidLocationError) as error:
        raise InputError(
            f"not readable as OpenStreetMap data ({str(error)[:120]}). Export it again."
        ) from error

    def outline(members: Sequence[tuple[int, bool]], tags: dict[str, str]) -> Outline:
        lines: dict[bool, list[list[tuple[float, float]]]] = {False: [], True: []}
        for way, inner in members:
            lines[inner].append([places[node] for node in ways.get(way, ()) if node in places])
        cut = any(way not in ways or not places.keys() >= set(ways[way]) for way, _ in members)
        return Outline(_joined_rings(lines[False]), _joined_rings(lines[True]), tags, cut)

    # An outer way that repeats its relation's tag would fill the courtyard.
    for members, tags in relations:
        for way, inner in members:
            if not inner and "building" in tags and "building" in tagged.get(way, ()):
                tags.update({**tagged.pop(way), **tags})
    alone = [([(way, False)], tags) for way, tags in sorted(tagged.items())]
    return Extract([outline(*each) for each in alone + relations], OPENSTREETMAP_CREDIT)


def _joined_rings(lines: Sequence[Sequence[tuple[float, float]]]) -> list[NDArray]:
    """Join ways end to end. What stays open is closed later, by a straight line."""
    usable = [np.array(line) for line in lines if len(line) > 1]
    if len(usable) < 2:
        return usable
    joined = shapely.line_merge(shapely.MultiLineString(usable))
    return [shapely.get_coordinates(ring) for ring in shapely.get_parts(joined)]
