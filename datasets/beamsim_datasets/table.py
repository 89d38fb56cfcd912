"""The one reader of tables, and their writer."""

import csv
import gzip
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any, TextIO

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError
from beamsim.base.files import PathLike, atomic_path
from beamsim.base.hdf5 import MAX_ARRAY_VALUES
from beamsim_datasets.numerals import decimal_mark, parse_number
from beamsim_datasets.text import read_lines

_DELIMITERS = ",;\t| "
_HEADER_WITHIN_LINES = 100
_CHUNK_CELLS = 500_000
_TOTAL = re.compile(r"(grand |sub)?totals?:?|sum:?", re.IGNORECASE)
_SPREADSHEET_ERROR = re.compile(r"#N/A|#[A-Z/0]+[!?]")


@dataclass(frozen=True, eq=False)
class Table:
    """Columns by normalised name, with each row's place in its file for error messages."""

    path: Path
    columns: dict[str, NDArray]
    lines: NDArray
    unit: str = "line"

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, rows: NDArray) -> "Table":
        columns = {name: values[rows] for name, values in self.columns.items()}
        return Table(self.path, columns, self.lines[rows], self.unit)

    def find(self, pattern: str) -> str | None:
        """The one column whose whole name matches `pattern`, if any."""
        names = [name for name in self.columns if re.fullmatch(pattern, name)]
        if len(names) > 1:
            raise InputError(f"{self.path}: {names[0]} and {names[1]} say the same. Keep one.")
        return names[0] if names else None

    def finite(self, name: str) -> NDArray:
        """A column that must have a number in every row."""
        self.require(np.isfinite(self.columns[name]), f"{name} is empty or not finite")
        return self.columns[name]

    def require(self, good: NDArray, fault: str, fix: str = "Mend or remove the row") -> None:
        """Refuse the first row where `good` is False."""
        if not good.all():
            raise InputError(
                f"{self.path}, {self.unit} {self.lines[good.argmin()]}: {fault}. {fix}."
            )


def normalise(name: str) -> str:
    """A header cell as a column name.

    >>> normalise(" Gain (dB) ")
    'gain_db'
    """
    return re.sub(r"[^a-z0-9]+", "_", name.lower()).strip("_")


def read_table(path: PathLike, *, numbers: str, labels: str = "(?!)", expected: str) -> Table:
    """Read the columns whose names match the pattern `numbers` or `labels`, and skip the rest.

    The header is found among the first lines, and with it the delimiter. `expected` describes the
    columns to a user whose file has none of them.
    """
    layout = _find_header(Path(path), re.compile(f"{numbers}|{labels}"), expected)
    text = {name for name in layout.wanted if re.fullmatch(labels, name)}
    try:
        return _read(layout, text, None, plain=True)
    except _NotPlainError:
        numeric = [i for name, i in layout.wanted.items() if name not in text]
        cells = (row[i] for _, row in layout.rows() for i in numeric)
        return _read(layout, text, next(filter(None, map(decimal_mark, cells)), None), plain=False)


def has_column(path: Path, pattern: str, others: str) -> bool:
    """Whether the file is a table with a column like `pattern`. `others` help find its header."""
    try:
        layout = _find_header(path, re.compile(f"{pattern}|{others}"), "")
    except InputError:
        return False
    return any(re.fullmatch(pattern, name) for name in layout.wanted)


def write_table(path: PathLike, columns: Mapping[str, Sequence[Any] | NDArray]) -> None:
    """Write CSV atomically, gzipped if the name ends in .gz. NaN and None become empty cells."""
    opener: Any = gzip.open if Path(path).suffix == ".gz" else open
    with atomic_path(path) as draft, opener(draft, "wt", encoding="utf-8", newline="") as file:
        write_rows(file, columns)


def write_rows(file: TextIO, columns: Mapping[str, Sequence[Any] | NDArray]) -> None:
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(map(_cell, columns))
    writer.writerows(map(_cell, row) for row in zip(*columns.values(), strict=True))


def _cell(value: Any) -> Any:
    if isinstance(value, str):  # A spreadsheet would run text that starts like a formula.
        return f"'{value}" if value.startswith(("=", "+", "-", "@", "\t", "\r")) else value
    return value if value == value else None


class _NotPlainError(Exception):
    """A cell is not written the way Python writes numbers."""


