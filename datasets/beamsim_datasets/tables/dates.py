"""Dates and times of day as seconds. pandas parses them, in one order of day and month a column."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

DAY_S = 86_400

# The marks between the fields vary more than their order does, so they all become spaces.
_MARKS = str.maketrans("/.-_,\u202f\xa0", " " * 7)
_UNAMBIGUOUS = ("%Y %m %d ", "%Y %m %dT", "%Y%m%d ", "%Y%m%d", "%Y:%m:%d ")
_NAMED_MONTHS = ("%d %b %Y ", "%d %B %Y ", "%d %b %y ", "%b %d %Y ", "%B %d %Y ")
_DAY_FIRST, _MONTH_FIRST = ("%d %m %Y ", "%d %m %y "), ("%m %d %Y ", "%m %d %y ")
_CLOCKS = ("%H:%M:%S", "%H:%M:%S %f", "%H:%M:%S:%f", "%I:%M:%S %p", "%I:%M:%S %f %p")
_CLOCKS_AFTER_A_DATE = (*_CLOCKS, "%H %M %S", "%H %M %S %f", "%H%M%S", "%H%M%S %f", "%H%M%S%f")
_MINUTES = ("%H:%M", "%I:%M %p")
_ZONE = re.compile(r"\s*(UTC|GMT|Z)$", re.MULTILINE)
_OF_C = "%a %b %d %H:%M:%S %Y"  # As in Fri May 17 09:30:00 2024.


@dataclass(frozen=True, eq=False)
class Dates:
    """Seconds (texts,), with NaN for what is no date.

    They count from 1970 if the day is `known`. A time of day counts from midnight. `order` names
    the order of the fields that was chosen, if another would do too. A clock without a day starts
    again every `turn_s`.
    """

    seconds: NDArray
    known: bool
    order: str | None = None
    turn_s: float | None = None


def is_date(text: str) -> bool:
    """Whether a cell holds a time of day, with or without a date."""
    has_clock = re.search(r"\d:\d\d|\d[_ T]\d\d[.\-_]?\d\d[.\-_]?\d\d", text)
    return bool(has_clock) and len(text) < 50 and np.isfinite(parse_dates([text]).seconds[0])


def parse_dates(texts: list[str]) -> Dates:
    """The first text sets the form. One without a zone is taken as UTC, which has no summer time.

    >>> parse_dates(["17.05.2024 09:30:00", "17.05.2024 09:30:02,5"]).seconds % DAY_S
    array([34200. , 34202.5])
    """
    zone = re.search(" [A-Z]{1,3}T$", texts[0])  # Such as CEST. A row in another one is refused.
    texts = [text.removesuffix(zone[0]) for text in texts] if zone else texts
    if not texts[0].isdecimal() and np.isfinite(_parsed(texts[:1], ["ISO8601"])[0]):
        seconds = _parsed(texts, ["ISO8601"])
        if np.isfinite(seconds).all():
            return Dates(seconds, known=True)
    plain = _ZONE.sub("", "\n".join(t.replace("\n", " ") for t in texts).translate(_MARKS))
    spaced = plain.split("\n")
    for seconds in _readings(spaced, (*_UNAMBIGUOUS, *_NAMED_MONTHS)):
        return Dates(seconds, known=True)
    orders: dict[str, tuple[str, ...]] = {"the day comes before the month": _DAY_FIRST}
    if not re.match(r"\d+\.", texts[0]):  # No country writes the month first with dots.
        orders["the month comes before the day"] = _MONTH_FIRST
    if re.match(r"\d\d-", texts[0]):
        orders["the year comes first"] = ("%y %m %d ",)
    readings = {name: found for name, forms in orders.items() for found in _readings(spaced, forms)}
    if readings:
        return _likeliest(readings)
    if np.isfinite(_parsed(spaced[:1], [_OF_C])[0]):
        return Dates(_parsed(spaced, [_OF_C]), known=True)
    # A spreadsheet shortens a time with fractions to mm:ss.0. No recorder leaves out the seconds.
    if np.isfinite(_parsed(spaced[:1], ["%M:%S", "%M:%S %f"])[0]):
        of_hour = _parsed(spaced, ["%M:%S", "%M:%S %f"]) % 3600
        return Dates(of_hour, False, "minutes come before seconds", turn_s=3600)
    return Dates(_parsed(spaced, [*_CLOCKS, *_MINUTES]) % DAY_S, known=False, turn_s=DAY_S)


def _readings(texts: list[str], days: tuple[str, ...]) -> Iterator[NDArray]:
    """The seconds under the first form of the day that fits the first text, if one does."""
    for day in days:
        forms = [day + clock for clock in (*_CLOCKS_AFTER_A_DATE, *_MINUTES)]
        if np.isfinite(_parsed(texts[:1], forms)[0]):
            yield _parsed(texts, forms)
            return


def _likeliest(readings: dict[str, NDArray]) -> Dates:
    """A wrong order fails on some rows, or turns the step from one day to the next into a month."""

    def faults(order: str) -> tuple[int, float]:
        seconds = readings[order]
        return int(np.isnan(seconds).sum()), float(np.nansum(np.abs(np.diff(seconds))))

    best, *others = sorted(readings, key=faults)
    seconds = readings[best]
    rivals = [readings[order] for order in others if faults(order)[0] == faults(best)[0]]
    if not rivals or np.array_equal(rivals[0], seconds):
        return Dates(seconds, known=True)
    if np.allclose(np.diff(rivals[0]), np.diff(seconds), atol=1e-3):  # All are on one day.
        return Dates(seconds, known=False)
    return Dates(seconds, known=True, order=best)


def _parsed(texts: list[str], forms: list[str]) -> NDArray:
    """Each text's seconds under the first of the forms that fits it, or NaN."""
    import pandas as pd

    cells = np.array(texts, object)
    seconds = np.full(len(texts), np.nan)
    for form in forms:
        if not (open_rows := np.isnan(seconds)).any():
            break
        dates = pd.to_datetime(cells[open_rows], format=form, utc=True, errors="coerce")
        seconds[open_rows] = (dates - pd.Timestamp(0, tz="UTC")).total_seconds()
    return seconds
