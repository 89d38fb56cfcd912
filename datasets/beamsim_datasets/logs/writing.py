"""Writing sweeps as a wide table, which `read_measurements` reads back."""

import numpy as np

from beamsim.base.files import PathLike
from beamsim_datasets.logs.record import Measurements
from beamsim_datasets.table import write_table


def write_sweeps(sweeps: Measurements, path: PathLike) -> None:
    """The powers must be in milliwatts."""
    assert sweeps.powers is not None and sweeps.in_dbm
    columns = dict(zip(("x_m", "y_m", "z_m"), sweeps.positions_m.round(3).T, strict=True))
    columns |= {} if sweeps.groups is None else {"drive": sweeps.groups}
    levels_dbm = (10 * np.log10(sweeps.powers)).round(2)
    write_table(path, columns | {f"power_{j}_dbm": level for j, level in enumerate(levels_dbm.T)})
