"""What the sweeping searches share: DFT beams on parts of the arrays, and the last refinement.

A heading (..., 4) holds the direction cosines along the base station's y and z, then along the
receiver's. `elements` (4,) counts the antennas in use along the same axes.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from beamsim.searches.brief import RANKED, Brief
from beamsim.searches.radio import Radio
from ckm.link import Link
from ckm.search.particles import pick
from ckm.shortlist import fill_with_neighbours, first_distinct
from codebooks.kronecker import Codebook

_FINE = 16  # Steering is free to within 1/32 of a beamwidth.
_MOST_CLIMBS = 8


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
        """The beams (...) for headings (..., 4). Cosines whose phase steps are equal are one."""
        period = self.beamwidths * self.elements
        u, v, rx_u, rx_v = np.moveaxis((headings + period / 2) % period - period / 2, -1, 0)
        return self.tx.nearest(u, v) * self.rx.size + self.rx.nearest(rx_u, rx_v)

    def probe(self, radio: Radio, elements: NDArray, headings: NDArray) -> NDArray:
        """The levels (receivers, k) of beams on `elements` along headings (receivers, k, 4)."""
        fine = self.dft(elements, _FINE)
        return radio.probe(fine.nearest(headings), fine.link)

    def refine(self, radio: Radio, heading: NDArray, exact: bool) -> tuple[NDArray, NDArray]:
        """The link's own beam for each heading (receivers, 4), after two probes on each axis.

        They are an auxiliary beam pair, half a beamwidth to each side. That is far steadier under
        noise than comparing neighbours of a fine codebook, which only `exact` probes go on to do.
        """
        for axis in np.flatnonzero(self.elements > 1):
            step = np.eye(4)[axis] * self.beamwidths
            levels = self.probe(radio, self.elements, heading[:, None] + [-step / 2, step / 2])
            heading = heading + between(*levels.T)[:, None] * step - step / 2
        beam = self.nearest(heading)
        if exact:
            beam = self._climb(radio, beam)
        return beam, fill_with_neighbours(first_distinct(beam[:, None], RANKED), self.link)

    def _climb(self, radio: Radio, beam: NDArray) -> NDArray:
        """Move to the strongest neighbour until there is none stronger. No beam is probed twice."""
        seen: NDArray = np.empty((len(beam), 0), int)
        levels: NDArray = np.empty(seen.shape)
        for _ in range(_MOST_CLIMBS):
            tx, rx = np.divmod(beam, self.rx.size)
            at_tx = _adjacent(self.tx, tx) * self.rx.size + rx[:, None]
            around = np.hstack([at_tx, tx[:, None] * self.rx.size + _adjacent(self.rx, rx)])
            around[(around[:, :, None] == seen[:, None]).any(axis=2)] = -1
            around = first_distinct(around, around.shape[1])
            if (around < 0).all():
                break
            seen, levels = np.hstack([seen, around]), np.hstack([levels, radio.probe(around)])
            beam = pick(seen, levels.argmax(axis=1)[:, None])[:, 0]
        return beam


def between(first_db: NDArray, second_db: NDArray) -> NDArray:
    """Where a lone path lies, from 0 to 1, between two beams that are a beamwidth apart.

    At x their amplitudes are as sin(πx)/x to sin(πx)/(1 − x), so x = a₂/(a₁ + a₂).
    """
    first, second = (np.sqrt((10 ** (db / 10) - 1).clip(1e-20)) for db in (first_db, second_db))
    return second / (first + second)


def _adjacent(codebook: Codebook, beams: NDArray) -> NDArray:
    """(receivers, 9): each beam and its neighbours, in rows whose columns need not line up."""
    u, v = codebook.cosines
    rows = (beams[:, None] + np.array([0, -1, 1])) % codebook.rows
    column = codebook.nearest(u[beams, None], v[rows]) // codebook.rows
    around = [(column + d) % codebook.columns * codebook.rows + rows for d in (0, -1, 1)]
    return np.hstack(around)
