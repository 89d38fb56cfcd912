"""Saying what was read from a user's file, and what had to be assumed.

Any step that reads or interprets a file calls `report`. Nothing is kept unless a caller has opened
`file_reports`, as every command does. An assumption names the parameter that changes it, in
backticks as errors do.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

from beamsim.base.errors import InputError

LABELS = "the labels"
"""The source under which training says what it made of the labelled data."""

_cell: ContextVar[str] = ContextVar("cell", default="")
_open_lists: ContextVar[tuple[list["FileReport"], ...]] = ContextVar("file_reports", default=())


@dataclass
class FileReport:
    """What was read from one file.

    Attributes
    ----------
    source : str
        The file's path, or "the labels" for what training made of the labelled data.
    counts : dict of str to int
        How many rows, places, beams, cells and so on it holds.
    columns : dict of str to str
        For each role, the titles of the columns that took it, with their unit.
    facts : dict of str to str
        Free text by topic, such as "frame" and "base station".
    left_out : dict of str to int
        For each reason, how many rows or objects were not used.
    assumed : dict of str to str
        By topic, what the file did not say, and how to state it.
    """

    source: str
    counts: dict[str, int] = field(default_factory=dict)
    columns: dict[str, str] = field(default_factory=dict)
    facts: dict[str, str] = field(default_factory=dict)
    left_out: dict[str, int] = field(default_factory=dict)
    assumed: dict[str, str] = field(default_factory=dict)

    def lines(self) -> list[str]:
        """The report as text, without its source."""
        lists = {
            "holds": ", ".join(_counted(count, name) for name, count in self.counts.items()),
            "columns": "; ".join(f"{role} = {titles}" for role, titles in self.columns.items()),
            **self.facts,
            "left out": "; ".join(_counted(count, why) for why, count in self.left_out.items()),
        }
        stated = [f"{topic}: {text}" for topic, text in lists.items() if text]
        return stated + [f"assumed: {text}" for text in self.assumed.values()]


@contextmanager
def file_reports() -> Iterator[list[FileReport]]:
    """Collect what is read and assumed inside a `with` block.

    Yields
    ------
    list of FileReport
        It grows as files are read, with one report for each.

    Examples
    --------
    >>> import tempfile, pathlib, beamsim
    >>> with tempfile.TemporaryDirectory() as folder, file_reports() as reports:
    ...     _ = (path := pathlib.Path(folder, "log.csv")).write_text("x_m,y_m,beam\\n1,2,7\\n")
    ...     _ = beamsim.read_measurements(path)
    >>> reports[0].columns["beam"]
    'beam'
    """
    reports: list[FileReport] = []
    token = _open_lists.set((*_open_lists.get(), reports))
    try:
        yield reports
    finally:
        _open_lists.reset(token)


def report(source: object, **parts: Mapping[str, object]) -> None:
    """Add to the report on `source`. `parts` are fields of `FileReport`."""
    source = f"{source}{_cell.get()}"
    for reports in _open_lists.get():
        if (own := next((r for r in reports if r.source == str(source)), None)) is None:
            reports.append(own := FileReport(str(source)))
        for name, entries in parts.items():
            getattr(own, name).update(entries)


@contextmanager
def about_cell(name: str) -> Iterator[None]:
    """Make the reports and the errors inside a `with` block say which cell they concern."""
    token = _cell.set(f", cell {name}")
    try:
        yield
    except InputError as error:
        raise InputError(f"Cell {name}: {error}") from error
    finally:
        _cell.reset(token)


def report_left_out(source: object, why: str, count: int) -> None:
    if count:
        report(source, left_out={why: int(count)})


def _counted(count: int, plural: str) -> str:
    """`plural` starts with its noun, as in "rows with a path"."""
    noun, space, rest = plural.partition(" ")
    return f"{count:,} {noun.removesuffix('s') if count == 1 else noun}{space}{rest}"
