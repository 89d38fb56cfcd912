"""How labels are measured. The presets are plausible, not a standard's. This needs no NumPy."""

from dataclasses import dataclass, field
from math import radians

from ckm.radio.accuracy import Accuracy


@dataclass(frozen=True)
class Instrument:
    """It reports its `paths_kept` strongest paths, or if it `sweeps`, each beam's power."""

    accuracy: Accuracy = field(default_factory=Accuracy)
    paths_kept: int | None = None
    sweeps: bool = False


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
