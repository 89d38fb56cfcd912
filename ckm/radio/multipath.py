"""The propagation paths of many receivers, and the narrowband channel that they make.

The paths are the Z of Sifaou and Simeone (arXiv:2405.15415). With complex gains α and the arrays'
responses a, the channel is H = Σ α·a_tx(departure)·a_rx(arrival)ᴴ.
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError
from beamsim.base.tabular import Tabular
from codebooks.arrays import PlanarArray
from codebooks.directions import to_angles, to_vectors, wrapped

SPEED_OF_LIGHT_M_S = 299_792_458.0
UNKNOWN_INTERACTIONS = -1


class Interaction(IntEnum):
    """The digits of an interaction code. `OTHER` also stands for one of unknown kind."""

    REFLECTION = 1
    DIFFRACTION = 2
    SCATTERING = 3
    TRANSMISSION = 4
    OTHER = 9


@dataclass(frozen=True, eq=False, repr=False)
class Multipath(Tabular):
    """The paths of many receivers, in any order. Indexing selects receivers.

    Every attribute is a (receivers, paths) array, or None if the source lacks that quantity.

    Attributes
    ----------
    gain
        The complex amplitude gain α, carrier phase included. 0 or NaN marks padding, whose other
        values are ignored and stored as 0.
    departure_zenith_rad, departure_azimuth_rad
        Pointing away from the transmitter.
    arrival_zenith_rad, arrival_azimuth_rad : optional
        Pointing from the receiver back along the path.
    delay_s : optional
    interactions : optional
        `Interaction` digits, strung together from the transmitter: 0 is line of sight, 12 a
        reflection and then a diffraction, and −1 unknown.

    Raises
    ------
    InputError
        If the shapes differ, or a path has a value that is not finite.

    Examples
    --------
    >>> Multipath([[1e-5, 0]], [[1.6, 0]], [[0.3, 0]])
    <Multipath: 1 receivers, 1 paths>
    """

    gain: NDArray
    departure_zenith_rad: NDArray
    departure_azimuth_rad: NDArray
    arrival_zenith_rad: NDArray | None = None
    arrival_azimuth_rad: NDArray | None = None
    delay_s: NDArray | None = None
    interactions: NDArray | None = None

    def __post_init__(self) -> None:
        gain = np.asarray(self.gain, complex)
        if gain.ndim != 2:
            raise InputError(f"gain has shape {gain.shape}. Give a (receivers, paths) array.")
        if (self.arrival_zenith_rad is None) != (self.arrival_azimuth_rad is None):
            raise InputError("Only one arrival angle is given. Give both, or neither.")
        present = (gain != 0) & ~np.isnan(gain)
        for name, given in self.arrays().items():
            values = gain if name == "gain" else np.asarray(given)
            if values.shape != gain.shape:
                raise InputError(
                    f"{name} has shape {values.shape} but gain has {gain.shape}. Make them equal."
                )
            values = np.where(present, values, 0)
            if not np.isfinite(values).all():
                receiver, path = np.argwhere(~np.isfinite(values))[0]
                raise InputError(
                    f"{name} is not finite for receiver {receiver}, path {path}. "
                    "Give a number, or mark the path as padding."
                )
            dtype = {"gain": complex, "interactions": np.int64}.get(name, float)
            object.__setattr__(self, name, values.astype(dtype, copy=False))

    def __len__(self) -> int:
        return len(self.gain)

    def __getitem__(self, receivers: int | slice | NDArray) -> "Multipath":
        return self._map(lambda values: np.atleast_2d(values[receivers]))

    def __repr__(self) -> str:
        return f"<Multipath: {len(self):,} receivers, {self.counts.sum():,} paths>"

    def _table(self) -> dict[str, NDArray]:
        """A row for each path, in the columns of a path table."""
        present = self.present
        columns = {
            "receiver": np.nonzero(present)[0],
            "gain_db": 10 * np.log10(self.power[present]),
            "phase_deg": np.angle(self.gain[present], deg=True),
        }
        for name, values in self.arrays().items():
            if name.endswith("_rad"):
                columns[name.replace("_rad", "_deg")] = np.degrees(values[present])
            elif name != "gain":
                columns[name] = values[present]
        return columns

    def arrays(self) -> dict[str, Any]:
        """The quantities that are not None, by field name."""
        pairs = ((field.name, getattr(self, field.name)) for field in fields(self))
        return {name: values for name, values in pairs if values is not None}

    @property
    def present(self) -> NDArray:
        """(receivers, paths): False for padding."""
        return self.gain != 0

    @property
    def counts(self) -> NDArray:
        """(receivers,): the paper's L."""
        return self.present.sum(axis=1)

    @property
    def power(self) -> NDArray:
        """(receivers, paths): |α|²."""
        return self.gain.real**2 + self.gain.imag**2

    @property
    def departure(self) -> NDArray:
        """(receivers, paths, 3): unit vectors."""
        return to_vectors(self.departure_zenith_rad, self.departure_azimuth_rad)

    @property
    def arrival(self) -> NDArray | None:
        """(receivers, paths, 3): unit vectors."""
        if self.arrival_zenith_rad is None or self.arrival_azimuth_rad is None:
            return None
        return to_vectors(self.arrival_zenith_rad, self.arrival_azimuth_rad)

    def interaction_counts(self, kind: Interaction | None = None) -> NDArray:
        """(receivers, paths): interactions of one kind or of all; −1 where unknown."""
        if self.interactions is None:
            return np.full(self.gain.shape, UNKNOWN_INTERACTIONS)
        counts = np.where(self.interactions < 0, UNKNOWN_INTERACTIONS, 0)
        code = np.maximum(self.interactions, 0)
        while code.any():
            counts += code > 0 if kind is None else code % 10 == kind
            code = code // 10
        return counts

    def strongest(self, limit: int | None = None) -> "Multipath":
        """Each receiver's paths by falling power, at most `limit`, with no spare padding."""
        width = max(1, int(self.counts.max(initial=0)))
        order = np.argsort(-self.power, axis=1, kind="stable")[:, : min(width, limit or width)]
        return self._map(lambda values: np.take_along_axis(values, order, axis=1))

    @staticmethod
    def concatenate(parts: Sequence["Multipath"]) -> "Multipath":
        """The receivers of all parts, padded to one width, with the quantities that all have."""
        width = max(part.gain.shape[1] for part in parts)
        padded = [
            {k: np.pad(v, ((0, 0), (0, width - v.shape[1]))) for k, v in part.arrays().items()}
            for part in parts
        ]
        shared = [name for name in padded[0] if all(name in part for part in padded)]
        return Multipath(**{k: np.concatenate([part[k] for part in padded]) for k in shared})

    @staticmethod
    def from_vectors(
        gain: NDArray, departure: NDArray, arrival: NDArray | None = None, **rest: Any
    ) -> "Multipath":
        """Build from directions (receivers, paths, 3) of any length in place of angles."""
        zenith, azimuth = (None, None) if arrival is None else to_angles(arrival)
        return Multipath(gain, *to_angles(departure), zenith, azimuth, **rest)

    @staticmethod
    def from_rows(counts: NDArray, **rows: NDArray) -> "Multipath":
        """Build from flat arrays with one value per path, receiver after receiver."""
        present = np.arange(max(1, int(counts.max(initial=0)))) < counts[:, None]
        padded = {name: np.zeros(present.shape, values.dtype) for name, values in rows.items()}
        for name, values in rows.items():
            padded[name][present] = values
        return Multipath(**padded)

    def _map(self, change: Callable[[NDArray], NDArray]) -> "Multipath":
        """Apply a selection to every array, without checking the values again."""
        picked = copy.copy(self)
        for name, values in self.arrays().items():
            object.__setattr__(picked, name, np.require(change(values), requirements="O"))
        return picked


