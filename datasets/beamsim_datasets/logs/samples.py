"""Long logs, which spend a row on each reading: which rows make up one sample."""

import warnings
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError, InputWarning
from beamsim_datasets.table import Header, Table

MAX_LEVELS = 100_000_000
"""Samples times beams, or times access points."""

_ID = "(_?(id|index|idx|no|num|number))?"
_SAMPLE = tuple(
    f"{word}{_ID}"
    for word in ("sweep", "scan", "sample", "(measurement|meas|report|snapshot|burst|fingerprint)")
)
_TIME = ("timestamp(_[mun]?s)?", "(time|t|unix_time|utc|date_?time)(_[mun]?s)?")
_DEVICE = (f"(ue|user){_ID}", f"(device|phone|receiver){_ID}")
_LONGEST_REPORT = 16


@dataclass(frozen=True)
class Keys:
    """The columns that tell samples apart, each where the log has it."""

    sample: str | None
    time: str | None
    device: str | None

    @classmethod
    def of(cls, header: Header) -> Self:
        sample = header.find("sample") or header.first(*_SAMPLE)
        time, device = (header.first(*patterns) for patterns in (_TIME, _DEVICE))
        return cls(sample, time, device)

    @property
    def names(self) -> list[str | None]:
        return [self.sample, self.time, self.device]


def number_samples(
    table: Table,
    keys: Keys,
    positions_m: NDArray,
    ids: NDArray,
    levels: NDArray | None,
    group: str | None = None,
) -> NDArray:
    """Each row's sample (rows,), numbered in order of appearance. `ids` name what was heard.

    A sample column decides. Without one, rows belong together if their ids run in a fixed cycle,
    or else if they share a position and any time, until an id comes again.
    """
    owner = codes(*(table.columns[name] for name in (group, keys.device) if name), rows=len(table))
    place = codes(owner, *positions_m.T)
    if keys.sample and _count(samples := codes(owner, table.columns[keys.sample])) < len(table):
        table.require(table.columns[keys.sample] != "", f"{keys.sample} is empty")
        reading = codes(samples, ids)
        table.require(
            place == place[first_rows(reading)][reading],
            f"this {keys.sample} has the same reading earlier, at another position",
            "Name the column that tells them apart as sample or group in `columns`",
        )
        return samples
    if period := _cycle(ids):
        return np.arange(len(ids)) // period
    samples = _until_repeated(place, ids)
    if keys.time:
        timed = _until_repeated(codes(place, table.columns[keys.time]), ids)
        # A clock that ticks within samples would cut many of them in two.
        samples = timed if _count(timed) <= 1.1 * _count(samples) else samples
    if levels is not None and _count(samples) == len(ids) and (period := _ranking(levels, ids)):
        return np.arange(len(ids)) // period
    return samples


def readings_per_sample(samples: NDArray, ids: NDArray) -> float:
    """The number of different ids in the sample of the median row."""
    return float(np.median(np.bincount(samples[first_rows(codes(samples, ids))])[samples]))


def warn_of_repeats(table: Table, samples: NDArray, ids: NDArray) -> None:
    if repeats := len(ids) - _count(codes(samples, ids)):
        warnings.warn(
            f"{table.path}: {repeats:,} rows repeat a reading of their sample. The strongest "
            "was kept.",
            InputWarning,
            stacklevel=4,
        )


def spread(table: Table, samples: NDArray, ids: NDArray, levels: NDArray, width: int) -> NDArray:
    """(samples, width): the greatest level of each id, or NaN. A negative id stands for none."""
    if _count(samples) * width > MAX_LEVELS:
        raise InputError(
            f"{table.path}: {_count(samples):,} samples of {width:,} levels pass the limit of "
            f"{MAX_LEVELS:,} in all. Split the file, or check its ids."
        )
    matrix = np.full((_count(samples), width), np.nan)
    samples, ids, levels = np.broadcast_arrays(samples, ids, levels)
    np.fmax.at(matrix, (samples[ids >= 0], ids[ids >= 0]), levels[ids >= 0])
    return matrix


def middles(samples: NDArray, positions_m: NDArray) -> NDArray:
    """Each sample's mean position, since a receiver may move while it listens."""
    start = positions_m[first_rows(samples)]
    moves = [np.bincount(samples, move) for move in (positions_m - start[samples]).T]
    return start + np.column_stack(moves) / np.bincount(samples)[:, None]


def codes(*columns: NDArray, rows: int = 0) -> NDArray:
    """One number for each different row of the columns, in order of appearance."""
    joint = np.zeros(rows or len(columns[0]), np.int64)
    for column in columns:
        if column.dtype == object:
            seen: dict[str, int] = {}
            column = np.array([seen.setdefault(cell, len(seen)) for cell in column])
        own = np.unique(column, return_inverse=True)[1]
        joint = np.unique(joint * _count(own) + own, return_inverse=True)[1]
    return np.argsort(np.argsort(first_rows(joint)))[joint]


def first_rows(numbers: NDArray) -> NDArray:
    return np.unique(numbers, return_index=True)[1]


def _count(numbers: NDArray) -> int:
    return int(numbers.max()) + 1


def _cycle(ids: NDArray) -> int:
    """The period, if three or more different ids come round in one order three times or more."""
    period = len(np.unique(ids))
    repeats = 3 <= period <= len(ids) / 3 and (ids[period:] == ids[:-period]).all()
    return period if repeats else 0


def _ranking(levels: NDArray, ids: NDArray) -> int:
    """The k for which the log is ten or more reports of k different ids, strongest first."""
    for k in range(min(_LONGEST_REPORT, len(ids) // 10), 1, -1):
        if len(ids) % k == 0 and (np.diff(levels.reshape(-1, k)) <= 0).all():
            return k if np.diff(np.sort(ids.reshape(-1, k))).all() else 0
    return 0


def _until_repeated(keys: NDArray, ids: NDArray) -> NDArray:
    """Split the rows of each key wherever an id comes again."""
    reading = codes(keys, ids)
    if _count(reading) == len(ids):
        return keys
    turns, heard = np.zeros(_count(keys), np.int64).tolist(), [-1] * _count(reading)
    by_id = bool((np.diff(ids) >= 0).all())  # Sorted by id, as a wide table is when it is melted.
    turn_of_row = []
    for key, own in zip(keys.tolist(), reading.tolist(), strict=True):
        turns[key] += heard[own] == turns[key]
        heard[own] = heard[own] + 1 if by_id else turns[key]
        turn_of_row.append(heard[own])
    return codes(keys, np.array(turn_of_row))
