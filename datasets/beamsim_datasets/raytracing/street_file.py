"""Reading the buildings of a street map, in the forms in which people export them."""

import gzip
import re
import zlib
from pathlib import Path

from beamsim.base.errors import InputError
from beamsim_datasets.raytracing.geojson import read_json
from beamsim_datasets.raytracing.openstreetmap import read_pbf, read_xml
from beamsim_datasets.raytracing.outlines import Extract

MAX_BYTES = {"osm": 100_000_000, "geojson": 100_000_000, "pbf": 10_000_000}
"""Unpacked. Each is some 100,000 buildings, far more than one base station reaches."""

_READERS = {"osm": read_xml, "geojson": read_json, "pbf": read_pbf}
_SIGNS = {
    "pbf": rb"\A.{6}OSMHeader",
    "geojson": rb"\A(\xef\xbb\xbf)?[\s\x1e]*(\[\s*)?\{",
    "osm": rb"<(!DOCTYPE\s+)?osm[\s>]",
}
_ENDINGS = {".osm": "osm", ".pbf": "pbf"}
_ENDINGS |= dict.fromkeys((".geojson", ".json", ".geojsonl", ".geojsons", ".ndjson"), "geojson")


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
        return _READERS[kind](content)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def _unpacked(path: Path, most_bytes: int) -> bytes:
    try:
        with path.open("rb") as file:
            stream = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
            return stream.read(most_bytes)
    except (EOFError, zlib.error, OSError) as error:
        raise InputError(f"{path}: cannot be read ({error}). Copy it again.") from error
