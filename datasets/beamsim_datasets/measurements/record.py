"""Measured beam sweeps in the user's own codebook, and writing them as a table."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError, check_count
from beamsim.base.files import PathLike
from beamsim.base.tabular import Tabular
from beamsim_datasets.measurements.levels import MAX_BEAMS
from beamsim_datasets.tables.writing import write_table
from ckm.geometry.geodesy import Origin
from ckm.geometry.positions import as_coordinates, as_positions

_BY_ROW = ("positions_m", "beams", "powers", "groups", "probed", "probed_powers", "times_s")


@dataclass(frozen=True, eq=False, repr=False)
class Measurements(Tabular):
    """Measured beams, one row for each sweep. Indexing selects rows.

    Attributes
    ----------
    positions_m : ndarray, shape (rows, 3)
        A DataFrame or a mapping is read by column name.
    beams : ndarray of int, shape (rows,)
        The best beam, by the user's own number, or -1 where nothing was heard.
    powers : ndarray, shape (rows, beams), or None
        Linear, never dB. Column j is beam j. NaN is not reported, so weaker than the reported.
    origin : Origin or None
        Where x = y = 0 is.
    groups : ndarray, shape (rows,), or None
        Each row's drive or sequence. Rows of one group are not independent.
    in_dbm : bool
        Whether the log's levels were absolute. `powers` is then in milliwatts.
    first_beam : {0, 1}
        The number of the codebook's first beam. If it is 1, column 0 of `powers` is zeros.
    per_subcarrier : bool
        Whether the powers are those of one subcarrier, as RSRP is (3GPP TS 38.215, section 5.1.1).
    heights_from_sea : bool
        Whether the heights may count from sea level. A base station far below them settles it.
    probed, probed_powers : ndarray, shape (rows, k), or None
        Of a tracker's log, which has no `powers`: the few beams in each report, padded with -1, and
        their linear powers. A beam that is absent was not tried.
    cell : str or None
        The cell's name in the log.
    times_s : ndarray, shape (rows,), or None
        When each row was measured, in seconds since 1970.
    has_positions : bool
        False for a table that had none. Its positions are then all 0.

    Raises
    ------
    InputError
        If the shapes disagree, or `powers` looks like dB.

    Examples
    --------
    >>> powers_dbm = np.array([[-70.0, -60.0], [-65.0, np.nan]])
    >>> Measurements(np.zeros((2, 3)), [1, 0], 10 ** (powers_dbm / 10), in_dbm=True)
    Measurements(2 rows, powers of 2 beams)
    """

    positions_m: NDArray
    beams: NDArray
    powers: NDArray | None = None
    origin: Origin | None = None
    groups: NDArray | None = None
    in_dbm: bool = False
    first_beam: int = 0
    per_subcarrier: bool = False
    heights_from_sea: bool = False
    probed: NDArray | None = None
    probed_powers: NDArray | None = None
    cell: str | None = None
    times_s: NDArray | None = None
    has_positions: bool = True

    def __post_init__(self) -> None:
        positions = as_positions(as_coordinates(self.positions_m, self.origin))
        object.__setattr__(self, "positions_m", positions)
        object.__setattr__(self, "beams", beams := np.asarray(self.beams))
        check_count("first_beam", self.first_beam, 0, 1)
        if self.powers is not None:
            object.__setattr__(self, "powers", _checked_powers(self.powers, len(positions)))
        for name in ("groups", "times_s"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, values := np.asarray(getattr(self, name)))
                if values.shape != (len(positions),):
                    raise InputError(f"`{name}` must hold one value per position.")
        if self.probed is not None or self.probed_powers is not None:
            probed = np.asarray(self.probed)
            levels = _checked_powers(self.probed_powers, len(positions))
            if (
                probed.shape != levels.shape
                or probed.dtype.kind not in "iu"
                or self.powers is not None
            ):
                raise InputError(
                    "`probed` needs a beam for each of `probed_powers`, and no `powers`."
                )
            object.__setattr__(self, "probed", probed)
            object.__setattr__(self, "probed_powers", levels)
        limit = MAX_BEAMS if self.powers is None else self.powers.shape[1]
        whole = beams.dtype.kind in "iu" and beams.shape == (len(positions),)
        if not whole or beams.min() < -1 or beams.max() >= limit:
            raise InputError(
                f"`beams` must hold one whole number from 0 to {limit - 1} per position, or -1 "
                "where nothing was heard."
            )

    def _table(self) -> dict[str, NDArray]:
        """A row for each sweep, with its best beam."""
        x_m, y_m, z_m = self.positions_m.T
        columns = {"x_m": x_m, "y_m": y_m, "z_m": z_m} if self.has_positions else {}
        known = {"beam": self.beams, "group": self.groups, "time_s": self.times_s}
        return columns | {name: values for name, values in known.items() if values is not None}

    def __len__(self) -> int:
        return len(self.beams)

    def __repr__(self) -> str:
        if self.probed is not None:
            return f"Measurements({len(self):,} reports of a tracker)"
        if self.powers is None:
            return f"Measurements({len(self):,} rows, best beams only)"
        beams = self.powers.shape[1] - self.first_beam
        return f"Measurements({len(self):,} rows, powers of {beams:,} beams)"

    @property
    def height_m(self) -> float:
        """The median height, which positions without one are given."""
        return float(np.median(self.positions_m[:, 2]))

    @property
    def covered(self) -> NDArray:
        """(rows,): True where some beam was heard."""
        return self.beams >= 0

    def followed_by(self, more: "Measurements") -> "Measurements":
        """These rows, and then `more` of the same table."""
        pairs = {name: (getattr(self, name), getattr(more, name)) for name in _BY_ROW}
        joined: Any = {k: np.concatenate(pair) for k, pair in pairs.items() if pair[0] is not None}
        return replace(self, **joined)

    def __getitem__(self, rows: slice | NDArray) -> "Measurements":
        parts: Any = {name: getattr(self, name) for name in _BY_ROW}
        return replace(self, **{name: v[rows] for name, v in parts.items() if v is not None})


def _checked_powers(given: Any, rows: int) -> NDArray:
    powers = np.asarray(given)
    if powers.dtype.kind not in "iuf" or powers.ndim != 2 or len(powers) != rows:
        raise InputError("`powers` must hold one row of real numbers per position.")
    if (powers < 0).any() or np.isinf(powers).any():
        raise InputError(
            "`powers` has a negative or infinite value, so it is not linear. For dBm give "
            "10 ** (powers / 10), with NaN where a beam was not reported."
        )
    return powers.astype(float, copy=False)


def write_sweeps(sweeps: Measurements, path: PathLike) -> None:
    """The powers must be in milliwatts."""
    assert sweeps.powers is not None and sweeps.in_dbm
    columns = dict(zip(("x_m", "y_m", "z_m"), sweeps.positions_m.round(3).T, strict=True))
    columns |= {} if sweeps.groups is None else {"drive": sweeps.groups}
    levels_dbm = (10 * np.log10(sweeps.powers)).round(2)
    write_table(path, columns | {f"power_{j}_dbm": level for j, level in enumerate(levels_dbm.T)})
