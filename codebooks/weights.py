"""Beams given by the complex weight of every element."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError
from codebooks.arrays import PlanarArray
from codebooks.tabulated import TabulatedBeams

_STEPS_PER_BEAMWIDTH = 11  # Chosen odd, so that few steps fall where two beams tie.


@dataclass(frozen=True, eq=False, repr=False)
class BeamWeights(TabulatedBeams):
    """Any beams that an array can form. Beam w has the gain |wᴴa|² toward a steering vector a.

    Attributes
    ----------
    array : PlanarArray
        Its element (iy, iz) has index iy·Nz + iz.
    weights : complex array (beams, elements)
        Each row is scaled to unit norm. A row of zeros is a dead beam.

    Raises
    ------
    InputError
        If the shape does not fit the array, a weight is not finite, or all are zero.

    Examples
    --------
    >>> beams = BeamWeights(PlanarArray(2, 1), [[1, 1], [1, -1]])
    >>> beams.gains(np.array([[1.0, 0, 0]]), np.arange(2)).round(3).tolist()
    [[2.0, 0.0]]
    """

    weights: NDArray

    kind = "weights"

    def __post_init__(self) -> None:
        weights = np.asarray(self.weights, complex)
        if weights.ndim != 2 or weights.shape[1] != self.array.size:
            raise InputError(
                f"the weights have shape {weights.shape}, but `antennas` is {self.array.ny}x"
                f"{self.array.nz}. Give (beams, {self.array.size}), or the array that they are for."
            )
        if not weights.any():
            raise InputError("the weights are all zero. Give at least one beam.")
        self._keep("weights", weights)
        norm = np.linalg.norm(weights, axis=1, keepdims=True)
        # Rows of unit norm stay bit for bit, so that stored beams equal those that were stored.
        self._keep("weights", weights / np.where((norm == 0) | (abs(norm - 1) < 1e-12), 1, norm))

    @property
    def size(self) -> int:
        """The number of beams."""
        return len(self.weights)

    @property
    def chart(self) -> PlanarArray:
        """The directions that the beams can tell apart, which are their array's."""
        return self.array

    def responses(self, directions: NDArray, beams: NDArray) -> NDArray:
        """wᴴa (..., paths, k) of beams (..., k) toward unit vectors (..., paths, 3)."""
        return self.array.steering(directions) @ self._signatures[beams].swapaxes(-1, -2)

    def pointing(self, directions: NDArray) -> NDArray:
        """The strongest beams (...) along unit vectors (..., 3), to 1/22 of a beamwidth."""
        cosines = self.array.project(directions)[:2]
        across, up = (
            np.rint(cosine * self.array.spacing_wavelengths * steps).astype(np.intp) % steps
            for cosine, steps in zip(cosines, self._strongest.shape, strict=True)
        )
        return self._strongest[across, up]

    @cached_property
    def _signatures(self) -> NDArray:
        return self.weights.conj()

    @cached_property
    def _strongest(self) -> NDArray:
        """The best beam on a grid of phase steps, on which wᴴa is a zero-padded Fourier sum."""
        ny, nz = self.array.ny, self.array.nz
        shape = [_STEPS_PER_BEAMWIDTH * n if n > 1 else 1 for n in (ny, nz)]
        best, strongest = np.zeros(shape), np.zeros(shape, np.intp)
        for beam, weights in enumerate(self.weights):
            size = np.abs(np.fft.fft2(weights.reshape(ny, nz), shape))
            strongest[size > best] = beam
            np.maximum(best, size, out=best)
        return strongest
