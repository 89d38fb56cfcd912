"""The conventional searches that sweep beams and use no position: exhaustive and hierarchical.

Both form DFT beams on parts of the arrays. Both end with an auxiliary beam pair on each axis, whose
ratio of amplitudes gives the path's direction (Zhu, Choi and Heath, IEEE Trans. Wireless
Communications 16, 2017).

A heading (..., 4) holds the direction cosines along the base station's y and z, then along the
receiver's. `elements` (4,) counts the antennas in use along the same axes.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from beamsim.alignment.interface import RANKED, Radio, SearchContext, Searcher, keep_strongest
from beamsim.base.errors import InputError
from ckm.radio.beam_lists import fill_with_neighbours, first_distinct, pick
from ckm.radio.link import Link
from codebooks.arrays import PlanarArray
from codebooks.kronecker import Codebook
from codebooks.search import best_pairs

# Fitted by hand: the wide beams at the root of the tree, which are sent once for all users. Of 8 to
# 64, this number left the most effective rate for 1 and 8 users together.
_ROOT_BEAMS = 32

# The rest are chosen.
_FINE = 16  # Steering is free to within 1/32 of a beamwidth.
_CONSIDERED, _PEAKS = 12, 3  # Enough beams for three paths, which may each light four.
# A beam's three children, in their own beamwidths. They overlap and reach past their parent, so
# that a near miss can be mended.
_CHILDREN = np.array([0, -0.75, 0.75])


@dataclass(frozen=True)
class Steering:
    """The two ends of a link whose radio can form any beam."""

    tx: Codebook
    rx: Codebook

    @staticmethod
    def of(link: Link | None) -> "Steering | None":
        """None where only the given beams exist: those of a table of sweeps, or of a file."""
        return Steering(link.tx, link.rx) if link and isinstance(link.tx, Codebook) else None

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
            wider[wider.argmax()] = math.ceil(wider.max() / 2)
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


def exhaustive(context: SearchContext) -> Searcher:
    """Sweep every critically sampled beam for all users at once, then refine around the best."""
    link, exact = context.link if context.any_beam else None, context.probing.probe_error_db is None
    return exhaustive_search(link, context.size, exact=exact)


def exhaustive_search(link: Link | None, size: int, *, exact: bool = False) -> Searcher:
    """`link` is None if the radio has only its `size` beams. `exact` says that probes are."""
    steering = Steering.of(link)
    if steering is None or steering.link.size <= steering.elements.prod():
        return partial(_sweep_all, size)
    coarse = steering.dft(steering.elements)

    def search(positions_m: NDArray, radio: Radio) -> tuple[NDArray, NDArray]:
        levels = radio.broadcast(np.arange(coarse.link.size), coarse.link)
        headings = _peaks(coarse, levels).swapaxes(0, 1)
        beams = [steering.refine(radio, headings[0])]
        # Two paths in one beam bias the refinement a little. Exact probes can tell, so they also
        # try the beams at the sweep's own peaks.
        if exact:
            beams += map(steering.best, [*headings, coarse.headings(levels.argmax(axis=1))])
        kept, listed = keep_strongest(first_distinct(np.column_stack(beams), RANKED), radio)
        return kept, fill_with_neighbours(listed, steering.link)

    return search


def _peaks(coarse: Steering, levels: NDArray) -> NDArray:
    """The headings (receivers, peaks, 4) of the strongest paths in a sweep (receivers, beams).

    A path between two beams loses up to 3.9 dB on each axis. The stronger neighbour of its peak
    tells where it lies, and so what it would give to a beam that pointed at it.
    """
    beams = np.argsort(-levels, axis=1)[:, :_CONSIDERED]
    heading, peak_db = coarse.headings(beams), pick(levels, beams)
    restored_db, moved = peak_db.copy(), heading.copy()
    for axis in np.flatnonzero(coarse.elements > 1):
        side = np.eye(4)[axis] * coarse.beamwidths
        elements = coarse.elements[axis]
        below, above = (pick(levels, coarse.nearest(heading + s)) for s in (-side, side))
        offset = between(peak_db, np.maximum(below, above), elements).clip(max=0.5)
        moved += (offset * np.sign(above - below))[..., None] * side
        restored_db -= 20 * np.log10(np.sinc(offset) / np.sinc(offset / elements))
        restored_db[peak_db < np.maximum(below, above)] = -np.inf  # It is another peak's flank.
    return pick(moved, np.argsort(-restored_db, axis=1)[:, :_PEAKS])


def _sweep_all(size: int, positions_m: NDArray, radio: Radio) -> tuple[NDArray, NDArray]:
    ranked = np.argsort(-radio.broadcast(np.arange(size)), axis=1, kind="stable")[:, :RANKED]
    return ranked[:, 0], ranked


def hierarchical(context: SearchContext) -> Searcher:
    """Descend a tree of beams, each level half as wide as the one before along one axis."""
    steering = Steering.of(context.link if context.any_beam else None)
    if steering is None:
        raise InputError(
            "hierarchical forms wide beams of its own, which measured sweeps and a file of beams "
            "do not have. Choose exhaustive, or a site with a built-in `codebook`."
        )
    levels = steering.narrowings(_ROOT_BEAMS)
    root = steering.dft(levels[0])

    def search(positions_m: NDArray, radio: Radio) -> tuple[NDArray, NDArray]:
        heard = radio.broadcast(np.arange(root.link.size), root.link)
        heading = root.headings(heard.argmax(axis=1))
        for parent, child in pairwise(levels):
            step = (child != parent) * steering.dft(child).beamwidths
            children = heading[:, None] + _CHILDREN[:, None] * step
            best = steering.probe(radio, child, children).argmax(axis=1)
            heading = pick(children, best[:, None])[:, 0]
        beam = steering.refine(radio, heading)
        return beam, fill_with_neighbours(first_distinct(beam[:, None], RANKED), steering.link)

    return search
