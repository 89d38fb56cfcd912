"""A table's positions as local metres, from metres, degrees, or eastings and northings."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from beamsim.base.errors import InputError, warn
from beamsim.base.files import PathLike
from beamsim.base.reports import report
from beamsim_datasets.tables.header import Columns, Header
from beamsim_datasets.tables.reading import open_table
from beamsim_datasets.tables.table import Table
from ckm.geometry.columns import (
    POSITION_COLUMNS,
    POSITION_ROLES,
    POSITIONS_EXPECTED,
    Axes,
    Kind,
    find_axes,
    is_from_another_level,
    metres_per_unit,
    normalise,
    unit_of_length,
    warn_of_altitude,
)
from ckm.geometry.geodesy import LOCAL_M, Origin
from ckm.geometry.positions import FARTHEST_M, described_frame

_FAR = f"the position is over {LOCAL_M // 1000} km from the site"

# Chosen: x and y that span less than this, which as degrees is some 20 km, are no site in metres.
_SPAN_OF_DEGREES = 0.2


@dataclass(frozen=True)
class Frame:
    """Which columns hold a table's positions, and what ties them to the Earth.

    `z_named` says that the user named the column of heights, which is then taken as it is.
    """

    axes: Axes
    origin: Origin | None = None
    crs: str | None = None
    z_named: bool = False

    @classmethod
    def of(
        cls, header: Header, origin: Origin | None, crs: str | None, *, heights: bool = True
    ) -> Self:
        """Degrees are used where there is an origin for them, and metres otherwise."""
        named = {role: name for role in POSITION_ROLES if (name := header.find(role))}
        if {"x", "y"} & set(named) and {"latitude", "longitude"} & set(named):
            raise InputError("`columns`: it names both metres and degrees. Keep one pair.")
        prefer: Kind = "grid" if crs else "degrees" if origin else "metres"
        axes = find_axes(header.path, header.free, prefer=prefer, named=named)
        if axes is None:
            raise InputError(
                f"{header.path}: it has no positions among {header.listing()}. Give it "
                f"{POSITIONS_EXPECTED}, or name x and y in `columns`."
            )
        if crs and axes.kind == "degrees":
            warn(f"{header.path}: `crs` was not used, since the table is in degrees.")
        if heights:
            warn_of_altitude(header.path, header.free, axes)
        roles = ("latitude", "longitude") if axes.kind == "degrees" else ("x", "y")
        for role, name in zip((*roles, "z"), axes.names, strict=False):
            if heights or role != "z":
                unit = (
                    "degrees"
                    if len(role) > 1
                    else crs
                    if crs and role != "z"
                    else unit_of_length(name)
                )
                report(header.path, columns={role: f"{header.titled([name])} ({unit})"})
        return cls(axes, origin, crs, z_named="z" in named)

    @property
    def heights_from_sea(self) -> bool:
        """Whether the heights may count from sea level."""
        return self.axes.may_count_from_the_sea and not self.z_named

    def anchored(self, table: Table) -> Self:
        """Without an origin, a table that lies on the Earth has its first row for one."""
        if self.origin is not None or (self.axes.kind != "degrees" and not self.crs):
            return self
        latitude, longitude = self._degrees(table)
        origin = Origin(float(latitude[0]), float(longitude[0]))
        fixed = (latitude != 0) | (longitude != 0)  # Receivers write 0, 0 until they have a fix.
        if not fixed.any():
            raise table.error(table.lines[0], "every position is 0, 0", "Check the GPS receiver")
        if not origin.is_near(latitude, longitude).all():
            # The first row may be the outlier, so the error names a row that is far from the
            # median.
            middle = np.quantile([latitude[fixed], longitude[fixed]], 0.5, axis=1, method="lower")
            replace(self, origin=Origin(*middle)).positions(table, 0.0)
        assumed = "x = y = 0 is the first row's position. `origin` moves it."
        report(table.path, assumed={"origin": assumed})
        return replace(self, origin=origin)

    def positions(self, table: Table, height_m: float) -> NDArray:
        """(rows, 3). `height_m` is z where the table has none."""
        z = _lengths(table, self.axes.z) if self.axes.z else np.full(len(table), height_m)
        positions = np.column_stack([self._plan(table), z])
        inside = ~(np.abs(positions) >= FARTHEST_M).any(axis=1)
        table.require(inside, "the position is beyond any site")
        return positions

    def asked_positions(self, table: Table, height_m: float) -> NDArray:
        """The same for places to ask about, where `height_m` is that of the labelled receivers."""
        positions = self.positions(table, height_m)
        has_heights = bool(self.axes.z)
        span_m = positions[:, 2].min(), positions[:, 2].max()
        if self.heights_from_sea and is_from_another_level(table.path, span_m, height_m):
            positions[:, 2], has_heights = height_m, False
            report(table.path, columns={"z": "none"})
        self.report(table.path, positions, len(table))
        if not has_heights:
            assumed = f"z is {height_m:g} m, as for the labels. A column z_m changes it."
            report(table.path, assumed={"z": assumed})
        return positions

    def report(self, path: Path, positions_m: NDArray, rows: int) -> None:
        """Say how many rows and different places a table has, and where they lie."""
        places = len(np.unique(positions_m[:, 0] + 1j * positions_m[:, 1]))
        on_earth = self.axes.kind != "metres" or self.crs
        frame = described_frame(positions_m, self.origin if on_earth else None)
        report(path, counts={"rows": rows, "places": places}, facts={"frame": frame})

    def _plan(self, table: Table) -> NDArray:
        if self.axes.kind != "degrees" and not self.crs:
            plan = np.column_stack([_lengths(table, name) for name in self.axes.plan])
            if self.axes.kind == "grid" and self.origin and np.abs(plan).max() > LOCAL_M:
                return self._in_own_zone(table, self.origin)
            return self._unless_degrees(table, plan)
        degrees = self._degrees(table)
        if self.origin is None:
            raise InputError(
                f"{table.path}: it has {'degrees' if self.axes.kind == 'degrees' else 'a `crs`'}, "
                "but the labelled data is in metres with no known origin. Give x_m and y_m, or "
                "train with `origin` LAT,LON."
            )
        causes = "a wrong `crs`" if self.crs else "swapped columns"
        table.require(self.origin.is_near(*degrees), _FAR, f"Check for {causes} or a lost GPS fix")
        return self.origin.to_metres(*degrees)

    def _unless_degrees(self, table: Table, plan: NDArray) -> NDArray:
        """Traffic simulators and GIS programs write a longitude as x, and a latitude as y."""
        if np.abs(plan).max() > 180:
            return plan
        span = np.ptp(plan, axis=0).max()
        if span >= _SPAN_OF_DEGREES:
            return plan
        x, y = self.axes.plan
        for latitude, longitude, said in ((1, 0, f"{y} and {x}"), (0, 1, f"{x} and {y}")):
            degrees = plan[:, latitude], plan[:, longitude]
            if self.origin and np.abs(plan).max() > 1 and self.origin.is_near(*degrees).all():
                assumed = f"{said} are latitude and longitude, since as such they lie at the site."
                report(table.path, assumed={"degrees": assumed})
                return self.origin.to_metres(*degrees)
        if (
            span > 0
            and (plan != plan.round(4)).any()
            and not x.endswith(("_m", "_km", "_cm", "_mm"))
        ):
            raise InputError(
                f"{table.path}: {x} and {y} look like degrees, since they span only {span:.2g}. "
                "Name them longitude and latitude, or x_m and y_m if they are metres."
            )
        return plan

    def _in_own_zone(self, table: Table, origin: Origin) -> NDArray:
        """Read eastings in the UTM zone of the origin. In another projection they miss the site."""
        zone = int((origin.longitude_deg + 180) % 360 // 6) + 1
        crs = f"EPSG:{(32600 if origin.latitude_deg >= 0 else 32700) + zone}"
        plan = replace(self, crs=crs)._plan(table)
        warn(f"{table.path}: its eastings were taken for UTM zone {zone} ({crs}). Give `crs`.")
        return plan

    def _degrees(self, table: Table) -> tuple[NDArray, NDArray]:
        first, second = (table.finite(name) for name in self.axes.plan)
        if self.axes.kind != "degrees" and self.crs:
            latitude, longitude = _unproject(table.path, first, second, self.crs)
            table.require(np.isfinite(latitude), f"the position is outside {self.crs}")
            return latitude, longitude
        valid = (np.abs(first) <= 90) & (np.abs(second) <= 360)
        fix = "Check for a lost GPS fix, and name columns in metres x_m and y_m"
        table.require(valid, "latitude or longitude is out of range", fix)
        return first, second


def _lengths(table: Table, name: str) -> NDArray:
    with np.errstate(over="ignore"):
        return table.finite(name) * metres_per_unit(name)


def _unproject(path: Path, easting: NDArray, northing: NDArray, crs: str) -> tuple[NDArray, ...]:
    """Latitude and longitude. The coordinates are in the projection's own unit."""
    import pyproj

    try:
        transformer = pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True)
    except pyproj.exceptions.ProjError as error:
        raise InputError(
            f"`crs`: {crs!r} is no known map projection. Give that of {path}, such as EPSG:32631."
        ) from error
    # Lists, since pyproj takes an array of one value for a scalar.
    longitude, latitude = transformer.transform(easting.tolist(), northing.tolist())
    return np.array(latitude), np.array(longitude)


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
    return frame.asked_positions(table, height_m)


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
    positions = frame.asked_positions(table, height_m)
    own: dict[str, NDArray] = {}
    written = zip(header.sheet.titles, header.read_as_written(frame.axes.names), strict=True)
    for number, (title, cells) in enumerate(written, 1):
        if title.strip() or any(cells):
            title = title.strip() or f"column_{number}"
            while title in own:
                title = f"{title}_{number}"
            own[title] = cells
    return Places(positions, origin, own)


def _refuse_gaps(table: Table) -> None:
    if table.gaps:
        raise table.error(
            table.gaps[0], "the position is empty, as after a lost fix", "Mend or remove the row"
        )


def _same_numbers(cells: NDArray, values: NDArray) -> bool:
    try:
        numbers = np.asarray(cells, float)
        return np.array_equal(numbers, values) and bool((np.abs(numbers) < 2**53).all())
    except ValueError:
        return False
