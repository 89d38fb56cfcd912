"""A table's values, and what each file format must offer to give them."""

from collections.abc import Generator, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError
from beamsim.base.reports import report_left_out
from ckm.geometry.columns import find_column


@dataclass(frozen=True, eq=False)
class Table:
    """Columns by normalised name, with each row's place in its file for error messages.

    `gaps` holds the lines of rows that have cells, all empty, and lie between rows of data.
    """

    path: Path
    columns: dict[str, NDArray]
    lines: NDArray
    unit: str = "line"
    gaps: Sequence[int] = ()

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, rows: NDArray) -> "Table":
        columns = {name: values[rows] for name, values in self.columns.items()}
        return replace(self, columns=columns, lines=self.lines[rows])

    def find(self, pattern: str) -> str | None:
        """The one column whose whole name matches `pattern`, if any."""
        return find_column(self.path, self.columns, pattern)

    def without(self, rows: NDArray, why: str) -> "Table":
        """The table less the rows where `rows` is True, which are reported as left out."""
        report_left_out(self.path, why, rows.sum())
        return self[~rows] if rows.any() else self

    def finite(self, name: str) -> NDArray:
        """A column that must have a number in every row."""
        self.require(np.isfinite(self.columns[name]), f"{name} is empty or not finite")
        return self.columns[name]

    def require(
        self, good: NDArray | np.bool, fault: str, fix: str = "Mend or remove the row"
    ) -> None:
        """Refuse the first row where `good` is False."""
        if not good.all():
            raise self.error(self.lines[good.argmin()], fault, fix)

    def error(self, line: int, fault: str, fix: str) -> InputError:
        return InputError(f"{self.path}, {self.unit} {line}: {fault}. {fix}.")


Cells = Sequence[str] | NDArray
"""One column of a block: text, or an array of numbers."""


@dataclass(frozen=True, eq=False)
class RowBlock:
    """Some consecutive rows: where each is in the file, and their cells by column."""

    lines: Sequence[int] | NDArray
    columns: list[Cells]
    gaps: list[int] = field(default_factory=list)


class Sheet(Protocol):
    """A file whose header has been found."""

    @property
    def titles(self) -> list[str]: ...

    @property
    def unit(self) -> str:
        """What the file's rows are called: line or row."""

    def blocks(self, wanted: list[int], needed: list[int]) -> Generator[RowBlock, None, None]:
        """The columns at `wanted`. A row that ends before one of `needed` is refused."""


@contextmanager
def refusing_damage(path: Path) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into one message."""
    try:
        yield
    except (InputError, Warning):
        raise
    except Exception as error:  # The libraries raise a dozen kinds.
        cause = " ".join(str(error).split())[:120] or type(error).__name__
        raise InputError(f"{path}: truncated or damaged ({cause}). Copy it again.") from error
