"""A log's levels as linear powers, without the fillers that loggers write for "not reported".

The thresholds that tell a filler from a reading are chosen.
"""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError, warn
from beamsim.base.reports import report
from beamsim_datasets.measurements.columns import LogColumn
from beamsim_datasets.tables.table import Table
from ckm.radio.readings import MOST_WIDE_BEAMS

MAX_BEAMS = 1_000_000

_UNIT_NAMES = {"dbm": "in dBm", "db": "in dB", "linear": "linear powers"}
_HIGHEST_DB = 300
_RATIOS = ("snr", "sinr")
_LINEAR_QUANTITIES = ("power", "pwr", "pow", "gain")

_GAP_DB = 20
"""Readings vary smoothly, so a value this far from all others is no reading."""

_HIGH_CODES_FROM, _LOW_CODES_TO = 99, -150  # As 99, 100, 127, 255; and -200, -999, -32768.

_MOST_CODES = 3

_FLOORS_TO_DB = -100

_HEAP_RATIO, _HEAP_COUNT = 5, 10

# A full byte or word is no beam if at least five others are named, and all could be SSB beams.
_BEAM_FILLERS, _FEWEST_BEAMS = (255, 65535), 5

_RSRP_DBM = (-200, 0)  # Well around the range that any radio reports.


def beam_numbers(table: Table, name: str) -> NDArray:
    """Whole numbers, with -1 where the cell is empty, -1, or a filler."""
    beams = np.where(np.isnan(table.columns[name]), -1, table.columns[name])
    whole = (beams >= -1) & (beams < MAX_BEAMS) & (beams == np.floor(beams))
    table.require(whole, f"{name} is not a whole number from 0 to {MAX_BEAMS - 1:,}")
    if (top := beams.max()) in _BEAM_FILLERS:
        others = np.unique(beams[(beams >= 0) & (beams < top)])
        if len(others) >= _FEWEST_BEAMS and others[-1] < MOST_WIDE_BEAMS:
            assumed = f"a beam of {top:g} means none. An empty cell says so for certain."
            report(table.path, assumed={"beam fillers": assumed})
            beams[beams == top] = -1
    return beams.astype(np.int64)


def linear_powers(table: Table, fields: list[LogColumn], levels: NDArray) -> tuple[NDArray, bool]:
    """Levels (rows of `table`, columns) as powers, and whether those are milliwatts.

    `fields` has one entry for each column, or one for all. What was not reported becomes NaN.
    """
    guessed = None if all(field.unit for field in fields) else _implied_unit(table, fields, levels)
    if guessed:
        assumed = (
            f"the levels are {_UNIT_NAMES[guessed]}. A title that ends in _dbm, _db or _linear "
            "says otherwise."
        )
        report(table.path, assumed={"unit": assumed})
    units = np.broadcast_to([field.unit or guessed for field in fields], levels.shape[1])
    in_db = np.isin(units, ("db", "dbm"))
    in_dbm = bool(np.isin(units, ("dbm", "mw", "w")).all())
    powers = np.empty(levels.shape)
    powers[:, in_db] = without_fillers(table.path, levels[:, in_db], in_dbm=in_dbm)
    powers[:, ~in_db] = _without_negative_code(levels[:, ~in_db])

    def require(bad: NDArray, fault: str, fix: str) -> None:
        if bad.any():
            row, column = np.argwhere(bad)[0]
            name = fields[min(column, len(fields) - 1)].name
            raise table.error(table.lines[row], f"{name} {fault}", fix.format(name))

    if fields[0].quantity == "rsrp" and len(known := powers[:, in_db][~np.isnan(powers[:, in_db])]):
        _check_rsrp(table, fields[0].name, float(np.median(known)), in_dbm=in_dbm)
    highest = np.where(in_db, _HIGHEST_DB, 10 ** (_HIGHEST_DB / 10))
    require(powers > highest, f"is above {_HIGHEST_DB} dB", "Leave the cell empty if not reported")
    fix = "If it is in dB, name it {}_dbm, or give it as power_dbm in `columns`"
    require((powers < 0) & ~in_db, "is negative", fix)
    powers[:, in_db] = 10 ** (powers[:, in_db] / 10)
    powers[:, units == "w"] *= 1000
    return powers, in_dbm


def _check_rsrp(table: Table, name: str, median_db: float, *, in_dbm: bool) -> None:
    if median_db < _RSRP_DBM[0]:
        cause = "is in tenths or hundredths of a dBm"
    elif in_dbm and median_db > _RSRP_DBM[1]:
        cause = "lacks its minus sign, or holds NR's codes, which are dBm plus 157"
    else:
        return
    raise InputError(
        f"{table.path}: {name} is about {median_db:g}, which no RSRP in dBm is. It probably "
        f"{cause}. Write it in dBm."
    )


