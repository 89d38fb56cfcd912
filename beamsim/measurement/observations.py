"""What is known of the labelled receivers. Training sees this, and never the truth."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError
from beamsim.measurement.metrics import gain_metrics
from ckm.geometry.geodesy import Origin
from ckm.radio.link import Link, mean_capacity
from ckm.radio.multipath import Multipath
from ckm.radio.survey import Survey, with_positions

NO_STATION = "`base_station`: a map of sweeps needs it. Give X,Y,Z or LAT,LON[,Z]."


@dataclass(frozen=True, eq=False)
class BaseStation:
    """What a survey holds apart from its receivers.

    With `height_unknown`, z stands in until it is estimated from the labels.
    """

    transmitter_m: NDArray
    carrier_hz: float | None = None
    origin: Origin | None = None
    metadata: Mapping[str, str] = field(default_factory=dict)
    height_unknown: bool = False

    @staticmethod
    def of(survey: Survey) -> "BaseStation":
        return BaseStation(survey.transmitter_m, survey.carrier_hz, survey.origin, survey.metadata)

    def survey_fields(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "height_unknown"}

    def without_receivers(self) -> Survey:
        paths = Multipath(*np.zeros((3, 0, 1)))
        return Survey(positions_m=np.zeros((0, 3)), paths=paths, **self.survey_fields())


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Observations:
    """The labelled receivers as they were measured. Indexing selects receivers.

    Attributes
    ----------
    positions_m : array (receivers, 3)
    beams : array (receivers,)
        The beam that seemed best, or −1 if nothing was heard.
    link : Link, optional
        The beams, where anything is known of them.
    survey : Survey, optional
        The same receivers' paths, measured or fitted to beam sweeps.
    powers : array (receivers, beams), optional
        Each beam's measured gain, with NaN where it was not reported.
    groups : array (receivers,), optional
        Each receiver's drive or area.
    coherent : bool
        Whether the phases of the paths are known.
    silent : Survey, optional
        Further receivers that heard nothing, which only a map can learn from.
    fitted_bearing_rad : float, optional
        Where the array faces, if that was fitted to the labels.
    from_traffic : bool
        Whether the labels come from a tracker's log, and so lie where users happened to go.
    """

    positions_m: NDArray
    beams: NDArray
    link: Link | None = None
    survey: Survey | None = None
    powers: NDArray | None = None
    groups: NDArray | None = None
    coherent: bool = False
    silent: Survey | None = None
    fitted_bearing_rad: float | None = None
    from_traffic: bool = False

    @staticmethod
    def none(station: BaseStation, link: Link) -> "Observations":
        """No label at all."""
        survey = station.without_receivers()
        return Observations(
            positions_m=survey.positions_m, beams=np.zeros(0, int), link=link, survey=survey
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
        """The receivers that have a best beam, with the others kept as `silent`."""
        heard = self[np.flatnonzero(self.beams >= 0)]
        if len(self) and not len(heard):
            raise InputError(
                f"None of the {len(self):,} labelled receivers hears anything over the noise. "
                "Label more, or raise `power_dbm`."
            )
        if self.survey is None:
            return heard
        return replace(heard, silent=with_positions(self.survey[~self.survey.covered]))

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
        each = self.received(beams)
        best = self.received(self.beams[:, None])[:, 0]
        gain = each.max(axis=1)
        if self.powers is not None:
            return gain_metrics(gain, best)
        if self.link and self.survey is not None:
            capacity = self.link.capacity(gain)
            if self.coherent:
                kept = beams[np.arange(len(beams)), each.argmax(axis=1)]
                capacity = mean_capacity(self.link, self.survey.paths, kept, gain) * (kept >= 0)
            return {"capacity": capacity, **gain_metrics(gain, best)}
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
