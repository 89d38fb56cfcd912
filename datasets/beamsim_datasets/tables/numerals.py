"""Numbers as people and spreadsheets spell them."""

import re

BLANKS = {"", "na", "n/a", "#n/a", "null", "none", "-", "no fix", "nofix"}
_TYPOGRAPHY = str.maketrans("−–", "--", " \t\xa0\u202f\u2009\u200b\ufeff'\u2019")
# Full-width forms count as their ASCII forms.
_TYPOGRAPHY |= {code + 0xFEE0: _TYPOGRAPHY.get(code, code) for code in range(0x21, 0x7F)}
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
_UNIT = re.compile(r"(.*?)\s*[(\[]?([a-z°]{1,7})[)\]]?", re.IGNORECASE)
_SAME_UNIT = {"°": "deg", "degrees": "deg", "metres": "m", "meters": "m"}
_IMPLIED_UNITS = {
    "m": "x|y|z|height|easting|northing",
    "deg": "lat|latitude|lon|long|lng|longitude",
    "dbm": r"(?!.*_db$).*(rsrp|rss|ap_?\d).*",
}


class Stored(str):
    """A number that the file stored as one, so that its decimal mark is certain."""

    __slots__ = ()


def without_unit(cell: str, name: str) -> str:
    """Drop a unit typed after a number, if it is the one that the column's name gives.

    >>> [without_unit(cell, "x_m") for cell in ("12 m", "[m]", "12 km")]
    ['12', '', '12 km']
    """
    if len(cell) > 40 or not (match := _UNIT.fullmatch(cell.strip())):
        return cell
    unit = _SAME_UNIT.get(match[2].lower(), match[2].lower())
    named = re.search(rf"_{unit}(_\d+)?$", name)
    return match[1] if named or re.fullmatch(_IMPLIED_UNITS.get(unit, "(?!)"), name) else cell


def decimal_mark(cell: str) -> str | None:
    """The decimal mark that a cell proves. "1,234" proves nothing.

    >>> [decimal_mark(cell) for cell in ("1,5", "1.234,5", "1,234,567", "1,234", "12")]
    [',', ',', '.', None, None]
    """
    cell = cell.translate(_TYPOGRAPHY)
    if _EITHER.fullmatch(cell) or "e" in cell.lower():
        return None
    for mark, pattern in _GROUPED.items():
        if pattern.fullmatch(cell):
            return mark
    return next((mark for mark in ",." if mark in cell), None)


def parse_number(cell: str, mark: str | None) -> float:
    """Read a cell under a decimal mark. A blank is NaN; what cannot be read is a ValueError."""
    text = cell.translate(_TYPOGRAPHY)
    if text.lower() in BLANKS:
        return float("nan")
    if text.startswith("="):
        raise ValueError("is a formula without a saved result, and formulas are never run")
    if mark is None and "," in text and _EITHER.fullmatch(text):
        raise ValueError("may have a decimal comma or a thousands separator")
    if "e" in text.lower():  # Thousands are never grouped before an exponent.
        mark = "," if "," in text else "."
    other = "." if mark == "," else ","
    if _GROUPED[mark or "."].fullmatch(text):
        text = text.replace(other, "")
    elif other in text and decimal_mark(text) and text.strip("+-.,0123456789eE") == "":
        raise ValueError("has another decimal mark than the rest of the file")
    try:
        return float(text.replace(",", ".") if mark == "," else text)
    except ValueError:
        raise ValueError("is not a number") from None
