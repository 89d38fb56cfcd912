"""The two codebooks and the link budget: all that turns paths into beams and capacity."""

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamsim.base.memory import check_memory
from beamsim.base.threads import MOST_THREADS, for_each
from ckm.channels import channel, check_arrivals
from ckm.multipath import Multipath
from codebooks import search
from codebooks.arrays import PlanarArray
from codebooks.kronecker import Codebook

_CHUNK_VALUES = 500_000
_SEARCH_COPIES = 3  # Each thread holds a channel's lines, those that it searches, and their gains.


@dataclass(frozen=True)
class Link:
    """`budget_db` is P/σ². A "beam" is a pair, with index tx_beam·rx.size + rx_beam."""

    tx: Codebook
    rx: Codebook = field(default_factory=Codebook)
    budget_db: float = 114.0

    @property
    def size(self) -> int:
        """The paper's J."""
        return self.tx.size * self.rx.size

    @property
    def steers_receiver(self) -> bool:
        return self.rx.array != PlanarArray()

    def capacity(self, gain: NDArray) -> NDArray:
        """log₂(1 + P·gain/σ²) in bit/s/Hz."""
        return np.log2(1 + 10 ** (self.budget_db / 10) * gain)

    def check_search_fits(self) -> None:
        """Raise `InputError` if `best_beams` needs more memory than there is."""
        tx, rx = self.tx, self.rx
        beams = tx.size * (2 * tx.array.ny + 2) + 3 * rx.size * rx.array.size**2
        working = _SEARCH_COPIES * MOST_THREADS * search.bytes_per_channel(tx, rx)
        check_memory(16 * beams + working, "Lower `antennas`, `ue_antennas` or `oversampling`")

    def best_beams(self, paths: Multipath) -> tuple[NDArray, NDArray]:
        """The best beam (receivers,) and its gain |uᴴHw|². Without a path they are −1 and 0."""
        beams, gains = np.full(len(paths), -1), np.zeros(len(paths))
        covered = np.flatnonzero(paths.counts)
        step = search.chunk_size(self.tx, self.rx)

        def search_chunk(rows: NDArray) -> None:
            channels = channel(paths[rows], self.tx.array, self.rx.array)
            beams[rows], gains[rows] = search.best_pairs(channels, self.tx, self.rx)

        for_each(search_chunk, [covered[i : i + step] for i in range(0, len(covered), step)])
        return beams, gains

    def gains(self, paths: Multipath, beams: NDArray) -> NDArray:
        """|uᴴHw|² (receivers, k) of each receiver's own beams (receivers, k)."""
        result = np.empty(beams.shape)
        step = max(1, _CHUNK_VALUES // (paths.gain.shape[1] * beams.shape[1]))
        for start in range(0, len(paths), step):
            part = paths[start : start + step]
            tx_beams, rx_beams = np.divmod(beams[start : start + step, None, :], self.rx.size)
            terms = part.gain[..., None] * _correlation(self.tx, part.departure, tx_beams)
            if self.steers_receiver:
                terms *= _correlation(self.rx, check_arrivals(part.arrival), rx_beams).conj()
            result[start : start + step] = np.abs(terms.sum(axis=1)) ** 2
        return result

    def pointing_beams(self, departure: NDArray, arrival: NDArray | None) -> NDArray:
        """The beams (...) that point along unit vectors (..., 3)."""
        beams = self.tx.nearest(*self.tx.array.project(departure)[:2]) * self.rx.size
        if self.steers_receiver:
            beams += self.rx.nearest(*self.rx.array.project(check_arrivals(arrival))[:2])
        return beams

    def array_gains(self, departure: NDArray, arrival: NDArray | None, beams: NDArray) -> NDArray:
        """The power gain (receivers, paths, k) of beams (receivers, k) on each lone path."""
        tx_beams, rx_beams = np.divmod(beams[:, None, :], self.rx.size)
        gain = _power_gain(self.tx, departure, tx_beams)
        if self.steers_receiver:
            gain *= _power_gain(self.rx, check_arrivals(arrival), rx_beams)
        return gain

    def overlap(self, aims: NDArray, beams: NDArray) -> NDArray:
        """The share of their full gain that beams have at the peaks of `aims`. They broadcast."""
        share = np.ones(np.broadcast_shapes(aims.shape, beams.shape), np.float32)
        ends = ((self.tx, self.rx), np.divmod(aims, self.rx.size), np.divmod(beams, self.rx.size))
        for codebook, aim, beam in zip(*ends, strict=True):
            if codebook.size > 1:
                u, v = (cosine.astype(np.float32)[aim] for cosine in codebook.cosines)
                share *= codebook.power_gain(u, v, beam) / codebook.array.size
        return share

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    @staticmethod
    def from_dict(stored: dict[str, Any]) -> "Link":
        tx, rx = (
            Codebook(**{**stored[end], "array": PlanarArray(**stored[end]["array"])})
            for end in ("tx", "rx")
        )
        return Link(tx, rx, stored["budget_db"])


def _correlation(codebook: Codebook, directions: NDArray, beams: NDArray) -> NDArray:
    u, v, amplitude = (x[..., None] for x in codebook.array.project(directions))
    return amplitude * codebook.correlation(u, v, beams)


def _power_gain(codebook: Codebook, directions: NDArray, beams: NDArray) -> NDArray:
    u, v, amplitude = (x[..., None] for x in codebook.array.project(directions))
    return amplitude**2 * codebook.power_gain(u, v, beams)
