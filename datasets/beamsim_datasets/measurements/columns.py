"""What the columns of a log of beams hold, judged by titles such as "SS-RSRP beam 3 (dBm)".

Each title is split into known words. The columns together then give the log's layout.
"""

import re
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Literal

from beamsim.base.errors import InputError, warn
from beamsim_datasets.tables.header import Header, paired_by_title

# Where a log has several quantities, the first of these is read. `_preference` has one exception.
QUANTITIES = (
    *("power", "pwr", "pow", "rsrp", "rssi", "rss", "signal", "strength", "level"),
    *("snr", "sinr", "gain"),
)
_UNITS = ("dbm", "db", "mw", "w", "lin", "linear")
_BEAM_WORDS = ("beam", "ssb", "ssbri", "cri", "sector")
_INDEX_WORDS = ("index", "idx", "id", "no", "num", "number")

_BEST_WORDS = ("best", "serving", "strongest", "max", "optimal", "top", "rank")
_ORDINAL_ENDINGS = ("st", "nd", "rd", "th")
_OTHER_WORDS = ("tx", "rx", "received", "measured", "ss", "l1", "csi", "rs", "nr", "bs")
_ORDINALS = {"first": "1", "second": "2", "third": "3", "fourth": "4"}
_NEIGHBOURS = ("neighbour", "neighbor", "nbr")

_RANK_WORDS = (*_BEST_WORDS, *_ORDINAL_ENDINGS, *_ORDINALS, *_NEIGHBOURS)
_DIFFERENCES = ("diff", "differential", "delta")
_WORDS = (
    *_DIFFERENCES,
    *QUANTITIES,
    *_UNITS,
    *_BEAM_WORDS,
    *_INDEX_WORDS,
    *_RANK_WORDS,
    *_OTHER_WORDS,
)
_WORD = "|".join([*sorted([*_WORDS, "unit1", "b"], key=len, reverse=True), r"\d{1,6}"])
LOG_COLUMNS = f"(?=.*(?:{'|'.join([*QUANTITIES, *_BEAM_WORDS, 'db', 'idx'])}))(?:{_WORD}|_)++"

_PLAIN_BEAM = "(best_)?beam(_index|_id)?"

_CSI_RS_BEAM = "csi_?rs_?(resource_?)?(index|idx|id)"

_PLAIN_POWER = r"(power|pwr)_?(dbm?_?)?\d+(_dbm?)?"

_MOST_ANTENNAS = 4
# In a vendor's title, most words are unknown and are passed over. These ones rule a column out.
_NO_READING = re.compile(
    r"lte|4g|eutra|wi_?fi|gps|gnss|rsrq|ul|uplink|pusch|pucch|srs|scell\d*|thresh(old)?|offset|count|bitmap"
    r"|freq(uency)?|arfcn|period(icity)?|width|angle|azimuth|predicted"
)
_OF_NR = re.compile(r"(^|_)(nr|5g|ss[sb]?|l1)(_|$|rsrp)")
_RADIO_QUANTITIES = ("rsrp", "rssi", "snr", "sinr")


@dataclass(frozen=True)
class LogColumn:
    """A column of levels, which has a `quantity`, or of beam numbers, which has none.

    `tag` is what tells it from others of its kind: mostly a number. If it is `ranked`, that counts
    places in an order and not beams. A `differential` level counts from the strongest beam's. A
    `vendor` title also has words that were passed over.
    """

    name: str
    quantity: str | None
    unit: str | None
    tag: tuple[str, ...]
    ranked: bool = False
    differential: bool = False
    vendor: bool = False

    @property
    def number(self) -> int | None:
        return int(self.tag[0]) if len(self.tag) == 1 and self.tag[0].isdecimal() else None


