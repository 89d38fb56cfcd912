"""Tables as text, with any of the usual delimiters."""

import csv
from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

from beamsim.base.errors import InputError
from beamsim_datasets.table.rows import HEADER_WITHIN_ROWS, Rows, RowSheet
from beamsim_datasets.text import read_lines

_DELIMITERS = ",;\t| "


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
    return RowSheet(path, cells, "line", partial(_rows, path, delimiter, number))


def _rows(path: Path, delimiter: str, header_line: int) -> Rows:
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