def first_beam_of(beams: NDArray) -> int:
    """Codebooks have an even size, so beams that fill 1 to an even number count from 1."""
    heard = np.unique(beams[beams >= 0])
    return int(len(heard) > 0 and heard[0] == 1 and heard[-1] == len(heard) and len(heard) % 2 == 0)


def _implied_unit(table: Table, fields: list[LogColumn], levels: NDArray) -> str:
    """The unit of columns that name none: a power is linear, a ratio in dB and RSRP in dBm."""
    field = next(f for f in fields if not f.unit)
    values = levels[np.isfinite(levels)]
    whole = bool((values == np.floor(values)).all())
    if field.quantity in _LINEAR_QUANTITIES:
        return "linear"
    if field.quantity in _RATIOS:
        return "db"
    if not len(values) or (values < -1).any():
        readings = values[(values > -150) & (values < 99)]
        return "dbm" if (readings < -30).any() and not (readings > 30).any() else "db"
    if field.quantity is None and whole:
        raise InputError(
            f"{table.path}: {field.name} may hold beam numbers or powers. Say which in `columns`, "
            "as beam or as power."
        )
    if field.quantity is None:
        return "linear"
    if not whole:
        raise InputError(
            f"{table.path}: {field.name} is never negative, so its unit is unclear. End its name "
            "in _dbm, _db or _linear."
        )
    warn(
        f"{table.path}: {field.name} is never negative, and was taken for a report's index in "
        "steps of 1 dB. End its name in _db to say so, or in _linear."
    )
    return "db"


def _without_negative_code(powers: NDArray) -> NDArray:
    """Among linear powers, one negative value such as -1 or -999 can only be a filler."""
    negative = np.unique(powers[powers < 0])
    is_code = len(negative) == 1 and negative[0] == np.floor(negative[0]) and (powers > 0).any()
    return np.where(powers < 0, np.nan, powers) if is_code else powers


def without_fillers(path: Path, levels_db: NDArray, *, in_dbm: bool) -> NDArray:
    """Levels (samples, columns) with NaN for every filler.

    A filler is a whole number that lies apart from the readings, or a 0 or a floor that is far
    commoner than any reading. Those that only their count gives away are warned of.
    """
    levels = np.where(np.isneginf(levels_db), np.nan, levels_db)
    values, counts = np.unique(levels[np.isfinite(levels)], return_counts=True)
    high = _filler_codes(values, _HIGH_CODES_FROM)
    low = -_filler_codes(-values[::-1], -_LOW_CODES_TO)
    codes = [*high, *low]
    real = ~np.isin(values, codes)
    values, counts = values[real], counts[real]
    suspects = []
    if len(values) > 1 and not len(high) and values[-1] >= -1 and values[-1] % 1 == 0:
        zero, apart = values[-1] in (0, -1), values[-1] - values[-2] >= _GAP_DB
        if apart and (in_dbm or (zero and not _is_normalised(levels))):
            codes.append(values[-1])
        elif zero and _is_heap(counts, -1) and not _is_normalised(levels):
            suspects.append(values[-1])
    if len(values) > 1 and not codes:
        mode = counts.argmax()
        for i in {0, int(mode)}:
            if values[i] <= _FLOORS_TO_DB and values[i] % 1 == 0 and _is_heap(counts, i):
                suspects.append(values[i])
    for value in suspects:
        warn(
            f"{path}: {value:g} is far commoner than any other level, and was taken for not "
            "reported. Leave such cells empty to say so."
        )
    if fillers := [*codes, *suspects]:
        shown = ", ".join(f"{value:g}" for value in fillers)
        assumed = f"a level of {shown} means not reported. An empty cell says so for certain."
        report(path, assumed={"fillers": assumed})
    levels[np.isin(levels, fillers)] = np.nan
    return levels


def _filler_codes(ascending: NDArray, least: float) -> NDArray:
    """The few whole values from `least` up, if a gap parts them from all the others."""
    for count in range(min(_MOST_CODES, len(ascending) - 1), 0, -1):
        codes, reading = ascending[-count:], ascending[-count - 1]
        whole = (codes % 1 == 0) | (codes >= 999)  # Such as 999.9.
        if codes[0] >= max(least, reading + _GAP_DB) and whole.all():
            return codes
    return ascending[:0]


def _is_heap(counts: NDArray, index: int) -> bool:
    """Whether a value is far commoner than any other but the commonest, which may be a filler."""
    others = np.sort(np.delete(counts, index))
    return len(others) > 2 and counts[index] >= max(_HEAP_COUNT, _HEAP_RATIO * others[-2])


def _is_normalised(levels: NDArray) -> bool:
    """Whether 0 dB is each sample's strongest level, but for a few ties."""
    zeros = (levels == 0).sum(axis=1)[~np.isnan(levels).all(axis=1)]
    return bool(zeros.min() == 1 and zeros.mean() < 1.5)
