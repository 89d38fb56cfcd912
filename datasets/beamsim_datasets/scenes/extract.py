"""What a street map says of its buildings, whatever its format."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from numpy.typing import NDArray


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
