"""The options of reading sites and tables, and opening what a command learns from."""

import re
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from beamsim.base.errors import InputError
from beamsim_cli.options.common import DATA, CarrierGhz, option, parse_origin

if TYPE_CHECKING:
    from numpy.typing import NDArray

    from beamsim_datasets import Fingerprints, Measurements, Origin, Site, Trip
    from beamsim_datasets.tables.positions import Places
    from ckm import Cells


@dataclass(frozen=True)
class SiteOptions:
    """The options of reading a site."""

    transmitter: Annotated[
        str | None,
        option(
            DATA,
            "Which transmitter or cell, where the files hold several. A,B or all gives several.",
            metavar="ID",
        ),
    ] = None
    traced_power_dbm: Annotated[
        float | None,
        option(
            DATA, "The tracer's transmit power, where the files do not state it.", metavar="DBM"
        ),
    ] = None
    carrier_ghz: CarrierGhz = None

    def refuse_unused(self) -> None:
        """For a command that, as it was called, reads no site."""
        for name in (name for name, value in vars(self).items() if value is not None):
            raise InputError(f"`{name}` says how to read a site, and none is read. Leave it out.")

    def load_one(self, source: str | Path) -> "Site":
        """For a command that works on one cell."""
        from ckm.radio.cells import one_cell

        return one_cell(self.load(source), "site")

    def load(self, source: str | Path) -> "Site | Cells[Site]":
        from beamsim_datasets import load_site

        carrier_hz = None if self.carrier_ghz is None else self.carrier_ghz * 1e9
        return load_site(
            source,
            transmitter=self.transmitter,
            traced_power_dbm=self.traced_power_dbm,
            carrier_hz=carrier_hz,
        )


Building = Annotated[
    str | None, option(DATA, "Keep the fingerprints of one building.", metavar="NAME")
]
Floor = Annotated[str | None, option(DATA, "Keep the fingerprints of one floor.", metavar="NAME")]


@dataclass(frozen=True)
class TableOptions:
    """The options of reading positions, sweeps or fingerprints."""

    columns: Annotated[
        str | None,
        option(
            DATA,
            "Name a table's columns where guessing fails, as in x=East,y=North,power_dbm=sig*.",
            metavar="ROLE=TITLE,...",
        ),
    ] = None
    crs: Annotated[
        str | None,
        option(DATA, "The map projection of a table's eastings and northings.", metavar="EPSG:N"),
    ] = None

    @property
    def roles(self) -> dict[str, str]:
        """A comma belongs to a title, unless a role and = follow it."""
        roles: dict[str, str] = {}
        for part in re.split(r",(?=\s*\w+\s*=)", self.columns) if self.columns is not None else []:
            role, _, title = (text.strip() for text in part.partition("="))
            if not title or role.lower() in roles:
                raise InputError(
                    f"--columns: {part!r} is not understood. Give each role once, as in "
                    "x=East,y=North."
                )
            roles[role.lower()] = title
        return roles

    def refuse_unused(self) -> None:
        """For a command that, as it was called, reads no table that these options describe."""
        if self != TableOptions():
            flag = "--crs" if self.columns is None else "--columns"
            raise InputError(
                f"{flag}: no table of positions, sweeps or fingerprints is read. Leave it out."
            )

    def holds_measurements(self, path: str | Path) -> bool:
        from beamsim_datasets.measurements.logs import holds_measurements

        return holds_measurements(path, self.roles)

    def names_cells(self, path: str | Path) -> bool:
        from beamsim_datasets.measurements.logs import names_cells

        return names_cells(path, self.roles)

    def measurements(
        self, path: str | Path, origin: "Origin | None", cell: str | None, placed: bool = True
    ) -> "Measurements | Cells[Measurements]":
        from beamsim_datasets import read_measurements

        return read_measurements(
            path,
            origin=origin,
            columns=self.roles,
            crs=self.crs,
            transmitter=cell,
            needs_positions=placed,
        )

    def trips(
        self, path: str | Path, origin: "Origin | None", speed: float | None
    ) -> "tuple[Trip, ...]":
        from beamsim_datasets import read_trips

        return read_trips(path, origin=origin, columns=self.roles, crs=self.crs, speed=speed)

    def places(self, path: str | Path, origin: "Origin | None", height_m: float) -> "Places":
        from beamsim_datasets.tables.positions import read_places

        return read_places(path, origin=origin, height_m=height_m, columns=self.roles, crs=self.crs)

    def positions(
        self, path: str | Path, origin: "Origin | None", height_m: float, *, second: bool = False
    ) -> "NDArray":
        """A `second` table, read after sweeps, need not have the columns that were named."""
        from beamsim_datasets import read_positions
        from beamsim_datasets.tables.header import MissingColumnError
        from ckm.geometry.columns import POSITION_ROLES

        read = partial(read_positions, path, origin=origin, height_m=height_m, crs=self.crs)
        if not second:
            return read(columns=self.roles)
        try:
            return read(columns={k: v for k, v in self.roles.items() if k in POSITION_ROLES})
        except MissingColumnError:
            return read()

    def fingerprints(self, path: Path, building: str | None, floor: str | None) -> "Fingerprints":
        from beamsim_datasets import read_fingerprints

        return read_fingerprints(
            path, building=building, floor=floor, columns=self.roles, crs=self.crs
        )


