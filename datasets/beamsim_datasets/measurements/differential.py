"""5G NR's differential reports, turned into plain levels.

A report gives its strongest beam's RSRP as a 7-bit code, and each other beam's as a 4-bit step
below that (3GPP TS 38.214, section 5.2.1.4.3). By TS 38.133, tables 10.1.6.1-1 and 10.1.6.1-2,

    strongest = code − 157 dBm,    other = strongest − 2·step dB.

Each is an edge of its interval, and step 15 stands for 30 dB or more. Loggers decode either part,
both or neither, and seldom say which.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError
from beamsim.base.reports import report
from beamsim_datasets.measurements.columns import LogColumn, LogLayout
from beamsim_datasets.tables.table import Table

STEP_DB, LAST_STEP = 2, 15
_CODE_OF_0_DBM, _CODES = 157, (16, 127)
_STRONGEST_DBM = -31  # The top of the range that any NR report can hold.
# Chosen: the widest difference that a logger may write, a gap that no noise explains, and the share
# of values that must agree.
_WIDEST_DB, _CLEARLY_DB, _MOST = 60, 10, 0.9
_TIE_DB = 1e-3  # Chosen: a beam at step 0 stays this far under the first, which is the best.

_FILLERS = (-1, 0, 31, 255)  # Chosen: what loggers write in an integer field that has no value.
_BY_CHANCE = 12  # Chosen: this many steps are all even by chance less than once in 1,000 logs.


def with_differences_joined(table: Table, layout: LogLayout) -> tuple[Table, LogLayout]:
    """A long log with one column of levels, where its differences had a column of their own."""
    whole, differences = layout.levels
    first, rest = table.columns[whole.name], table.columns[differences.name]
    if not (np.isnan(first) & ~np.isnan(rest)).any():
        return table, replace(layout, levels=[whole])
    joined = {differences.name: np.where(np.isnan(first), rest, first)}
    return replace(table, columns=table.columns | joined), replace(layout, levels=[differences])


def absolute_dbm(path: Path, levels: NDArray, others: LogColumn) -> NDArray | None:
    """Reports (reports, beams), strongest first, in dBm. None if they are not differential.

    `others` is one of the columns that hold the later beams' values.
    """
    first = _without_fillers(levels[:, 0], *_CODES)
    rest = _without_fillers(levels[:, 1:], 0, LAST_STEP)
    strongest, later = first[np.isfinite(first)], rest[np.isfinite(rest)]
    if not len(strongest) or not len(later) or not _is_differential(strongest, rest, others):
        return None
    coded = _are_codes(strongest)
    if not coded and np.mean(strongest <= _STRONGEST_DBM) < _MOST:
        raise InputError(
            f"{path}: {others.name} holds differences, but the strongest beam's level is neither "
            "dBm nor one of NR's codes from 16 to 127. Write every level in dBm."
        )
    in_steps = _are_steps(path, later, others)
    first_dbm = first - _CODE_OF_0_DBM * coded
    assumed = (
        "these are NR's differential reports. The strongest beam is "
        f"{'a code' if coded else 'in dBm'}, and the others are "
        f"{'steps of 2 dB' if in_steps else 'dB'} below it. Levels that are all in dBm are read as "
        "they are."
    )
    report(path, assumed={"differential": assumed})
    below_db = np.where(
        np.abs(rest) <= _WIDEST_DB, np.abs(rest) * (STEP_DB if in_steps else 1), np.nan
    )
    return np.column_stack([first_dbm, first_dbm[:, None] - below_db.clip(_TIE_DB)])


def _without_fillers(values: NDArray, lowest: int, highest: int) -> NDArray:
    """Where the values are whole numbers in this range but for one filler, that becomes NaN."""
    known = values[np.isfinite(values)]
    outside = np.unique(known[(known < lowest) | (known > highest)])
    others = known[~np.isin(known, outside)]
    if (
        len(outside) == 1
        and outside[0] in _FILLERS
        and len(np.unique(others)) > 2
        and not (others % 1).any()
    ):
        return np.where(values == outside[0], np.nan, values)
    return values


def _is_differential(strongest: NDArray, rest: NDArray, others: LogColumn) -> bool:
    """Whether the later values are too small to be levels like the first."""
    if others.differential:
        return True
    later = rest[(rest > -150) & (rest < 99)]  # The others are fillers.
    if len(np.unique(later)) < 2 or np.mean(np.abs(later) <= _WIDEST_DB) < _MOST:
        return False
    if np.mean(strongest <= _STRONGEST_DBM) >= _MOST:
        # As plain levels, the later beams would be far stronger than the strongest.
        return bool(np.mean(later > np.median(strongest) + _CLEARLY_DB) >= _MOST)
    if not _are_codes(strongest) or later.max() > LAST_STEP:
        return False
    # Along a report plain levels fall, and steps rise. No code of RSRP is under 16.
    change = np.diff(rest, axis=1)
    return others.quantity == "rsrp" or bool((change > 0).sum() > (change < 0).sum())


def _are_codes(values: NDArray) -> bool:
    return bool(((values >= _CODES[0]) & (values <= _CODES[1]) & (values % 1 == 0)).all())


def _are_steps(path: Path, later: NDArray, others: LogColumn) -> bool:
    """Whether differences are NR's steps, and not dB."""
    later = later[np.abs(later) <= _WIDEST_DB]
    if others.unit == "db" or ((later < 0) | (later > LAST_STEP) | (later % 1 != 0)).any():
        return False
    if not (later % 2).any() and np.count_nonzero(later) >= _BY_CHANCE:
        raise InputError(
            f"{path}: {others.name} may count NR's steps of 2 dB, or dB, since all its values are "
            "even. End its title in _db if they are dB, or else write every level in dBm."
        )
    return True
