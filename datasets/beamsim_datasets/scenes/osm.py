"""Buildings from OpenStreetMap's XML or PBF.

libosmium parses, and refuses XML entities. Its own assembly of areas is not used: that needs a
sorted file, and drops what is cut or invalid.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError, import_extra
from beamsim_datasets.scenes.extract import Extract, Outline, is_building
from beamsim_datasets.scenes.town import OPENSTREETMAP_CREDIT, shapely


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
        return Outline(_rings(lines[False]), _rings(lines[True]), tags, cut)

    # An outer way that repeats its relation's tag would fill the courtyard.
    for members, tags in relations:
        for way, inner in members:
            if not inner and "building" in tags and "building" in tagged.get(way, ()):
                tags.update({**tagged.pop(way), **tags})
    alone = [([(way, False)], tags) for way, tags in sorted(tagged.items())]
    return Extract([outline(*each) for each in alone + relations], OPENSTREETMAP_CREDIT)


def _rings(lines: Sequence[Sequence[tuple[float, float]]]) -> list[NDArray]:
    """Join ways end to end. What stays open is closed later, by a straight line."""
    usable = [np.array(line) for line in lines if len(line) > 1]
    if len(usable) < 2:
        return usable
    joined = shapely.line_merge(shapely.MultiLineString(usable))
    return [shapely.get_coordinates(ring) for ring in shapely.get_parts(joined)]
