"""How tall a building is, from OpenStreetMap's tags and their usual GeoJSON names."""

import re
from collections.abc import Mapping

STOREY_M = 3.0  # What OpenStreetMap's 3D renderers assume.
_FOOT_M, _INCH_M = 0.3048, 0.0254
_TALLEST_M = 1000  # No building is: a larger value is a slip, or a code for "unknown".
_NUMBER = r"(\d+(?:[.,]\d+)?)"
_METRES = re.compile(rf"{_NUMBER}\s*(?:m|met(?:er|re)s?)?\.?")
_FEET = re.compile(rf"""{_NUMBER}\s*(?:'|′|ft\.?|feet|foot)\s*(?:{_NUMBER}\s*(?:"|″|''|in)?)?""")  # noqa: RUF001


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
