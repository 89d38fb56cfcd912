"""The outlines of a street map's buildings, and which of them stand above the ground."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from numpy.typing import NDArray

HEIGHT_KEYS = ("height", "building:height", "height_m", "building_height", "render_height")
STOREY_KEYS = ("building:levels", "building_levels", "levels", "num_floors")

GONE = ("demolished", "destroyed", "razed", "removed", "proposed", "planned")
"""OpenStreetMap's words for a building that does not stand, as a value or as a key's prefix."""

_NO = ("no", "false", "0", "0.0")
_ZERO = re.compile(r"0+([.,]0*)?\s*m?")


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
        return is_set(self.tags, "building:part")


@dataclass(frozen=True, eq=False)
class Extract:
    """`left_out` and `assumed` are as in `FileReport`."""

    outlines: Sequence[Outline]
    credit: str | None
    left_out: Mapping[str, int] = field(default_factory=dict)
    assumed: Mapping[str, str] = field(default_factory=dict)

    def above_ground(self) -> "Extract":
        """Without what lies underground or has no height at all.

        Where most heights or storeys are 0, that is how the file says unknown.
        """
        assumed, keys_with_real_zeros = dict(self.assumed), []
        for keys in (HEIGHT_KEYS, STOREY_KEYS):
            zeros = Counter(_is_zero(outline.tags, keys) for outline in self.outlines)
            if zeros[True] > len(self.outlines) / 2:
                assumed[keys[0]] = (
                    f"a {keys[0]} of 0 means unknown, since most are 0. Fill them in."
                )
            else:
                keys_with_real_zeros.append(keys)
        kept = [
            outline for outline in self.outlines if not _is_sunk(outline.tags, keys_with_real_zeros)
        ]
        sunk = {"buildings underground, or of no height": len(self.outlines) - len(kept)}
        return replace(self, outlines=kept, left_out={**self.left_out, **sunk}, assumed=assumed)


def is_set(tags: Mapping[str, str], key: str) -> bool:
    return tags.get(key, "no").lower() not in _NO


def is_building(tags: Mapping[str, str]) -> bool:
    """Whether OpenStreetMap tags describe a building or a part of one."""
    return any(is_set(tags, key) and tags[key] not in GONE for key in ("building", "building:part"))


def _is_zero(tags: Mapping[str, str], keys: Sequence[str]) -> bool:
    return any(_ZERO.fullmatch(tags.get(key, "").strip()) for key in keys)


def _is_sunk(tags: Mapping[str, str], keys_with_real_zeros: Sequence[Sequence[str]]) -> bool:
    """`keys_with_real_zeros` are the groups of keys in which a 0 does not stand for unknown."""
    if "underground" in (tags.get("location"), tags.get("building")):
        return True
    if is_set(tags, "is_underground") or is_set(tags, "underground"):
        return True
    levels = re.findall(r"(?<!\d)-?\d+(?:\.\d+)?", tags.get("level", ""))
    on_cellar_floors = bool(levels) and all(float(level) < 0 for level in levels)
    if on_cellar_floors and (is_set(tags, "indoor") or not is_set(tags, "building")):
        return True  # A room's height counts from its own floor.
    sizes = (*HEIGHT_KEYS, *STOREY_KEYS, "roof:levels", "roof:height", "min_height")
    has_size = any(key in tags and not _is_zero(tags, [key]) for key in sizes)
    # A negative layer alone may only mean that a bridge passes over the building.
    below = tags.get("layer", "").startswith("-") and "building:levels:underground" in tags
    if not has_size and (below or tags.get("tunnel") == "yes"):
        return True
    if tags.get("parking") == "underground":  # A house can have a car park under it.
        return not has_size or tags.get("building") in ("parking", "garage", "garages")
    is_roof = "roof" in (tags.get("building"), tags.get("building:part"))
    return not (has_size or is_roof) and any(_is_zero(tags, keys) for keys in keys_with_real_zeros)
