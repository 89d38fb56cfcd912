"""A column that holds both a cell and a beam, such as "PCI-SSB" with cells such as "207-1"."""

import re
from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass, replace

from beamsim_datasets.tables.header import Header
from beamsim_datasets.tables.table import RowBlock, Sheet

_CELL, _BEAM = r".*(?:pci|cell)(?:[ _]?id)?", r"(?:.*[ _])?(?:ssb|beam)(?:[ _]?(?:id|idx|index))?"
_MARK = r"\s*[-/_:|,+ ]\s*"
_TITLES = (
    re.compile(f"({_CELL}){_MARK}({_BEAM})", re.IGNORECASE),
    re.compile(f"({_BEAM}){_MARK}({_CELL})", re.IGNORECASE),
)
_PAIR = re.compile(r"\s*(\d+)\s*[-/_:|,+( ]\s*(\d+)\)?\s*")


@dataclass(frozen=True)
class _SplitSheet:
    """A sheet in which one `column` keeps its first numbers, and a last one has its second."""

    sheet: Sheet
    column: int
    titles: list[str]
    unit: str

    def blocks(self, wanted: list[int], needed: list[int]) -> Generator[RowBlock, None, None]:
        halves = {self.column: 1, len(self.titles) - 1: 2}
        real = ([self.column if i in halves else i for i in some] for some in (wanted, needed))
        with closing(self.sheet.blocks(*real)) as blocks:
            for block in blocks:
                columns = [
                    [_half(str(cell), halves[i]) for cell in cells] if i in halves else cells
                    for i, cells in zip(wanted, block.columns, strict=True)
                ]
                yield replace(block, columns=columns)


def _half(cell: str, which: int) -> str:
    return pair[which] if (pair := _PAIR.fullmatch(cell)) else cell


def with_cell_and_beam_apart(header: Header) -> Header:
    """The same table, with a column each for the cell and the beam if they share one."""
    sheet = header.sheet
    for column, (name, title) in enumerate(zip(header.names, sheet.titles, strict=True)):
        parts = next(filter(None, (form.fullmatch(title.strip()) for form in _TITLES)), None)
        if parts and name in header.free and _PAIR.fullmatch(header.examples[name]):
            titles = [*sheet.titles[:column], parts[1], *sheet.titles[column + 1 :], parts[2]]
            return replace(header, sheet=_SplitSheet(sheet, column, titles, sheet.unit))
    return header
