"""Options of reading a user's table."""

import re
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from beamsim.base.errors import InputError
from beamsim_cli.options.common import DATA, option

if TYPE_CHECKING:
    from numpy.typing import NDArray

    from beamsim_datasets import Fingerprints, Measurements, Origin
    from beamsim_datasets.positions import Places

Building = Annotated[
    str | None, option(DATA, "Keep the fingerprints of one building.", metavar="NAME")
]
Floor = Annotated[str | None, option(DATA, "Keep the fingerprints of one floor.", metavar="NAME")]


@dataclass(frozen=True)
class Tables:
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
        if self != Tables():
            flag = "--crs" if self.columns is None else "--columns"
            raise InputError(
                f"{flag}: no table of positions, sweeps or fingerprints is read. Leave it out."
            )

    def holds_measurements(self, path: str | Path) -> bool:
        from beamsim_datasets.measurements import holds_measurements

        return holds_measurements(path, self.roles)

    def measurements(self, path: str | Path, origin: "Origin | None") -> "Measurements":
        from beamsim_datasets import read_measurements

        return read_measurements(path, origin=origin, columns=self.roles, crs=self.crs)

    def places(self, path: str | Path, origin: "Origin | None", height_m: float) -> "Places":
        from beamsim_datasets.positions import read_places

        return read_places(path, origin=origin, height_m=height_m, columns=self.roles, crs=self.crs)

    def positions(
        self, path: str | Path, origin: "Origin | None", height_m: float, *, second: bool = False
    ) -> "NDArray":
        """A `second` table, read after sweeps, need not have the columns that were named."""
        from beamsim_datasets import read_positions
        from beamsim_datasets.table.header import MissingColumnError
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
