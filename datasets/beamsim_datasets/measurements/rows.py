"""Which rows of a radio's log are used.

A real log mixes several cells, holds other messages between its reports, and has rows from before
the satellite receiver had a fix. Each step here leaves such rows out, and reports how many.
"""

import re
from collections import Counter
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from beamsim.base.errors import InputError
from beamsim.base.reports import report, report_left_out
from beamsim_datasets.measurements.columns import LogLayout, parse, sector_column
from beamsim_datasets.tables.header import Header
from beamsim_datasets.tables.numerals import BLANKS
from beamsim_datasets.tables.positions import Frame
from beamsim_datasets.tables.table import Table
from ckm.geometry.positions import spacing
from ckm.radio.cells import UnknownCellError, unknown_cell

_PCI = "(pcid?|phy(s|sical)?_?cell_?id)"
_OWN = r"(?!.*(neighbou?r|nbr|lte|4g|eutra|(?<!p)scell|target)).*"
_CELL = (
    f"(nr|5g)_?{_PCI}",
    f"{_OWN}(serving|ps?cell).*{_PCI}",
    f"(?=(.*_)?(nr|5g)_){_OWN}_{_PCI}",
    _PCI,
    f"({_OWN}_|m)?{_PCI}",
    f"({_OWN}_)?(cell_?(id|identity|name)|nci|cid|nr?_?cgi)",
    "(serving_)?cell|transmitter|base_?station|(gnb|gnodeb|bs|base_?station|tx|trp|ap)_?(id|name)",
    "cell_?(index|idx|no|number)|site_?(id|name)",
    # A vendor's title has words and numbers of its own around the one that matters.
    f"(?!.*(mod|count|conf|change|rsrp|rsrq|sinr|(^|_)n\\d))({_OWN}_|nr)?({_PCI}|cell_?id)(_.*|\\d+)?",
)
_LIKE_A_CELL = re.compile(
    f"(?=(.*_)?(p?cell|gnb|gnodeb|trp|rru|bs|bts|mast|tower|station|site|bssid|{_PCI})){_OWN}"
    r"(cell|gnb|gnodeb|trp|rru|bs|bts|mast|tower|station|site|id|name|code|key|no|nr|number)(_?\d+)?"
)
_CARRIER = f"({_OWN}_)?((nr_?)?arfcn|gscn|ssb_?freq(uency)?(_[kmg]?hz)?)"
_MESSAGE = (
    r"(.*_)?(message|msg|event|record|packet)(_?(type|name|kind))?",
    r"((log|row|report)_?)?type",
)
_FIX = (
    r"(gps_?|gnss_?)?fix(_?(type|quality|status|valid|ok))?|(gps|gnss)_?(status|valid)",
    r"(gps|gnss)_?(mode|state|quality)",
)
_NO_FIX = re.compile(
    r"0([.,]0*)?|v|void|false|no|none|invalid|(no|not|un)[ _-]?fix(ed)?|searching|acquiring|lost",
    re.IGNORECASE,
)
_OUTAGE = re.compile(r"no[ _-]?(service|signal|cell|coverage)|out[ _-]?of|outage|lost|rlf", re.I)
# Chosen: an empty row lies at a report if it is within this share of the reports' own spacing, and
# within 10 m. Empty rows are other messages if 70% of them do, which real outage does not reach.
_AT_A_REPORT, _NEAREST_M, _MOSTLY = 0.75, 10.0, 0.7


