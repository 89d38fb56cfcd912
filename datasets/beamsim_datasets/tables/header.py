"""A table's header: which column plays which role, and reading the chosen ones."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import and_
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError
from beamsim.base.hdf5 import MAX_ARRAY_VALUES
from beamsim.base.reports import report
from beamsim_datasets.tables.numerals import (
    BLANKS,
    Stored,
    decimal_mark,
    parse_number,
    without_unit,
)
from beamsim_datasets.tables.table import Cells, Sheet, Table
from ckm.geometry.columns import find_column, normalise

Columns = Mapping[str, str]
"""From a role, such as "x" or "power", to a column's title. A * stands for any text."""


class MissingColumnError(InputError):
    """The table lacks a column that the caller named."""


class _NotPlainError(Exception):
    """A cell is not written the way Python writes numbers."""


def is_named(title: str, pattern: str) -> bool:
    """Whether a caller's title or pattern fits, as the header spells it or as it is normalised."""
    expression = ".*".join(map(re.escape, re.split(r"\*+", pattern.strip())))
    return any(re.fullmatch(expression, s, re.I) for s in (title.strip(), normalise(title)))


@dataclass(frozen=True, eq=False)
class Header:
    """An open table. `columns` holds the roles that the caller gave."""

    path: Path
    sheet: Sheet
    columns: Columns

    @cached_property
    def names(self) -> list[str]:
        """Each column's normalised name, or its title where that would lose letters."""
        return [_name(title) for title in self.sheet.titles]

    @cached_property
    def free(self) -> list[str]:
        """The names that the caller gave no role, among which to guess."""
        taken = {name for role in self.columns for name in self.named(role)}
        return [name for name in self.names if name not in taken]

    def named(self, role: str) -> list[str]:
        """The columns that the caller gave a role."""
        if role not in self.columns:
            return []
        pairs = zip(self.names, self.sheet.titles, strict=True)
        if found := [name for name, title in pairs if is_named(title, self.columns[role])]:
            return found
        raise MissingColumnError(
            f"`columns`: {self.path} has no column {self.columns[role]!r} for {role}. "
            f"Choose from {self.listing()}."
        )

    def find(self, role: str, *guesses: str) -> str | None:
        """The one column that the caller gave a role, or else that the patterns guess."""
        if named := self.named(role):
            return find_column(self.path, named, ".*")
        return find_column(self.path, self.free, *guesses)

    def first(self, *guesses: str) -> str | None:
        """The first column that fits, for a role that the reader can do without."""
        single = [name for name, count in Counter(self.free).items() if count == 1]
        return next((n for guess in guesses for n in single if re.fullmatch(guess, n)), None)

    @cached_property
    def examples(self) -> dict[str, str]:
        """Each column's first cell that is not blank, as text, among the first few hundred rows."""
        with (
            suppress(InputError),
            closing(self.sheet.blocks([*range(len(self.names))], [0])) as rows,
        ):
            for block in rows:
                cells = ((c.strip() for c in _text(column[:256])) for column in block.columns)
                filled = (next((c for c in own if c.lower() not in BLANKS), "") for own in cells)
                return dict(zip(self.names, filled, strict=True))
        return dict.fromkeys(self.names, "")

    def listing(self) -> str:
        titles = [title.strip()[:30] for title in self.sheet.titles]
        return ", ".join(titles if len(titles) <= 12 else [*titles[:6], "...", *titles[-6:]])

    def titled(self, names: Sequence[str]) -> str:
        """Columns as the file spells them."""
        titles = dict(zip(self.names, self.sheet.titles, strict=True))
        return listed([titles[name].strip()[:60] for name in names])

    def report_roles(self, **roles: str | None) -> None:
        """Say which column took each role. None is passed over."""
        report(self.path, columns={role: self.titled([n]) for role, n in roles.items() if n})

    def read(
        self,
        numbers: Iterable[str | None],
        labels: Iterable[str | None] = (),
        *,
        optional: Iterable[str] = (),
    ) -> Table:
        """Columns of numbers and of trimmed text, by name. None is passed over.

        The `optional` ones are text too, and a row may end before them.
        """
        text = {name for name in labels if name}
        required = text.union(filter(None, numbers))
        text |= set(optional) - required
        chosen = required | text
        wanted = {name: i for i, name in enumerate(self.names) if name in chosen}
        counts = Counter(self.names)
        if twice := next((name for name in wanted if counts[name] > 1), None):
            raise InputError(f"{self.path}: two columns are named {twice}. Keep one.")
        needed = [i for name, i in wanted.items() if name in required]
        try:
            table = self._read(wanted, needed, text, None, plain=True)
        except _NotPlainError:
            mark = self._decimal_mark([i for name, i in wanted.items() if name not in text], needed)
            table = self._read(wanted, needed, text, mark, plain=False)
        trimmed = {k: np.fromiter(map(str.strip, table.columns[k]), object) for k in text}
        return replace(table, columns=table.columns | trimmed)

    def read_as_written(self, needed: Collection[str]) -> list[NDArray]:
        """Every column as text, in the rows that reading `needed` gives."""
        wanted = {str(i): i for i in range(len(self.names))}
        places = [i for i, name in enumerate(self.names) if name in needed]
        return list(self._read(wanted, places, wanted, None, plain=True).columns.values())

    def _read(
        self,
        wanted: dict[str, int],
        needed: list[int],
        text: Collection[str],
        mark: str | None,
        *,
        plain: bool,
    ) -> Table:
        parts: dict[str, list[NDArray]] = {name: [] for name in wanted}
        lines, gaps, room = [], [], MAX_ARRAY_VALUES
        with closing(self.sheet.blocks(list(wanted.values()), needed)) as blocks:
            for block in blocks:
                lines.append(np.asarray(block.lines))
                gaps += block.gaps
                if (room := room - len(block.lines) * len(parts)) < 0:
                    raise InputError(
                        f"{self.path}: over {MAX_ARRAY_VALUES:,} values. Split the file."
                    )
                for name, cells in zip(wanted, block.columns, strict=True):
                    if name in text:
                        parts[name].append(_text(cells))
                    elif plain or _is_numeric(cells):
                        parts[name].append(_plain_numbers(cells))
                    else:
                        parts[name].append(self._spelled_numbers(name, cells, lines[-1], mark))
        if not sum(map(len, lines)):
            raise InputError(f"{self.path}: there is a header but no row. Add the data.")
        columns = {name: np.concatenate(parts.pop(name)) for name in wanted}
        inner = [line for line in gaps if line < lines[-1][-1]]
        return Table(self.path, columns, np.concatenate(lines), self.sheet.unit, inner)

    def _decimal_mark(self, numeric: list[int], needed: list[int]) -> str | None:
        with closing(self.sheet.blocks(numeric, needed)) as blocks:
            for block in blocks:
                for i, cells in zip(numeric, block.columns, strict=True):
                    typed = (
                        () if _is_numeric(cells) else (c for c in cells if type(c) is not Stored)
                    )
                    bare = (without_unit(cell, self.names[i]) for cell in dict.fromkeys(typed))
                    if mark := next(filter(None, map(decimal_mark, bare)), None):
                        return mark
        return None

    def _spelled_numbers(
        self, name: str, cells: Cells, lines: NDArray, mark: str | None
    ) -> NDArray:
        values: dict[str, float] = {}
        for cell, line in zip(cells, lines, strict=True):
            if not isinstance(cell, Stored) and cell not in values:
                try:
                    values[cell] = parse_number(without_unit(cell, name), mark)
                except ValueError as error:
                    raise InputError(
                        f"{self.path}, {self.sheet.unit} {line}: {name} {str(cell[:40])!r} "
                        f"{error}. Write it like 1234.5."
                    ) from None
        return np.array([float(c) if isinstance(c, Stored) else values[c] for c in cells])


