"""What is known of the labelled receivers. Training sees this, and never the truth."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamsim.scoring.metrics import gain_metrics
from beamsim_datasets.measurements import Measurements
from ckm.link import Link
from ckm.survey import Survey


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Observations:
    """Measured positions (receivers, 3), the beam (receivers,) that seemed best, and its evidence.

    `link` describes the beams, where anything is known of them. `survey` holds the same receivers'
    paths, measured or fitted to sweeps. `powers` (receivers, beams) holds each beam's own linear
    power, with NaN where it was not reported. `groups` (receivers,) numbers rows that are near
    twins, such as those of one drive. Indexing selects receivers.
    """

    positions_m: NDArray
    beams: NDArray
    link: Link | None = None
    survey: Survey | None = None
    powers: NDArray | None = None
    groups: NDArray | None = None

    @staticmethod
    def of_paths(survey: Survey, link: Link) -> "Observations":
        """The receivers that have a path."""
        heard = survey[survey.covered]
        link.check_search_fits()
        beams = link.best_beams(heard.paths)[0]
        return Observations(positions_m=heard.positions_m, beams=beams, link=link, survey=heard)

    @staticmethod
    def of_table(table: Measurements) -> "Observations":
        """Sweeps of which nothing is known but each beam's number."""
        return Observations(positions_m=table.positions_m, beams=table.beams, powers=table.powers)

    def __len__(self) -> int:
        return len(self.beams)

    def __getitem__(self, rows: NDArray) -> "Observations":
        names = ("positions_m", "beams", "survey", "powers", "groups")
        parts: dict[str, Any] = {name: getattr(self, name) for name in names}
        return replace(self, **{name: v[rows] for name, v in parts.items() if v is not None})

    def __repr__(self) -> str:
        return f"<Observations: {len(self):,} receivers>"

    @property
    def transmitter_m(self) -> NDArray | None:
        return None if self.survey is None else self.survey.transmitter_m

    @property
    def beam_count(self) -> int:
        return self.link.size if self.link else int(self.beams.max()) + 1

    def received(self, beams: NDArray) -> NDArray:
        """The gain (receivers, k) that the measurement gives beams (receivers, k). −1 gets 0.

        Where only the best beam is known, it gets 1 and all others 0.
        """
        if self.powers is not None:
            gain = np.nan_to_num(np.take_along_axis(self.powers, beams, axis=1))
        elif self.link and self.survey is not None:
            gain = self.link.gains(self.survey.paths, beams)
        else:
            gain = beams == self.beams[:, None]
        return gain * (beams >= 0)

    def score(self, beams: NDArray) -> dict[str, NDArray]:
        """Per receiver, each metric that the measurement supports, for the best of beams."""
        gain, best = self.received(beams).max(axis=1), self.received(self.beams[:, None])[:, 0]
        if self.powers is not None:
            return gain_metrics(gain, best)
        if self.link and self.survey is not None:
            return {"capacity": self.link.capacity(gain), **gain_metrics(gain, best)}
        return {"top1_accuracy": gain > 0}

    def utility(self, beams: NDArray) -> NDArray:
        """What tuning maximises: capacity, else received power in dB, else accuracy."""
        scores = self.score(beams)
        if "capacity" in scores:
            return scores["capacity"]
        return -scores["gain_loss_db"] if "gain_loss_db" in scores else scores["top1_accuracy"]
