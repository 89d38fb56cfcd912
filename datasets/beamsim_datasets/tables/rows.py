"""Tables laid out row by row, as text is, with titles, comments and gaps around the data."""

import csv
import re
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Any

from beamsim.base.errors import InputError
from beamsim_datasets.tables.numerals import without_unit
from beamsim_datasets.tables.table import RowBlock
from beamsim_datasets.tables.text import read_lines
from ckm.geometry.columns import normalise

HEADER_WITHIN_ROWS = 100

_BLOCK_ROWS = 256  # Few enough to be freed before the garbage collector looks at them.
_TOTAL = re.compile(r"(grand |sub)?totals?:?|sum:?", re.IGNORECASE)
_SPREADSHEET_ERROR = re.compile(r"#N/A|#[A-Z/0]+[!?]")

Rows = Generator[tuple[int, list[str]], None, None]
"""Each row's cells, after its number in the file."""

_DELIMITERS = ",;\t| "


@dataclass(frozen=True)
class RowSheet:
    """`rows` starts a pass over all that lies below the header."""

    path: Path
    titles: list[str]
    unit: str
    rows: Callable[[], Rows]

    def blocks(self, wanted: list[int], needed: list[int]) -> Generator[RowBlock, None, None]:
        width, last = len(self.titles), max(needed)
        lines: list[int] = []
        kept: list[list[str]] = []
        gaps: list[int] = []
        with closing(self.rows()) as rows:
            first = [entry for entry in islice(rows, 1) if not self._holds_units(entry[1], needed)]
            for line, row in chain(first, rows, [(0, [])]):
                if not "".join(row).strip(" \t\xa0\x1a\0`"):
                    gaps += [line] if len(row) > 1 else []
                elif row != self.titles and (
                    row[0][:1].isdigit() or self._holds_data(row, line, needed)
                ):
                    if len(row) != width:
                        row = self._fitted(row, line, last)
                    lines.append(line)
                    kept.append(row)
                if kept and (not line or len(kept) == _BLOCK_ROWS):
                    columns = list(zip(*kept, strict=True))
                    yield RowBlock(lines, [columns[i] for i in wanted], gaps)
                    lines, kept, gaps = [], [], []

    def _holds_units(self, row: list[str], needed: list[int]) -> bool:
        """Whether a row only repeats the units that the titles give."""
        cells = [
            (row[i], self.titles[i]) for i in needed if i < len(row) and row[i].strip(" -[]()")
        ]
        units = [not without_unit(cell, normalise(title)) for cell, title in cells]
        return bool(units) and all(units)

    def _fitted(self, row: list[str], line: int, last: int) -> list[str]:
        width = len(self.titles)
        if len(row) <= last or "".join(row[width:]).strip():
            raise InputError(
                f"{self.path}, {self.unit} {line}: {len(row)} cells under a header of {width}. "
                "Mend the row, or copy the file again if it is truncated."
            )
        return row[:width] + [""] * (width - len(row))

    def _holds_data(self, row: list[str], line: int, needed: list[int]) -> bool:
        """Whether a row is data and not a comment. One that could be either is refused."""
        if _TOTAL.fullmatch(row[0]):
            raise InputError(
                f"{self.path}, {self.unit} {line}: this looks like a total. Remove the row."
            )
        if not row[0].startswith("#") or _SPREADSHEET_ERROR.fullmatch(row[0]):
            return True
        full = len(row) == len(self.titles) and re.search(r"\d", row[max(needed)])
        if full and 0 not in needed:
            raise InputError(
                f"{self.path}, {self.unit} {line}: {row[0][:40]!r} may start a comment or name a "
                "row. Remove the row or the #."
            )
        return False


def open_text(path: Path, known: Callable[[str], bool], expected: str) -> RowSheet:
    """The header is the line and delimiter with most known names. Spaces are a last resort."""
    best: tuple[float, str, int, list[str]] = (0, "", 0, [])
    with closing(read_lines(path)) as lines:
        head = list(islice(lines, HEADER_WITHIN_ROWS))
    for number, line in enumerate(head, 1):
        for delimiter in (d for d in _DELIMITERS if d in line.strip()):
            try:
                cells: list[str] = next(_split(iter([line.lstrip("# ")]), delimiter), [])
            except csv.Error:
                continue
            hits = sum(map(known, cells))
            score = hits / (len(cells) + 1) if delimiter == " " else hits
            if score > best[0]:
                best = (score, delimiter, number, cells)
    score, delimiter, number, cells = best
    if not score:
        cause = "no header row was found" if "".join(head).strip() else "the file is empty"
        raise InputError(f"{path}: {cause}. Give a table with {expected}.")
    return RowSheet(path, cells, "line", partial(_delimited_rows, path, delimiter, number))


def _delimited_rows(path: Path, delimiter: str, header_line: int) -> Rows:
    with closing(read_lines(path)) as lines:
        reader = _split(islice(lines, header_line, None), delimiter)
        try:
            for row in reader:
                yield header_line + reader.line_num, row
        except csv.Error as error:
            line = header_line + reader.line_num
            raise InputError(f"{path}, line {line}: {error}. Mend its quotes.") from error


def _split(lines: Iterator[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
