"""The two codebooks and the link budget: all that turns paths into beams and capacity."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from beamsim.base.errors import InputError, check_count, check_number, warn
from beamsim.base.memory import check_memory
from beamsim.base.threads import MOST_THREADS, for_each
from ckm.radio import wideband
from ckm.radio.cells import mast_and_sector
from ckm.radio.multipath import Multipath, check_arrivals, weighted_channels
from codebooks import search
from codebooks.arrays import PlanarArray
from codebooks.beams import Beams
from codebooks.directions import to_angles
from codebooks.kronecker import Codebook
from codebooks.patterns import BeamPatterns
from codebooks.weights import BeamWeights

_CHUNK_VALUES = 50_000  # Few enough to stay in the cache, and to share among threads.
_SEARCH_COPIES = 3  # Each thread holds a channel's lines, those that it searches, and their gains.
MOST_SUBCARRIERS = 65_536  # Chosen: sixteen times the 4,096 of NR.
_TABULATED: dict[str, Any] = {kind.kind: kind for kind in (BeamPatterns, BeamWeights)}


def capacity(gain: NDArray, budget_db: float) -> NDArray:
    """Shannon's log₂(1 + P·gain/σ²) in bit/s/Hz, where `budget_db` is P/σ²."""
    return np.log2(1 + 10 ** (budget_db / 10) * gain)


def capacity_nats(gain: NDArray, budget_db: float) -> NDArray:
    """The same capacity times ln 2. It is quicker, and ranks beams alike."""
    return np.log1p(10 ** (budget_db / 10) * gain)


