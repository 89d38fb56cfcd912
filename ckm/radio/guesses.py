"""Stand-ins for what a label did not measure, so that it can join labels that did.

A path that leaves the base station at the depression angle ε, and meets only vertical walls, has
fallen to the receiver's height after the length L = Δh/sin ε. With one reflection, it turns at the
distance t = (L² − |o|²)/(2·(L − o·d)) along its departure d, where o is the offset to the receiver.
"""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ckm.geometry.rays import dot, unit
from ckm.radio.multipath import SPEED_OF_LIGHT_M_S, UNKNOWN_INTERACTIONS, Multipath
from codebooks.directions import to_angles

# These are chosen.
_IN_SIGHT = 0.05  # The distance between unit vectors within which a path is the line of sight.
_DETOURS = 1.05, 3.0  # The least and greatest length of any other, over the straight distance.


def with_guesses(paths: Multipath, offsets_m: NDArray, quantities: Collection[str]) -> Multipath:
    """The paths with all these `quantities`, at offsets (receivers, 3) from the base station."""
    if not (missing := set(quantities) - set(paths.arrays())):
        return paths
    offset_m = np.nan_to_num(offsets_m)[:, None]
    departure = paths.departure
    toward, distance_m = unit(offset_m)
    in_sight = unit(departure - toward)[1] < _IN_SIGHT
    detour = (toward[..., 2] / departure[..., 2].clip(max=-1e-6)).clip(*_DETOURS)
    length_m = distance_m * np.where(in_sight, 1, detour)
    if paths.delay_s is not None:
        length_m = np.maximum(SPEED_OF_LIGHT_M_S * paths.delay_s, distance_m)
    turn_m = (length_m**2 - distance_m**2) / (2 * (length_m - dot(offset_m, departure))).clip(1e-9)
    zenith, azimuth = to_angles(turn_m[..., None] * departure - offset_m)
    guesses: Any = {
        "delay_s": length_m / SPEED_OF_LIGHT_M_S,
        "arrival_zenith_rad": zenith,
        "arrival_azimuth_rad": azimuth,
        "interactions": np.full(paths.gain.shape, UNKNOWN_INTERACTIONS),
    }
    return replace(paths, **{name: guesses[name] for name in missing})
