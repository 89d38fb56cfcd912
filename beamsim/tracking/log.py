"""The base station's log of one tracker: what it was told, and nothing of the truth."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError
from beamsim.base.files import PathLike
from beamsim.tracking.procedure import Air
from beamsim_datasets.tables.writing import write_table


class LogBook:
    """Collects reports. Groups of users follow each other in time."""

    def __init__(self) -> None:
        self._parts: list[tuple[NDArray, ...]] = []
        self._start_s = self._end_s = 0.0

    def start_group(self) -> None:
        self._start_s = np.ceil(self._end_s)

    def add(self, air: Air, beams: NDArray, level_db: NDArray, *, wide: bool) -> None:
        user = np.nonzero(named := beams >= 0)[0]
        self._end_s = self._start_s + air.time_s
        same = np.full(len(user), round(self._end_s, 6)), np.full(len(user), wide)
        of_users = air.routes[user], air.cell[user], air.fixes_m[user]
        self._parts.append((*same, *of_users, beams[named], level_db[named]))

    def write(self, path: PathLike, cells: Sequence[str | None], *, in_dbm: bool) -> None:
        """`cells` are their names. A lone one may have none."""
        if not any(len(part[0]) for part in self._parts):
            raise InputError(
                "`log`: no report arrived, so there is nothing to write. Leave it out."
            )
        time_s, wide, user, cell, fixes_m, beam, level = map(
            np.concatenate, zip(*self._parts, strict=True)
        )
        columns = {"time_s": time_s, "user": user}
        columns |= dict(zip(("x_m", "y_m", "z_m"), fixes_m.round(2).T, strict=True))
        columns |= {"beam": beam, "rsrp_dbm" if in_dbm else "power_db": level.round(2)}
        columns["kind"] = np.array(["csi-rs", "ssb"], object)[wide.astype(int)]
        if cells[0] is not None:
            columns["cell"] = np.array(cells, object)[cell]
        write_table(path, columns)