def parse(name: str) -> LogColumn | None:
    """None for any other column.

    >>> column = parse("ss_rsrp_beam03_dbm")
    >>> column.quantity, column.unit, column.number
    ('rsrp', 'dbm', 3)
    >>> column = parse("top2_ssb_idx")
    >>> column.quantity, column.number, column.ranked
    (None, 2, True)
    >>> parse("5g_kpi_pcell_rf_ss_rsrp_dbm").quantity, parse("battery_level")
    ('rsrp', None)
    """
    if re.search(r"\d{7}", name):
        return None
    if re.fullmatch(_CSI_RS_BEAM, name):
        return LogColumn(name, None, None, (), vendor=True)
    if _is_known(name):
        return _of_words(name, re.findall(_WORD, name))
    parts = re.sub(r"(^|_)(ss[sb]?)_?rp(?=_|$)", r"\1\2_rsrp", name).split("_")
    if any(map(_NO_READING.fullmatch, parts)):
        return None
    known = [part if _is_known(part) else "rsrp" * ("rsrp" in part) for part in parts]
    words = re.findall(_WORD, "_".join(known))
    if (column := _of_words(name, words)) is None:
        return None
    of_beam = bool(set(_BEAM_WORDS).intersection(words))
    numbers_beams = of_beam and (words[-1] in _BEAM_WORDS or set(_INDEX_WORDS) & set(words))
    is_level = column.quantity in _RADIO_QUANTITIES or (of_beam and column.quantity)
    return replace(column, vendor=True) if is_level or numbers_beams else None


def _is_known(name: str) -> bool:
    return "".join(re.findall(_WORD, name)) == name.replace("_", "")


def _of_words(name: str, words: list[str]) -> LogColumn | None:
    quantity = next((word for word in QUANTITIES if word in words), None)
    unit = next((word for word in words if word in _UNITS), None)
    counted = [_ORDINALS.get(word, word) for word in words]
    tag = tuple(
        str(int(w)) if w.isdigit() else w for w in counted if w.isdigit() or w in _NEIGHBOURS
    )
    ranked = bool(set(_RANK_WORDS).intersection(words))
    of_beam, indexed = (bool(set(some).intersection(words)) for some in (_BEAM_WORDS, _INDEX_WORDS))
    if quantity or unit:
        sent = "tx" in words and not (of_beam or "rx" in words)
        differential = bool(set(_DIFFERENCES).intersection(words))
        return (
            None if sent else LogColumn(name, quantity or "signal", unit, tag, ranked, differential)
        )
    if "rx" in words or not (of_beam or (indexed and tag)):
        return None
    return LogColumn(name, None, None, tag, ranked)


def as_named(
    names: list[str], quantity: str | None = None, unit: str | None = None
) -> list[LogColumn]:
    """Columns whose role the user gave. Their tag is the number that varies, else their order."""
    runs = [re.findall(r"\d{1,6}", name) for name in names]
    varying = (run for run in zip(*runs, strict=False) if len(set(map(int, run))) == len(names))
    numbers = next(varying, range(len(names)))
    return [
        LogColumn(
            name,
            quantity and next((word for word in QUANTITIES if word in name), quantity),
            unit or next((word for word in re.findall("[a-z]+", name) if word in _UNITS[:3]), None),
            (str(int(number)),) if len(names) > 1 else (),
            differential=any(word in name for word in _DIFFERENCES),
        )
        for name, number in zip(names, numbers, strict=True)
    ]


@dataclass(frozen=True)
class LogLayout:
    """The columns to read, and how they are laid out.

    "wide" has a column of `levels` for each beam, and "pairs" one of `beams` for each of `levels`.
    "rows" has one of `beams` and at most one of `levels`: a row is a sample, or a reading in one.
    A second of `levels` then holds the differential readings, if they have a column of their own.
    """

    kind: Literal["wide", "pairs", "rows"]
    beams: list[LogColumn]
    levels: list[LogColumn]

    @property
    def names(self) -> list[str]:
        return [field.name for field in (*self.beams, *self.levels)]


def sector_column(header: Header) -> str | None:
    """A sector is a cell where another column numbers the beams. Alone, it is 802.11ad's beam."""
    has_beams = any(re.search("beam|ssb", name) for name in header.names)
    return header.first("sector(_?(id|no|name))?") if has_beams else None


