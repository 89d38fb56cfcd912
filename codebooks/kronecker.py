"""Kronecker codebooks: every beam is a ramp along y times a ramp along z."""

from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from beamsim.base.errors import check_choice, check_count
from codebooks.arrays import PlanarArray

KINDS = ("angular", "dft")


@dataclass(frozen=True, repr=False)
class Codebook:
    """Unit-norm beams on a grid of `columns` × `rows`. Beam (k, l) has index k·rows + l.

    Both axes run over −1 + 2i/(oversampling·elements). In `angular`, the paper's codebook, they
    are sinφ and cosθ. In `dft` they are the phase steps along y and z in units of π, which at
    half-wavelength spacing are sinθ·sinφ and cosθ. An axis with one element has one beam, at 0.

    Attributes
    ----------
    array : PlanarArray
        The array that forms the beams. One antenna by default.
    kind : {"angular", "dft"}
        The grid.
    oversampling : int
        Beams per element, along each axis.

    Raises
    ------
    InputError
        If the kind is unknown or the oversampling is not from 1 to 64.

    Examples
    --------
    >>> Codebook(PlanarArray(20, 10)).size
    3200
    """

    array: PlanarArray = field(default_factory=PlanarArray)
    kind: str = "angular"
    oversampling: int = 4

    def __post_init__(self) -> None:
        check_choice("codebook", self.kind, KINDS)
        check_count("oversampling", self.oversampling, 1, 64)

    def __repr__(self) -> str:
        return f"<Codebook: {self.name}, {self.size:,} beams>"

    @property
    def name(self) -> str:
        """The array's size, the kind and the oversampling, such as "20x10 dft:1"."""
        return f"{self.array.ny}x{self.array.nz} {self.kind}:{self.oversampling}"

    @property
    def chart(self) -> PlanarArray:
        """The directions that the beams can tell apart, which are their array's."""
        return self.array

    @property
    def columns(self) -> int:
        """The number of beams along y."""
        return self.oversampling * self.array.ny if self.array.ny > 1 else 1

    @property
    def rows(self) -> int:
        """The number of beams along z."""
        return self.oversampling * self.array.nz if self.array.nz > 1 else 1

    @property
    def size(self) -> int:
        """The number of beams."""
        return self.columns * self.rows

    @cached_property
    def cosines(self) -> tuple[NDArray, NDArray]:
        """sinθ·sinφ and cosθ (beams,) of each beam's peak, in the array's frame."""
        along_y, along_z = np.meshgrid(_grid(self.columns), _grid(self.rows), indexing="ij")
        if self.kind == "angular":
            return (along_y * np.sqrt(1 - along_z**2)).ravel(), along_z.ravel()
        per_step = 0.5 / self.array.spacing_wavelengths
        return per_step * along_y.ravel(), per_step * along_z.ravel()

    @cached_property
    def peaks(self) -> NDArray:
        """(beams, 3): unit vectors in the site's frame, in front of the array."""
        return self.array.unproject(*self.cosines)

    def weights(self, beams: ArrayLike | None = None) -> NDArray:
        """The vectors (..., Ny·Nz) of beams (...), or of all beams."""
        index = np.arange(self.size) if beams is None else np.asarray(beams)
        array, per_cosine = self.array, 2j * np.pi * self.array.spacing_wavelengths
        along_y, along_z = (
            np.exp(per_cosine * cosine[index][..., None] * np.arange(elements))
            for cosine, elements in zip(self.cosines, (array.ny, array.nz), strict=True)
        )
        grid = along_y[..., :, None] * along_z[..., None, :] / np.sqrt(array.size)
        return grid.reshape(*index.shape, array.size)

    def nearest(self, u: NDArray, v: NDArray) -> NDArray:
        """The beams (...) whose peaks lie closest to u = sinθ·sinφ and v = cosθ (...)."""
        per_cosine = 2 * self.array.spacing_wavelengths
        if self.kind == "dft":
            column = _nearest_step(u * per_cosine, self.columns) % self.columns
            return column * self.rows + _nearest_step(v * per_cosine, self.rows) % self.rows
        row = _nearest_step(v, self.rows).clip(0, self.rows - 1)
        across = np.sqrt(1 - _grid(self.rows) ** 2).clip(1e-9)[row]
        column = _nearest_step((u / across).clip(-1, 1), self.columns).clip(0, self.columns - 1)
        return column * self.rows + row

    def correlation(self, u: NDArray, v: NDArray, beams: NDArray) -> NDArray:
        """beamᴴ·a(u, v) for an isotropic element, in closed form. The arguments broadcast."""
        half_y, half_z = self._half_phase_steps(u, v, beams)
        ny, nz = self.array.ny, self.array.nz
        phase = np.exp(1j * ((ny - 1) * half_y + (nz - 1) * half_z))
        return phase * _dirichlet(half_y, ny) * _dirichlet(half_z, nz) / np.sqrt(ny * nz)

    def power_gain(self, u: NDArray, v: NDArray, beams: NDArray) -> NDArray:
        """|correlation|², in the precision of `u`."""
        half_y, half_z = self._half_phase_steps(u, v, beams)
        amplitude = _dirichlet(half_y, self.array.ny) * _dirichlet(half_z, self.array.nz)
        return amplitude**2 / self.array.size

    def responses(self, directions: NDArray, beams: NDArray) -> NDArray:
        """beamᴴ·a (..., paths, k) of beams (..., k) toward unit vectors (..., paths, 3)."""
        u, v, amplitude = (x[..., None] for x in self.array.project(directions))
        return amplitude * self.correlation(u, v, beams[..., None, :])

    def gains(self, directions: NDArray, beams: NDArray) -> NDArray:
        """|responses|², in the precision of `directions`."""
        u, v, amplitude = (x[..., None] for x in self.array.project(directions))
        return amplitude**2 * self.power_gain(u, v, beams[..., None, :])

    def pointing(self, directions: NDArray) -> NDArray:
        """The beams (...) that point along unit vectors (..., 3)."""
        return self.nearest(*self.array.project(directions)[:2])

    def overlap(self, aims: NDArray, beams: NDArray) -> NDArray:
        """The share of their full gain that beams have at the peaks of `aims`. They broadcast."""
        u, v = (cosine.astype(np.float32)[aims] for cosine in self.cosines)
        return self.power_gain(u, v, beams) / self.array.size

    def around(self, beams: NDArray, count: int) -> NDArray:
        """The `count` nearest beams (..., count), first those whole half beamwidths away."""
        stride = max(1, self.oversampling // 2)
        spans = [min(size, stride * count + 1) for size in (self.columns, self.rows)]
        axes = np.meshgrid(*(np.arange(span) - span // 2 for span in spans), indexing="ij")
        across, up = (axis.ravel() for axis in axes)
        between = (across % stride != 0) | (up % stride != 0)
        # Paths spread more in azimuth than in elevation, so a row counts for more than a column.
        order = np.lexsort((across**2 + 2 * up**2, between))[:count]
        column, row = np.divmod(beams[..., None], self.rows)
        return (column + across[order]) % self.columns * self.rows + (row + up[order]) % self.rows

    def to_dict(self) -> dict[str, Any]:
        """The fields, as JSON can hold them."""
        return asdict(self)

    def _half_phase_steps(self, u: NDArray, v: NDArray, beams: NDArray) -> tuple[NDArray, NDArray]:
        """Half of the phase between neighbouring elements, wrapped to ±π/2."""
        halves = []
        for cosine, peaks in zip((u, v), self.cosines, strict=True):
            turns = (cosine - peaks[beams].astype(cosine.dtype)) * self.array.spacing_wavelengths
            halves.append(np.pi * (turns - np.rint(turns)))
        return halves[0], halves[1]


def _grid(steps: int) -> NDArray:
    return -1 + 2 * np.arange(steps) / steps if steps > 1 else np.zeros(1)


def _nearest_step(value: NDArray, steps: int) -> NDArray:
    return np.rint((value + 1) * (steps / 2)).astype(np.intp)


def _dirichlet(half_step: NDArray, elements: int) -> NDArray:
    """sin(N·x)/sin(x), which is N at 0."""
    safe = half_step + 1e-30
    return np.sin(elements * safe) / np.sin(safe)
