"""The ground truth: what any beam would receive at any receiver.

Only measurement and evaluation may use it. An import contract keeps it from training and searches.
"""

from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError
from beamsim.base.files import PathLike
from beamsim.config.labels import LabelConfig
from beamsim.measurement.instruments import measure
from beamsim.measurement.metrics import gain_metrics
from beamsim.measurement.observations import BaseStation, reported_gains
from beamsim.measurement.preparation import checked_labels, gains_of, prepared, station_of
from beamsim_datasets.measurements.logs import holds_measurements, read_measurements
from beamsim_datasets.measurements.record import Measurements
from beamsim_datasets.sites.io import load_site
from beamsim_datasets.sites.site import Site, covered_part
from beamsim_datasets.tables.writing import write_table
from ckm.radio.cells import Cells, one_cell
from ckm.radio.link import Link, capacity, check_delays, mean_capacity
from ckm.radio.multipath import with_turned_receivers


@dataclass(frozen=True, eq=False, repr=False)
class Labels:
    """Each receiver's best beam, as `label` finds it. Indexing selects receivers.

    Attributes
    ----------
    site : Site
        The receivers, all of which have a path.
    link : Link
        The beams that were searched.
    beams : array (receivers,)
        The best beam.
    gains : array (receivers,)
        Its gain |uᴴHw|², linear. On several subcarriers it is the mean over them.
    """

    site: Site
    link: Link
    beams: NDArray
    gains: NDArray

    def __len__(self) -> int:
        return len(self.beams)

    def __getitem__(self, rows: int | slice | NDArray) -> Self:
        rows = np.atleast_1d(np.arange(len(self))[rows])
        return replace(self, site=self.site[rows], beams=self.beams[rows], gains=self.gains[rows])

    def __repr__(self) -> str:
        return f"<Labels of {self.site.name}: {len(self):,} receivers, {self.link.size:,} beams>"

    @property
    def positions_m(self) -> NDArray:
        """(receivers, 3)."""
        return self.site.positions_m

    @property
    def capacity(self) -> NDArray:
        """(receivers,): with perfect CSI, in bit/s/Hz."""
        return self.capacity_with(self.beams, self.gains)

    @property
    def name(self) -> str:
        """The site's."""
        return self.site.name

    @property
    def budget_db(self) -> float:
        """The SNR that a gain of 1 gives."""
        return self.link.budget_db

    def capacity_of(self, gain: NDArray) -> NDArray:
        """The capacity in bit/s/Hz of gains |uᴴHw|² of any shape, if all tones have that gain."""
        return self.link.capacity(gain)

    def capacity_with(self, beams: NDArray, gains: NDArray) -> NDArray:
        """The capacity (receivers,) over the tones, of beams (receivers,) and their gains."""
        return mean_capacity(self.link, self.site.paths, beams, gains)

    def received(self, beams: NDArray) -> NDArray:
        """The gain |uᴴHw|² (receivers, k) of each receiver's own beams (receivers, k)."""
        return self.link.gains(self.site.paths, beams)

    def save(self, path: PathLike) -> None:
        """Write a table with each beam's angles, which `fit` also takes as measured sweeps."""
        write_table(path, label_columns(self))


def label_columns(labels: Labels) -> dict[str, NDArray]:
    link, beams = labels.link, labels.beams
    columns = {**dict(zip(("x_m", "y_m", "z_m"), labels.positions_m.T, strict=True)), "beam": beams}
    if link.rx.size > 1:
        columns["tx_beam"], columns["rx_beam"] = np.divmod(beams, link.rx.size)
    columns |= {"channel_gain_db": 10 * np.log10(labels.gains), "capacity": labels.capacity}
    angles = np.degrees(link.directions(beams)).round(3)
    columns |= {"zenith_deg": angles[0], "azimuth_deg": angles[1]}
    columns["array"] = np.full(len(labels), link.name)
    if labels.site.receiver_ids is not None:
        columns["receiver"] = labels.site.receiver_ids
    return columns


class SiteTruth(Labels):
    """The `Truth` of a site with paths."""

    groups = None

    @property
    def beam_count(self) -> int:
        return self.link.size

    @property
    def station(self) -> BaseStation:
        return BaseStation.of(self.site)

    def measured(self, config: LabelConfig, rng: np.random.Generator) -> Site | Measurements:
        return measure(self.site, config, rng)

    def turned(self, headings_rad: NDArray) -> "SiteTruth":
        """The same receivers, with their arrays turned by `headings_rad` (receivers,)."""
        site = replace(self.site, paths=with_turned_receivers(self.site.paths, headings_rad))
        return SiteTruth(site, self.link, *self.link.best_beams(site.paths))


