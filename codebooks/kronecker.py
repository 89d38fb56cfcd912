"""Kronecker codebooks: every beam is a ramp along y times a ramp along z."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from beamsim.base.errors import check_choice, check_count
from codebooks.arrays import PlanarArray

KINDS = ("angular", "dft")


@dataclass(frozen=True)
class Codebook:
    """Unit-norm beams on a grid of `columns` × `rows`. Beam (k, l) has index k·rows + l.

    Both axes run over −1 + 2i/(oversampling·elements). In `angular`, the paper's codebook, they
    are sinφ and cosθ. In `dft` they are the phase steps along y and z in units of π, which at
    half-wavelength spacing are sinθ·sinφ and cosθ. An axis with one element has one beam, at 0.

    >>> Codebook(PlanarArray(20, 10)).size
    3200
    """

    array: PlanarArray = field(default_factory=PlanarArray)
    kind: str = "angular"
    oversampling: int = 4

    def __post_init__(self) -> None:
        check_choice("codebook", self.kind, KINDS)
        check_count("oversampling", self.oversampling, 1, 64)

    @property
    def columns(self) -> int:
        return self.oversampling * self.array.ny if self.array.ny > 1 else 1

    @property
    def rows(self) -> int:
        return self.oversampling * self.array.nz if self.array.nz > 1 else 1

    @property
    def size(self) -> int:
        return self.columns * self.rows

    @cached_property
    def cosines(self) -> tuple[NDArray, NDArray]:
        """sinθ·sinφ and cosθ (beams,) of each beam's peak, in the array's frame."""
        along_y, along_z = np.meshgrid(_grid(self.columns), _grid(self.rows), indexing="ij")
        if self.kind == "angular":
            return (along_y * np.sqrt(1 - along_z**2)).ravel(), along_z.ravel()
        per_step = 0.5 / self.array.spacing_wavelengths
        return per_step * along_y.ravel(), per_step * along_z.ravel()

    def weights(self, beams: ArrayLike | None = None) -> NDArray:
        """The vectors (..., Ny·Nz) of beams (...), or of all beams."""
        index = np.arange(self.size) if beams is None else np.asarray(beams)
        array, (u, v) = self.array, self.cosines
        along_y, along_z = (
            array.phase_ramp(u[index], array.ny),
            array.phase_ramp(v[index], array.nz),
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