def find_layout(header: Header) -> LogLayout:
    """Vendors' titles count only where the plain ones give no power and no RSRP."""
    sector = sector_column(header)
    fields = _without_lte_rsrp([f for name in header.free if name != sector and (f := parse(name))])
    plain = [field for field in fields if not field.vendor]
    if len(plain) == len(fields):
        return _layout(header, fields)
    taken = {(field.quantity, field.tag) for field in plain}
    more = [
        field for field in fields if not field.vendor or (field.quantity, field.tag) not in taken
    ]
    try:
        layout = _layout(header, plain)
    except InputError:
        return _layout(header, more)
    if not any(_preference(field) <= QUANTITIES.index("rsrp") for field in layout.levels):
        with suppress(InputError):
            return _layout(header, more)
    narrow = header.first(_CSI_RS_BEAM)
    if narrow and layout.kind == "rows" and not header.named("beam"):
        _warn_of_two_beams(header, layout.beams[0].name, narrow)
    return layout


def _without_lte_rsrp(fields: list[LogColumn]) -> list[LogColumn]:
    """Beside an RSRP that is titled as 5G's, a bare RSRP is that of the phone's LTE cell."""
    rsrp = [f for f in fields if f.quantity == "rsrp" and not f.tag and not f.differential]
    if not any(_OF_NR.search(field.name) and not field.ranked for field in rsrp):
        return fields
    beams = [field.name for field in fields if not field.quantity and not field.tag]
    if len(beams) > 1 or any(re.search("csi|cri", name) for name in beams):
        return fields  # A bare RSRP may then belong to another kind of beam.
    return [
        f for f in fields if f not in rsrp or _OF_NR.search(f.name) or re.search("beam|csi", f.name)
    ]


def _preference(field: LogColumn) -> float:
    """The lower, the sooner a level is read.

    RSRP always belongs to one beam. A title such as "Rx Power" may be a total or a setting, and so
    comes after it.
    """
    if field.quantity is None:
        return len(QUANTITIES)
    place, rsrp = QUANTITIES.index(field.quantity), QUANTITIES.index("rsrp")
    bare = field.tag or re.fullmatch(
        r"(beam_)?(power|pwr|pow)(_?(dbm?|m?w|lin(ear)?))?", field.name
    )
    return place if bare or place >= rsrp else rsrp + 0.5


def _with_strongest_tagged(levels: list[LogColumn], tags: set[tuple[str, ...]]) -> list[LogColumn]:
    """Beside numbered differences, a level without a number is that of the one beam left over."""
    differences = {field.tag for field in levels if field.differential}
    others, left = [field for field in levels if not field.differential], tags - differences
    if not differences or len(others) != 1 or others[0].tag or len(left) != 1:
        return levels
    return [field if field.differential else replace(field, tag=min(left)) for field in levels]


