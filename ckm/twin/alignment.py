"""The turn and the gain that take the twin's line of sight to the measured one.

They make up for a boresight that is a little off, for GPS bias, and for powers in an unknown unit.
The turn is `Drift`, fitted where the twin has line of sight, so it is also found among buildings.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ckm.anchor.rays import unit
from ckm.drift import Drift
from ckm.multipath import Multipath
from ckm.survey import Survey
from ckm.twin.bundles import levels_db
from ckm.twin.index import is_straight
from codebooks.directions import to_angles, to_vectors

_FEWEST_LABELS = 3
_CLEAR_QUANTILE = 0.75  # Some of the labels are blocked where the twin is not.
_BLOCKED_DB, _WIDEST_RAD = 12.0, np.radians(15)  # Weaker or further off, it is another path.
_FADING_DB = 6.0  # A ground bounce can add this much, so a smaller offset is no sign of a unit.


@dataclass(frozen=True)
class Alignment:
    """The base station is at 0 here."""

    drift: Drift | None
    gain_db: float

    @staticmethod
    def fit(survey: Survey, traced: Multipath) -> "Alignment":
        """`traced` holds the twin's paths at each label, strongest first."""
        rows = is_straight(traced.departure[:, 0], survey.positions_m) & survey.covered
        if rows.sum() < _FEWEST_LABELS:
            return Alignment(None, 0.0)
        first = survey.paths[rows].strongest(1)
        bare = Multipath(abs(first.gain), first.departure_zenith_rad, first.departure_azimuth_rad)
        excess_db = levels_db(first.power[:, 0]) - levels_db(traced.power[rows, 0])
        gain_db = float(np.quantile(excess_db, _CLEAR_QUANTILE))
        miss = unit(first.departure[:, 0] - traced.departure[rows, 0])[1]
        clear = (excess_db > gain_db - _BLOCKED_DB) & (miss < _WIDEST_RAD)
        drift = Drift.fit(replace(survey[rows], paths=bare)[clear])
        return Alignment(drift, gain_db * (abs(gain_db) > _FADING_DB))

    def turn_rad(self, positions_m: NDArray) -> NDArray:
        """(receivers, 1): the angle to add to the twin's azimuths."""
        if self.drift is None:
            return np.zeros((len(positions_m), 1), np.float32)
        return self.drift.turn_rad(positions_m).astype(np.float32)


def swung(departure: NDArray, turn_rad: NDArray) -> NDArray:
    """Unit vectors (..., 3) with `turn_rad` (...) added to their azimuths."""
    if not turn_rad.any():
        return departure
    zenith, azimuth = to_angles(departure)
    return to_vectors(zenith, azimuth + turn_rad)
