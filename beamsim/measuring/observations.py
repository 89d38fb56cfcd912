"""What is known of the labelled receivers. Training sees this, and never the truth."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError
from beamsim.measuring.metrics import gain_metrics
from ckm.radio.link import Link
from ckm.radio.survey import Survey


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Observations:
    """Measured positions (receivers, 3), the beam (receivers,) that seemed best, and its evidence.

    A receiver that heard nothing has beam −1.

    `link` describes the beams, where anything is known of them. `survey` holds the same receivers'
    paths, measured or fitted to sweeps, whose phases are known if `coherent`. `powers` (receivers,
    beams) holds each beam's own gain, with NaN where it was not reported. `groups` (receivers,)
    numbers near twins, such as those of one drive. Indexing selects receivers.
    """

    positions_m: NDArray
    beams: NDArray
    link: Link | None = None
    survey: Survey | None = None
    powers: NDArray | None = None
    groups: NDArray | None = None
    coherent: bool = False
    silent: Survey | None = None

    @staticmethod
    def none(site: Survey, link: Link) -> "Observations":
        """No label at all, at the site's base station."""
        return Observations(
            positions_m=np.zeros((0, 3)), beams=np.zeros(0, int), link=link, survey=site[:0]
        )

    def __len__(self) -> int:
        return len(self.beams)

    def __getitem__(self, rows: NDArray) -> "Observations":
        names = ("positions_m", "beams", "survey", "powers", "groups")
        parts: dict[str, Any] = {name: getattr(self, name) for name in names}
        return replace(self, **{name: v[rows] for name, v in parts.items() if v is not None})

    def __repr__(self) -> str:
        return f"<Observations: {len(self):,} receivers>"

    @property
    def heard(self) -> "Observations":
        """Those with a beam. The others, which only a map can learn from, are kept as `silent`."""
        heard = self[np.flatnonzero(self.beams >= 0)]
        if len(self) and not len(heard):
            raise InputError(
                f"None of the {len(self):,} labelled receivers hears anything over the noise. "
                "Label more, or raise `power_dbm`."
            )
        if self.survey is None:
            return heard
        placed = np.isfinite(self.positions_m).all(axis=1)
        return replace(heard, silent=self.survey[placed & ~self.survey.covered])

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
            gain = reported_gains(self.powers, beams)
        elif self.link and self.survey is not None:
            gains = self.link.gains if self.coherent else self.link.expected_gains
            gain = gains(self.survey.paths, beams)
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


def reported_gains(powers: NDArray, beams: NDArray) -> NDArray:
    """Each row's beams (rows, k) among powers (rows, beams).

    One that was not reported is only known to be weaker, and counts as half the weakest that was.
    """
    gain = np.take_along_axis(powers, beams, axis=1)
    weakest = np.where(powers > 0, powers, np.inf).min(axis=1, keepdims=True)
    return np.where(np.isnan(gain), weakest / 2, gain)
