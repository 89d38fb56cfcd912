"""GPX tracks and SUMO's floating car data, as tables of timed positions."""

import io
import re
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from beamsim.base.errors import InputError
from beamsim.base.reports import report_left_out
from beamsim_datasets.tables.table import Table, refusing_damage
from beamsim_datasets.tables.text import read_lines

GPX, SUMO = re.compile(r"<(\w+:)?gpx[\s>]"), re.compile(r"<fcd-export[\s>]")


def read_gpx(path: Path) -> Table:
    """The columns latitude, longitude, trip and, if the points have any, time.

    Recorded tracks come before planned routes, and timed points before untimed ones. Elevations
    count from the sea, and are not used.
    """
    import gpxpy

    text = _xml(path)
    if (root := GPX.search(text)) and root[1]:  # gpxpy knows only tags without a prefix.
        text = re.sub(f"(</?){root[1]}", r"\1", text)
    text = text.replace("D</fix>", "d</fix>")  # Some recorders write 3D for the schema's 3d.
    with refusing_damage(path):
        gpx = gpxpy.parse(text)
    tracks = [(track.name, part.points) for track in gpx.tracks for part in track.segments]
    routes = [(route.name, route.points) for route in gpx.routes]
    kinds: list[list[Any]] = [[(n, points) for n, points in k if points] for k in (tracks, routes)]
    timed = [kind for kind in kinds if any(p.time for _, points in kind for p in points)]
    lines = (timed or [kinds[0] or kinds[1]])[0]
    if not lines:
        raise InputError(f"{path}: it has no track and no route. Export a recorded track.")
    points = [point for _, own in lines for point in own]
    left_out = sum(len(own) for kind in kinds for _, own in kind) - len(points)
    report_left_out(path, "points of planned routes, or of tracks without times", left_out)

    # The segments of a track share its name, so an unnamed one's number stands in for it.
    sizes = [len(own) for _, own in lines]
    names = [str(name or number).strip() for number, (name, _) in enumerate(lines)]
    degrees = np.array([(point.latitude, point.longitude) for point in points], float)
    degrees[[point.type_of_gpx_fix == "none" for point in points]] = np.nan
    columns = {
        "latitude": degrees[:, 0],
        "longitude": degrees[:, 1],
        "trip": np.repeat(np.array(names, object), sizes),
        "segment": np.repeat(np.arange(len(lines)), sizes),
    }
    table = Table(path, columns, 1 + np.arange(len(points)), "point")
    if len({point.time for point in points}) == 1:  # A route planner may stamp them all alike.
        return table
    columns["time"] = np.array([_in_utc(point.time) for point in points], object)
    return table.without(columns["time"] == "", "points with no time")


def read_sumo(path: Path) -> Table:
    """The columns time_s, id, x and y of vehicles and persons. SUMO's z is that of the road."""
    from defusedxml.ElementTree import iterparse

    rows = []
    with refusing_damage(path):
        for _, step in iterparse(io.StringIO(_xml(path))):
            if step.tag == "timestep":
                movers = [own.attrib for own in step if own.tag in ("vehicle", "person")]
                rows += [(step.attrib["time"], own["id"], own["x"], own["y"]) for own in movers]
                step.clear()
        time, name, x, y = np.array(rows, object).reshape(-1, 4).T
        columns = {"time_s": time, "id": name, "x": x.astype(float), "y": y.astype(float)}
    return Table(path, columns, 1 + np.arange(len(rows)), "position")


def _xml(path: Path) -> str:
    """The text, without a declaration that names the encoding which it no longer has."""
    text = "".join(read_lines(path))
    if "<!ENTITY" in text:
        raise InputError(f"{path}: it defines XML entities, as no route needs to. Export it again.")
    return re.sub(r"\A\s*<\?xml[^>]*>", "", text)


def _in_utc(time: datetime | None) -> str:
    if time is None:
        return ""
    time = time.replace(tzinfo=time.tzinfo or UTC).astimezone(UTC)
    return time.isoformat().replace("+00:00", "Z")