@dataclass(frozen=True)
class Sources:
    """`labelled` is a site or a table, and `twin` a site. Each may be None, or `Cells` of them.

    `carrier_hz` is one that was given for buildings, where no site is read.
    """

    labelled: Any
    twin: Any
    origin: "Origin | None"
    is_table: bool = False
    is_rsrp: bool = False
    carrier_hz: float | None = None
    has_buildings: bool = False

    def opened(self, config: Any) -> Any:
        """The config with the twin and any street map in place of their names."""
        from beamsim.measurement.surroundings import with_surroundings_open

        config = replace(config, twin=self.twin, carrier_hz=self.carrier_hz)
        return with_surroundings_open(config, self.labelled, self.origin)

    @property
    def height_m(self) -> float:
        """That of positions which come without one."""
        from ckm.buildings.footprints import HANDSET_M
        from ckm.radio.cells import first_cell

        heights = [first_cell(s).height_m for s in (self.labelled, self.twin) if s is not None]
        return next(filter(None, heights), HANDSET_M * self.has_buildings)

    def unused_origin(self, given: str | None) -> dict[str, str]:
        """For a command that keeps no origin, and so needs one only to read degrees."""
        unused = (
            given is not None and not (self.is_table or self.has_buildings) and self.twin is None
        )
        return {"origin": "no position is in degrees"} if unused else {}


def open_sources(
    labelled: str | None,
    twin: object,
    origin: str | None,
    reading: SiteOptions,
    tables: TableOptions,
    *,
    other_table: bool = False,
    buildings: object = None,
    maps_origin: "Origin | None" = None,
    needs_positions: bool = True,
) -> Sources:
    """`reading` is for the labels if they are a site, and else for the twin.

    Its transmitter is a log's, though, if the log names its cells. `other_table` says that the
    command reads a table of its own, which `tables` may be meant for. A log in degrees that has no
    other origin is placed around `maps_origin`.
    """
    from ckm.radio.cells import Cells, first_cell, members_of, some_cells

    place = parse_origin(origin)
    is_table = labelled is not None and tables.holds_measurements(labelled)
    is_site = labelled is not None and not is_table
    if not (is_table or other_table):
        tables.refuse_unused()
    cell = None
    if is_table and (twin is None or tables.names_cells(str(labelled))):
        cell = reading.transmitter
        reading = replace(reading, transmitter=None)
    with_buildings: Any = {"has_buildings": buildings is not None}
    if not is_site and twin is None:
        if buildings is not None and reading.carrier_ghz is not None:
            with_buildings["carrier_hz"] = reading.carrier_ghz * 1e9
            reading = replace(reading, carrier_ghz=None)
        reading.refuse_unused()
    traced: Any = None
    if twin is not None:
        traced = _with_origin((SiteOptions() if is_site else reading).load(str(twin)), place)
        if isinstance(traced, Cells) and (is_site or cell):
            traced = some_cells(traced, cell or reading.transmitter, twin)
    twins_origin = first_cell(traced).origin if traced else None
    if labelled is None:
        return Sources(None, traced, place or twins_origin, **with_buildings)
    if is_table:
        around = place or twins_origin or maps_origin
        table = tables.measurements(labelled, around, cell, needs_positions)
        first = first_cell(table)
        if traced is not None and twins_origin is None and first.origin is not None:
            raise InputError(
                f"--twin has no origin, so the degrees in {labelled} cannot be put in its frame. "
                "Give --origin LAT,LON."
            )
        origin_used = first.origin or (place if buildings is not None else None)
        return Sources(table, traced, origin_used, True, first.per_subcarrier, **with_buildings)
    site = reading.load(labelled)
    if place is not None and any(own.origin not in (None, place) for own in members_of(site)):
        raise InputError(f"--origin: {labelled} has another origin of its own. Leave it out.")
    site = _with_origin(site, place)
    return Sources(site, traced, first_cell(site).origin or twins_origin, **with_buildings)


def _with_origin(held: "Site | Cells[Site]", place: "Origin | None") -> "Site | Cells[Site]":
    """Give an origin to sites that have none."""
    from ckm.radio.cells import Cells, as_cells, as_given

    sites = {name: replace(own, origin=own.origin or place) for name, own in as_cells(held).items()}
    return as_given(sites, Cells)
