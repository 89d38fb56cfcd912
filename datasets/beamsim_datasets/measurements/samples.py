"""Long logs, which spend a row on each reading: which rows make up one sample."""

from collections import defaultdict
from dataclasses import dataclass, replace
from itertools import count
from typing import Self

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError, warn
from beamsim_datasets.measurements.columns import LogColumn
from beamsim_datasets.measurements.differential import absolute_dbm
from beamsim_datasets.tables.header import Header
from beamsim_datasets.tables.table import Table
from beamsim_datasets.tables.times import TimeColumns
from beamsim_datasets.tables.users import USER_COLUMNS

MAX_LEVELS = 100_000_000
"""Samples times beams, or times access points."""

_ID = "(_?(id|index|idx|no|num|number))?"
_SAMPLE = tuple(
    f"{word}{_ID}"
    for word in ("sweep", "scan", "sample", "(measurement|meas|report|snapshot|burst|fingerprint)")
)
_ANTENNA = (f"(rx|ue)_?beam{_ID}", f"(rx_?)?(antenna|panel|port|chain|pol|polari[sz]ation){_ID}")
LONGEST_REPORT = 16


@dataclass(frozen=True)
class Keys:
    """The columns that tell samples apart, each where the log has it.

    A sample may hold one id several times if `antenna` differs. `certain` is whether the user
    named `sample`.
    """

    sample: str | None
    times: TimeColumns | None
    device: str | None
    antenna: str | None
    certain: bool

    @classmethod
    def of(cls, header: Header) -> Self:
        named = header.find("sample")
        device = header.find("user") or header.first(*USER_COLUMNS)
        antenna = header.first(*_ANTENNA)
        sample = named or header.first(*_SAMPLE)
        return cls(sample, TimeColumns.of(header), device, antenna, named is not None)

    @property
    def names(self) -> list[str | None]:
        return [self.sample, *(self.times.names if self.times else []), self.device, self.antenna]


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
    if keys.antenna:
        ids = codes(ids, table.columns[keys.antenna])
    if (samples := _by_sample_column(table, keys, owner, place, ids)) is not None:
        return samples
    if period := _cycle(ids):
        return np.arange(len(ids)) // period
    samples = _until_repeated(place, ids)
    if keys.times:
        timed = _until_repeated(codes(place, keys.times.as_written(table)), ids)
        # A clock that ticks within samples would cut many of them into uneven parts.
        sizes = np.bincount(timed)
        even = np.mean(sizes == sizes.max()) > 0.9 and sizes.max() > 1
        samples = timed if even or _count(timed) <= 1.1 * _count(samples) else samples
    # A log of best beams also has runs of different ids where the receiver stands still, but
    # chance leaves many of its rows alone.
    alone = np.mean(np.bincount(samples)[samples] == 1)
    if alone <= (0.1 if _count(samples) > _count(place) else 0.5):
        return samples
    return np.arange(len(ids)) // (1 if levels is None else _ranking(levels, ids))


def _by_sample_column(
    table: Table, keys: Keys, owner: NDArray, place: NDArray, ids: NDArray
) -> NDArray | None:
    """None if a guessed column counts rows or whole campaigns, and not samples."""
    if keys.sample is None:
        return None
    samples = codes(owner, table.columns[keys.sample])
    reading = codes(samples, ids)
    if _count(reading) < len(ids) or _count(codes(samples, place)) > _count(samples):
        # The count may start again, as where logs are joined. Then only neighbours belong together.
        runs = np.cumsum(np.diff(samples, prepend=0) != 0)
        if _count(runs) < len(ids) or _count(codes(samples, place)) == len(ids):
            samples, reading = runs, codes(runs, ids)
    filled, steady = table.columns[keys.sample] != "", place == place[first_rows(reading)][reading]
    if keys.certain:
        table.require(filled, f"{keys.sample} is empty")
        table.require(steady, f"this {keys.sample} has the same reading at another position")
    usable = filled.all() and steady.all() and (keys.certain or _count(samples) < len(ids))
    return samples if usable else None


