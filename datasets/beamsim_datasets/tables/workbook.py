"""Excel workbooks, through openpyxl. A formula is never run: its saved result is read."""

import re
import warnings
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import IO, Any

import openpyxl
from openpyxl.cell import WriteOnlyCell
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
from openpyxl.utils import range_boundaries

from beamsim.base.errors import InputError, warn
from beamsim_datasets.tables.numerals import Stored
from beamsim_datasets.tables.rows import HEADER_WITHIN_ROWS, Rows, RowSheet
from beamsim_datasets.tables.table import refusing_damage
from beamsim_datasets.tables.text import MAX_EXPANSION, MAX_LINE_CHARACTERS

MAX_UNPACKED_BYTES = 250_000_000
MAX_CELLS = 10_000_000
_EXCEL_ROWS, _EXCEL_COLUMNS, _EXCEL_CHARACTERS = 1_048_576, 16_384, 32_767
_EXCEL_WHOLE = 10**15  # Excel keeps 15 digits, so longer whole numbers are written as text.


def open_workbook(path: Path, known: Callable[[str], bool], expected: str) -> RowSheet:
    """The header is the row with most known names, on the first visible sheet that has them."""
    with refusing_damage(path), zipfile.ZipFile(path) as archive:
        room = min(
            MAX_UNPACKED_BYTES, max(MAX_LINE_CHARACTERS, MAX_EXPANSION * path.stat().st_size)
        )
        if sum(entry.file_size for entry in archive.infolist()) > room:
            raise InputError(
                f"{path}: it unpacks to over {MAX_UNPACKED_BYTES // 10**6} MB, or {MAX_EXPANSION} "
                "times its size. Save it as CSV."
            )
    headers = []
    with _book(path, results=False) as book:
        for sheet in (s for s in book.worksheets if s.sheet_state == "visible"):
            head = [[_text(c.value) for c in r] for r in islice(_cells(sheet), HEADER_WITHIN_ROWS)]
            hits = [sum(map(known, filter(None, row))) for row in head]
            if any(hits):
                best = hits.index(max(hits))
                headers.append((hits[best], sheet.title, best + 1, head[best]))
    if not headers:
        raise InputError(f"{path}: no sheet has a header row. Give one {expected}.")
    most, name, number, titles = max(headers, key=lambda header: header[0])
    if others := [other for hits, other, *_ in headers if hits == most and other != name]:
        warn(
            f"{path}: sheet {name!r} was read, and not {others[0]!r}, which has such columns "
            "too. To read another, move it to the front."
        )
    return RowSheet(path, titles, "row", partial(_rows, path, name, number, len(titles)))


def write_workbook(file: IO[bytes], columns: Mapping[str, list[Any]]) -> None:
    """One sheet, in which text is stored as text whatever it starts with."""
    if len(columns) > _EXCEL_COLUMNS or any(len(c) >= _EXCEL_ROWS for c in columns.values()):
        raise InputError(
            f"A workbook holds {_EXCEL_ROWS:,} rows and {_EXCEL_COLUMNS:,} columns at most. "
            "Write .csv or .parquet."
        )
    for name, cells in columns.items():
        if any(isinstance(cell, str) and len(cell) > _EXCEL_CHARACTERS for cell in cells):
            raise InputError(
                f"The column {name} has a text of over {_EXCEL_CHARACTERS:,} characters, which a "
                "workbook would cut. Write .csv or .parquet."
            )
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("beamsim")

    def stored(value: Any) -> Any:
        if isinstance(value, float) and abs(value) == float("inf"):
            value = str(value)
        if isinstance(value, int) and abs(value) >= _EXCEL_WHOLE:
            value = str(value)
        if isinstance(value, float) and value == value:
            cell = WriteOnlyCell(sheet, repr(value))  # openpyxl would write one digit too few.
            cell.data_type = "n"
            return cell
        if not isinstance(value, str):
            return value if value == value else None
        cell = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("\ufffd", value))
        cell.data_type = "s"
        return cell

    for row in chain([columns], zip(*columns.values(), strict=True)):
        sheet.append([stored(value) for value in row])
    book.save(file)


@contextmanager
def _book(path: Path, *, results: bool) -> Iterator[Any]:
    with refusing_damage(path), path.open("rb") as file:
        with warnings.catch_warnings(action="ignore"):  # Of styles and the like, which are unused.
            book = openpyxl.load_workbook(file, read_only=True, data_only=results, keep_links=False)
        with closing(book):
            yield book


def _cells(sheet: Any, first_row: int = 1) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # Some programs state a wrong size, which would cut the table short.
    rows = sheet.iter_rows(min_row=first_row)
    while True:
        with warnings.catch_warnings(action="ignore"):
            some = list(islice(rows, HEADER_WITHIN_ROWS))
        if not some:
            return
        yield from some


def _rows(path: Path, name: str, header_row: int, width: int) -> Rows:
    """Notes to the right of the header are left out. A merged cell counts for all its rows."""
    room = MAX_CELLS
    results = None
    above = dict[int, tuple[int, str]]()
    with ExitStack() as stack:
        sheet = stack.enter_context(_book(path, results=False))[name]
        merged = _merged_down(sheet)
        for number, cells in enumerate(_cells(sheet, header_row + 1), header_row + 1):
            room -= max(len(cells), width)
            if room < 0 or number > _EXCEL_ROWS:
                raise InputError(
                    f"{path}: over {MAX_CELLS:,} cells or {_EXCEL_ROWS:,} rows. Save it as CSV."
                )
            if results is None and any(cell.data_type == "f" for cell in cells):
                results = _cells(stack.enter_context(_book(path, results=True))[name], number)
            saved = cells if results is None else next(results)
            row = list(map(_shown, cells[:width], saved))
            row += [""] * (width - len(row))
            above |= {i: (last, row[i]) for i, last in merged.get(number, ()) if i < width}
            for i, (last, text) in above.items():
                row[i] = text if number <= last else row[i]
            yield number, row


def _merged_down(sheet: Any) -> dict[int, list[tuple[int, int]]]:
    """For each row in which merged cells start: each one's column from 0, and its last row.

    openpyxl gives merged cells only for a workbook that is loaded whole, so the XML is searched.
    """
    with sheet._get_source() as source:
        ranges = re.findall(rb'<(?:\w+:)?mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"', source.read())
    merged: dict[int, list[tuple[int, int]]] = {}
    for column, first, _, last in (range_boundaries(text.decode()) for text in ranges):
        merged.setdefault(first, []).append((column - 1, last))
    return merged


def _shown(cell: Any, saved: Any) -> str:
    """A formula without a saved result stays as it is written, so that it is not read as blank."""
    unsaved = saved.value is None and saved.data_type != "str"
    return _text(cell.value if unsaved else saved.value)


def _text(value: Any) -> str:
    return "" if value is None else Stored(value) if isinstance(value, float) else str(value)
