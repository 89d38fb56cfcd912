"""Finding where an array faces, from labels and a twin.

The bearing maximises Σᵢ Σ_b w_ib·Σ_p s_ip·G_b(p): the gain G that label i's strongest beams b would
have on the twin's paths p there. The weights w and the shares s of power each sum to 1, so a label
where the twin is wrong adds little, and cannot pull the answer far.
"""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.spatial import KDTree

from beamsim.base.errors import InputError, warn
from ckm.geometry.positions import Positions, with_height
from ckm.geometry.rays import unit
from ckm.radio.link import Link, LinkLike, as_link
from ckm.radio.multipath import Multipath
from ckm.radio.survey import Survey
from ckm.radio.unfolding import SAME_ANGLE_RAD
from ckm.twin.checks import check_twin
from codebooks.directions import to_angles, to_vectors

# These are chosen. A warning is given if a bearing 30° or more away scores 90% as well as the best.
_BEAMS, _PATHS, _MOST_LABELS = 3, 4, 300
_COARSE_RAD = np.radians(np.arange(-180, 180, 1.0))
_FINE_RAD = np.radians(np.arange(-1, 1.01, 0.05))
_RIVAL_SHARE, _RIVAL_APART_RAD = 0.9, np.radians(30)


def fit_boresight(twin: Survey, positions_m: Positions, swept: ArrayLike, link: LinkLike) -> float:
    """Find the bearing of the base station's array that best explains measured sweeps.

    Parameters
    ----------
    twin : Survey
        A ray-traced guess at the place.
    positions_m : array (labels, 2 or 3)
        Where the sweeps were measured. Without heights they get the twin's.
    swept : array (labels, beams) or (labels,)
        Each beam's linear power, with NaN where it was not reported, or the best beam's number.
    link : Link or LinkConfig
        The beams that were swept. Its own bearing does not matter.

    Returns
    -------
    float
        The bearing in radians, from +x toward +y, between −π and π.

    Raises
    ------
    InputError
        If the sweeps are not of this link's beams, none heard anything, or the twin is elsewhere.

    Warns
    -----
    InputWarning
        If a quite different bearing explains the sweeps almost as well.
    """
    link = as_link(link)
    positions = with_height(positions_m, twin.height_m, twin.origin)
    check_twin(twin, positions_m=positions)
    beams, weight = _strongest_beams(np.asarray(swept), len(positions), link)
    rows = np.flatnonzero(weight.any(axis=1))
    if not len(rows):
        raise InputError("`swept`: no label heard a beam, so no bearing fits. Give `bearing_rad`.")
    rows = rows[:: math.ceil(len(rows) / _MOST_LABELS)]
    here = _paths_at(twin[twin.covered], positions[rows])
    zenith, azimuth = to_angles(here.departure)
    share = here.power / here.power.sum(axis=1, keepdims=True)

    def merit(turns_rad: NDArray) -> NDArray:
        """The sum above for each turn of the array, found by turning the paths the other way."""
        turned = (to_vectors(zenith, azimuth - turn) for turn in turns_rad)
        gains = (link.array_gains(paths, here.arrival, beams[rows]) for paths in turned)
        return np.array([np.einsum("rp,rpb,rb", share, gain, weight[rows]) for gain in gains])

    coarse = merit(_COARSE_RAD)
    around = _COARSE_RAD[coarse.argmax()] + _FINE_RAD
    turn = around[merit(around).argmax()]
    if coarse[np.cos(_COARSE_RAD - turn) < np.cos(_RIVAL_APART_RAD)].max() > (
        _RIVAL_SHARE * coarse.max()
    ):
        warn(
            "Another bearing fits the labels almost as well. Measure in more directions from the "
            "base station, or give `bearing_rad`."
        )
    return float((link.tx.array.bearing_rad + turn + np.pi) % (2 * np.pi) - np.pi)


def _paths_at(twin: Survey, positions_m: NDArray) -> Multipath:
    """The paths of the twin's nearest receivers. A line of sight is turned toward the position."""
    near = twin[KDTree(twin.positions_m).query(positions_m)[1]]
    paths = near.paths.strongest(_PATHS)
    own, wanted = (
        unit(p - twin.transmitter_m)[0][:, None] for p in (near.positions_m, positions_m)
    )
    is_straight = unit(paths.departure - own)[1][..., None] < SAME_ANGLE_RAD
    departure = np.where(is_straight, wanted, paths.departure)
    return Multipath.from_vectors(paths.gain, departure, paths.arrival)


def _strongest_beams(swept: NDArray, labels: int, link: Link) -> tuple[NDArray, NDArray]:
    """Beams (labels, k) and their weights w."""
    if swept.shape == (labels,) and (swept == np.floor(swept)).all() and swept.max() < link.size:
        return swept[:, None].astype(int).clip(0), (swept[:, None] >= 0).astype(float)
    if swept.shape != (labels, link.size):
        raise InputError(
            f"`swept` does not fit {labels:,} positions and {link.size:,} beams. Give each "
            "position a power for every beam, or the number of its best one."
        )
    powers = np.nan_to_num(swept.astype(float)).clip(0)
    beams = np.argsort(-powers, axis=1)[:, :_BEAMS]
    top = np.take_along_axis(powers, beams, axis=1)
    return beams, top / top.sum(axis=1, keepdims=True).clip(1e-300)
