"""The options of where labels come from: which receivers get one, and how it is measured."""

import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from math import log10, radians
from typing import TYPE_CHECKING, Any

from beamsim.base.errors import InputError, check_choice, check_count, check_number
from beamsim.base.files import PathLike
from beamsim.config.link import LinkConfig, check_beams
from ckm.radio.accuracy import Accuracy

if TYPE_CHECKING:
    from ckm.buildings.footprints import Footprints
    from ckm.radio.cells import Cells
    from ckm.radio.link import Link
    from ckm.radio.survey import Survey


@dataclass(frozen=True)
class Instrument:
    """A radio that measures labels.

    It reports its `paths_kept` strongest paths or, if it `sweeps`, the power of each beam.
    """

    accuracy: Accuracy = field(default_factory=Accuracy)
    paths_kept: int | None = None
    sweeps: bool = False


# These errors are chosen to be plausible. They come from no standard.
INSTRUMENTS = {
    "exact": Instrument(),
    "sounder": Instrument(
        Accuracy(
            position_m=0.3,
            departure_rad=radians(0.5),
            arrival_rad=radians(1),
            delay_s=1e-9,
            gain_db=1,
        ),
        paths_kept=5,
    ),
    "handset": Instrument(
        Accuracy(
            position_m=1.6,
            departure_rad=radians(1),
            arrival_rad=radians(5),
            delay_s=3e-9,
            gain_db=2,
            clock_s=10e-9,
            heading_rad=radians(10),
        ),
        paths_kept=3,
    ),
    "sweep": Instrument(Accuracy(position_m=1.6, power_db=2), sweeps=True),
}


@dataclass(frozen=True)
class Sampling:
    """A way to choose which receivers get labelled.

    `rounds` counts the batches that follow a map's expected regret. With none, no map is fitted.
    """

    at_random: bool = False
    rounds: int = 0

    @property
    def caveat(self) -> str | None:
        """What an output must say of labels that were chosen this way."""
        return None if self.at_random else NOT_RANDOM


# Fitted by hand: on the bundled site, two rounds gave half the gain of five.
SAMPLINGS = {"random": Sampling(at_random=True), "spread": Sampling(), "guided": Sampling(rounds=5)}

NOT_RANDOM = (
    "These positions are not a random sample, so the PPI rectifier is biased, and scores that are "
    "cross-validated on them do not stand for the whole area."
)


