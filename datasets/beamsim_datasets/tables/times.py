"""A table's times: finding their column, and reading it as seconds in any unit or form."""

import re
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from beamsim.base.reports import report
from beamsim_datasets.tables.dates import DAY_S, is_date, parse_dates
from beamsim_datasets.tables.header import Header
from beamsim_datasets.tables.table import Table

_UNIT_WORDS = {
    "ns": "ns|nsec|nanos|nanoseconds?",
    "us": "us|usec|micros|microseconds?",
    "ms": "ms|msec|millis|milliseconds?",
    "s": "s|sec|secs|seconds?",
    "min": "min|mins|minutes",
    "h": "h|hr|hrs|hours",
    "days": "days",
}
_UNITS_S = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1, "min": 60, "h": 3600, "days": DAY_S}
_UNIT = f"(_({'|'.join(_UNIT_WORDS.values())}))?"
_NO_INSTANT = (
    "(?!.*(timing|timeout|timer|zone|delay|latency|duration|trigger|period|offset|interval|delta"
    "|diff|slot|uptime|airtime|dwell|wait|flight|round_?trip|resp|setup|travel|left|remain))"
)
_OF_TIME = f"{_NO_INSTANT}(.*(time|epoch|elapsed).*|(.*_)?(utc|unix|clock|ts|tow|itow)(_.*)?)"
TIME_COLUMNS = (
    f"time_?stamp{_UNIT}",
    f"(time|t|unix_?time|utc|date_?time){_UNIT}",
    f"(?!.*(start|begin|end_)){_OF_TIME}",
    _OF_TIME,
    "sec|secs|seconds|ms|msec|millis|milliseconds",
)
"""Titles of a column of times, the plainest first."""

# Derived: a Unix time in seconds stays under 1e11 until the year 5138, and in ms it passed 1e11 in
# 1973. So the size of such a time tells its unit.
_UNIX_UNITS = ((1e17, "ns"), (1e14, "us"), (1e11, "ms"), (1e8, "s"))
_DAYS_IN_1970 = {"a spreadsheet's": 25_569, "MATLAB's": 719_529}
_NO_CLOCK = re.compile(r"\d|id$|hz|freq|nci|cgi|cell|im[es]i|serial|bytes|bps|count|^[xyz](_|$)")
_DIGITS_OF_A_DATE = re.compile(r"(19|20)\d\d[01]\d[0-3]\d[0-2]\d[0-5]\d[0-5]\d(\.?\d+)?")
_NMEA_CLOCK = re.compile(r"([012]\d)([0-5]\d)([0-5]\d(\.\d+)?)")

# These are chosen.
_YEARS = 130  # From 1970, within which a number of days may be a date.
_STEP_DAYS = 1e-3  # A step of 86 s or less. Read as seconds, it would be under a millisecond.
_UNIX_STEP_S = 1e4  # Rows that are usually further apart get their unit from the users' speed.
_SLOWEST_M_S, _LEAST_WAY_M = 0.06, 10.0  # Nobody goes so far so slowly, so the unit is smaller.


@dataclass(frozen=True, eq=False)
class Times:
    """Each row's `seconds` (rows,). If they are `dated`, they count from 1970.

    `in_words` says that the file gives dates or times of day, and not a count of seconds.
    """

    seconds: NDArray
    dated: bool
    in_words: bool