def readings_per_sample(samples: NDArray, ids: NDArray) -> NDArray:
    """(samples,): the number of different ids."""
    return np.bincount(samples[first_rows(codes(samples, ids))])


def warn_of_repeats(table: Table, samples: NDArray, ids: NDArray) -> None:
    heard = ids >= 0
    if repeats := heard.sum() - _count(codes(samples[heard], ids[heard])):
        warn(
            f"{table.path}: {repeats:,} rows repeat a reading of their sample. The strongest "
            "was kept."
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


def decoded_levels(
    table: Table, samples: NDArray, levels: NDArray, field: LogColumn
) -> tuple[NDArray, list[LogColumn]]:
    """The levels of a long log, in dBm if its samples are differential reports."""
    if np.bincount(samples).max() > LONGEST_REPORT or (np.diff(samples) < 0).any():
        return levels, [field]
    place = np.arange(len(samples)) - first_rows(samples)[samples]
    reports = spread(table, samples, place, levels, int(place.max()) + 1)
    if (decoded := absolute_dbm(table.path, reports, field)) is None:
        return levels, [field]
    return decoded[samples, place], [replace(field, unit="dbm")]


def middles(samples: NDArray, positions_m: NDArray) -> NDArray:
    """Each sample's mean position, since a receiver may move while it listens."""
    start = positions_m[first_rows(samples)]
    moves = [np.bincount(samples, move) for move in (positions_m - start[samples]).T]
    return start + np.column_stack(moves) / np.bincount(samples)[:, None]


def codes(*columns: NDArray, rows: int = 0) -> NDArray:
    """One number for each different row of the columns, in order of appearance."""
    changed = np.arange(rows or len(columns[0])) == 0
    for column in columns:
        changed[1:] |= column[1:] != column[:-1]
    joint = np.zeros(changed.sum(), np.int64)  # Only the first of equal neighbours is sorted.
    first = joint[:1]
    for column in columns:
        if column.dtype == object:  # Hashing text is far quicker than sorting it.
            numbers: dict[str, int] = defaultdict(count().__next__)
            own = np.fromiter(map(numbers.__getitem__, column[changed]), np.int64, len(joint))
        else:
            own = np.unique(column[changed], return_inverse=True)[1]
        _, first, joint = np.unique(
            joint * _count(own) + own, return_index=True, return_inverse=True
        )
    return np.argsort(np.argsort(first))[joint][np.cumsum(changed) - 1]


def first_rows(numbers: NDArray) -> NDArray:
    """Where each number first is, given that they count up in order of appearance."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(numbers), prepend=-1))


def _count(numbers: NDArray) -> int:
    return int(numbers.max()) + 1


def _cycle(ids: NDArray) -> int:
    """The period, if three or more different ids come round in one order three times or more."""
    period = len(np.unique(ids))
    repeats = 3 <= period <= len(ids) / 3 and (ids[period:] == ids[:-period]).all()
    return period if repeats else 0


def _ranking(levels: NDArray, ids: NDArray) -> int:
    """The k for which the log is ten or more reports of k different ids, strongest first, or 1."""
    for k in range(min(LONGEST_REPORT, len(ids) // 10), 1, -1):
        if len(ids) % k == 0 and (np.diff(levels.reshape(-1, k)) <= 0).all():
            return k if np.diff(np.sort(ids.reshape(-1, k))).all() else 1
    return 1


def _until_repeated(keys: NDArray, ids: NDArray) -> NDArray:
    """Split the rows of each key wherever an id comes again."""
    reading = codes(keys, ids)
    if _count(reading) == len(ids):
        return keys
    turns = np.zeros(_count(keys), np.int64).tolist()
    heard = [-1] * _count(reading)
    by_id = bool((np.diff(ids) >= 0).all())  # Sorted by id, as a wide table is when it is melted.
    turn_of_row = []
    for key, own in zip(keys.tolist(), reading.tolist(), strict=True):
        turns[key] += heard[own] == turns[key]
        heard[own] = heard[own] + 1 if by_id else turns[key]
        turn_of_row.append(heard[own])
    return codes(keys, np.array(turn_of_row))
