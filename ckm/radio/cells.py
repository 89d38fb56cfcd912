"""A network of cells, each with its own site, log, map or selector, and their names.

Users give and get one cell's site, map or selector as it is. `as_cells` makes a network of that
where it enters, and `as_given` undoes that where an answer leaves.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from typing import Any, TypeVar

from beamsim.base.errors import InputError
from beamsim.base.reports import about_cell
from beamsim.base.tabular import Tabular

Member = TypeVar("Member", covariant=True)
Other = TypeVar("Other")

ALL = "all"
LONE = ""
"""The name of a cell that was given by itself."""

SECTOR_LETTERS = "abcdefghijkl"
"""A sector's name is its mast's and one of these."""

CellNames = str | int | Sequence[str | int] | None
"""One cell's name, several with commas between or in a list, or "all"."""


class Cells(Mapping[str, Member], Tabular):
    """The sites or the logs of several base stations, by the cells' names.

    They must share one frame, but need not share their receivers.

    Parameters
    ----------
    members : mapping of str to Site or to Measurements

    Raises
    ------
    InputError
        If there is none, or they are of different kinds.

    Examples
    --------
    >>> import beamsim
    >>> cells = beamsim.load_site("etoile-cells")
    >>> Cells({"north": cells["1"], "south": cells["2"]})
    <Cells: north, south>
    """

    # Comparing the members would compare arrays.
    __eq__: Any = object.__eq__
    __hash__: Any = object.__hash__

    def __init__(self, members: Mapping[str, Member]) -> None:
        self._members = {str(name): member for name, member in members.items()}
        if len(set(map(type, members.values()))) != 1:
            raise InputError("`members`: give one or more cells, all of one kind.")

    def __getitem__(self, name: str) -> Member:
        return self._members[str(name)]

    def __iter__(self) -> Iterator[str]:
        return iter(self._members)

    def __len__(self) -> int:
        return len(self._members)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {', '.join(self)}>"

    def _table(self) -> Any:
        """Each member's rows, after a column with the cell's name."""
        import pandas as pd

        members: Any = self._members
        frames = {name: member.to_frame() for name, member in members.items()}
        return pd.concat(frames, names=["cell"]).reset_index("cell").reset_index(drop=True)

    @property
    def first(self) -> Member:
        """The first cell's member."""
        return next(iter(self._members.values()))

    @property
    def name(self) -> str:
        """That of the first cell's site."""
        return getattr(self.first, "name", "measured sweeps")


class UnknownCellError(InputError):
    """No single cell was named. `names` are those that there are."""

    def __init__(self, message: str, names: Iterable[str] = ()) -> None:
        super().__init__(message)
        self.names = list(names)


def unknown_cell(fault: str, shown: str, names: Sequence[str]) -> UnknownCellError:
    several = " For several cells, give A,B or all." if len(names) > 1 else ""
    return UnknownCellError(f"{fault}. Set `transmitter` to one of: {shown}.{several}", names)


def read_cells(read: Callable[[str | None], Other], wanted: CellNames) -> Other | Cells[Other]:
    """What `read` gives for the one cell that is `wanted`, or for each of several.

    A cell whose own name is "all", or has a comma, is taken as one.
    """
    if wanted is None or isinstance(wanted, str) or not isinstance(wanted, Iterable):
        try:
            return read(None if wanted is None else str(wanted))
        except UnknownCellError as error:
            if wanted != ALL and "," not in str(wanted):
                raise
            wanted = error.names if wanted == ALL else str(wanted).split(",")
    names = list(dict.fromkeys(str(name).strip() for name in wanted))
    if len(names) < 2:
        return read(names[0] if names else None)
    return Cells(for_each_cell(names, read))


def for_each_cell(names: Iterable[str], work: Callable[[str], Other]) -> dict[str, Other]:
    """What `work` gives for each name. Its reports and errors name the cell."""
    done = {}
    for name in names:
        with nullcontext() if name == LONE else about_cell(name):
            done[name] = work(name)
    return done


def choose_cell(names: Iterable[str], wanted: str | None, source: object) -> str:
    """The only one of the `names` in a file, or the one that is `wanted`."""
    found = list(names)
    if wanted in found or (wanted is None and len(found) == 1):
        return found[0] if wanted is None else wanted
    fault = "several transmitters" if wanted is None else "no such transmitter"
    shown = ", ".join(repr(name)[1:-1] for name in found[:50])
    raise unknown_cell(f"{source}: {fault}", shown, found)


def some_cells(held: Any, wanted: CellNames, source: object) -> Any:
    """The cells that are `wanted` of those in one of our own files. By default they all are."""
    if wanted is None:
        return held
    members: Any = held if isinstance(held, Cells) else {"1": held}
    found = read_cells(lambda name: members[choose_cell(members, name, source)], wanted)
    return type(held)(found) if isinstance(held, Cells) and isinstance(found, Cells) else found


def mast_and_sector(name: str, sectors: int) -> tuple[str, int | None]:
    """The mast of a cell, and its number among that mast's `sectors` if it is one of them.

    >>> mast_and_sector("12b", 3), mast_and_sector("12b", 1)
    (('12', 1), ('12b', None))
    """
    if sectors > 1 and len(name) > 1 and name[-1] in SECTOR_LETTERS[:sectors]:
        return name[:-1], SECTOR_LETTERS.index(name[-1])
    return name, None


def as_cells(held: Other | Cells[Other]) -> Cells[Other]:
    return held if isinstance(held, Cells) else Cells({LONE: held})


def as_given(members: Mapping[str, Other], joined: Callable[[Mapping[str, Other]], Any]) -> Any:
    """A lone cell's member itself, or else the members as `joined` makes one thing of them."""
    return members[LONE] if LONE in members else joined(members)


def members_of(held: Other | Cells[Other]) -> list[Other]:
    return list(as_cells(held).values())


def first_cell(held: Other | Cells[Other]) -> Other:
    return as_cells(held).first


def one_cell(held: Other | Cells[Other], noun: str) -> Other:
    """Refuse several cells where the work is for one."""
    if len(cells := as_cells(held)) > 1:
        raise InputError(
            f"The {noun} holds several cells, and this is done for one. Set `transmitter` to "
            f"one of: {', '.join(cells)}."
        )
    return cells.first
