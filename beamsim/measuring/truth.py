"""Receivers whose best beam is known, from their paths or from measured sweeps."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from beamsim.base.files import PathLike
from beamsim.config import LinkConfig
from beamsim.scoring.metrics import gain_metrics
from beamsim_datasets.io import load_site
from beamsim_datasets.measurements import Measurements
from beamsim_datasets.site import Site
from beamsim_datasets.summary import covered_part
from beamsim_datasets.table import write_table
from ckm.link import Link


@dataclass(frozen=True, eq=False)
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

    @property
    def positions_m(self) -> NDArray:
        return self.site.positions_m

    @property
    def capacity(self) -> NDArray:
        """(receivers,): with perfect CSI, in bit/s/Hz."""
        return self.link.capacity(self.gains)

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


Labelled = Labels | Measurements


def as_site(site: Site | PathLike) -> Site:
    return site if isinstance(site, Site) else load_site(site)


def label(site: Site | PathLike = "etoile", config: LinkConfig | None = None) -> Labels:
    """Search the codebook for every receiver that has a path. The others are left out."""
    link, covered = (config or LinkConfig()).link(), covered_part(as_site(site))
    link.check_search_fits()
    return Labels(covered, link, *link.best_beams(covered.paths))


def link_of(labelled: Labelled) -> Link | None:
    return labelled.link if isinstance(labelled, Labels) else None


def score(labelled: Labelled, beams: NDArray) -> dict[str, NDArray]:
    """Per receiver, every metric that the labels support for the best of beams (receivers, k)."""
    if isinstance(labelled, Labels):
        gain = labelled.link.gains(labelled.site.paths, beams).max(axis=1)
        return {"capacity": labelled.link.capacity(gain), **gain_metrics(gain, labelled.gains)}
    if labelled.powers is None:
        return {"top1_accuracy": (beams == labelled.beams[:, None]).any(axis=1)}
    received = np.take_along_axis(labelled.powers, beams, axis=1) * (beams >= 0)
    return gain_metrics(received.max(axis=1), labelled.powers.max(axis=1))


def utility(labelled: Labelled, beams: NDArray) -> NDArray:
    """What tuning maximises: capacity, else received power in dB, else accuracy."""
    scores = score(labelled, beams)
    if "capacity" in scores:
        return scores["capacity"]
    return -scores["gain_loss_db"] if "gain_loss_db" in scores else scores["top1_accuracy"]
