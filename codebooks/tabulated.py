"""What beams without a formula share: peaks, neighbours and best beams found by looking."""

import base64
import hashlib
import json
import zlib
from dataclasses import asdict, dataclass, fields
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError
from codebooks.arrays import PlanarArray
from codebooks.beams import Chart

# These are chosen.
_PEAK_STEP = 1 / 8  # Beamwidths. Half of this step from its peak, a beam has lost 0.06 dB.
_CHUNK_VALUES = 1_000_000
_SAME_BEAM = 0.9  # Half a decibel: a neighbour that keeps more than this adds little.
_MOST_STORED_BYTES = 2**31


def chart_grid(chart: Chart, step: float) -> NDArray:
    """(points, 2): coordinates `step` beamwidths apart that cover a chart, the centre first."""
    counts = [int(np.ceil(extent / 2 / step)) for extent in chart.extent]
    axes = np.meshgrid(*(step * np.arange(-n, n + 1) for n in counts), indexing="ij")
    grid = np.stack(axes, axis=-1).reshape(-1, 2)
    points = grid[np.argsort((grid**2).sum(axis=1), kind="stable")]
    first = np.unique(chart.directions_at(*points.T).round(6), axis=0, return_index=True)[1]
    return points[np.sort(first)]


@dataclass(frozen=True, eq=False, repr=False)
class TabulatedBeams:
    """Beams given as arrays of numbers. They are equal, and hash alike, if all their fields are."""

    array: PlanarArray

    kind: ClassVar[str]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, TabulatedBeams) and self._digest == other._digest

    def __hash__(self) -> int:
        return int(self._digest[:15], 16)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.name}>"

    @property
    def size(self) -> int:
        """The number of beams."""
        raise NotImplementedError

    @property
    def chart(self) -> Chart:
        """The directions that the beams can tell apart."""
        raise NotImplementedError

    def responses(self, directions: NDArray, beams: NDArray) -> NDArray:
        """The amplitudes (..., paths, k) of beams (..., k) toward unit vectors (..., paths, 3)."""
        raise NotImplementedError

    @property
    def name(self) -> str:
        """The count, the kind and a checksum, such as "64 patterns 3fa2c1"."""
        return f"{self.size} {self.kind} {self._digest[:6]}"

    def gains(self, directions: NDArray, beams: NDArray) -> NDArray:
        """|responses|², in the precision of `directions`."""
        return (np.abs(self.responses(directions, beams)) ** 2).astype(directions.dtype)

    @cached_property
    def peaks(self) -> NDArray:
        """(beams, 3): the unit vector in the site's frame along which each beam is strongest."""
        directions = self.chart.directions_at(*chart_grid(self.chart, _PEAK_STEP).T)
        best = np.full(self.size, -1.0)
        peaks = np.empty((self.size, 3))
        step = max(1, _CHUNK_VALUES // self.size)
        for part in np.split(directions, range(step, len(directions), step)):
            gains = self.gains(part, np.arange(self.size))
            higher = gains.max(axis=0) > best
            best[higher], peaks[higher] = gains.max(axis=0)[higher], part[gains.argmax(0)[higher]]
        return peaks

    def overlap(self, aims: NDArray, beams: NDArray) -> NDArray:
        """How alike beams are to `aims`, from 0 to 1. They broadcast."""
        return self._overlaps[aims, beams]

    def around(self, beams: NDArray, count: int) -> NDArray:
        """Each of beams (...), then those that overlap it most without being just like it."""
        aims, back = np.unique(beams, return_inverse=True)
        share = self._overlaps[aims]
        merit = np.where(share > _SAME_BEAM, share / 4, share)
        merit[np.arange(len(aims)), aims] = np.inf
        return np.argsort(-merit, axis=1, kind="stable")[:, :count][back.reshape(beams.shape)]

    def to_dict(self) -> dict[str, Any]:
        """The fields as JSON can hold them, with arrays compressed."""
        stored = {name: _pack(values) for name, values in self._tables().items()}
        return {"kind": self.kind, "array": asdict(self.array), **stored}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Self:
        """The beams that `to_dict` described."""
        names = (field.name for field in fields(cls) if field.name != "array")
        return cls(PlanarArray(**stored["array"]), **{k: _unpack(stored[k]) for k in names})

    @property
    def _signatures(self) -> NDArray:
        """(beams, n): vectors whose squared cosines are the beams' overlaps."""
        raise NotImplementedError

    @cached_property
    def _overlaps(self) -> NDArray:
        rows = self._signatures
        rows = rows / np.linalg.norm(rows, axis=1, keepdims=True).clip(1e-30)
        overlaps = (np.abs(rows @ rows.conj().T) ** 2).astype(np.float32)
        np.fill_diagonal(overlaps, 1)  # Also for a dead beam.
        return overlaps

    @cached_property
    def _digest(self) -> str:
        numbers = [float(x) if isinstance(x, int) else x for x in asdict(self.array).values()]
        digest = hashlib.sha256(json.dumps([self.kind, numbers]).encode())
        for values in self._tables().values():
            digest.update(repr(values.shape).encode() + values.tobytes())
        return digest.hexdigest()

    def _tables(self) -> dict[str, NDArray]:
        return {f.name: getattr(self, f.name) for f in fields(self) if f.name != "array"}

    def _keep(self, name: str, values: NDArray) -> None:
        """Set a field to a copy that cannot change, since the beams' hash must not."""
        if not np.isfinite(values).all():
            raise InputError(f"`{name}` holds a value that is not finite. Give numbers only.")
        frozen = np.array(values, order="C")
        frozen.flags.writeable = False
        object.__setattr__(self, name, frozen)


def _pack(values: NDArray) -> dict[str, Any]:
    text = base64.b64encode(zlib.compress(values.tobytes())).decode()
    return {"dtype": values.dtype.str, "shape": list(values.shape), "deflated": text}


def _unpack(packed: dict[str, Any]) -> NDArray:
    try:
        deflated = base64.b64decode(packed["deflated"])
        raw = zlib.decompressobj().decompress(deflated, _MOST_STORED_BYTES)
    except zlib.error as error:
        raise ValueError(f"the beams' table does not inflate: {error}") from error
    return np.frombuffer(raw, packed["dtype"]).reshape(packed["shape"])
