"""Results go to standard output. Progress and remarks go to standard error."""

import json
import os
import re
import sys
import textwrap
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer
from typer.main import get_current_context

from beamsim.base.errors import InputError
from beamsim.base.files import check_ending
from beamsim.base.progress import Progress
from beamsim.base.reports import LABELS, FileReport, file_reports
from beamsim_cli.terminal.streams import printable

if TYPE_CHECKING:
    from ckm.geometry.positions import Area

_OUTPUTS = ("out", "plot", "geojson", "log")


def note(text: str) -> None:
    typer.echo(spoken(text), file=sys.stderr)


def wrote(what: object) -> None:
    say_what_was_read()
    note(f"Wrote {what}")


@contextmanager
def reporting_reads() -> Iterator[None]:
    """Collect what the running command reads. It is said once the real work starts, or at the end.

    So a command that is refused at once prints only its error.
    """
    with file_reports() as reports:
        get_current_context().meta.update(reports=reports, said=set())
        yield
        say_what_was_read()


def say_what_was_read() -> None:
    """Print the lines that are new. With --json they are in the object instead."""
    context = get_current_context(silent=True)
    if context is None or context.params.get("as_json"):
        return
    for report in _reports():
        said = context.meta["said"]
        if new := [line for line in report.lines() if (report.source, line[:40]) not in said]:
            said.update((report.source, line[:40]) for line in new)
            note("\n  ".join([f"Read {report.source}", *new]))


def _reports() -> list[FileReport]:
    """Nothing is said of a command that read only bundled sites."""
    reports = get_current_context().meta.get("reports", [])
    return reports if any(report.source != LABELS for report in reports) else []


def spoken(text: str) -> str:
    """The library's words, with the running command's flags in place of its parameters."""
    context = get_current_context(silent=True)
    parameters = context.command.params if context else []
    return with_flags(text, {flag for parameter in parameters for flag in parameter.opts})


def print_json(value: Mapping[str, Any]) -> None:
    """The object also gets `read`, which says what was read from the user's files."""
    read = [
        {**asdict(r), "assumed": {k: spoken(v) for k, v in r.assumed.items()}} for r in _reports()
    ]
    typer.echo(json.dumps({**value, "read": read} if read else value, indent=2, allow_nan=False))


def print_facts(facts: Mapping[str, object]) -> None:
    from rich.console import Console
    from rich.table import Column, Table

    say_what_was_read()

    table = Table.grid(Column(style="bold", no_wrap=True), Column(overflow="fold"), padding=(0, 2))
    for name, value in facts.items():
        table.add_row(name, str(value))
    Console(markup=False, highlight=False, emoji=False).print(table)


def print_table(header: Sequence[str], rows: Sequence[Sequence[str]], caption: str = "") -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table

    say_what_was_read()
    header = [printable(name) for name in header]
    rows = [[printable(cell) for cell in row] for row in rows]
    table = Table(
        box=box.SIMPLE_HEAD,
        show_edge=False,
        pad_edge=False,
        collapse_padding=True,
        padding=(0, 1, 0, 0),
    )
    for i, name in enumerate(header):
        words = i == 0 or name in ("scheme", "tracker")
        widest = max(len(row[i]) for row in rows) if rows else None
        table.add_column(
            name.replace("_", " "),
            justify="left" if words else "right",
            overflow="fold",
            min_width=widest,
        )
    for row in rows:
        table.add_row(*row)
    console = Console(markup=False, highlight=False, emoji=False)
    needed = sum(
        max([len(name), *(len(row[i]) for row in rows)]) + 2 for i, name in enumerate(header)
    )
    usual, console.width = console.width, max(console.width, needed)  # A number is never cut.
    console.print(table)
    console.width = usual
    if caption:
        console.print(caption)


@contextmanager
def progress_bars() -> Iterator[Progress]:
    """A bar per stage on a terminal, and nothing in a pipe."""
    if not sys.stderr.isatty():
        yield lambda *_: say_what_was_read()
        return
    from rich import progress as bars
    from rich.console import Console

    columns = (
        bars.SpinnerColumn(),
        "{task.description}",
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        bars.TimeElapsedColumn(),
    )
    with bars.Progress(
        *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
    ) as display:
        stack: list[tuple[str, bars.TaskID]] = []

        def report(stage: str, done: int, total: int) -> None:
            say_what_was_read()
            while stack and stack[-1][0] != stage and any(name == stage for name, _ in stack):
                display.remove_task(stack.pop()[1])  # An outer stage has moved on.
            if not stack or stack[-1][0] != stage:
                stack.append((stage, display.add_task(stage)))
            display.update(stack[-1][1], completed=done, total=total)

        yield report


