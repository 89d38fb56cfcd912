"""What a map learns from."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from beamsim.base.errors import InputError, check_number
from ckm.accuracy import Accuracy
from ckm.geodesy import Origin
from ckm.multipath import Multipath
from ckm.positions import FARTHEST_M

_LONGEST_S = 1e6


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Survey:
    """One transmitter, its receivers and the paths between them, with z up.

    Indexing selects receivers, and gives a survey also for a single one.

    Attributes
    ----------
    positions_m : array (receivers, 3)
        A receiver without a path heard nothing. Its position may be NaN, as some tracers give none.
    transmitter_m : array (3,)
        The base station.
    paths : Multipath
        One row per receiver.
    carrier_hz : float, optional
        The carrier frequency.
    accuracy : Accuracy
        The errors of the measurement, as far as they are stated.
    mirror_axis : array (3,), optional
        The boresight of an array that cannot tell front from back, if one measured the departures.
        A path then left in the given direction, or in its mirror image across the array's plane.
    origin : Origin, optional
        Where x = y = 0 is on Earth, with x east and y north.
    receiver_ids : array (receivers,) of str, optional
        The receivers' names in the user's file.

    Raises
    ------
    InputError
        If the shapes disagree, or a receiver with paths has no finite position.
    """

    positions_m: NDArray
    transmitter_m: NDArray
    paths: Multipath
    carrier_hz: float | None = None
    accuracy: Accuracy = field(default_factory=Accuracy)
    mirror_axis: NDArray | None = None
    origin: Origin | None = None
    receiver_ids: NDArray | None = None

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

    def __getitem__(self, receivers: int | slice | ArrayLike) -> Self:
        rows = np.atleast_1d(np.arange(len(self))[receivers])  # type: ignore[index]
        ids = None if self.receiver_ids is None else self.receiver_ids[rows]
        return replace(
            self, positions_m=self.positions_m[rows], paths=self.paths[rows], receiver_ids=ids
        )

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__}: {len(self):,} receivers, {self.covered.sum():,} with a path>"
        )

    def followed_by(self, more: Self) -> Self:
        """These receivers, and then `more` of the same base station."""
        ids = [ids for ids in (self.receiver_ids, more.receiver_ids) if ids is not None]
        return replace(
            self,
            positions_m=np.vstack([self.positions_m, more.positions_m]),
            paths=Multipath.concatenate([self.paths, more.paths]),
            receiver_ids=np.concatenate(ids) if len(ids) == 2 else None,
        )

    @property
    def height_m(self) -> float:
        """The receivers' median height, which positions without one are given."""
        return float(np.nanmedian(self.positions_m[:, 2]))

    @property
    def covered(self) -> NDArray:
        """(receivers,): True where a receiver has a path. The others have no best beam."""
        return self.paths.counts > 0
