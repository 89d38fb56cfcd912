"""What the name of a column in a log of beams says: "SS-RSRP beam 3 (dBm)", "top2_ssb_idx"."""

import re
from dataclasses import dataclass

# Where a log has several quantities, the first of these is read.
QUANTITIES = (
    *("power", "pwr", "pow", "rsrp", "rssi", "rss", "signal", "strength", "level"),
    *("snr", "sinr", "gain"),
)
_UNITS = ("dbm", "db", "mw", "w", "lin", "linear")
_BEAM_WORDS = ("beam", "ssb", "ssbri", "cri", "sector")
_INDEX_WORDS = ("index", "idx", "id", "no", "num", "number")
_BEST_WORDS = (
    "best",
    "serving",
    "strongest",
    "max",
    "optimal",
    "top",
    "rank",
    "st",
    "nd",
    "rd",
    "th",
)
_ORDINALS = {"first": "1", "second": "2", "third": "3", "fourth": "4"}
_NEIGHBOURS = ("neighbour", "neighbor", "nbr")
_OTHER_WORDS = (
    "tx",
    "rx",
    "received",
    "measured",
    "ss",
    "l1",
    "csi",
    "rs",
    "nr",
    "bs",
    "unit1",
    "b",
)

_WORDS = (*QUANTITIES, *_UNITS, *_BEAM_WORDS, *_INDEX_WORDS, *_BEST_WORDS, *_ORDINALS)
_WORD = "|".join(
    [*sorted([*_WORDS, *_NEIGHBOURS, *_OTHER_WORDS], key=len, reverse=True), r"\d{1,6}"]
)
LOG_COLUMNS = f"(?=.*(?:{'|'.join([*QUANTITIES, *_BEAM_WORDS, 'db', 'idx'])}))(?:{_WORD}|_)++"


@dataclass(frozen=True)
class Field:
    """A column of levels, which has a `quantity`, or of beam numbers, which has none.

    `tag` is what tells it from others of its kind: mostly a number. If it is `ranked`, that counts
    places in an order and not beams.
    """

    name: str
    quantity: str | None
    unit: str | None
    tag: tuple[str, ...]
    ranked: bool = False

    @property
    def number(self) -> int | None:
        return int(self.tag[0]) if len(self.tag) == 1 and self.tag[0].isdecimal() else None


def parse(name: str) -> Field | None:
    """None for any other column.

    >>> parse("ss_rsrp_beam03_dbm")
    Field(name='ss_rsrp_beam03_dbm', quantity='rsrp', unit='dbm', tag=('3',), ranked=False)
    >>> parse("top2_ssb_idx")
    Field(name='top2_ssb_idx', quantity=None, unit=None, tag=('2',), ranked=True)
    """
    words = re.findall(_WORD, name)
    if "".join(words) != name.replace("_", "") or re.search(r"\d{7}", name):
        return None
    quantity = next((word for word in QUANTITIES if word in words), None)
    unit = next((word for word in words if word in _UNITS), None)
    counted = [_ORDINALS.get(word, word) for word in words]
    tag = tuple(
        str(int(w)) if w.isdigit() else w for w in counted if w.isdigit() or w in _NEIGHBOURS
    )
    ranked = bool({*_BEST_WORDS, *_ORDINALS, *_NEIGHBOURS}.intersection(words))
    of_beam, indexed = (bool(set(some).intersection(words)) for some in (_BEAM_WORDS, _INDEX_WORDS))
    if quantity or unit:
        sent = "tx" in words and not (of_beam or "rx" in words)
        return None if sent else Field(name, quantity or "signal", unit, tag, ranked)
    if "rx" in words or not (of_beam or (indexed and tag)):
        return None
    return Field(name, None, None, tag, ranked)


def as_named(names: list[str], quantity: str | None = None, unit: str | None = None) -> list[Field]:
    """Columns whose role the user gave. Their tag is the number that varies, else their order."""
    runs = [re.findall(r"\d{1,6}", name) for name in names]
    varying = (run for run in zip(*runs, strict=False) if len(set(map(int, run))) == len(names))
    numbers = next(varying, range(len(names)))
    return [
        Field(
            name,
            quantity and next((word for word in QUANTITIES if word in name), quantity),
            unit or next((word for word in re.findall("[a-z]+", name) if word in _UNITS[:3]), None),
            (str(int(number)),) if len(names) > 1 else (),
        )
        for name, number in zip(names, numbers, strict=True)
    ]