@dataclass(frozen=True)
class _Layout:
    path: Path
    delimiter: str
    header_line: int
    header: list[str]
    wanted: dict[str, int]

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """Each data row with its line number."""
        needed, width = max(self.wanted.values()) + 1, len(self.header)
        with closing(read_lines(self.path)) as lines:
            reader = _split(islice(lines, self.header_line, None), self.delimiter)
            try:
                for row in reader:
                    line = self.header_line + reader.line_num
                    if not self._holds_data(row, line):
                        continue
                    if len(row) < needed or "".join(row[width:]).strip():
                        raise InputError(
                            f"{self.path}, line {line}: {len(row)} cells under a header of "
                            f"{width}. Mend the row, or copy the file again if it is truncated."
                        )
                    yield line, row
            except csv.Error as error:
                line = self.header_line + reader.line_num
                raise InputError(f"{self.path}, line {line}: {error}. Mend its quotes.") from error

    def _holds_data(self, row: list[str], line: int) -> bool:
        """Blank rows, comments and repeated headers do not. A row in doubt is refused."""
        if not "".join(row).strip(" \t\xa0\x1a\0`") or row == self.header:
            return False
        if _TOTAL.fullmatch(row[0]):
            raise InputError(f"{self.path}, line {line}: this looks like a total. Remove the row.")
        if not row[0].startswith("#") or _SPREADSHEET_ERROR.fullmatch(row[0]):
            return True
        full = len(row) == len(self.header) and re.search(r"\d", row[max(self.wanted.values())])
        if full and 0 not in self.wanted.values():
            raise InputError(
                f"{self.path}, line {line}: {row[0][:40]!r} may start a comment or name a row. "
                "Remove the row or the #."
            )
        return False


def _split(lines: Iterator[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)


def _find_header(path: Path, known: re.Pattern[str], expected: str) -> _Layout:
    """The line and delimiter under which most cells are known names. Spaces are a last resort."""
    best: tuple[float, str, int, list[str]] = (0, "", 0, [])
    with closing(read_lines(path)) as lines:
        head = list(islice(lines, _HEADER_WITHIN_LINES))
    for number, line in enumerate(head, 1):
        for delimiter in (d for d in _DELIMITERS if d in line.strip()):
            try:
                cells: list[str] = next(_split(iter([line.lstrip("# ")]), delimiter), [])
            except csv.Error:
                continue
            hits = sum(bool(known.fullmatch(normalise(cell))) for cell in cells)
            score = hits / (len(cells) + 1) if delimiter == " " else hits
            if score > best[0]:
                best = (score, delimiter, number, cells)
    score, delimiter, number, cells = best
    if not score:
        cause = "no header row was found" if "".join(head).strip() else "the file is empty"
        raise InputError(f"{path}: {cause}. Give a text table with {expected}.")
    wanted: dict[str, int] = {}
    for i, name in enumerate(map(normalise, cells)):
        if known.fullmatch(name) and wanted.setdefault(name, i) != i:
            raise InputError(f"{path}, line {number}: two columns are named {name}. Keep one.")
    return _Layout(path, delimiter, number, cells, wanted)


def _read(layout: _Layout, text: set[str], mark: str | None, *, plain: bool) -> Table:
    parts: dict[str, list[NDArray]] = {name: [] for name in layout.wanted}
    lines: list[int] = []
    with closing(layout.rows()) as rows:  # type: ignore[type-var]
        while chunk := list(islice(rows, max(1, _CHUNK_CELLS // len(layout.header)))):
            numbers = [line for line, _ in chunk]
            lines += numbers
            if len(lines) * len(parts) > MAX_ARRAY_VALUES:
                raise InputError(
                    f"{layout.path}: over {MAX_ARRAY_VALUES:,} values. Split the file."
                )
            columns = list(zip(*(row for _, row in chunk), strict=False))
            for name, i in layout.wanted.items():
                if name in text:
                    parts[name].append(np.array([cell.strip() for cell in columns[i]], object))
                elif plain:
                    parts[name].append(_plain_numbers(columns[i]))
                else:
                    parts[name].append(
                        _spelled_numbers(layout.path, name, columns[i], numbers, mark)
                    )
    if not lines:
        raise InputError(f"{layout.path}: there is a header but no row. Add the data.")
    return Table(layout.path, {k: np.concatenate(v) for k, v in parts.items()}, np.array(lines))


def _plain_numbers(cells: Sequence[str]) -> NDArray:
    try:
        return np.array([float(cell or "nan") for cell in cells])
    except ValueError:
        raise _NotPlainError from None


def _spelled_numbers(
    path: Path, name: str, cells: Sequence[str], lines: list[int], mark: str | None
) -> NDArray:
    values = np.empty(len(cells))
    for i, cell in enumerate(cells):
        try:
            values[i] = parse_number(cell, mark)
        except ValueError as error:
            raise InputError(
                f"{path}, line {lines[i]}: {name} {cell[:40]!r} {error}. Write it like 1234.5."
            ) from None
    return values