@dataclass(frozen=True)
class RowColumns:
    """The columns that say what a row is, each where the log has it.

    `cells` are the ways in which it names its cell, the best first. `slot_cells` name the cell of
    single beams, by the column of that beam's level.
    """

    cells: list[str]
    slot_cells: dict[str, str]
    carrier: str | None
    message: str | None
    fix: str | None

    @classmethod
    def of(cls, header: Header, layout: LogLayout) -> Self:
        by_tag = {field.tag: field.name for field in layout.levels if layout.kind == "pairs"}
        slots = {}
        for name in header.free:
            as_beam = parse(re.sub(_PCI, "beam_id", name)) if re.search(_PCI, name) else None
            if as_beam and as_beam.tag and as_beam.tag in by_tag:
                slots[by_tag[as_beam.tag]] = name
        cells = [name for name in cell_columns(header) if name not in slots.values()]
        message = header.find("message") or header.first(*_MESSAGE)
        return cls(cells, slots, header.first(_CARRIER), message, header.first(*_FIX))

    @property
    def names(self) -> list[str | None]:
        return [*self.cells, *self.slot_cells.values(), self.carrier, self.message, self.fix]


def cell_columns(header: Header) -> list[str]:
    """The columns that may name a row's cell, the likeliest first."""
    guesses = *map(header.first, _CELL), sector_column(header)
    return header.named("cell")[:1] or [*filter(None, dict.fromkeys(guesses))]


def possible_cell_columns(header: Header) -> list[str]:
    """Where no column names the cell for certain, those whose titles look as if they might."""
    free = (name for name in header.free if header.names.count(name) == 1 and not parse(name))
    return [] if cell_columns(header) else list(filter(_LIKE_A_CELL.fullmatch, free))


def cell_of(table: Table, columns: RowColumns) -> str | None:
    """The name of the cell whose rows `usable_rows` kept, if the log names it."""
    names = (_cell_name(name) for column in columns.cells[:1] for name in table.columns[column])
    return next(filter(None, names), None)


def usable_rows(
    table: Table, frame: Frame, layout: LogLayout, columns: RowColumns, transmitter: str | None
) -> Table:
    """The rows that are reports of one cell at a known position."""
    table = _with_held_fixes(table, frame, _is_empty(table, layout), columns.fix)
    for name in columns.cells:  # The names may stand in rows of other messages, so this is first.
        table = _with_held_cells(table, name, _is_empty(table, layout))
    if columns.message:
        table = _without_other_messages(table, columns.message, _is_empty(table, layout))
    table = _of_one_cell(table, layout, columns, transmitter)
    lost = _has_no_fix(table, frame, columns.fix)
    if (lost | _is_empty(table, layout)).all() and not _is_empty(table, layout).all():
        raise InputError(
            f"{table.path}: no row with a beam has a position: they are empty, 0, 0, or marked as "
            "without a fix. Check the GPS receiver, or copy its positions into those rows."
        )
    table = table.without(lost, "rows without a position fix") if not lost.all() else table
    return _without_empty_rows_at_reports(table, frame, _is_empty(table, layout))


def _is_empty(table: Table, layout: LogLayout) -> NDArray:
    """(rows,): True where a row has neither a beam nor a level."""
    return np.logical_and.reduce([np.isnan(table.columns[name]) for name in layout.names])


def _with_held_fixes(table: Table, frame: Frame, empty: NDArray, status: str | None) -> Table:
    """Where a logger writes each fix only once, give it to the rows that follow it closely.

    That is so where most reports lack a position, and most fixes have such rows after them. A fix
    holds for three times the usual number of rows between fixes, and so does its `status`.
    """
    missing = np.logical_and.reduce([np.isnan(table.columns[name]) for name in frame.axes.plan])
    fixes = np.flatnonzero(~missing)
    if (
        len(fixes) < 3
        or empty.all()
        or np.mean(np.diff(fixes) > 1) < 0.5
        or missing[~empty].mean() < 0.5
    ):
        return table
    rows = np.arange(len(table))
    last = np.maximum.accumulate(np.where(missing, -1, rows))
    held = (last >= 0) & (rows - last <= 3 * np.median(np.diff(fixes)))
    assumed = (
        f"{(held & missing).sum():,} rows without a position are at the fix before them. Fill them "
        "in to change that."
    )
    report(table.path, assumed={"held fixes": assumed})
    names = [*frame.axes.names, *([status] if status else [])]
    filled = {name: table.columns[name][np.where(held, last, rows)] for name in names}
    return replace(table, columns=table.columns | filled).without(
        ~missing & empty & _followed_by_a_report(missing & ~empty), "rows with only a fix"
    )