@dataclass(frozen=True, repr=False, kw_only=True)
class LabelConfig(LinkConfig):
    """The part of `FitConfig` that turns a site or a table into labels.

    Attributes
    ----------
    measurement : {"exact", "sounder", "handset", "sweep"}
        How a site's labels are measured.
    label_errors : Accuracy, optional
        Errors to measure with, each in place of the preset's.
    paths_kept : int, optional
        How many paths are measured, in place of the preset's number.
    stated_errors : Accuracy, optional
        Errors that the labels are known to have. The anchor map estimates the others.
    base_station : tuple of float, optional
        Of a table of sweeps: x, y, z in metres, or latitude, longitude and perhaps height. For
        several cells, give a mapping from each one's name.
    swept : str or path, optional
        The beams of a sweep: a codebook and its oversampling, as in "dft:1", or a file.
    twin : Site, Cells or path, optional
        A digital twin: a ray-traced model of the place, in the same frame.
    buildings : "site", path or Footprints, optional
        A street map, which the labels' origin places, or the footprints that the site holds. With
        these or a twin, the map is the anchor map.
    building_error : float
        Simulates wrong footprints: so many times the errors of `TraceRecipe.map_error`.
    carrier_hz : float, optional
        With `buildings`, the carrier of a table of sweeps, or of a base station without labels.
    subcarrier_spacing_hz : float
        Of a log of RSRP, which is the power of one subcarrier.
    """

    measurement: str = "exact"
    label_errors: Accuracy | None = None
    paths_kept: int | None = None
    stated_errors: Accuracy | None = None
    base_station: tuple[float, ...] | Mapping[str, tuple[float, ...]] | None = None
    swept: PathLike | None = None
    twin: "Survey | Cells[Survey] | PathLike | None" = None
    buildings: "Footprints | PathLike | None" = None
    building_error: float = 0.0
    carrier_hz: float | None = None
    subcarrier_spacing_hz: float = 120e3

    def __post_init__(self) -> None:
        check_choice("measurement", self.measurement, INSTRUMENTS)
        for name in ("label_errors", "stated_errors"):
            if not isinstance(getattr(self, name), Accuracy | None):
                raise InputError(f"`{name}` is not an Accuracy. Give Accuracy(position_m=1.6).")
        if self.paths_kept is not None:
            check_count("paths_kept", self.paths_kept)
        self._check_instrument()
        check_number("building_error", self.building_error, 0, 10)
        if self.carrier_hz is not None:
            check_number("carrier_hz", self.carrier_hz, 1e6, 1e13)
        for name in ("building_error", "carrier_hz"):
            if getattr(self, name) and self.buildings is None:
                raise InputError(f"`{name}` has no effect alone. Add `buildings`.")
        check_number("subcarrier_spacing_hz", self.subcarrier_spacing_hz, 1, 1e9)
        if isinstance(given := self.base_station, Mapping):
            object.__setattr__(self, "base_station", {str(k): _place(v) for k, v in given.items()})
        elif given is not None:
            object.__setattr__(self, "base_station", _place(given))
        if self.swept is not None:
            self._swept_beams()
        super().__post_init__()

    @property
    def noise_dbm(self) -> float:
        """The noise in one subcarrier, from which RSRP counts."""
        return self.noise_dbm_per_hz + 10 * log10(self.subcarrier_spacing_hz)

    @property
    def has_surroundings(self) -> bool:
        """Whether there is a twin or a street map, with which a map needs no label."""
        return self.twin is not None or self.buildings is not None

    def to_dict(self) -> dict[str, Any]:
        """The options as JSON can hold them. A site or a map of your own appears by name."""
        options = super().to_dict()
        return options | ({"ckm": "anchor"} if self.has_surroundings and "ckm" in options else {})

    @property
    def instrument(self) -> Instrument:
        """The preset, with the errors that were set alone."""
        preset = INSTRUMENTS[self.measurement]
        accuracy = preset.accuracy | (self.label_errors or Accuracy())
        return replace(preset, accuracy=accuracy, paths_kept=self.paths_kept or preset.paths_kept)

    def swept_link(self) -> "Link":
        """The beams of a sweep: `swept`, else a codebook file's own, else the DFT beams."""
        return self._link(*self._swept_beams())

    def _swept_beams(self) -> tuple[PathLike, int]:
        if self.swept is None:
            return (self.codebook if os.path.isfile(self.codebook) else "dft"), 1  # noqa: PTH113
        named = re.fullmatch(r"(\w+):(\d{1,9})", str(self.swept))
        beams, oversampling = (named[1], int(named[2])) if named else (self.swept, 1)
        check_beams("swept", beams)
        check_count("swept", oversampling, 1, 64)
        return beams, oversampling

    def _check_instrument(self) -> None:
        given = set((self.label_errors or Accuracy()).stated())
        sweeps = INSTRUMENTS[self.measurement].sweeps
        if foreign := given - {"position_m", "power_db"} if sweeps else given & {"power_db"}:
            raise InputError(
                f"`label_errors`: `measurement={self.measurement!r}` reports nothing that has a "
                f"{min(foreign).partition('_')[0]} error. Leave that error out."
            )
        if sweeps and self.paths_kept:
            raise InputError("`paths_kept`: a sweep reports powers, not paths. Leave it out.")


def _place(given: Iterable[float]) -> tuple[float, ...]:
    if len(place := tuple(given)) not in (2, 3):
        raise InputError("`base_station` is not a place. Give X,Y,Z or LAT,LON[,Z].")
    for coordinate in place:
        check_number("base_station", coordinate, -1e9, 1e9)
    return place