def channel(paths: Multipath, tx: PlanarArray, rx: PlanarArray | None = None) -> NDArray:
    """The narrowband channel H = h(Z) = Σ α·a_tx·a_rxᴴ.

    Parameters
    ----------
    paths : Multipath
        Each receiver's paths, with complex gains α.
    tx, rx : PlanarArray
        The arrays at the base station and at the receiver, which has one antenna by default.

    Returns
    -------
    complex ndarray (receivers, N_tx, N_rx)

    Raises
    ------
    InputError
        If `rx` is an array and the paths have no arrival angles.

    Examples
    --------
    >>> channel(Multipath([[0.5]], [[np.pi / 2]], [[0]]), PlanarArray(2, 1)).real.tolist()
    [[[0.5], [0.5]]]
    """
    return weighted_channels(paths, None, tx, rx or PlanarArray())[:, 0]


def weighted_channels(
    paths: Multipath, weights: NDArray | None, tx: PlanarArray, rx: PlanarArray
) -> NDArray:
    """H (receivers, k, N_tx, N_rx) for each column of path `weights` (receivers, paths, k)."""
    u, v, amplitude = tx.project(paths.departure)
    along_y = tx.phase_ramp(u, tx.ny, paths.gain * amplitude)
    if weights is not None:
        along_y = (weights[..., None] * along_y[:, :, None]).reshape(*u.shape, -1)
    rest = tx.phase_ramp(v, tx.nz)
    if rx != PlanarArray():
        received = _received(paths, rx)
        rest = (rest[..., :, None] * received[..., None, :]).reshape(*u.shape, tx.nz * rx.size)
    summed = along_y.swapaxes(1, 2) @ np.ascontiguousarray(rest)
    return summed.reshape(len(paths), along_y.shape[2] // tx.ny, tx.size, rx.size)


def path_coefficients(paths: Multipath, tx: PlanarArray, rx: PlanarArray) -> NDArray:
    """The terms of H before their sum: (receivers, paths, N_tx, N_rx)."""
    sent = paths.gain[..., None] * tx.response(
        paths.departure_zenith_rad, paths.departure_azimuth_rad
    )
    return sent[..., None] * (1 if rx == PlanarArray() else _received(paths, rx)[..., None, :])


def _received(paths: Multipath, rx: PlanarArray) -> NDArray:
    angles = check_arrivals(paths.arrival_zenith_rad), check_arrivals(paths.arrival_azimuth_rad)
    return rx.response(*angles).conj()


def check_arrivals(arrival: NDArray | None) -> NDArray:
    """Refuse to use a receiver array where the arrival directions are unknown."""
    if arrival is None:
        raise InputError(
            "`ue_antennas`: these paths have no arrival angles. Use 1x1, or add the angles."
        )
    return arrival


def total_gain_db(paths: Multipath) -> NDArray:
    """(receivers,): 10·log₁₀ Σ|α|², which is −∞ without a path."""
    with np.errstate(divide="ignore"):
        return 10 * np.log10(paths.power.sum(axis=1))


def with_turned_receivers(paths: Multipath, headings_rad: NDArray) -> Multipath:
    """The paths as receivers see them whose arrays are turned by `headings_rad` (receivers,)."""
    azimuth_rad = check_arrivals(paths.arrival_azimuth_rad) - headings_rad[:, None]
    return replace(paths, arrival_azimuth_rad=wrapped(azimuth_rad))
