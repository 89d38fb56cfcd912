"""A log's levels as linear powers, with column j for beam j."""

import warnings

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError, InputWarning
from beamsim_datasets.logs.fillers import without_fillers
from beamsim_datasets.logs.names import Field
from beamsim_datasets.table import Table

MAX_BEAMS = 1_000_000

_HIGHEST_DB = 300
_RATIOS = ("snr", "sinr")
_LINEAR_QUANTITIES = ("power", "pwr", "pow", "gain")


def beam_numbers(table: Table, name: str) -> NDArray:
    """Whole numbers, with -1 where the cell is empty or -1."""
    beams = np.where(np.isnan(table.columns[name]), -1, table.columns[name])
    whole = (beams >= -1) & (beams < MAX_BEAMS) & (beams == np.floor(beams))
    table.require(whole, f"{name} is not a whole number from 0 to {MAX_BEAMS - 1:,}")
    return beams.astype(np.int64)


def linear_powers(table: Table, fields: list[Field], levels: NDArray) -> tuple[NDArray, bool]:
    """Levels (rows of `table`, columns) as powers, and whether those are milliwatts.

    `fields` has one entry for each column, or one for all. What was not reported becomes NaN.
    """
    guessed = None if all(field.unit for field in fields) else _implied_unit(table, fields, levels)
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

    highest = np.where(in_db, _HIGHEST_DB, 10 ** (_HIGHEST_DB / 10))
    require(powers > highest, f"is above {_HIGHEST_DB} dB", "Leave the cell empty if not reported")
    fix = "If it is in dB, name it {}_dbm, or give it as power_dbm in `columns`"
    require((powers < 0) & ~in_db, "is negative", fix)
    powers[:, in_db] = 10 ** (powers[:, in_db] / 10)
    powers[:, units == "w"] *= 1000
    return powers, in_dbm


def first_beam_of(beams: NDArray) -> int:
    """Codebooks have an even size, so beams that fill 1 to an even number count from 1."""
    heard = np.unique(beams[beams >= 0])
    return int(len(heard) > 0 and heard[0] == 1 and heard[-1] == len(heard) and len(heard) % 2 == 0)


def _implied_unit(table: Table, fields: list[Field], levels: NDArray) -> str:
    """The unit of columns that name none: a power is linear, a ratio in dB and RSRP in dBm."""
    field, values = next(f for f in fields if not f.unit), levels[np.isfinite(levels)]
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
            f"{table.path}: {field.name} is never negative, so its unit is in doubt. End its name "
            "in _dbm, _db or _linear."
        )
    warnings.warn(
        f"{table.path}: {field.name} is never negative, and was taken for a report's index in "
        "steps of 1 dB. End its name in _db to say so, or in _linear.",
        InputWarning,
        stacklevel=5,
    )
    return "db"


def _without_negative_code(powers: NDArray) -> NDArray:
    """Among linear powers, one negative value such as -1 or -999 can only be a filler."""
    negative = np.unique(powers[powers < 0])
    is_code = len(negative) == 1 and negative[0] == np.floor(negative[0]) and (powers > 0).any()
    return np.where(powers < 0, np.nan, powers) if is_code else powers
