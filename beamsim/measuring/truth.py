"""What any beam would receive at any receiver. Only measuring and scoring may touch it."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from beamsim.base.files import PathLike
from beamsim.config import LinkConfig
from beamsim.scoring.metrics import gain_metrics
from beamsim_datasets.io import load_site
from beamsim_datasets.site import Site
from beamsim_datasets.summary import covered_part
from beamsim_datasets.table import write_table
from ckm.link import Link


@dataclass(frozen=True, eq=False, repr=False)
class Labels:
    """The best beam and its gain |uᴴHw|² for each receiver of `site`, all of which have a path."""

    site: Site
    link: Link
    beams: NDArray
    gains: NDArray

    def __len__(self) -> int:
        return len(self.beams)

    def __getitem__(self, rows: NDArray) -> "Labels":
        return replace(self, site=self.site[rows], beams=self.beams[rows], gains=self.gains[rows])

    def __repr__(self) -> str:
        return f"<Labels of {self.site.name}: {len(self):,} receivers, {self.link.size:,} beams>"

    @property
    def positions_m(self) -> NDArray:
        return self.site.positions_m

    @property
    def capacity(self) -> NDArray:
        """(receivers,): with perfect CSI, in bit/s/Hz."""
        return self.link.capacity(self.gains)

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
        """Write a CSV table, which `beamsim fit` also takes as measured sweeps."""
        columns = {
            **dict(zip(("x_m", "y_m", "z_m"), self.positions_m.T, strict=True)),
            "beam": self.beams,
        }
        if self.link.rx.size > 1:
            columns["tx_beam"], columns["rx_beam"] = np.divmod(self.beams, self.link.rx.size)
        write_table(
            path,
            {**columns, "channel_gain_db": 10 * np.log10(self.gains), "capacity": self.capacity},
        )


@dataclass(frozen=True, eq=False, repr=False)
class SweptTruth:
    """Positions (receivers, 3) and each beam's measured gain, `powers` (receivers, beams).

    `link` describes the table's beams, if they are known. `budget_db` turns a gain into an SNR.
    """

    positions_m: NDArray
    powers: NDArray
    link: Link | None
    budget_db: float

    def __len__(self) -> int:
        return len(self.powers)

    def __getitem__(self, rows: NDArray) -> "SweptTruth":
        return replace(self, positions_m=self.positions_m[rows], powers=self.powers[rows])

    def __repr__(self) -> str:
        return f"<SweptTruth: {len(self):,} receivers, {self.powers.shape[1]:,} beams>"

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
        return np.nan_to_num(np.take_along_axis(self.powers, beams, axis=1)) * (beams >= 0)


Truth = Labels | SweptTruth


def as_site(site: Site | PathLike) -> Site:
    return site if isinstance(site, Site) else load_site(site)


def label(site: Site | PathLike = "etoile", config: LinkConfig | None = None) -> Labels:
    """Search the codebook for every receiver that has a path. The others are left out."""
    link, covered = (config or LinkConfig()).link(), covered_part(as_site(site))
    link.check_search_fits()
    return Labels(covered, link, *link.best_beams(covered.paths))


def score(truth: Truth, beams: NDArray) -> dict[str, NDArray]:
    """Per receiver, every metric for the best of beams (receivers, k)."""
    gain = truth.received(beams).max(axis=1)
    return {"capacity": truth.capacity_of(gain), **gain_metrics(gain, truth.gains)}
