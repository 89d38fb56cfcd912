"""What a map learns from."""

from dataclasses import dataclass, replace
from typing import Self

import h5py
import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.spatial import KDTree

from ckm import hdf5
from ckm.multipath import Multipath
from codebooks.errors import InputError, check_number

FARTHEST_M = 1e9
"""No coordinate of a real site is this large."""

_LONGEST_S = 1e6


@dataclass(frozen=True, eq=False, kw_only=True)
class Survey:
    """One transmitter (3,), receivers (receivers, 3) and the paths between them, with z up.

    A receiver without a path may have a NaN position, since some tracers record none.
    Indexing selects receivers.
    """

    positions_m: NDArray
    transmitter_m: NDArray
    paths: Multipath
    carrier_hz: float | None = None

    def __post_init__(self) -> None:
        positions = np.asarray(self.positions_m, float)
        transmitter = np.asarray(self.transmitter_m, float)
        if positions.shape != (len(self.paths), 3):
            raise InputError(
                f"positions_m has shape {positions.shape} but there are paths for "
                f"{len(self.paths)} receivers. Give one x, y, z per receiver."
            )
        if transmitter.shape != (3,) or not (np.abs(transmitter) < FARTHEST_M).all():
            raise InputError("transmitter_m is not a position. Give three finite numbers.")
        lost = np.flatnonzero(self.covered & ~(np.abs(positions) < FARTHEST_M).all(axis=1))
        if len(lost):
            raise InputError(f"Receiver {lost[0]} has paths but no usable position. Give it one.")
        if self.paths.delay_s is not None and (np.abs(self.paths.delay_s) > _LONGEST_S).any():
            raise InputError(f"A path's delay is over {_LONGEST_S:,.0f} s. Give delays in seconds.")
        if self.carrier_hz is not None:
            check_number("carrier_hz", self.carrier_hz, positive=True)
        object.__setattr__(self, "positions_m", positions)
        object.__setattr__(self, "transmitter_m", transmitter)

    def __len__(self) -> int:
        return len(self.positions_m)

    def __getitem__(self, receivers: slice | NDArray) -> Self:
        return replace(self, positions_m=self.positions_m[receivers], paths=self.paths[receivers])

    @property
    def height_m(self) -> float:
        """The receivers' median height, which positions without one are given."""
        return float(np.nanmedian(self.positions_m[:, 2]))

    @property
    def covered(self) -> NDArray:
        """(receivers,): True where a receiver has a path. The others have no best beam."""
        return self.paths.counts > 0


def as_positions(positions_m: ArrayLike) -> NDArray:
    """Check that a caller gave finite positions of shape (receivers, 3)."""
    positions = np.asarray(positions_m, float)
    if positions.ndim != 2 or positions.shape[1] != 3 or not len(positions):
        raise InputError(f"The positions have shape {positions.shape}. Give (receivers, 3).")
    if not np.isfinite(positions).all():
        row = np.argwhere(~np.isfinite(positions))[0, 0]
        raise InputError(f"Position {row} is not finite. Mend or remove it.")
    return np.ascontiguousarray(positions)


def spacing(points: NDArray) -> float:
    """The median distance from a point to its nearest different one, or 0 if there is none."""
    places = np.unique(points, axis=0)
    return float(np.median(KDTree(places).query(places, 2)[0][:, 1])) if len(places) > 1 else 0.0


def write_survey(group: h5py.Group, survey: Survey) -> None:
    if survey.carrier_hz is not None:
        group.attrs["carrier_hz"] = survey.carrier_hz
    hdf5.write_array(group, "positions_m", survey.positions_m)
    hdf5.write_array(group, "transmitter_m", survey.transmitter_m)
    hdf5.write_paths(group.create_group("paths"), survey.paths)


def read_survey(group: h5py.Group) -> Survey:
    return Survey(
        positions_m=hdf5.read_array(group, "positions_m"),
        transmitter_m=hdf5.read_array(group, "transmitter_m"),
        paths=hdf5.read_paths(group["paths"]),
        carrier_hz=float(group.attrs["carrier_hz"]) if "carrier_hz" in group.attrs else None,
    )
