"""Telling a ray tracer's labels from a radio's."""

import numpy as np
from numpy.typing import NDArray

from ckm.anchor.rays import dot, unit
from ckm.anchor.unfolding import SAME_ANGLE_RAD
from ckm.multipath import SPEED_OF_LIGHT_M_S
from ckm.survey import Survey

_ROUGHLY_RAD = 0.1  # A radio's line of sight is this close to the geometry, or useless anyway.
_QUORUM = 0.25  # Under a single error of 1°, or of 1 m at 100 m, fewer than this agree by chance.
_STRONGEST = 3


def is_exact(survey: Survey) -> bool:
    """Whether each path can be unfolded as it stands, for a survey whose receivers all have paths.

    Stated errors decide if they can. Otherwise the paths must agree with the geometry to within
    rounding: the lines of sight if there seem to be any, and else the reflections.
    """
    paths = survey.paths.strongest(_STRONGEST)
    arrival, present = paths.arrival, paths.present
    if arrival is None or paths.delay_s is None or survey.mirror_axis is not None:
        return False
    owner = np.nonzero(present)[0]
    position = (survey.positions_m - survey.transmitter_m)[owner]
    toward, distance = unit(position)
    angles = _stated_as_angles(survey, float(np.median(distance)))
    if any(angle > SAME_ANGLE_RAD / 4 for angle in angles if angle is not None):
        return False
    if None not in angles:
        return True

    departure, arrival = paths.departure[present], arrival[present]
    length = (SPEED_OF_LIGHT_M_S * paths.delay_s[present]).clip(1e-6)
    anchor = position / length[:, None] + arrival  # In units of the path's length.
    pointing = unit(departure - toward)[1]
    agrees = (np.maximum(pointing, unit(anchor)[1]) < SAME_ANGLE_RAD) | _turns_once(
        anchor, departure, arrival
    )
    codes = np.full(len(owner), -1) if paths.interactions is None else paths.interactions[present]
    in_sight = np.where(codes < 0, pointing < _ROUGHLY_RAD, codes == 0)
    if in_sight.any():
        return len(set(owner[in_sight & agrees])) >= _QUORUM * len(set(owner[in_sight]))
    agrees |= _keeps_its_slope(anchor, departure, arrival)
    return bool((codes > 0).all() or agrees.mean() >= _QUORUM)


def _stated_as_angles(survey: Survey, range_m: float) -> list[float | None]:
    """The stated errors of geometry, as seen from the typical range. No offset is one of 0."""
    stated, per_second = survey.accuracy, SPEED_OF_LIGHT_M_S / range_m
    return [
        stated.departure_rad,
        stated.arrival_rad,
        stated.heading_rad or 0,
        stated.position_m and stated.position_m / range_m,
        stated.delay_s and stated.delay_s * per_second,
        (stated.clock_s or 0) * per_second,
    ]


def _turns_once(anchor: NDArray, departure: NDArray, arrival: NDArray) -> NDArray:
    """Two legs meet at a share s of the length if anchor = s·(departure + arrival)."""
    along, bend = unit(departure + arrival)
    share = dot(anchor, along) / bend
    gap = unit(anchor - (share * bend)[:, None] * along)[1]
    return (gap < SAME_ANGLE_RAD / 4) & (np.abs(share - 0.5) < 0.48) & (bend > 10 * SAME_ANGLE_RAD)


def _keeps_its_slope(anchor: NDArray, departure: NDArray, arrival: NDArray) -> NDArray:
    """Vertical walls keep a path's slope, and its anchor at the base station's height."""
    miss = np.abs(departure[:, 2] + arrival[:, 2]) + np.abs(anchor[:, 2])
    return miss < SAME_ANGLE_RAD * np.abs(arrival[:, 2]) - 1e-9
