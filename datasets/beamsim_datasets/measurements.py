"""Measured beam sweeps, in the user's own codebook."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError
from beamsim.base.files import PathLike
from beamsim_datasets.positions import (
    POSITION_COLUMNS,
    POSITIONS_EXPECTED,
    own_origin,
    positions_of,
)
from beamsim_datasets.table import Table, has_column, read_table
from ckm.geodesy import Origin
from ckm.positions import as_positions

MAX_BEAMS = 1_000_000
_BEAM = "(best_)?beam(_index|_id)?"
_POWER = re.compile(r"(?:power|pwr)_?(dbm?_?)?(\d{1,6})(_dbm?)?")


@dataclass(frozen=True, eq=False)
class Measurements:
    """Positions (rows, 3), the best beam (rows,), and optionally linear `powers` (rows, beams).

    Beams keep the user's numbers: column j of `powers` is beam j.
    """

    positions_m: NDArray
    beams: NDArray
    powers: NDArray | None = None
    origin: Origin | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "positions_m", as_positions(self.positions_m))
        object.__setattr__(self, "beams", beams := np.asarray(self.beams))
        limit = MAX_BEAMS if self.powers is None else self.powers.shape[1]
        whole = beams.dtype.kind in "iu" and beams.shape == (len(self.positions_m),)
        if not whole or beams.min() < 0 or beams.max() >= limit:
            raise InputError(
                f"beams must hold one whole number from 0 to {limit - 1} per position."
            )
        if self.powers is not None and len(self.powers) != len(beams):
            raise InputError("powers must hold one row per position.")

    def __len__(self) -> int:
        return len(self.beams)

    @property
    def height_m(self) -> float:
        """The median height, which positions without one are given."""
        return float(np.median(self.positions_m[:, 2]))

    def __getitem__(self, rows: slice | NDArray) -> "Measurements":
        powers = None if self.powers is None else self.powers[rows]
        return replace(
            self, positions_m=self.positions_m[rows], beams=self.beams[rows], powers=powers
        )


def holds_measurements(path: PathLike) -> bool:
    """Whether the file is a table with a beam or power column, and not a site."""
    return Path(path).is_file() and has_column(
        Path(path), f"{_BEAM}|{_POWER.pattern}", POSITION_COLUMNS
    )


def read_measurements(path: PathLike, *, origin: Origin | None = None) -> Measurements:
    """Read positions with `beam`, or with `power_0`, `power_1`, ... (`power_0_dbm` if in dB)."""
    expected = f"{POSITIONS_EXPECTED}, and beam or power_0, power_1, ..."
    table = read_table(
        path, numbers=f"{POSITION_COLUMNS}|{_BEAM}|{_POWER.pattern}", expected=expected
    )
    origin = origin or own_origin(table)
    positions, powers = positions_of(table, origin, 0.0), _powers(table)
    if powers is not None:
        return Measurements(positions, powers.argmax(axis=1), powers, origin)
    if (name := table.find(_BEAM)) is None:
        raise InputError(f"{path}: it has no labels. Add a column beam, or power_0, power_1, ...")
    beams = table.finite(name)
    whole = (beams >= 0) & (beams < MAX_BEAMS) & (beams % 1 == 0)
    table.require(whole, f"{name} is not a whole number from 0 to {MAX_BEAMS - 1:,}")
    return Measurements(positions, beams.astype(np.int64), None, origin)


def _powers(table: Table) -> NDArray | None:
    found = [match for name in table.columns if (match := _POWER.fullmatch(name))]
    if not found:
        return None
    numbers = sorted(int(match[2]) for match in found)
    if numbers[0] > 1 or numbers != list(range(numbers[0], numbers[0] + len(numbers))):
        raise InputError(
            f"{table.path}: power columns are missing or repeated. Number them from 0 or 1."
        )
    powers = np.zeros((len(table), numbers[-1] + 1))
    for match in found:
        values = table.finite(match[0])
        if match[1] or match[3]:
            table.require(values <= 300, f"{match[0]} is above 300 dB")
            values = 10 ** (values / 10)
        table.require(
            values >= 0, f"{match[0]} is negative", f"If it is in dB, name it {match[0]}_dbm"
        )
        powers[:, int(match[2])] = values
    table.require(powers.max(axis=1) > 0, "no beam has any power")
    return powers