def _followed_by_a_report(is_report: NDArray) -> NDArray:
    """(rows,): True where the next row is a report, and so this one is not a place of outage."""
    return np.append(is_report[1:], False)


def _has_no_fix(table: Table, frame: Frame, status: str | None) -> NDArray:
    first, second = (table.columns[name] for name in frame.axes.plan)
    lost = np.isnan(first) & np.isnan(second)
    if frame.axes.kind == "degrees":
        lost |= (first == 91) & (second == 181)  # Just out of range, which also means no fix.
        # Receivers write 0, 0 until they have a fix, and some loggers write -1, -1 or 999, 999.
        filler = (first == second) & (first % 1 == 0)
        if filler.any() and (real := ~filler & np.isfinite(first + second)).any():
            apart = np.hypot(first - np.median(first[real]), second - np.median(second[real]))
            lost |= filler & (apart > 1)
        elif filler.any():
            lost |= (first == 0) & (second == 0)
    if status:
        words = table.columns[status]
        lost |= np.isin(words, [word for word in set(words) if _NO_FIX.fullmatch(word)])
    return lost


def _without_other_messages(table: Table, column: str, empty: NDArray) -> Table:
    """A kind of message that never holds a beam is no report, unless its name speaks of outage."""
    if empty.all() or not empty.any():
        return table
    kinds = table.columns[column]
    others = {kind for kind in set(kinds[empty]) - set(kinds[~empty]) if not _OUTAGE.search(kind)}
    rows = np.fromiter((kind in others for kind in kinds), bool, len(kinds))
    return table.without(rows, "rows of other messages")


def _without_empty_rows_at_reports(table: Table, frame: Frame, empty: NDArray) -> Table:
    """Empty rows are outage, unless nearly all of them lie where a report was heard."""
    if empty.all() or not empty.any():
        return table
    plan = frame.anchored(table).positions(table, 0.0)[:, :2]
    gap_m = KDTree(plan[~empty]).query(plan[empty])[0]
    at_report = empty.copy()
    at_report[empty] = gap_m <= min(_AT_A_REPORT * spacing(plan[~empty]), _NEAREST_M)
    if at_report.sum() >= _MOSTLY * empty.sum() and at_report.sum() >= 0.2 * len(table):
        table = table.without(at_report, "empty rows between reports, taken for other messages")
        empty = empty[~at_report]
    if empty.any():
        assumed = (
            f"{empty.sum():,} rows without a beam heard nothing. If they are other messages, name "
            "message in `columns`."
        )
        report(table.path, assumed={"outage": assumed})
    return table