def listed(titles: list[str]) -> str:
    """Of many titles, only the first two and the last."""
    return ", ".join(titles if len(titles) < 5 else [*titles[:2], "...", titles[-1]])


def paired_by_title(first: list[str], second: list[str]) -> tuple[list[str], list[str]]:
    """Two lists of equal length, ordered so that columns with the same number or word pair up.

    >>> paired_by_title(["id_1", "id_10", "id_2"], ["dbm_2", "dbm_1", "dbm_10"])
    (['id_1', 'id_2', 'id_10'], ['dbm_1', 'dbm_2', 'dbm_10'])
    """
    own, other = _varying_parts(first), _varying_parts(second)
    if len(own) < len(first) or len(other) < len(second):
        return first, second
    if all(part.isdecimal() for part in (*own, *other)):
        return [own[k] for k in sorted(own, key=int)], [other[k] for k in sorted(other, key=int)]
    return (first, [other[part] for part in own]) if own.keys() == other.keys() else (first, second)


def _varying_parts(names: list[str]) -> dict[str, str]:
    """Each name, under what is left of it without the words and numbers that all of them share."""
    words = [re.findall(r"\d+|[^\W\d_]+", name) for name in names]
    shared = reduce(and_, map(Counter, words))
    return {
        "".join((Counter(own) - shared).elements()): n for own, n in zip(words, names, strict=True)
    }


def _name(title: str) -> str:
    outside_brackets = re.sub(r"[(\[（].*", "", title)  # noqa: RUF001
    keeps_letters = re.search("[A-Za-z]", outside_brackets) or title.isascii()
    return normalise(title) if keeps_letters else title.strip()


def _is_numeric(cells: Cells) -> bool:
    return isinstance(cells, np.ndarray) and cells.dtype.kind in "biuf"


def _plain_numbers(cells: Cells) -> NDArray:
    if _is_numeric(cells):
        with np.errstate(invalid="ignore", over="ignore"):
            return np.array(cells, float)
    with suppress(ValueError):
        return np.fromiter(map(float, cells), float, len(cells))
    try:
        return np.array([np.nan if cell.lower() in BLANKS else float(cell) for cell in cells])
    except ValueError:
        raise _NotPlainError from None


def _text(cells: Sequence[str] | NDArray) -> NDArray:
    if _is_numeric(cells):
        cells = [str(cell).removesuffix(".0") if cell == cell else "" for cell in cells]
    shared = {cell: str(cell) for cell in set(cells)}  # A long log's labels repeat.
    return np.fromiter(map(shared.get, cells), object, len(cells))
