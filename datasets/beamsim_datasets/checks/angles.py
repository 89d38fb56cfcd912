"""Whether line-of-sight angles agree with the geometry, and which convention they follow if not."""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from beamsim_datasets.checks.sight import Sight, angle_between
from ckm.radio.survey import Survey
from codebooks.directions import to_angles, to_vectors

_EXACT_RAD = np.radians(1)
_NOISIEST_RAD = {"departure": np.radians(10), "arrival": np.radians(40)}
"""Medians that noise does not reach: about four times a handset's, its heading included."""

_HALF, _QUARTER = np.pi, np.pi / 2
_MENDS: dict[str, Callable[[NDArray, NDArray], tuple[NDArray, NDArray]]] = {
    "azimuths are compass bearings, or x and y are swapped": lambda z, a: (z, _QUARTER - a),
    "azimuths turn clockwise": lambda z, a: (z, -a),
    "zeniths are elevations": lambda z, a: (_QUARTER - z, a),
    "zeniths are downtilts": lambda z, a: (_QUARTER + z, a),
    "zeniths are from −z": lambda z, a: (_HALF - z, a),
    "they point the other way": lambda z, a: (_HALF - z, a + _HALF),
    "they are radians": lambda z, a: (np.degrees(z), np.degrees(a)),
    "zenith and azimuth are swapped": lambda z, a: (a, z),
}


def angle_doubts(survey: Survey, sight: Sight) -> Iterator[str]:
    """The paths tested are those whose code, or else delay and gain, say line of sight."""
    paths, (receiver, path) = survey.paths, np.nonzero(sight.by_delay)
    sure = sight.coded or sight.traced
    if len(receiver) < (1 if sure else 5):
        return
    ends = {
        "departure": (paths.departure_zenith_rad, paths.departure_azimuth_rad, 1),
        "arrival": (paths.arrival_zenith_rad, paths.arrival_azimuth_rad, -1),
    }
    for end, (zenith, azimuth, sign) in ends.items():
        if zenith is None or azimuth is None:
            continue
        toward_m = sign * sight.offset_m[receiver]
        angles = zenith[receiver, path], azimuth[receiver, path]
        # Where line of sight is a guess, the better quarter of the guesses decides.
        share = 0.5 if sure else 0.25
        miss = np.quantile(_misses(*angles, toward_m), share)
        slack = np.arctan2(sight.ranging_m or 0, np.median(np.linalg.norm(toward_m, axis=1)))
        if miss < _EXACT_RAD + slack:
            continue
        mended = {cause: mend(*angles) for cause, mend in _MENDS.items()}
        if len(receiver) >= 5 and (sure or sight.ranging_m is not None):
            turn = np.angle(np.mean(np.exp(1j * (angles[1] - to_angles(toward_m)[1]))))
            mended[f"azimuths are turned by {np.degrees(turn):.0f}°"] = angles[0], angles[1] - turn
        misses = {k: np.quantile(_misses(*v, toward_m), share) for k, v in mended.items()}
        cause = min(misses, key=misses.__getitem__)
        explained = misses[cause] < miss / 3
        if explained or (sure and miss > _NOISIEST_RAD[end] + 3 * slack):
            yield (
                f"Line-of-sight {end} angles miss the geometry by {np.degrees(miss):.0f}°"
                f"{f', as if {cause}' if explained else ''}. Give zenith from +z and azimuth from "
                "+x toward +y, with arrivals pointing back along the path."
            )


def _misses(zenith_rad: NDArray, azimuth_rad: NDArray, toward_m: NDArray) -> NDArray:
    return angle_between(to_vectors(zenith_rad, azimuth_rad), toward_m)
