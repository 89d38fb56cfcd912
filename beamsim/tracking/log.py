"""The base station's log of one tracker: what it was told, and nothing of the truth."""

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError
from beamsim.base.files import PathLike
from beamsim_datasets.tables.writing import write_table


class LogBook:
    """Collects reports. Groups of users follow each other in time."""

    def __init__(self) -> None:
        self._parts: list[tuple[NDArray, ...]] = []
        self._start_s = self._end_s = 0.0

    def follow(self, routes: NDArray) -> None:
        self._routes, self._start_s = routes, np.ceil(self._end_s)

    def add(
        self, time_s: float, fixes_m: NDArray, beams: NDArray, level_db: NDArray, *, wide: bool
    ) -> None:
        user = np.nonzero(named := beams >= 0)[0]
        self._end_s = self._start_s + time_s
        same = np.full(len(user), round(self._end_s, 6)), np.full(len(user), wide)
        self._parts.append(
            (*same, self._routes[user], fixes_m[user], beams[named], level_db[named])
        )

    def write(self, path: PathLike, cell: str | None, *, in_dbm: bool) -> None:
        if not any(len(part[0]) for part in self._parts):
            raise InputError(
                "`log`: no report arrived, so there is nothing to write. Leave it out."
            )
        time_s, wide, user, fixes_m, beam, level = map(
            np.concatenate, zip(*self._parts, strict=True)
        )
        columns = {"time_s": time_s, "user": user}
        columns |= dict(zip(("x_m", "y_m", "z_m"), fixes_m.round(2).T, strict=True))
        columns |= {"beam": beam, "rsrp_dbm" if in_dbm else "power_db": level.round(2)}
        columns["kind"] = np.array(["csi-rs", "ssb"], object)[wide.astype(int)]
        if cell is not None:
            columns["cell"] = np.full(len(user), cell, object)
        write_table(path, columns)
