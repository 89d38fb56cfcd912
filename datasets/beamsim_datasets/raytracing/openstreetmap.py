"""OpenStreetMap's nodes, ways and relations, and the buildings that they make.

XML and PBF are first put into the form of Overpass's JSON, with one dictionary for each element.
libosmium reads PBF. It does not read the XML, because it refuses the coordinates that Overpass puts
inside a relation, and keeps what an editor has marked as deleted. Its assembly of areas is not used
either, because that needs a sorted file, and drops what is cut or invalid.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import zip_longest
from typing import Any
from xml.parsers import expat

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError
from beamsim_datasets.raytracing.outlines import Extract, Outline, is_building
from beamsim_datasets.raytracing.town import OPENSTREETMAP_CREDIT, shapely

Element = dict[str, Any]
Corner = tuple[float, float] | None
"""Longitude and latitude, or None for a node that the file lacks."""


def read_xml(content: bytes) -> Extract:
    try:
        return assemble(_xml_elements(content))
    except (expat.ExpatError, ValueError, LookupError) as error:
        raise _unreadable(error) from error


def read_pbf(content: bytes) -> Extract:
    import osmium

    try:
        return assemble(_pbf_elements(osmium.FileProcessor(osmium.io.FileBuffer(content, "pbf"))))
    except (RuntimeError, ValueError, osmium.InvalidLocationError) as error:
        raise _unreadable(error) from error


def _unreadable(error: Exception) -> InputError:
    return InputError(f"not readable as OpenStreetMap data ({str(error)[:120]}). Export it again.")


def _xml_elements(content: bytes) -> list[Element]:
    elements: list[Element] = []

    def start(name: str, attributes: dict[str, str]) -> None:
        if name in ("node", "way", "relation"):
            elements.append({**attributes, "type": name, "id": int(attributes["id"])})
        elif name == "tag" and elements:
            elements[-1].setdefault("tags", {})[attributes["k"]] = attributes["v"]
        elif name == "member":
            elements[-1].setdefault("members", []).append(
                {**attributes, "ref": int(attributes["ref"])}
            )
        elif name == "nd":
            # A node belongs to the newest member of a relation, or else to the newest way.
            line = elements[-1].get("members", elements)[-1]
            line.setdefault("nodes", []).append(int(attributes.get("ref", 0)))
            line.setdefault("geometry", []).append(attributes if "lat" in attributes else None)

    def refuse_entity(*_: object) -> None:
        raise ValueError("it declares XML entities, which are not expanded")

    parser = expat.ParserCreate()
    parser.StartElementHandler, parser.EntityDeclHandler = start, refuse_entity
    parser.Parse(content, True)
    return elements


def _pbf_elements(items: Iterable[Any]) -> Iterator[Element]:
    def place(node: Any) -> Element:
        return {"lon": node.lon, "lat": node.lat} if node.location.valid() else {}

    for item in (item for item in items if not item.deleted):
        if item.is_node():
            yield {"type": "node", "id": item.id, **place(item)}
        elif item.is_way():
            line = {"nodes": [n.ref for n in item.nodes], "geometry": [*map(place, item.nodes)]}
            yield {"type": "way", "id": item.id, "tags": dict(item.tags), **line}
        else:
            ways = [
                {"type": "way", "ref": m.ref, "role": m.role} for m in item.members if m.type == "w"
            ]
            yield {"type": "relation", "id": item.id, "tags": dict(item.tags), "members": ways}


def assemble(elements: Iterable[Element]) -> Extract:
    """The buildings among some elements, which may come in any order."""
    places: dict[int, Corner] = {}
    ways: dict[int, Element] = {}
    tagged: dict[int, dict[str, str]] = {}
    relations, deleted = [], 0
    for element in elements:
        tags = {key: str(value) for key, value in element.get("tags", {}).items()}
        if element.get("action") == "delete" or element.get("visible") in ("false", False):
            deleted += is_building(tags)
        elif element["type"] == "node":
            places[element["id"]] = _corner(element)
        elif element["type"] == "way":
            ways[element["id"]] = element
            if is_building(tags):
                tagged[element["id"]] = tags
        elif tags.get("type") == "multipolygon" and is_building(tags):
            relations.append(([m for m in element.get("members", ()) if m["type"] == "way"], tags))

    def corners(member: Element) -> list[Corner]:
        """Overpass's "out geom" puts the coordinates inside the way, or inside the member."""
        way = member if member.get("geometry") else ways.get(member["ref"], {})
        own, nodes = way.get("geometry") or [], way.get("nodes") or []
        return [_corner(at) or places.get(node) for at, node in zip_longest(own, nodes)] or [None]

    def outline(members: Sequence[Element], tags: dict[str, str]) -> Outline:
        lines = [(corners(member), member.get("role") == "inner") for member in members]
        outer, inner = (
            _joined_rings([line for line, own in lines if own == is_inner])
            for is_inner in (False, True)
        )
        return Outline(outer, inner, tags, cut=any(None in line for line, _ in lines))

    # An outer way that repeats its relation's tag would fill the courtyard.
    for members, tags in relations:
        for way in (member["ref"] for member in members if member.get("role") != "inner"):
            if "building" in tags and "building" in tagged.get(way, ()):
                tags.update({**tagged.pop(way), **tags})
    alone = [([{"ref": way}], tags) for way, tags in sorted(tagged.items())]
    outlines = [outline(*each) for each in alone + relations]
    return Extract(outlines, OPENSTREETMAP_CREDIT, {"buildings marked as deleted": deleted})


def _corner(node: Element | None) -> Corner:
    if not node or "lat" not in node:
        return None
    longitude, latitude = float(node["lon"]), float(node["lat"])
    return (longitude, latitude) if abs(longitude) <= 180 and abs(latitude) <= 90 else None


def _joined_rings(lines: Sequence[Sequence[Corner]]) -> list[NDArray]:
    """Join ways end to end. What stays open is closed later, by a straight line."""
    known = ([corner for corner in line if corner] for line in lines)
    usable = [np.array(line) for line in known if len(line) > 1]
    if len(usable) < 2:
        return usable
    joined = shapely.line_merge(shapely.MultiLineString(usable))
    return [shapely.get_coordinates(ring) for ring in shapely.get_parts(joined)]
