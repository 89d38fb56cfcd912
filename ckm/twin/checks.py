"""Refusing a twin that is not of this base station, carrier and frame."""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.spatial import KDTree

from beamsim.base.errors import InputError, warn
from ckm.geometry.geodesy import Origin
from ckm.geometry.positions import described_point, spacing
from ckm.maps.interface import BaseMap
from ckm.radio.survey import Survey

# These tolerances are chosen.
_SAME_PLACE_M = 2.0  # About a satellite fix's error, which labels can still correct.
_SAME_CARRIER = 0.05  # As a share. That is 0.4 dB of free-space loss, and the width of a band.
_NEAR_SPACINGS = 5

LEAST_TRUST = 0.15
"""Chosen: a twin or a street map with less is not used."""


def check_twin(
    twin: Survey,
    transmitter_m: ArrayLike | None = None,
    carrier_hz: float | None = None,
    positions_m: NDArray | None = None,
    origin: Origin | None = None,
) -> None:
    """Check that a twin can stand for a place. What is None is not compared.

    Parameters
    ----------
    twin : Survey
        The ray-traced guess.
    transmitter_m : array (3,), optional
        The real base station, which must be within 2 m of the twin's.
    carrier_hz : float, optional
        The real carrier, which must be within 5% of the twin's.
    positions_m : array (receivers, 3), optional
        Where the twin is to be used. It need not cover them all, but it must cover some.
    origin : Origin, optional
        The origin of those positions' frame, which must be within 2 m of the twin's.

    Raises
    ------
    InputError
        If the twin has no path, or does not match.
    """
    if not twin.covered.any():
        raise InputError("`twin`: none of its receivers has a path. Trace it again.")
    if origin is not None and twin.origin is not None:
        _check_origin(twin.origin, origin)
    if transmitter_m is not None:
        apart_m = np.linalg.norm(twin.transmitter_m - np.asarray(transmitter_m))
        if apart_m > _SAME_PLACE_M:
            raise InputError(
                f"`twin`: its base station is at {described_point(twin.transmitter_m)}, which is "
                f"{apart_m:,.1f} m from the data's at {described_point(transmitter_m)}. Trace the "
                "twin from the same base station, in the same frame."
            )
    if carrier_hz and twin.carrier_hz and abs(twin.carrier_hz / carrier_hz - 1) > _SAME_CARRIER:
        raise InputError(
            f"`twin`: its carrier is {twin.carrier_hz / 1e9:g} GHz, but the data's is "
            f"{carrier_hz / 1e9:g} GHz. Trace the twin at that carrier."
        )
    if positions_m is not None:
        _check_overlap(twin.positions_m[twin.covered, :2], np.asarray(positions_m)[:, :2])


def warn_of_distrust(model: BaseMap) -> None:
    """Say what it means if a trained map has next to no trust in its twin or its street map."""
    if model.trust_ is not None and model.trust_ < LEAST_TRUST:
        warn(
            "`twin`: the labels contradict it, so the map ignores it. It may be of another "
            "place, the labels may be in a shifted frame, or the beams may be described wrongly. "
            "Check `origin`, the positions, `swept` and `bearing_rad`, or leave the twin out."
        )
    if model.town_ is not None and (seen := model.town_.agreement).trust < LEAST_TRUST:
        warn(
            "`buildings`: the labels contradict them, so the map ignores them. Of "
            f"{seen.labels:.0f} labels, {seen.indoors:.0f} lie deep indoors, and the walls explain "
            f"{seen.explained:.0f} of {seen.paths:.0f} reflections. The street map seems to be of "
            "another town, or far out of place. Check its file, `origin`, the base station and "
            "`bearing_rad`."
        )


def _check_origin(own: Origin, wanted: Origin) -> None:
    # The tangent plane also passes near the far side of the Earth, so compare degrees too.
    apart_m = np.linalg.norm(wanted.to_metres(own.latitude_deg, own.longitude_deg))
    turn = np.radians(own.longitude_deg - wanted.longitude_deg)
    if apart_m > _SAME_PLACE_M or np.cos(turn) < 0:
        own_text, text = (f"{o.latitude_deg:.7f},{o.longitude_deg:.7f}" for o in (own, wanted))
        raise InputError(
            f"`twin`: its frame has x = y = 0 at {own_text}, but the data's is at {text}. Give "
            "both the same `origin`."
        )


def _check_overlap(traced_m: NDArray, wanted_m: NDArray) -> None:
    wanted_m = wanted_m[np.isfinite(wanted_m).all(axis=1)]
    if not len(wanted_m):
        return
    sample = wanted_m[:: math.ceil(len(wanted_m) / 10_000)]
    gap_m = KDTree(traced_m).query(sample)[0].min()
    if gap_m > _SAME_PLACE_M and gap_m > _NEAR_SPACINGS * spacing(traced_m):
        raise InputError(
            f"`twin`: it covers x,y from {described_point(traced_m.min(axis=0))} to "
            f"{described_point(traced_m.max(axis=0))}, and the nearest position is {gap_m:,.0f} m "
            "from its receivers. Put both in one frame, in metres, or trace a larger area."
        )
