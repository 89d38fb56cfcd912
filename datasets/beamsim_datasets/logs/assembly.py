"""From the columns of each shape of log to `Measurements`."""

import warnings
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError, InputWarning
from beamsim_datasets.frames import Frame
from beamsim_datasets.logs import samples as long_log
from beamsim_datasets.logs.names import Field
from beamsim_datasets.logs.powers import beam_numbers, first_beam_of, linear_powers
from beamsim_datasets.logs.record import Measurements
from beamsim_datasets.logs.shapes import Shape
from beamsim_datasets.table import Table


def locate(table: Table, frame: Frame, group: str | None, *, guessed: bool) -> Measurements:
    """The table's rows with no label yet. A guessed group that differs in every row is none."""
    groups = table.columns[group] if group else None
    if groups is not None and guessed and len(set(groups)) == len(groups) > 2:
        groups = None
    positions = frame.positions(table, 0.0)
    return Measurements(positions, np.full(len(table), -1), origin=frame.origin, groups=groups)


def with_powers(
    table: Table, located: Measurements, beams: NDArray, powers: NDArray, in_dbm: bool, first: int
) -> Measurements:
    """`beams` (rows or 1, k) says which beam each of `powers` (rows, k) belongs to."""
    if not (powers > 0).any():
        raise InputError(f"{table.path}: no beam has any power in any row. Check the log.")
    rows = np.arange(len(powers))[:, None]
    powers = long_log.spread(table, rows, beams, powers, int(beams.max()) + 1)
    powers[:, :first] = 0
    heard = np.nan_to_num(powers)
    best = np.where(heard.any(axis=1), heard.argmax(axis=1), -1)
    return replace(located, beams=best, powers=powers, in_dbm=in_dbm, first_beam=first)


def from_wide(
    table: Table, fields: list[Field], located: Measurements, powers: NDArray, in_dbm: bool
) -> Measurements:
    numbers = np.array([field.number for field in fields])
    if len(set(numbers)) < len(numbers):
        raise InputError(
            f"{table.path}: power columns are repeated. Keep one for each beam, or name power "
            "in `columns`."
        )
    if numbers.min() > 1 or np.ptp(numbers) >= len(numbers):
        _warn(f"{table.path}: some beams below {numbers.max()} have no column, and count as weak.")
    falling = np.diff(np.nan_to_num(powers[:, np.argsort(numbers)])) <= 0
    if len(powers) >= 10 and falling.size and falling.all():
        _warn(
            f"{table.path}: the powers fall from column to column in every row, as ranked ones do. "
            "If so, name the columns of their beam numbers in `columns`."
        )
    return with_powers(table, located, numbers[None], powers, in_dbm, int(numbers.min() == 1))


def from_rows(
    table: Table,
    shape: Shape,
    located: Measurements,
    keys: long_log.Keys,
    group: str | None,
    *,
    beam_named: bool,
) -> Measurements:
    """A long log, or one best beam in each row."""
    beams = beam_numbers(table, shape.beams[0].name)
    best = replace(located, beams=beams, first_beam=first_beam_of(beams))
    if (beams < 0).all():
        raise InputError(f"{table.path}: {shape.beams[0].name} has no beam in any row. Fill it in.")
    if shape.beams[0].ranked and not keys.certain:
        return best
    levels = table.columns[shape.levels[0].name] if shape.levels else None
    samples = long_log.number_samples(table, keys, located.positions_m, beams, levels, group)
    readings = long_log.readings_per_sample(samples, beams)
    if levels is None and np.median(readings) >= (2 if keys.sample else 3) and not beam_named:
        raise InputError(
            f"{table.path}: it lists several beams for each sample, but no power. Name power or "
            "power_dbm in `columns`, or name beam there if every row holds a best beam."
        )
    if levels is None or readings.max() < 2:
        return best
    long_log.warn_of_repeats(table, samples, beams)
    first, width = long_log.first_rows(samples), int(beams.max()) + 1
    matrix = long_log.spread(table, samples, beams, levels, width)
    powers, in_dbm = linear_powers(table[first], shape.levels, matrix)
    located = replace(located[first], positions_m=long_log.middles(samples, located.positions_m))
    return with_powers(table, located, np.arange(width)[None], powers, in_dbm, best.first_beam)


def _warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=3)
