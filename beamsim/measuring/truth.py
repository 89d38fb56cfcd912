"""What any beam would receive at any receiver. Only measuring and scoring may touch it."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError
from beamsim.base.files import PathLike
from beamsim.config import LinkConfig
from beamsim.config.labels import LabelConfig
from beamsim.measuring.metrics import gain_metrics
from beamsim.measuring.observations import reported_gains
from beamsim.measuring.tables import gains_of, prepared, station_of
from beamsim_datasets.io import load_site
from beamsim_datasets.logs.record import Measurements
from beamsim_datasets.measurements import holds_measurements, read_measurements
from beamsim_datasets.site import Site
from beamsim_datasets.summary import covered_part
from beamsim_datasets.table import write_table
from ckm.radio.link import Link, as_link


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
        Its gain |uᴴHw|², linear.
    """

    site: Site
    link: Link
    beams: NDArray
    gains: NDArray

    def __len__(self) -> int:
        return len(self.beams)

    def __getitem__(self, rows: int | slice | NDArray) -> "Labels":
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
        return self.link.capacity(self.gains)

    @property
    def name(self) -> str:
        """The site's."""
        return self.site.name

    @property
    def budget_db(self) -> float:
        """The SNR that a gain of 1 gives."""
        return self.link.budget_db

    def capacity_of(self, gain: NDArray) -> NDArray:
        """The capacity in bit/s/Hz of gains |uᴴHw|², of any shape."""
        return self.link.capacity(gain)

    def received(self, beams: NDArray) -> NDArray:
        """The gain |uᴴHw|² (receivers, k) of each receiver's own beams (receivers, k)."""
        return self.link.gains(self.site.paths, beams)

    def save(self, path: PathLike) -> None:
        """Write a table with each beam's angles, which `fit` also takes as measured sweeps."""
        columns = {
            **dict(zip(("x_m", "y_m", "z_m"), self.positions_m.T, strict=True)),
            "beam": self.beams,
        }
        if self.link.rx.size > 1:
            columns["tx_beam"], columns["rx_beam"] = np.divmod(self.beams, self.link.rx.size)
        columns |= {"channel_gain_db": 10 * np.log10(self.gains), "capacity": self.capacity}
        angles = np.degrees(self.link.directions(self.beams)).round(3)
        columns |= {"zenith_deg": angles[0], "azimuth_deg": angles[1]}
        columns["array"] = np.full(len(self), self.link.name)
        if self.site.receiver_ids is not None:
            columns["receiver"] = self.site.receiver_ids
        write_table(path, columns)


@dataclass(frozen=True, eq=False, repr=False)
class SweptTruth:
    """Sweeps that all heard something, and each beam's gain, `powers` (receivers, beams).

    `site` holds the base station and `link` the table's beams, if they are known. `budget_db`
    turns a gain into an SNR.
    """

    table: Measurements
    powers: NDArray
    site: Site | None
    link: Link | None
    budget_db: float
    name: str = "measured sweeps"

    def __len__(self) -> int:
        return len(self.powers)

    def __getitem__(self, rows: NDArray) -> "SweptTruth":
        return replace(self, table=self.table[rows], powers=self.powers[rows])

    def __repr__(self) -> str:
        return f"<SweptTruth: {len(self):,} receivers, {self.powers.shape[1]:,} beams>"

    @property
    def positions_m(self) -> NDArray:
        return self.table.positions_m

    @property
    def beams(self) -> NDArray:
        return np.nanargmax(self.powers, axis=1)

    @property
    def gains(self) -> NDArray:
        return np.nanmax(self.powers, axis=1)

    @property
    def capacity(self) -> NDArray:
        return self.capacity_of(self.gains)

    def capacity_of(self, gain: NDArray) -> NDArray:
        return np.log2(1 + 10 ** (self.budget_db / 10) * gain)

    def received(self, beams: NDArray) -> NDArray:
        return reported_gains(self.powers, beams) * (beams >= 0)


Truth = Labels | SweptTruth


def as_source(source: Site | Measurements | PathLike) -> Site | Measurements:
    if isinstance(source, Site | Measurements):
        return source
    return read_measurements(source) if holds_measurements(source) else load_site(source)


def as_site(site: Site | PathLike) -> Site:
    return site if isinstance(site, Site) else load_site(site)


def swept_truth(table: Measurements, config: LabelConfig) -> SweptTruth:
    """A table knows only its own beams, so those are the ones to choose from."""
    if table.powers is None:
        raise InputError("`site`: it has best beams but no powers to score others by. Use fit.")
    heard = prepared(table, config)[table.beams >= 0]
    known = config.swept is not None and config.bearing_rad is not None
    link = config.swept_link() if known else None
    return SweptTruth(
        heard, gains_of(heard, config), station_of(table, config), link, config.budget_db
    )


def label(site: Site | PathLike = "etoile", config: LinkConfig | Link | None = None) -> Labels:
    """Search the codebook for every receiver that has a path. The others are left out.

    Parameters
    ----------
    site : Site or path
        A site, or what `load_site` takes.
    config : LinkConfig or Link, optional
        By default a 20x10 array.

    Returns
    -------
    Labels

    Raises
    ------
    InputError
        If no receiver has a path, or the search does not fit in memory.

    Examples
    --------
    >>> label(load_site("etoile")[::1000], LinkConfig(antennas="8x4")).link.size
    512
    """
    link, covered = as_link(config or LinkConfig()), covered_part(as_site(site))
    link.check_search_fits()
    return Labels(covered, link, *link.best_beams(covered.paths))


def score(truth: Truth, beams: NDArray) -> dict[str, NDArray]:
    """Per receiver, every metric for the best of beams (receivers, k)."""
    gain = truth.received(beams).max(axis=1)
    return {"capacity": truth.capacity_of(gain), **gain_metrics(gain, truth.gains)}