def _of_one_cell(table: Table, layout: LogLayout, columns: RowColumns, wanted: str | None) -> Table:
    """The rows of the only cell, or of the one that is `wanted`. Rows that heard none stay."""
    empty = _is_empty(table, layout)
    slots = {
        level: _with_carriers(table, name, columns.carrier)
        for level, name in columns.slot_cells.items()
    }
    ways = [_with_carriers(table, name, columns.carrier) for name in columns.cells]
    if not ways and not slots:
        if wanted not in (None, "1"):  # As in a traced site, a lone transmitter is number 1.
            raise UnknownCellError(
                f"{table.path}: it has no column of cells for `transmitter` to choose by. Leave "
                "the option out, or name cell in `columns`."
            )
        report(table.path, counts={"cells": 1})
        return table
    wanted = None if wanted is None else _cell_name(wanted)
    own = next(
        (names for names in ways if wanted is not None and wanted in names),
        ways[0] if ways else None,
    )
    rows_of = Counter(own[~empty] if own is not None else np.concatenate(list(slots.values())))
    rows_of.pop("", None)
    chosen = _choose_cell(
        table, rows_of, wanted, (columns.cells or [*columns.slot_cells.values()])[0]
    )
    report(
        table.path, counts={"cells": max(1, len(rows_of))}, facts={"cell": chosen} if chosen else {}
    )

    # A beam with a cell of its own follows that. The others follow their row's.
    in_row = np.ones(len(table), bool) if own is None or len(rows_of) < 2 else own == chosen
    if not slots:
        unnamed = ~in_row & (own == "")
        report_left_out(table.path, "rows that name no cell", (unnamed & ~empty).sum())
        report_left_out(table.path, "rows of other cells", (~in_row & ~unnamed).sum())
        return table if in_row.all() else table[in_row | (unnamed & empty)]
    kept, dropped = dict(table.columns), 0
    for beam, level in zip(layout.beams, layout.levels, strict=True):
        ours = _is_cell(slots[level.name], chosen) if level.name in slots else in_row
        dropped += np.count_nonzero(~ours & ~np.isnan(kept[level.name]))
        kept |= {name: np.where(ours, kept[name], np.nan) for name in (beam.name, level.name)}
    report_left_out(table.path, "beams of other cells", dropped)
    table = replace(table, columns=kept)
    of_other_cell = ~empty if own is None else ~empty | (~in_row & (own != ""))
    return table.without(_is_empty(table, layout) & of_other_cell, "rows of other cells")


def _with_held_cells(table: Table, column: str, empty: NDArray) -> Table:
    """Where a logger names the cell only when it changes, give it to the reports that follow."""
    names = _cell_names(table.columns[column])
    named = names != ""
    if empty.all() or not named.any() or named[~empty].mean() >= 0.5:
        return table
    last = np.maximum.accumulate(np.where(named, np.arange(len(table)), -1))
    assumed = f"an empty {column} is the one above it. Fill it in to change that."
    report(table.path, assumed={"held cells": assumed})
    held = np.where((last >= 0) & ~empty, names[last], names)
    return replace(table, columns=table.columns | {column: held})


def _is_cell(names: NDArray, cell: str) -> NDArray:
    """A name has no carrier where its own column has that PCI on only one."""
    return (names == cell) | (names == cell.partition("@")[0])


def _choose_cell(table: Table, rows_of: Counter[str], wanted: str | None, column: str) -> str:
    if wanted in rows_of or (wanted is None and len(rows_of) < 2):
        return wanted or next(iter(rows_of), "")
    shown = ", ".join(f"{name} ({rows:,} rows)" for name, rows in rows_of.most_common(20))
    fault = (
        f"{column} names {len(rows_of):,} cells" if wanted is None else f"it has no cell {wanted}"
    )
    names = sorted(rows_of, key=lambda name: (len(name), name))
    raise unknown_cell(f"{table.path}: {fault}", shown, names)


def _with_carriers(table: Table, column: str, carrier: str | None) -> NDArray:
    """Each row's cell. One PCI on several carriers is several cells, named as in "101@2079165"."""
    names = _cell_names(table.columns[column])
    if carrier is None or not re.search(_PCI, column):
        return names
    carriers = _cell_names(table.columns[carrier])
    pairs = {pair for pair in zip(names, carriers, strict=True) if all(pair)}
    shared = {name for name, count in Counter(name for name, _ in pairs).items() if count > 1}
    if not shared:
        return names
    joined = (f"{n}@{c}" if n in shared and c else n for n, c in zip(names, carriers, strict=True))
    return np.fromiter(joined, object, len(names))


def _cell_names(cells: NDArray) -> NDArray:
    plain = {cell: _cell_name(cell) for cell in set(cells)}
    return np.fromiter(map(plain.get, cells), object, len(cells))


def _cell_name(cell: str) -> str:
    """A spreadsheet may have written 101 as 101.0."""
    return "" if cell.lower() in BLANKS else re.sub(r"^(\d+)[.,]0+$", r"\1", cell)
