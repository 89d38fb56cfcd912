"""DeepSense 6G's index of a scenario, whose cells name one small file for each sample."""

import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from beamsim_datasets.measurements.samples import MAX_LEVELS
from beamsim_datasets.tables.header import Header
from beamsim_datasets.tables.table import Table

MAX_FILE_BYTES = 100_000

POWER_FILES = r"unit1_pwr(_\d+ghz|_?\d)?"
POSITION_FILES = (
    "unit2_loc_cal",
    r"unit2_(loc|gps)_?1?",
)  # The calibrated fix, where there is one.
BEAM = ("unit1_beam(_index)?", "(best_)?beam(_index)?")


def file_columns(header: Header) -> tuple[str, str] | None:
    """The columns that name files of positions and of powers, if this is such an index."""
    if (positions := header.first(*POSITION_FILES)) is None:
        return None
    powers = header.find("power_dbm" if "power_dbm" in header.columns else "power", POWER_FILES)
    return (positions, powers) if powers else None


def read_files(table: Table, name: str, least: int) -> NDArray:
    """(rows, values): the numbers in each row's file, of which there must be `least` or more."""
    folder = table.path.parent.resolve()
    rows: list[NDArray] = []
    for line, cell in zip(table.lines, table.columns[name], strict=True):
        try:
            rows.append(_numbers(folder, cell))
        except ValueError as error:
            fix = "Keep the scenario's whole folder beside its table"
            raise table.error(line, f"{name} {cell[:80]!r} {error}", fix) from None
        if len(rows[-1]) < least or len(rows[-1]) != len(rows[0]):
            fault = f"{cell[:80]!r} holds {len(rows[-1])} numbers, not {max(least, len(rows[0]))}"
            raise table.error(line, fault, "Copy the file again, or remove the row")
        if len(rows[0]) * len(table) > MAX_LEVELS:
            raise table.error(line, f"the files hold over {MAX_LEVELS:,} values", "Split the table")
    return np.array(rows)


def first_beam(table: Table, name: str | None, powers: NDArray) -> int:
    """DeepSense counts beams from 1, unless the table's own best beams say otherwise."""
    if name is None:
        return 1
    offsets = table.columns[name] - np.nan_to_num(powers, nan=-np.inf).argmax(axis=1)
    return int((offsets == 1).sum() >= (offsets == 0).sum())


def _numbers(folder: Path, cell: str) -> NDArray:
    """Links are followed before the place is checked, and no message quotes a file's content."""
    try:
        file = (folder / cell.replace("\\", "/")).resolve()
        if not file.is_relative_to(folder):
            raise ValueError("lies outside the table's folder, and is not read")
        if not file.is_file():
            raise ValueError("is no file")
        if file.stat().st_size > MAX_FILE_BYTES:
            raise ValueError(f"is larger than {MAX_FILE_BYTES:,} bytes")
        text = file.read_text(encoding="utf-8-sig", errors="replace")
    except (OSError, RuntimeError) as error:
        raise ValueError("cannot be read") from error
    try:
        return np.array(re.findall(r"[^\s,;\[\]]+", text), float)
    except ValueError:
        raise ValueError("is not a text file of numbers") from None