def check_destination(
    path: Path | None, force: bool, *, folder: bool = False, holds: str | None = None
) -> None:
    """Refuse, before any work, to overwrite an input, to overwrite unasked, or to write in vain.

    `holds` is the ending of the one format that the command writes, if it has only one.
    """
    if path is None:
        return
    if path.exists() and any(_is_part_of(path, source) for source in _inputs()):
        raise InputError(
            f"{path} is an input of this command, and is never replaced. Choose another name."
        )
    if path.exists() and path.is_dir() != folder:
        raise InputError(f"{path} is a {'file' if folder else 'folder'}. Choose another name.")
    if path.exists() and not force and (not folder or any(path.iterdir())):
        raise InputError(
            f"{path} already exists. Add --force to replace it, or choose another name."
        )
    if folder or holds:
        check_ending(path, holds or "")
    parent = next(parent for parent in (*path.absolute().parents, Path()) if parent.exists())
    if not parent.is_dir() or not os.access(parent, os.W_OK):
        raise InputError(
            f"{path}: {parent} is not a folder that can be written to. Choose another path."
        )


def check_table_destination(path: Path | None, force: bool) -> None:
    from beamsim_datasets.tables.writing import check_table_name

    check_destination(path, force)
    if path is not None:
        check_table_name(path)


def _inputs() -> list[Path]:
    """Every file or folder that the running command was given, other than to write."""
    from beamsim_datasets.sites.io import BUNDLED

    given = [v for k, v in get_current_context().params.items() if k not in _OUTPUTS]
    named = [Path(value) for value in given if isinstance(value, str | Path) and value]
    return [*filter(os.path.exists, named), *BUNDLED.values()]


def _is_part_of(path: Path, source: Path) -> bool:
    """A folder's files count, unless they are of a kind that no folder is read for."""
    inside = path.suffix.lower() in (".mat", ".npz") and path.parent.samefile(source)
    return inside or path.samefile(source)


def warn_unused(reasons: Mapping[str, str]) -> None:
    for name, reason in reasons.items():
        note(f"Warning: `{name}` has no effect, since {reason}.")


def print_findings(findings: Mapping[str, Any]) -> None:
    from beamsim.output.text import sentences

    for sentence in sentences(findings):
        typer.echo(textwrap.fill(printable(sentence), 80))


def print_each_cell(
    held: Any, as_json: Callable[[Any], Mapping[str, Any]] | None, as_text: Callable[[Any], None]
) -> None:
    """Describe one cell's result, or each of several under its name. JSON is used if given."""
    from ckm.radio.cells import Cells

    if not isinstance(held, Cells):
        print_json(as_json(held)) if as_json else as_text(held)
    elif as_json:
        cells = {name: as_json(own) for name, own in held.items()}
        print_json({"cells": cells})
    else:
        say_what_was_read()
        for name, own in held.items():
            typer.echo(printable(f"Cell {name}"))
            as_text(own)
            typer.echo()


def warn_outside(area: "Area", positions_m: Any) -> None:
    """The library itself warns only of positions that are far outside."""
    if (count := int(area.excludes(positions_m).sum())) and not area.is_far(positions_m):
        note(
            f"Warning: {count:,} of {len(positions_m):,} positions lie outside the training area, "
            "where answers are guesses."
        )


_PARAMETER = re.compile(r"""`([a-z]\w*)(?:=["']?([^`"']*)["']?)?`""")
_UNIT = re.compile(r"_(m|s|rad|deg|hz|wavelengths)$")
_OTHER_NAMES = {
    "bandwidth_hz": ["--bandwidth-mhz"],
    "trained_map": ["--map"],
    "trackers": ["--tracker"],
    "carrier_hz": ["--carrier-ghz"],
    "fingerprints": ["--data"],
    "labelled": ["--labelled", "--site"],
    "lam": ["--lambda"],
    "path": ["--out"],
    "schemes": ["--scheme"],
    "seed": ["--ray-seed"],
    "subcarrier_spacing_hz": ["--subcarrier-khz"],
    "spacing_m": ["--grid"],
    "transmitter_m": ["--position", "--base-station"],
}


def with_flags(message: str, flags: Collection[str]) -> str:
    """Put one of the running command's `flags` in the place of each parameter that it sets.

    >>> with_flags("Raise `lam`, or use `selector='mlp'`.", {"--lambda", "--selector"})
    'Raise --lambda, or use --selector mlp.'
    """

    def translate(match: re.Match[str]) -> str:
        name, value = match.groups()
        own = [f"--{spelling.replace('_', '-')}" for spelling in (name, _UNIT.sub("", name))]
        flag = next((f for f in [*_OTHER_NAMES.get(name, []), *own] if f in flags), None)
        if flag is None:
            return match[0]
        return flag if value in (None, "True") else f"{flag} {value}"

    return _PARAMETER.sub(translate, message)
