"""A table's times as seconds, from numbers in any unit, dates, or times of day."""

import re
from datetime import UTC, datetime

import numpy as np
from numpy.typing import NDArray

from beamsim.base.reports import report
from beamsim_datasets.tables.table import Table

TIME_COLUMNS = (
    "timestamp(_[mun]?s)?",
    "(time|t|unix_time|utc|date_?time)(_[mun]?s)?",
    "(elapsed|gps|utc|epoch)_time(_[mun]?s)?|time_(sec|seconds|utc|stamp)|seconds",
)

_UNITS_S = {"ms": 1e-3, "us": 1e-6, "ns": 1e-9}
# Derived: a Unix time in seconds stays under 1e11 until the year 5138, and in ms it passed 1e11 in
# 1973. So the size of such a time tells its unit.
_UNIX_UNITS = ((1e17, "ns"), (1e14, "us"), (1e11, "ms"))
_TIME_OF_DAY = re.compile(r"(\d\d?):(\d\d):(\d\d(?:[.,]\d+)?)")
_DAY_S = 86_400


def seconds_in(table: Table, name: str) -> NDArray:
    """(rows,): the times in a column that was read as text."""
    texts, index = np.unique(table.columns[name], return_inverse=True)
    try:
        numbers = np.array([text.replace(",", ".") for text in texts], float)
    except ValueError:
        seconds = np.array([_of_date(text) for text in texts])[index]
        fix = "Give seconds, or a date such as 2024-05-17T09:30:00.25"
        table.require(np.isfinite(seconds), f"{name} is not a time", fix)
        if _TIME_OF_DAY.fullmatch(texts[0]):  # The clock starts again at midnight.
            seconds += _DAY_S * np.cumsum(np.diff(seconds, prepend=seconds[0]) < -_DAY_S / 2)
        return seconds
    table.require(np.isfinite(numbers[index]), f"{name} is not finite")
    unit = name.rpartition("_")[2]
    if unit not in (*_UNITS_S, "s", "sec", "seconds"):
        unit = next((unit for least, unit in _UNIX_UNITS if numbers.min() > least), "s")
        assumed = f"{name} is in {unit}. A title such as time_ms or time_s states the unit."
        report(table.path, assumed={"time": assumed})
    return (numbers[index] - numbers.min()) * _UNITS_S.get(unit, 1.0)


def _of_date(text: str) -> float:
    """NaN for what is no date. One without a zone is taken as UTC, which has no summer time."""
    if clock := _TIME_OF_DAY.fullmatch(text):
        return 3600 * int(clock[1]) + 60 * int(clock[2]) + float(clock[3].replace(",", "."))
    try:
        date = datetime.fromisoformat(text.replace("/", "-").removesuffix(" UTC"))
    except ValueError:
        return np.nan
    return date.replace(tzinfo=date.tzinfo or UTC).timestamp()
