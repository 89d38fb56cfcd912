"""What the sweeping searches share: DFT beams on parts of the arrays, and the last refinement.

A heading (..., 4) holds the direction cosines along the base station's y and z, then along the
receiver's. `elements` (4,) counts the antennas in use along the same axes.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from beamsim.searches.brief import Brief
from beamsim.searches.radio import Radio
from ckm.radio.link import Link
from codebooks.arrays import PlanarArray
from codebooks.kronecker import Codebook
from codebooks.search import best_pairs

_FINE = 16  # Steering is free to within 1/32 of a beamwidth.


@dataclass(frozen=True)
class Steering:
    """The two ends of a link whose radio can form any beam."""

    tx: Codebook
    rx: Codebook

    @staticmethod
    def of(brief: Brief) -> "Steering | None":
        """None where only the given beams exist: those of a table of sweeps, or of a file."""
        link = brief.link
        if brief.any_beam and link and isinstance(link.tx, Codebook):
            return Steering(link.tx, link.rx)
        return None

    @property
    def link(self) -> Link:
        return Link(self.tx, self.rx)

    @property
    def elements(self) -> NDArray:
        return np.array([(end.array.ny, end.array.nz) for end in (self.tx, self.rx)]).ravel()

    @property
    def beamwidths(self) -> NDArray:
        """(4,): from a beam's peak to its first null, which is 1/(N·spacing) in a cosine."""
        spacings = np.repeat([end.array.spacing_wavelengths for end in (self.tx, self.rx)], 2)
        return 1 / (self.elements * spacings)

    def dft(self, elements: NDArray, oversampling: int = 1) -> "Steering":
        """DFT beams on fewer elements, which are wider. They send the same total power."""
        arrays = (
            replace(end.array, ny=int(ny), nz=int(nz))
            for end, (ny, nz) in zip((self.tx, self.rx), elements.reshape(2, 2), strict=True)
        )
        return Steering(*(Codebook(array, "dft", oversampling) for array in arrays))

    def narrowings(self, most_beams: int) -> list[NDArray]:
        """Elements from a level of at most `most_beams` beams up to the whole arrays.

        Each level has about twice the elements of the one before along one axis.
        """
        levels = [self.elements]
        while levels[0].prod() > most_beams:
            wider = levels[0].copy()
            wider[wider.argmax()] = -(-wider.max() // 2)
            levels.insert(0, wider)
        return levels

    def headings(self, beams: NDArray) -> NDArray:
        ends = zip((self.tx, self.rx), np.divmod(beams, self.rx.size), strict=True)
        return np.stack([cosine[index] for end, index in ends for cosine in end.cosines], axis=-1)

    def nearest(self, headings: NDArray) -> NDArray:
        """The beams (...) for headings (..., 4). DFT beams wrap around."""
        u, v, rx_u, rx_v = np.moveaxis(headings, -1, 0)
        return self.tx.nearest(u, v) * self.rx.size + self.rx.nearest(rx_u, rx_v)

    def probe(self, radio: Radio, elements: NDArray, headings: NDArray) -> NDArray:
        """The levels (receivers, k) of beams on `elements` along headings (receivers, k, 4)."""
        fine = self.dft(elements, _FINE)
        return radio.probe(fine.nearest(headings), fine.link)

    def refine(self, radio: Radio, heading: NDArray) -> NDArray:
        """The link's own beam for each heading (receivers, 4).

        An auxiliary beam pair on each axis, half a beamwidth to either side, finds the path. That
        is far steadier under noise than comparing the neighbours of a fine codebook.
        """
        fine = self.dft(self.elements, _FINE)
        heading = fine.headings(fine.nearest(heading))
        for axis in np.flatnonzero(self.elements > 1):
            step = np.eye(4)[axis] * self.beamwidths
            first, second = self.probe(
                radio, self.elements, heading[:, None] + [-step / 2, step / 2]
            ).T
            heading += (between(first, second, self.elements[axis])[:, None] - 0.5) * step
        return self.best(heading)

    def best(self, heading: NDArray) -> NDArray:
        """The beam (receivers,) that a lone path along each heading (receivers, 4) would favour."""
        tx, rx = (
            best_pairs(_response(end.array, *cosines.T), end, Codebook())[0]
            for end, cosines in ((self.tx, heading[:, :2]), (self.rx, heading[:, 2:]))
        )
        return tx * self.rx.size + rx


def between(first_db: NDArray, second_db: NDArray, elements: int) -> NDArray:
    """Where a lone path lies, from 0 to 1, between two beams that are a beamwidth apart.

    With φ = π/N, their amplitudes at x are as 1/sin(φx) to 1/sin(φ − φx). So
    tan(φx) = a₂·sin φ/(a₁ + a₂·cos φ).
    """
    first, second = (np.sqrt((10 ** (db / 10) - 1).clip(1e-20)) for db in (first_db, second_db))
    phi = np.pi / elements
    return np.arctan2(second * np.sin(phi), first + second * np.cos(phi)) / phi


def _response(array: PlanarArray, u: NDArray, v: NDArray) -> NDArray:
    """The channel (receivers, elements, 1) of a lone path with these cosines."""
    grid = array.phase_ramp(u, array.ny)[:, :, None] * array.phase_ramp(v, array.nz)[:, None]
    return grid.reshape(len(u), -1, 1)
