"""The truth of one cell: what any of its beams would give each of some receivers.

It is either the receivers' paths, or a table of the beams that they measured. Gains are |uᴴHw|²,
linear, and on several subcarriers their mean. `truth` joins the cells into a network.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self, cast

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError
from beamsim.config.labels import LabelConfig
from beamsim.measurement.instruments import measure
from beamsim.measurement.observations import BaseStation, reported_gains
from beamsim.measurement.preparation import checked_labels, gains_of, prepared, station_of
from beamsim_datasets.measurements.record import Measurements
from beamsim_datasets.sites.site import Site, covered_part
from ckm.radio.link import Link, capacity, check_delays, mean_capacity, swept_gains
from ckm.radio.multipath import Multipath, weighted_channels, with_turned_receivers
from codebooks import search
from codebooks.beams import Beams
from codebooks.kronecker import Codebook
from codebooks.weights import BeamWeights

_MOST_ELEMENT_PAIRS = 4096  # Chosen: a receiver's channel then takes at most 64 kB.


@dataclass(frozen=True, eq=False, repr=False)
class PathChannels:
    """Channels whose paths are known, so that any beam can be formed.

    Attributes
    ----------
    paths : Multipath
    link : Link
    site : Site or None
        The receivers that have these paths. Users between a site's receivers have none.
    receiver_sweeps : bool
        If True, a beam is the base station's alone, and each receiver takes its own best beam for
        it. Otherwise a beam is a pair of the link.
    searched : (array, array) or None
        `beams` and `gains`, if they are known already.
    """

    paths: Multipath
    link: Link
    site: Site | None = None
    receiver_sweeps: bool = False
    searched: tuple[NDArray, NDArray] | None = field(default=None, compare=False)
    groups = None
    forms_any_beam = True

    @staticmethod
    def of(site: Site, link: Link) -> "PathChannels":
        """Those of a site's receivers that have a path, with their best beams."""
        covered = covered_part(site)
        check_delays(link, covered.paths, covered.name)
        link.check_search_fits()
        return PathChannels(covered.paths, link, covered, searched=link.best_beams(covered.paths))

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, rows: NDArray) -> Self:
        site = None if self.site is None else self.site[rows]
        paths = self.paths[rows] if site is None else site.paths
        searched = self.searched and (self.searched[0][rows], self.searched[1][rows])
        return replace(self, paths=paths, site=site, searched=searched)

    @property
    def source(self) -> Site:
        assert self.site is not None
        return self.site

    @property
    def station(self) -> BaseStation:
        return BaseStation.of(self.source)

    @property
    def budget_db(self) -> float:
        return self.link.budget_db

    @property
    def beam_count(self) -> int:
        return self.link.tx.size if self.receiver_sweeps else self.link.size

    @property
    def beams(self) -> NDArray:
        """(receivers,): the best beam, or 0 where there is no path."""
        pairs = self._best[0].clip(0)
        return pairs // self.link.rx.size if self.receiver_sweeps else pairs

    @property
    def gains(self) -> NDArray:
        """(receivers,): that of the best beam."""
        return self._best[1]

    def received(self, beams: NDArray, among: Link | None = None) -> NDArray:
        """The gain (receivers, k) of each receiver's own beams (receivers, k), or of beams (k,).

        They are the link's, or else those `among` other beams.
        """
        if self.receiver_sweeps:
            return self.by_receive_beam(beams, among).max(axis=2)
        link = self.link if among is None else replace(self.link, tx=among.tx, rx=among.rx)
        if beams.shape == (link.size,):
            return link.sweep(self.paths)[:, beams]
        return link.gains(self.paths, np.broadcast_to(beams, (len(self), beams.shape[-1])))

    def by_receive_beam(
        self, beams: NDArray, among: Link | None = None, rows: slice = slice(None)
    ) -> NDArray:
        """The gain (rows, k, receive beams) of the base station's beams (k,) or (rows, k)."""
        tx: Any = (among or self.link).tx
        if beams.ndim > 1 or not self._is_formed_by_elements(tx):
            paths = self.paths[rows]
            return swept_gains(self.link, paths, tx.responses(paths.departure, beams))
        # Where all receivers hear the same beams, it is quicker to sum the paths first.
        channels = self._of_elements[rows, :, : tx.array.ny, : tx.array.nz]
        weights = tx.weights(beams) if isinstance(tx, Codebook) else tx.weights[beams]
        sent = channels.reshape(-1, tx.array.size) @ weights.conj().T
        heard = sent.reshape(*channels.shape[:2], len(beams)).swapaxes(1, 2)
        if self.link.steers_receiver:
            heard = heard @ self.link.rx.weights().T
        return heard.real**2 + heard.imag**2

    @cached_property
    def most_capacity(self) -> NDArray:
        """(receivers,): the best beam's capacity if it is known, or else a bound on it.

        It is −1 without a path, so that a cell with one wins even where its capacity rounds to 0.
        """
        if not self._is_searched_by_rows:
            return np.where(self.gains > 0, self.capacity_with(self.beams, self.gains), -1)
        # No beam collects more than all the power that the elements do.
        elements = self._of_elements.reshape(len(self), -1).view(float)
        total = np.einsum("ij,ij->i", elements, elements)
        return np.where(total > 0, self.link.capacity(total), -1)

    def best_at(self, rows: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """The best beam (rows,) of some receivers, its gain, and its capacity."""
        if not self._is_searched_by_rows:
            return self.beams[rows], self.gains[rows], self.most_capacity[rows]
        tx, rx = cast(Codebook, self.link.tx), self.link.rx
        channels = self._of_elements[rows].reshape(len(rows), rx.array.size, -1).swapaxes(1, 2)
        pairs, gains = search.best_pairs(channels, tx, rx)
        return pairs // (rx.size if self.receiver_sweeps else 1), gains, self.link.capacity(gains)

    def weakened(self, share: NDArray) -> "PathChannels":
        """With each receiver's power times its `share` (receivers,)."""
        paths = replace(self.paths, gain=self.paths.gain * np.sqrt(share)[:, None])
        return PathChannels(paths, self.link, receiver_sweeps=self.receiver_sweeps)

    def capacity_with(self, beams: NDArray, gains: NDArray) -> NDArray:
        """The capacity (receivers,) over the tones, of beams (receivers,) and their gains."""
        if self.receiver_sweeps and self.link.subcarriers > 1:
            receive_beams = self.by_receive_beam(beams[:, None])[:, 0].argmax(axis=1)
            beams = beams * self.link.rx.size + receive_beams
        return mean_capacity(self.link, self.paths, beams, gains)

    def measured(self, config: LabelConfig, rng: np.random.Generator) -> Site | Measurements:
        """What labelling these receivers would record."""
        return measure(self.source, config, rng)

    def turned(self, headings_rad: NDArray) -> "PathChannels":
        """The same receivers, with their arrays turned by `headings_rad` (receivers,)."""
        paths = with_turned_receivers(self.paths, headings_rad)
        site = replace(self.source, paths=paths)
        return PathChannels(paths, self.link, site, searched=self.link.best_beams(paths))

    def moved(self, positions_m: NDArray, heard: NDArray, groups: NDArray | None) -> "PathChannels":
        """These rows at other positions, of which only the `heard` ones receive anything."""
        paths = replace(self.paths, gain=self.paths.gain * heard[:, None])
        site = replace(self.source, positions_m=positions_m, paths=paths)
        return PathChannels(
            paths, self.link, site, searched=(self.beams * heard, self.gains * heard)
        )

    @cached_property
    def _best(self) -> tuple[NDArray, NDArray]:
        return self.searched or self.link.best_beams(self.paths)

    @cached_property
    def _of_elements(self) -> NDArray:
        """H (receivers, N_rx, Ny, Nz) of a narrowband link."""
        tx, rx = self.link.tx.array, self.link.rx.array
        channels = weighted_channels(self.paths, None, tx, rx)[:, 0].swapaxes(1, 2)
        return np.ascontiguousarray(channels).reshape(len(self), rx.size, tx.ny, tx.nz)

    @property
    def _is_searched_by_rows(self) -> bool:
        """Whether a network may search just those rows in which this cell could be the best."""
        tx = self.link.tx
        return not self.searched and isinstance(tx, Codebook) and self._is_formed_by_elements(tx)

    def _is_formed_by_elements(self, beams: Beams) -> bool:
        """Whether they are weights on a corner of the array, and its channels are few enough."""
        array, link = self.link.tx.array, self.link
        return (
            isinstance(beams, Codebook | BeamWeights)
            and replace(beams.array, ny=array.ny, nz=array.nz) == array
            and (beams.array.ny <= array.ny and beams.array.nz <= array.nz)
            and link.subcarriers == 1
            and array.size * link.rx.array.size <= _MOST_ELEMENT_PAIRS
        )


@dataclass(frozen=True, eq=False, repr=False)
class TableChannels:
    """Measured sweeps, with the members of `PathChannels`. No other beam can be formed.

    `powers` (receivers, beams) holds each beam's gain, or NaN if it was not reported. `station` and
    `link` are None where they are unknown.
    """

    source: Measurements
    powers: NDArray
    station: BaseStation | None
    link: Link | None
    budget_db: float
    site = None
    forms_any_beam = False

    @staticmethod
    def of(table: Measurements, config: LabelConfig) -> "TableChannels":
        """Those of a table's rows that heard something."""
        if table.powers is None:
            raise InputError("`site`: it has best beams but no powers to score others by. Use fit.")
        heard = prepared(table, config)[table.covered]
        known = config.swept is not None and config.bearing_rad is not None
        link = config.swept_link() if known else None
        station = station_of(table, config)
        return TableChannels(heard, gains_of(heard, config), station, link, config.budget_db)

    def __len__(self) -> int:
        return len(self.powers)

    def __getitem__(self, rows: NDArray) -> Self:
        return replace(self, source=self.source[rows], powers=self.powers[rows])

    @property
    def groups(self) -> NDArray | None:
        return self.source.groups

    @property
    def beam_count(self) -> int:
        return self.powers.shape[1]

    @property
    def beams(self) -> NDArray:
        return np.nanargmax(self.powers, axis=1)

    @property
    def gains(self) -> NDArray:
        return np.nanmax(self.powers, axis=1)

    def received(self, beams: NDArray, among: Link | None = None) -> NDArray:
        assert among is None
        beams = np.broadcast_to(beams, (len(self), beams.shape[-1]))
        return reported_gains(self.powers, beams) * (beams >= 0)

    def capacity_with(self, beams: NDArray, gains: NDArray) -> NDArray:
        return capacity(gains, self.budget_db)

    @cached_property
    def most_capacity(self) -> NDArray:
        return np.where(self.gains > 0, capacity(self.gains, self.budget_db), -1)

    def best_at(self, rows: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        return self.beams[rows], self.gains[rows], self.most_capacity[rows]

    def measured(self, config: LabelConfig, rng: np.random.Generator) -> Measurements:
        return self.source

    def moved(
        self, positions_m: NDArray, heard: NDArray, groups: NDArray | None
    ) -> "TableChannels":
        powers = np.where(heard[:, None], np.asarray(self.source.powers), np.nan)
        beams = np.where(heard, self.source.beams, -1)
        table = replace(
            self.source, positions_m=positions_m, beams=beams, powers=powers, groups=groups
        )
        return replace(self, source=table, powers=np.where(heard[:, None], self.powers, 0))


Channels = PathChannels | TableChannels


def channels_of(source: Site | Measurements, config: LabelConfig) -> Channels:
    """One cell's truth under the config's link."""
    source = checked_labels(source, config)
    if isinstance(source, Site):
        return PathChannels.of(source, config.link())
    return TableChannels.of(source, config)