@dataclass(frozen=True, eq=False, repr=False)
class SweptTruth:
    """The `Truth` of a table of beam sweeps. `powers` (receivers, beams) holds each beam's gain."""

    table: Measurements
    powers: NDArray
    station: BaseStation | None
    link: Link | None
    budget_db: float
    name = "measured sweeps"
    site = None

    def __len__(self) -> int:
        return len(self.powers)

    def __getitem__(self, rows: NDArray) -> Self:
        return replace(self, table=self.table[rows], powers=self.powers[rows])

    def __repr__(self) -> str:
        return f"<SweptTruth: {len(self):,} receivers, {self.beam_count:,} beams>"

    @property
    def positions_m(self) -> NDArray:
        return self.table.positions_m

    @property
    def groups(self) -> NDArray | None:
        return self.table.groups

    @property
    def beam_count(self) -> int:
        return self.powers.shape[1]

    @property
    def beams(self) -> NDArray:
        return np.nanargmax(self.powers, axis=1)

    @property
    def gains(self) -> NDArray:
        return np.nanmax(self.powers, axis=1)

    @property
    def capacity(self) -> NDArray:
        return capacity(self.gains, self.budget_db)

    def capacity_with(self, beams: NDArray, gains: NDArray) -> NDArray:
        return capacity(gains, self.budget_db)

    def received(self, beams: NDArray) -> NDArray:
        return reported_gains(self.powers, beams) * (beams >= 0)

    def measured(self, config: LabelConfig, rng: np.random.Generator) -> Measurements:
        return self.table


Truth = SiteTruth | SweptTruth
"""The receivers that hear the base station, as a trial needs them. Indexing selects some.

Both kinds offer the same members. `beams`, `gains` and `capacity` are those of each receiver's best
beam, and `received` and `capacity_with` give those of any beam. `measured` is what labelling the
receivers would record. `link`, `station`, `site` and `groups` are None where they are unknown. With
a `site`, which holds the paths, any beam can be formed, and not only the link's.
"""


Source = Site | Measurements | Cells[Site] | Cells[Measurements]


def as_source(source: Source | PathLike, *, needs_positions: bool = True) -> Source:
    if isinstance(source, Site | Measurements | Cells):
        return source
    if holds_measurements(source):
        return read_measurements(source, needs_positions=needs_positions)
    return load_site(source)


def as_site(site: Site | PathLike) -> Site:
    return one_cell(site if isinstance(site, Site | Cells) else load_site(site), "site")


def truth_of(source: Site | Measurements, config: LabelConfig) -> Truth:
    """The truth under the config's link. A table's beams are the only ones that it can score."""
    source = checked_labels(source, config)
    if isinstance(source, Site):
        return label_site(source, config.link())
    if source.powers is None:
        raise InputError("`site`: it has best beams but no powers to score others by. Use fit.")
    heard = prepared(source, config)[source.covered]
    known = config.swept is not None and config.bearing_rad is not None
    link = config.swept_link() if known else None
    return SweptTruth(
        heard, gains_of(heard, config), station_of(source, config), link, config.budget_db
    )


def label_site(site: Site, link: Link) -> SiteTruth:
    """The best beam of every receiver that has a path."""
    covered = covered_part(site)
    check_delays(link, covered.paths, covered.name)
    link.check_search_fits()
    return SiteTruth(covered, link, *link.best_beams(covered.paths))


class Scorable(Protocol):
    """What scoring needs of a truth."""

    @property
    def gains(self) -> NDArray: ...

    def received(self, beams: NDArray) -> NDArray: ...

    def capacity_with(self, beams: NDArray, gains: NDArray) -> NDArray: ...


def score(truth: Scorable, beams: NDArray) -> dict[str, NDArray]:
    """Per receiver, every metric for the best of beams (receivers, k)."""
    each = truth.received(beams)
    kept, gain = beams[np.arange(len(beams)), each.argmax(axis=1)], each.max(axis=1)
    return {"capacity": truth.capacity_with(kept, gain), **gain_metrics(gain, truth.gains)}
