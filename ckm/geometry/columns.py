"""Finding the columns of a table that hold its positions, and their units, from their names."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

from beamsim.base.errors import InputError, warn

POSITION_ROLES = ("x", "y", "z", "latitude", "longitude")
POSITIONS_EXPECTED = "columns x_m and y_m, latitude and longitude, or easting and northing"

_METRES_PER = {"km": 1e3, "cm": 1e-2, "mm": 1e-3, "ft": 0.3048, "feet": 0.3048}
_LENGTH = rf"(_(m|met(er|re)s?|{'|'.join(_METRES_PER)}))?"
_OWNER = "((ue|rx|user|receiver|device|gps|gnss|unit2|ref|true)_?)?"
_PLACE = "(pos|position|loc|location|coord|coordinate)"


def _axis(letter: str, owner: str = _OWNER) -> str:
    return f"{owner}({_PLACE}_?)?{letter}(_?{_PLACE})?{_LENGTH}"


def _angle(word: str) -> tuple[str, str]:
    return f"{word}(_deg)?", f"{_OWNER}({_PLACE}_?)?{word}(_(deg|degrees|dd|wgs_?84))?"


# Each coordinate's spellings, the plainest first. A later one counts only without an earlier one.
# A traffic simulator's z is that of the road, so only its x and y count.
_X, _Y = ((f"{k}(_m)?", _axis(k, f"({_OWNER}|(vehicle|person|node)_)")) for k in "xy")
_Z = ("(z|height)(_m)?", _axis("(z|height(_agl)?|agl|up)"))
_LATITUDE, _LONGITUDE = _angle("lat(itude)?"), _angle("(lon|long|lng|longitude)")
# A drive-test tool puts words of its own in front. Those of another place rule a column out.
_OF_A_VENDOR = r"(?!(.*_)?(tx|bs|gnb|enb|site|cell|station|mast|unit1|origin)_).+_{}(_deg)?"
_VENDOR_LATITUDE, _VENDOR_LONGITUDE = (
    (_OF_A_VENDOR.format(word),) for word in ("lat(itude)?", "(lon|lng|longitude)")
)
_EAST = (f"((utm_?)?east(ing)?|e_?coord|utm_?[ex]|[ex]_utm){_LENGTH}",)
_NORTH = (f"((utm_?)?north(ing)?|n_?coord|utm_?[ny]|[ny]_utm){_LENGTH}",)
_ALTITUDE = _axis("(h|alt|altitude|ele|elev|elevation|(alt_|altitude_|height_)?(a?msl|asl|hae))")
POSITION_COLUMNS = "|".join(
    [*_X, *_Y, *_Z, *_LATITUDE, *_LONGITUDE, *_EAST, *_NORTH, *_VENDOR_LATITUDE, *_VENDOR_LONGITUDE]
)
# Chosen: heights that all differ from the labels' by this much, plus a fifth of the labels' own,
# are taken to count from another level.
_OTHER_LEVEL_M = 10.0

Kind = Literal["metres", "degrees", "grid"]


@dataclass(frozen=True)
class Axes:
    """The names of a table's position columns.

    `plan` holds x and y, latitude and longitude, or easting and northing, as `kind` says.
    """

    kind: Kind
    plan: tuple[str, str]
    z: str | None

    @property
    def names(self) -> list[str]:
        return [*self.plan, self.z] if self.z else list(self.plan)

    @property
    def may_count_from_the_sea(self) -> bool:
        """Whether z is a satellite receiver's "height", whose title does not say above what."""
        return self.kind != "metres" and bool(re.search("height(?!_agl)", self.z or ""))


def normalise(title: str) -> str:
    """A header cell as a column name.

    >>> normalise(" Gain (dB) ")
    'gain_db'
    """
    return re.sub(r"[^a-z0-9]+", "_", re.sub("[\u00b5\u03bc]", "u", title.lower())).strip("_")


def unit_of_length(name: str) -> str:
    ending = name.rpartition("_")[2]
    return ending if ending in _METRES_PER else "m"


def metres_per_unit(name: str) -> float:
    """The length that 1 stands for in a column, by the ending of its name."""
    return _METRES_PER.get(name.rpartition("_")[2], 1.0)


def find_column(where: object, names: Iterable[str], *patterns: str) -> str | None:
    """The one name that matches a pattern. A pattern is tried only if no earlier one matched."""
    distinct = dict.fromkeys(names)
    for pattern in patterns:
        found = [name for name in distinct if re.fullmatch(pattern, name)]
        if len(found) > 1:
            raise InputError(f"{where}: {found[0]} and {found[1]} say the same. Keep one.")
        if found:
            return found[0]
    return None


def find_axes(
    where: object, names: Sequence[str], *, prefer: Kind, named: Mapping[str, str] | None = None
) -> Axes | None:
    """Find the position columns. If there are several kinds, take the one to `prefer`.

    `named` holds the columns that the user has assigned to roles. `where` starts any message.
    """
    named = named or {}

    def find(role: str, patterns: Sequence[str]) -> str | None:
        free = [name for name in names if name not in named.values()]
        return named.get(role) or find_column(where, free, *patterns)

    plain, spelled = (("metres", "x", _X[:n], "y", _Y[:n]) for n in (1, 2))
    degrees = ("degrees", "latitude", _LATITUDE, "longitude", _LONGITUDE)
    choices = [plain, degrees, spelled, ("grid", "x", _EAST, "y", _NORTH)]
    choices.sort(key=lambda c: (c[1] not in named and c[3] not in named, c[0] != prefer))
    choices.append(("degrees", "latitude", _VENDOR_LATITUDE, "longitude", _VENDOR_LONGITUDE))
    for kind, role_1, patterns_1, role_2, patterns_2 in choices:
        if (first := find(role_1, patterns_1)) and (second := find(role_2, patterns_2)):
            return Axes(kind, (first, second), find("z", _Z))  # type: ignore[arg-type]
    return None


def warn_of_altitude(where: object, names: Iterable[str], axes: Axes) -> None:
    """An altitude may count from the sea or the ellipsoid, so it is never taken for z unasked."""
    unused = next((name for name in names if re.fullmatch(_ALTITUDE, name)), None)
    if unused and not axes.z:
        warn(
            f"{where}: {unused} was not used, since it may be measured from the sea. If it is "
            "the height in the site's frame, name it z_m."
        )


def is_from_another_level(where: object, span_m: tuple[float, float], usual_m: float) -> bool:
    """Whether heights in this span cannot suit labels at the height `usual_m`. If so, it warns."""
    gap_m = max(span_m[0] - usual_m, usual_m - span_m[1])
    if not gap_m > _OTHER_LEVEL_M + abs(usual_m) / 5:
        return False
    warn(
        f"{where}: the height is {gap_m:,.0f} m from the labelled receivers', so it was taken "
        "to count from the sea, and was not used. If it is in the site's frame, name it z_m."
    )
    return True