@dataclass(frozen=True)
class TimeColumns:
    """The column of times, and those of their days or their nanoseconds if they stand apart."""

    time: str
    day: str | None = None
    nanoseconds: str | None = None

    @classmethod
    def of(cls, header: Header) -> Self | None:
        """Found by its title, or else by holding dates or Unix times."""
        examples = header.examples
        by_content = (name for name in header.free if _holds_a_time(name, examples[name]))
        time = header.find("time") or header.first(*TIME_COLUMNS) or next(by_content, None)
        if time is None:
            return None
        days = (n for n in header.free if re.fullmatch(r"\d+[-./]\w+[-./]\d+", examples[n]))
        of_day = re.fullmatch(r"\d\d?:\d\d[\d:., APMapmZ+-]*", examples[time])
        stem = re.sub("secs?$", "", time)  # ROS writes secs and nsecs, or sec and nanosec.
        nanoseconds = header.first(f"{re.escape(stem)}(n|nano)secs?") if stem != time else None
        return cls(time, next(days, None) if of_day else None, nanoseconds)

    @property
    def names(self) -> list[str]:
        return [name for name in (self.time, self.day, self.nanoseconds) if name]

    def as_written(self, table: Table) -> NDArray:
        """(rows,): the text of each row's time, after its day."""
        times = table.columns[self.time]
        if self.nanoseconds:
            return times + "." + np.char.zfill(table.columns[self.nanoseconds].astype(str), 9)
        return times if self.day is None else table.columns[self.day] + " " + times

    def read(self, table: Table, user: NDArray, positions_m: NDArray) -> Times:
        """The rows' `user` numbers and positions tell the unit where the title does not."""
        cells = self.as_written(table)
        table.require(cells != "", f"{self.time} is empty")
        changes = np.append(True, cells[1:] != cells[:-1])  # A long log repeats each time.
        texts, index = cells[changes].tolist(), np.cumsum(changes) - 1
        if "utc" in self.time and all(map(_NMEA_CLOCK.fullmatch, texts)):
            texts = [_NMEA_CLOCK.sub(r"\1:\2:\3", text) for text in texts]
        numbers = None if _DIGITS_OF_A_DATE.fullmatch(texts[0]) else _numbers(texts)
        if numbers is not None:
            table.require(np.isfinite(numbers[index]), f"{self.time} is not a time")
            return self._of_numbers(table, numbers[index], user, positions_m)
        dates = parse_dates(texts)
        seconds = dates.seconds[index]
        fix = "Give seconds, or a date such as 2024-05-17T09:30:00.25, or name time in `columns`"
        table.require(np.isfinite(seconds), f"{self.time} is not a time", fix)
        if dates.order:
            said = f"in {self.time}, {dates.order}. Dates such as 2024-05-17 say so for certain."
            report(table.path, assumed={"time": said})
        if turn_s := dates.turn_s:
            seconds += turn_s * np.cumsum(np.diff(seconds, prepend=seconds[0]) < -turn_s / 2)
        return Times(seconds, dates.known, in_words=True)

    def _of_numbers(self, table: Table, numbers: NDArray, user: NDArray, places: NDArray) -> Times:
        stated = (k for k, words in _UNIT_WORDS.items() if re.search(_ending(words), self.time))
        unit = next(stated, None)
        order = np.lexsort((numbers, user))
        steps = np.where(np.diff(user[order]) == 0, np.diff(numbers[order]), 0)
        usual = float(np.median(steps[steps > 0])) if steps.any() else 0.0
        how_to_state = "A title such as time_ms or time_s states the unit."
        for program, first_day in _DAYS_IN_1970.items():
            days = numbers - first_day
            in_range = days.min() > 0 and days.max() < 365 * _YEARS
            if unit in (None, "days") and in_range and 0 < usual < 0.99 * _STEP_DAYS:
                said = f"{self.time} holds {program} dates, which count days. {how_to_state}"
                report(table.path, assumed={"time": said})
                return Times((days * DAY_S).round(3), dated=True, in_words=True)
        by_size = next((unit for least, unit in _UNIX_UNITS if numbers.min() > least), None)
        if unit in (None, "s") and by_size and not (unit and by_size == "s"):
            unit = None  # No clock has counted so many seconds.
        if unit is None:
            # A clock that counts from a device's start can be as large as a Unix time.
            is_unix = by_size and numbers.min() > 1e9 and usual * _UNITS_S[by_size] < _UNIX_STEP_S
            unit = by_size if is_unix else None
            unit = unit or _unit_by_speed(steps, usual, places[order, :2])
            said = f"{self.time} is in {unit}. {how_to_state}"
            report(table.path, assumed={"time": said})
        seconds = (numbers * _UNITS_S[unit]).round(9)
        return Times(seconds, dated=1e9 < seconds.min() < 4e9, in_words=False)


def _ending(words: str) -> str:
    """A pattern for a title that ends in one of the words. A short one must stand apart."""
    return "|".join(
        f"{word}$" if len(word) > 3 else f"(^|_|time){word}$" for word in words.split("|")
    )


def _holds_a_time(name: str, cell: str) -> bool:
    """Whether a cell is a date with a time, or a Unix time of 2014 to 2036 in seconds or ms."""
    is_unix = re.fullmatch(r"(1[4-9]|20)\d{8}(\d{3}|\.\d+)?", cell) and not _NO_CLOCK.search(name)
    return bool(is_unix) or is_date(cell)


def _numbers(texts: list[str]) -> NDArray | None:
    """NaN for a cell that is no number, or None if the first is none."""

    def number(text: str) -> float:
        try:
            return float(text.replace(",", "."))
        except ValueError:
            return np.nan

    return None if np.isnan(number(texts[0])) else np.fromiter(map(number, texts), float)


def _unit_by_speed(steps: NDArray, usual: float, plan_m: NDArray) -> str:
    """The largest of s, ms, us and ns in which users who get somewhere do not crawl."""
    regular = (steps > 0) & (steps < 5 * usual)
    if usual < 10 or np.ptp(plan_m, axis=0).max() < _LEAST_WAY_M:
        return "s"
    speed = np.hypot(*np.diff(plan_m, axis=0).T)[regular].sum() / steps[regular].sum()
    brisk = (unit for unit in ("s", "ms", "us", "ns") if speed / _UNITS_S[unit] > _SLOWEST_M_S)
    return next(brisk, "s")