@dataclass(frozen=True, repr=False)
class Link:
    """The beams at both ends, and the power that they have to work with.

    A "beam" of the link is a pair, with index tx_beam·rx.size + rx_beam. Directions are unit
    vectors in the site's frame, and gains are linear powers. On several subcarriers, a gain is the
    mean over them.

    Attributes
    ----------
    tx : Codebook, BeamPatterns or BeamWeights
        The base station's beams.
    rx : Codebook
        The receiver's. One antenna by default.
    budget_db : float
        P/σ², the transmit power over the noise power.
    subcarriers : int
        The tones over which the power is spread evenly. With 1, the channel is narrowband.
    bandwidth_hz : float, optional
        The band that they span. Only several subcarriers need it.

    Examples
    --------
    >>> link = Link(Codebook(PlanarArray(8, 1), "dft", 1))
    >>> path = Multipath([[1e-5]], [[np.pi / 2]], [[np.pi / 6]])
    >>> beam, gain = link.best_beams(path)
    >>> beam.tolist(), link.capacity(gain).round(2).tolist()
    ([6], [7.66])
    """

    tx: Beams
    rx: Codebook = field(default_factory=Codebook)
    budget_db: float = 114.0
    subcarriers: int = 1
    bandwidth_hz: float | None = None

    def __post_init__(self) -> None:
        check_count("subcarriers", self.subcarriers, 1, MOST_SUBCARRIERS)
        if self.subcarriers == 1:  # So that narrowband links with the same budget are equal.
            object.__setattr__(self, "bandwidth_hz", None)
        else:
            check_number("bandwidth_hz", self.bandwidth_hz, positive=True)

    def __repr__(self) -> str:
        return f"<Link: {self.name}, {self.budget_db:g} dB>"

    @property
    def name(self) -> str:
        """The arrays and codebooks in a few words, such as "20x10 angular:4"."""
        return f"{self.tx.name} to {self.rx.name}" if self.steers_receiver else self.tx.name

    @property
    def size(self) -> int:
        """The number of beams: the paper's J."""
        return self.tx.size * self.rx.size

    @cached_property
    def steers_receiver(self) -> bool:
        """Whether gains depend on arrival directions."""
        return self.rx.array != PlanarArray()

    def capacity(self, gain: NDArray) -> NDArray:
        """log₂(1 + P·gain/σ²) in bit/s/Hz."""
        return capacity(gain, self.budget_db)

    def directions(self, beams: ArrayLike) -> tuple[NDArray, NDArray]:
        """The zenith and azimuth (...) in radians along which beams (...) leave the base station.

        Of a lobe and its mirror image behind the array, it is the one in front. −1 gives NaN.
        """
        index = np.asarray(beams)
        return to_angles(
            np.where(index[..., None] < 0, np.nan, self.tx.peaks[index // self.rx.size])
        )

    def check_search_fits(self) -> None:
        """Raise `InputError` if `best_beams` needs more memory than there is."""
        tx, rx = self.tx, self.rx
        if isinstance(tx, Codebook):
            beams = tx.size * (2 * tx.array.ny + 2) + 3 * rx.size * rx.array.size**2
            working = _SEARCH_COPIES * MOST_THREADS * search.bytes_per_channel(tx, rx)
            check_memory(16 * beams + working, "Lower `antennas`, `ue_antennas` or `oversampling`")

    def best_beams(self, paths: Multipath) -> tuple[NDArray, NDArray]:
        """The best beam (receivers,) and its gain |uᴴHw|². Without a path they are −1 and 0."""
        beams, gains = np.full(len(paths), -1), np.zeros(len(paths))
        covered, tx = np.flatnonzero(paths.counts), self.tx
        if not isinstance(tx, Codebook):  # Only a Kronecker codebook can be searched by rows.
            for rows in _slices(len(covered), self.size * paths.gain.shape[1]):
                swept = self.sweep(paths[covered[rows]])
                beams[covered[rows]] = swept.argmax(axis=1)
                gains[covered[rows]] = swept.max(axis=1)
            return beams, gains
        step = search.chunk_size(tx, self.rx, min(self.subcarriers, paths.gain.shape[1]))

        def search_chunk(rows: NDArray) -> None:
            part = paths[rows]
            channels = weighted_channels(part, self._factor(part), tx.array, self.rx.array)
            beams[rows], gains[rows] = search.best_pairs(channels, tx, self.rx)

        for_each(search_chunk, [covered[i : i + step] for i in range(0, len(covered), step)])
        return beams, gains

    def sweep(self, paths: Multipath) -> NDArray:
        """|uᴴHw|² (receivers, beams) of every beam."""
        result = np.empty((len(paths), self.tx.size, self.rx.size))
        for rows in _slices(len(paths), self.size * paths.gain.shape[1]):
            part = paths[rows]
            sent = self.tx.responses(part.departure, np.arange(self.tx.size))
            result[rows] = swept_gains(self, part, sent)
        return result.reshape(len(paths), self.size)

    def gains(self, paths: Multipath, beams: NDArray) -> NDArray:
        """|uᴴHw|² (receivers, k) of each receiver's own beams (receivers, k)."""
        result = np.empty(beams.shape)

        def fill(rows: slice) -> None:
            part = paths[rows]
            terms = self._terms(part, beams[rows])
            factor = self._factor(part)
            if factor is None:
                result[rows] = np.abs(terms.sum(axis=1)) ** 2
            else:
                result[rows] = (np.abs(terms.swapaxes(1, 2) @ factor) ** 2).sum(axis=2)

        for_each(fill, _slices(len(paths), paths.gain.shape[1] * beams.shape[1]))
        return result

    def expected_gains(self, paths: Multipath, beams: NDArray) -> NDArray:
        """`gains` (receivers, k) averaged over the paths' phases: the sum of their powers."""
        result = np.empty(beams.shape)
        for rows in _slices(len(paths), paths.gain.shape[1] * beams.shape[1]):
            part = paths[rows]
            each = self.array_gains(part.departure, part.arrival, beams[rows])
            result[rows] = (part.power[:, None] @ each)[:, 0]
        return result

    def pointing_beams(self, departure: NDArray, arrival: NDArray | None) -> NDArray:
        """The beams (...) that point along unit vectors (..., 3)."""
        beams = self.tx.pointing(departure) * self.rx.size
        if self.steers_receiver:
            beams += self.rx.pointing(check_arrivals(arrival))
        return beams

    def array_gains(self, departure: NDArray, arrival: NDArray | None, beams: NDArray) -> NDArray:
        """The power gain (receivers, paths, k) of beams (receivers, k) on each lone path."""
        tx_beams, rx_beams = np.divmod(beams, self.rx.size)
        gain = self.tx.gains(departure, tx_beams)
        if self.steers_receiver:
            gain *= self.rx.gains(check_arrivals(arrival), rx_beams)
        return gain

    def overlap(self, aims: NDArray, beams: NDArray) -> NDArray:
        """The share of their full gain that beams have at the peaks of `aims`. They broadcast."""
        share = np.ones(np.broadcast_shapes(aims.shape, beams.shape), np.float32)
        ends = ((self.tx, self.rx), np.divmod(aims, self.rx.size), np.divmod(beams, self.rx.size))
        for codebook, aim, beam in zip(*ends, strict=True):
            if codebook.size > 1:
                share *= codebook.overlap(aim, beam)
        return share

    def to_dict(self) -> dict[str, Any]:
        """The whole link as JSON can hold it, tables of beams included."""
        band = {"subcarriers": self.subcarriers, "bandwidth_hz": self.bandwidth_hz}
        ends = {"tx": self.tx.to_dict(), "rx": self.rx.to_dict(), "budget_db": self.budget_db}
        return ends | (band if self.subcarriers > 1 else {})

    @staticmethod
    def from_dict(stored: dict[str, Any]) -> "Link":
        """The link that `to_dict` described."""
        tx, table = stored["tx"], _TABULATED.get(stored["tx"]["kind"])
        beams = table.from_dict(tx) if table else _codebook(tx)
        band = stored.get("subcarriers", 1), stored.get("bandwidth_hz")
        return Link(beams, _codebook(stored["rx"]), stored["budget_db"], *band)

    def _terms(self, paths: Multipath, beams: NDArray) -> NDArray:
        """What each path adds to uᴴHw at the carrier: (receivers, paths, k)."""
        tx_beams, rx_beams = np.divmod(beams, self.rx.size)
        terms = paths.gain[..., None] * self.tx.responses(paths.departure, tx_beams)
        if self.steers_receiver:
            terms *= self.rx.responses(check_arrivals(paths.arrival), rx_beams).conj()
        return terms

    def _factor(self, paths: Multipath) -> NDArray | None:
        """The factor of the paths' correlation matrix, or None for a narrowband link."""
        if self.bandwidth_hz is None:
            return None
        return wideband.correlation_factor(paths, self.subcarriers, self.bandwidth_hz)


def swept_gains(link: Link, paths: Multipath, sent: NDArray) -> NDArray:
    """The gain (receivers, k, receive beams) of k beams' responses `sent` (receivers, paths, k)."""
    received, factor = paths.gain[..., None], link._factor(paths)
    if link.steers_receiver:
        arrival = check_arrivals(paths.arrival)
        received = received * link.rx.responses(arrival, np.arange(link.rx.size)).conj()
    if factor is None:
        return np.abs(sent.swapaxes(1, 2) @ received) ** 2
    columns = (received[..., None] * factor[:, :, None]).reshape(*paths.gain.shape, -1)
    powers = np.abs(sent.swapaxes(1, 2) @ columns) ** 2
    return powers.reshape(len(paths), sent.shape[2], -1, factor.shape[2]).sum(axis=3)


def mean_capacity(link: Link, paths: Multipath, beams: NDArray, gains: NDArray) -> NDArray:
    """The capacity (receivers,), as a mean over the tones, of beams whose `gains` are known."""
    if link.bandwidth_hz is None or paths.delay_s is None:
        return link.capacity(gains)
    result = np.empty(len(paths))
    band = (link.subcarriers, link.bandwidth_hz)
    for rows in _slices(len(paths), link.subcarriers):
        terms = link._terms(paths[rows], beams[rows, None])[..., 0]
        powers = wideband.tone_powers(terms, paths.delay_s[rows], *band)
        result[rows] = link.capacity(powers).mean(axis=1)
    return result


def check_delays(link: Link, paths: Multipath, name: str) -> None:
    """Refuse a wideband link on the true paths of the site `name`, if they have no delays."""
    if link.subcarriers > 1 and paths.delay_s is None and len(paths):
        raise InputError(
            f"`subcarriers`: {name} has no delays, and the tones differ only by them. Export the "
            "delays too, or use 1."
        )


DEFAULT_LINK = Link(Codebook(PlanarArray(20, 10)))


@runtime_checkable
class _DescribesLink(Protocol):
    def link(self) -> Link: ...


LinkLike = Link | _DescribesLink
"""A link, or options that describe one, such as a `LinkConfig`."""


def as_link(link: LinkLike, name: str = "link", *, cell: str | None = None) -> Link:
    """The link that a caller gave or described in the parameter `name`, perhaps for one `cell`."""
    if cell is not None and hasattr(link, "of_cell"):
        if (sectors := getattr(link, "sectors", 1)) > 1 and mast_and_sector(cell, sectors)[
            1
        ] is None:
            raise InputError(
                f"`sectors`: cell {cell} is no sector. Train the map with that option."
            )
        link = link.of_cell(cell)
    found = link.link() if isinstance(link, _DescribesLink) and callable(link.link) else link
    if not isinstance(found, Link):
        raise InputError(
            f"`{name}`: {type(link).__name__} is not a link. Give a Link, or a LinkConfig such as "
            'LinkConfig(antennas="20x10").'
        )
    return found


def described(link: Link) -> str:
    """The link's name, and whatever else sets where its beams point."""
    array, parts = link.tx.array, [link.name]
    angles = {"bearing": array.bearing_rad, "downtilt": array.downtilt_rad}
    parts += [f"{name} {np.degrees(angle):.4g}" for name, angle in angles.items() if angle]
    parts += [f"spacing {array.spacing_wavelengths:g}"] if array.spacing_wavelengths != 0.5 else []
    parts += [array.pattern] if array.pattern != "isotropic" else []
    return " ".join(parts)


def warn_of_other_link(trained: Link | None, used: Link, *, beams: bool = True) -> None:
    """Warn if a map that was trained with a link of the user's own is asked about another.

    Without `beams`, only the arrays are compared.
    """

    def ends(link: Link) -> tuple[object, object]:
        return (link.tx, link.rx) if beams else (link.tx.array, link.rx.array)

    if trained is not None and ends(trained) not in (ends(DEFAULT_LINK), ends(used)):
        warn(
            f"The map was trained with {described(trained)}, but this answer is for "
            f"{described(used)}. If that is not meant, give the same `antennas`, `codebook`, "
            "`bearing_rad`, `sectors` and so on as in training."
        )


def _codebook(stored: dict[str, Any]) -> Codebook:
    return Codebook(**{**stored, "array": PlanarArray(**stored["array"])})


def _slices(receivers: int, values_each: int) -> list[slice]:
    step = max(1, _CHUNK_VALUES // values_each)
    return [slice(start, start + step) for start in range(0, receivers, step)]
