"""Which shape a log of beams has, by its header."""

import re
from dataclasses import dataclass
from typing import Literal

from beamsim.base.errors import InputError
from beamsim_datasets.logs.names import QUANTITIES, Field, as_named, parse
from beamsim_datasets.table import Header

_PLAIN_BEAM = "(best_)?beam(_index|_id)?"
_PLAIN_POWER = r"(power|pwr)_?(dbm?_?)?\d+(_dbm?)?"
_MOST_ANTENNAS = 4


@dataclass(frozen=True)
class Shape:
    """The columns to read, and how they are laid out.

    "wide" has a column of `levels` for each beam, and "pairs" one of `beams` for each of `levels`.
    "rows" has one of `beams` and at most one of `levels`: a row is a sample, or a reading in one.
    """

    kind: Literal["wide", "pairs", "rows"]
    beams: list[Field]
    levels: list[Field]

    @property
    def names(self) -> list[str]:
        return [field.name for field in (*self.beams, *self.levels)]


def find_shape(header: Header) -> Shape:
    """Columns that the user named stand in the place of all guesses of their kind."""
    fields = [field for name in header.free if (field := parse(name))]
    named_beams = as_named(header.named("beam"))
    named_levels = as_named(header.named("power"), "power")
    named_levels += as_named(header.named("power_dbm"), "power", "dbm")
    beams = named_beams or [field for field in fields if not field.quantity]
    levels = named_levels or _guess_levels(fields)
    if len(named_beams) == 1 and not named_levels:
        levels = [field for field in levels if not field.tag]
    if (named_beams or named_levels) and len(beams) == len(levels) > 1:
        return Shape("pairs", beams, levels)

    by_tag = {field.tag: field for field in sorted(beams, key=_plainness)}
    paired = [field for field in levels if field.tag in by_tag]
    numbered = [field for field in levels if field.number is not None and not field.ranked]
    unpaired = [field for field in numbered if field not in paired]
    if unpaired and len(named_beams) < 2 and 2 * len(unpaired) > len(numbered):
        return Shape("wide", [], numbered)
    if unpaired:
        raise InputError(
            f"{header.path}: {unpaired[0].name} has no column of beam numbers, as others have. "
            "Add it, or name beam and power in `columns`."
        )
    if any(field.tag for field in paired):
        return Shape("pairs", [by_tag[field.tag] for field in paired], paired)
    if best := by_tag.get(()):
        _refuse_twins(header, beams, best, 3 if paired else 1)
        return Shape("rows", [best], sorted(paired, key=lambda field: field.ranked)[:1])
    if ranks := [field for field in beams if field.ranked and field.number is not None]:
        return Shape("rows", [min(ranks, key=lambda field: field.number or 0)], [])
    bare = [f for f in beams if f.number is not None and re.fullmatch(r"(beam|ssb)_?\d+", f.name)]
    if len(bare) > 1:
        return Shape("wide", [], bare)
    raise InputError(
        f"{header.path}: it has no labels among {header.listing()}. Add a column beam, or power_0, "
        "power_1, ..., or name beam and power in `columns`."
    )


def _guess_levels(fields: list[Field]) -> list[Field]:
    """The quantity that is given beam by beam, and among those the nearest to a power."""
    levels = [field for field in fields if field.quantity]
    tags = {field.tag for field in fields if not field.quantity}
    if plain := [field for field in levels if re.fullmatch(_PLAIN_POWER, field.name)]:
        return plain + [field for field in levels if field.quantity == "power" and not field.tag]
    if tags == {()} and len({field.tag for field in levels} - tags) <= _MOST_ANTENNAS:
        # Beside one beam number, snr_1 and snr_2 are more likely antennas than beams.
        levels = [field for field in levels if not field.tag]
    if not levels:
        return []
    chosen = min(levels, key=lambda field: (not field.tag, QUANTITIES.index(field.quantity or "")))
    return [field for field in levels if field.quantity == chosen.quantity]


def _plainness(field: Field) -> tuple[bool, bool, bool]:
    return bool(re.fullmatch(_PLAIN_BEAM, field.name)), not field.ranked, "tx" not in field.name


def _refuse_twins(header: Header, beams: list[Field], best: Field, clues: int) -> None:
    """Beside levels, `beam` is preferred to `best_beam`. Alone, either could be the label."""
    for field in beams:
        alike = _plainness(field)[:clues] == _plainness(best)[:clues]
        if field.name != best.name and not field.tag and alike:
            raise InputError(
                f"{header.path}: {field.name} and {best.name} say the same. Keep one, or name "
                "beam in `columns`."
            )
