"""Tables of positions, alone or with the user's other columns."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike, NDArray

from beamsim.base.errors import InputError, warn
from beamsim.base.files import PathLike
from beamsim_datasets.tables.frames import Frame
from beamsim_datasets.tables.header import Columns
from beamsim_datasets.tables.reading import open_table
from beamsim_datasets.tables.table import Table
from ckm.geometry.columns import POSITION_COLUMNS, POSITION_ROLES, POSITIONS_EXPECTED, normalise
from ckm.geometry.geodesy import Origin

_ESCAPED_BYTE = re.compile("[\udc80-\udcff]")


@dataclass(frozen=True, eq=False)
class Places:
    """Positions that remember the table they came from, so that results can join back to it.

    Attributes
    ----------
    positions_m : ndarray, shape (rows, 3)
        One position for each row of the table, in its order.
    origin : Origin or None
        Where x = y = 0 is.
    columns : dict of str to ndarray, shape (rows,)
        The table's own columns, under their own titles, as text.
    """

    positions_m: NDArray
    origin: Origin | None = None
    columns: dict[str, NDArray] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.positions_m)

    def __repr__(self) -> str:
        return f"Places({len(self):,} rows, {len(self.columns)} columns)"

    def join(self, results: Mapping[str, ArrayLike]) -> dict[str, NDArray]:
        """Put results beside the table's own columns.

        Parameters
        ----------
        results : mapping of str to array_like, shape (rows,)

        Returns
        -------
        dict of str to ndarray, shape (rows,)
            The results, then the table's columns. One that shares a result's name is prefixed
            with ``input_``, or left out if it holds the same numbers.

        Raises
        ------
        InputError
            If a result has another number of rows.

        Examples
        --------
        >>> places = Places(np.zeros((1, 3)), columns={"id": ["007"], "beam": ["old"]})
        >>> list(places.join({"beam": [4]}))
        ['beam', 'id', 'input_beam']
        """
        joined = {name: np.asarray(values) for name, values in results.items()}
        if any(values.shape[:1] != (len(self),) for values in joined.values()):
            raise InputError(f"`results` must hold {len(self):,} values each, one per place.")
        taken = {normalise(name): values for name, values in joined.items()}
        for title, cells in self.columns.items():
            if (result := taken.get(normalise(title))) is not None:
                if _same_numbers(cells, result):
                    continue
                while title in joined or title in self.columns:
                    title = f"input_{title}"
            joined[title] = cells
        return joined


def read_positions(
    path: PathLike,
    *,
    origin: Origin | None = None,
    height_m: float = 0.0,
    columns: Columns | None = None,
    crs: str | None = None,
) -> NDArray:
    """Read the positions of a table, and nothing else of it.

    Parameters
    ----------
    path : path-like
        Text, a workbook, Parquet, or a NumPy or MATLAB file.
    origin : Origin, optional
        Where x = y = 0 is. Degrees and `crs` need it.
    height_m : float
        z, where the table has none.
    columns : mapping of str to str, optional
        The titles of the columns x, y, z, latitude or longitude, where guessing fails.
    crs : str, optional
        The map projection of eastings and northings, such as ``"EPSG:32631"``.

    Returns
    -------
    ndarray, shape (rows, 3)
        Metres. Empty rows among metres are passed over, which `read_places` does not do.

    Raises
    ------
    InputError
        If the file is damaged, or a row has no usable position.
    """
    header = open_table(path, POSITION_COLUMNS, POSITIONS_EXPECTED, columns, POSITION_ROLES)
    frame = Frame.of(header, origin, crs)
    table = header.read(frame.axes.names)
    if frame.axes.kind == "degrees":
        _refuse_gaps(table)
    return frame.positions(table, height_m)


def read_places(
    path: PathLike,
    *,
    origin: Origin | None = None,
    height_m: float = 0.0,
    columns: Columns | None = None,
    crs: str | None = None,
) -> Places:
    """Read a table of positions with all its columns, to join results back to it.

    Parameters
    ----------
    path, origin, height_m, columns, crs
        As for `read_positions`.

    Returns
    -------
    Places

    Raises
    ------
    InputError
        If the file is damaged, or a row has no usable position. An empty row between others is
        a lost fix, unless the table is in metres and has further columns to tell its rows by.
    """
    header = open_table(
        path, POSITION_COLUMNS, POSITIONS_EXPECTED, columns, POSITION_ROLES, every_array=True
    )
    frame = Frame.of(header, origin, crs)
    table = header.read(frame.axes.names)
    if frame.axes.kind == "degrees" or set(header.names) <= {"", *frame.axes.names}:
        _refuse_gaps(table)
    positions = frame.positions(table, height_m)
    own: dict[str, NDArray] = {}
    written = zip(header.sheet.titles, header.read_as_written(frame.axes.names), strict=True)
    for number, (title, cells) in enumerate(written, 1):
        if title.strip() or any(cells):
            title, *text = _decoded(path, [title.strip() or f"column_{number}", *cells])
            own[f"{title}_{number}" if title in own else title] = np.array(text, object)
    return Places(positions, origin, own)


def _refuse_gaps(table: Table) -> None:
    if table.gaps:
        raise table.error(
            table.gaps[0], "the position is empty, as after a lost fix", "Mend or remove the row"
        )


def _same_numbers(cells: NDArray, values: NDArray) -> bool:
    try:
        return np.array_equal(np.asarray(cells, float), values)
    except ValueError:
        return False


def _decoded(path: PathLike, cells: list[str]) -> list[str]:
    """Text in a legacy code page names none, so the commonest is taken, with a warning."""
    if not _ESCAPED_BYTE.search("".join(cells)):
        return cells
    warn(
        f"{path}: some of its text is not UTF-8, and was read as Windows-1252. If letters come "
        "back wrong, save it as UTF-8."
    )
    return [
        _ESCAPED_BYTE.sub(
            lambda byte: byte[0].encode(errors="surrogateescape").decode("cp1252", "replace"), cell
        )
        for cell in cells
    ]