def _layout(header: Header, fields: list[LogColumn]) -> LogLayout:
    """Columns that the user named stand in the place of all guesses of their kind."""
    named_beams = as_named(header.named("beam"))
    named_levels = as_named(header.named("power"), "power")
    named_levels += as_named(header.named("power_dbm"), "power", "dbm")
    beams = named_beams or [field for field in fields if not field.quantity]
    levels = named_levels or _guess_levels(fields)
    if len(named_beams) == 1 and not named_levels:
        levels = [field for field in levels if not field.tag]
    if (named_beams or named_levels) and len(beams) == len(levels) > 1:
        by_name = {field.name: field for field in (*beams, *levels)}
        pairs = paired_by_title([field.name for field in beams], [field.name for field in levels])
        return LogLayout("pairs", *([by_name[name] for name in names] for names in pairs))

    by_tag = {field.tag: field for field in sorted(beams, key=_plainness)}
    levels = _with_strongest_tagged(levels, set(by_tag))
    paired = [field for field in levels if field.tag in by_tag]
    numbered = [field for field in levels if field.number is not None and not field.ranked]
    unpaired = [field for field in numbered if field not in paired]
    if unpaired and len(named_beams) < 2 and 2 * len(unpaired) > len(numbered):
        return LogLayout("wide", [], numbered)
    if unpaired:
        raise InputError(
            f"{header.path}: {unpaired[0].name} has no column of beam numbers, as others have. "
            "Add it, or name beam and power in `columns`."
        )
    if any(field.tag for field in paired):
        return LogLayout("pairs", [by_tag[field.tag] for field in paired], paired)
    if pair := _with_own_level([field for field in beams if not field.tag], paired):
        return LogLayout("rows", [pair[0]], _level_of(header, *pair))
    if best := by_tag.get(()):
        _check_duplicates(header, beams, best, 3 if paired else 1)
        return LogLayout("rows", [best], _level_of(header, best, paired))
    if ranks := [field for field in beams if field.ranked and field.number is not None]:
        return LogLayout("rows", [min(ranks, key=lambda field: field.number or 0)], [])
    bare = [f for f in beams if f.number is not None and re.fullmatch(r"(beam|ssb)_?\d+", f.name)]
    if len(bare) > 1:
        return LogLayout("wide", [], bare)
    raise InputError(
        f"{header.path}: it has no labels among {header.listing()}. Add a column beam, or power_0, "
        "power_1, ..., or name beam and power in `columns`."
    )


def _with_own_level(
    beams: list[LogColumn], levels: list[LogColumn]
) -> tuple[LogColumn, list[LogColumn]] | None:
    """Of several beams such as a serving and a best one, that whose level the titles give."""
    if len(beams) < 2 or not all(field.ranked for field in beams):
        return None
    for words in (("serving",), tuple(word for word in _BEST_WORDS if word != "serving")):
        own_beams, own_levels = (
            [field for field in fields if any(word in field.name for word in words)]
            for fields in (beams, levels)
        )
        if len(own_beams) == 1 and own_levels:
            return own_beams[0], own_levels
    return None


def _guess_levels(fields: list[LogColumn]) -> list[LogColumn]:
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
    chosen = min(levels, key=lambda field: (not field.tag, _preference(field)))
    return [field for field in levels if field.quantity == chosen.quantity]


def _level_of(header: Header, beam: LogColumn, levels: list[LogColumn]) -> list[LogColumn]:
    """The one column, if any, that holds the level of the beam in the same row."""

    def unlikeness(field: LogColumn) -> tuple[bool, bool, bool]:
        of_csi = bool(re.search("csi|cri", beam.name))
        return field.differential, ("csi" in field.name) != of_csi, field.ranked

    ordered = sorted(levels, key=unlikeness)
    if len(ordered) > 1 and ordered[0].vendor and unlikeness(ordered[0]) == unlikeness(ordered[1]):
        raise InputError(
            f"{header.path}: the level may be {header.titled([ordered[0].name])} or "
            f"{header.titled([ordered[1].name])}. Name one as power_dbm in `columns`."
        )
    if ordered and not ordered[0].differential:
        return [ordered[0], *[field for field in ordered if field.differential][:1]]
    return ordered[:1]


def _plainness(field: LogColumn) -> tuple[bool, bool, bool]:
    return bool(re.fullmatch(_PLAIN_BEAM, field.name)), not field.ranked, "tx" not in field.name


def _check_duplicates(header: Header, beams: list[LogColumn], best: LogColumn, clues: int) -> None:
    """Beside levels, `beam` is preferred to `best_beam`. Alone, either could be the label."""
    for field in beams:
        if field.name == best.name or field.tag:
            continue
        if _plainness(field)[:clues] == _plainness(best)[:clues]:
            raise InputError(
                f"{header.path}: {field.name} and {best.name} say the same. Keep one, or name "
                "beam in `columns`."
            )
        if not field.ranked and re.search("ssb|cri", field.name):
            _warn_of_two_beams(header, best.name, field.name)


def _warn_of_two_beams(header: Header, read: str, other: str) -> None:
    warn(
        f"{header.path}: both {header.titled([read])} and {header.titled([other])} number beams, "
        "and the first was read. Name beam in `columns` to choose."
    )
