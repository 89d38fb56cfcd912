"""From beam sweeps to a survey, with each path's ambiguous direction settled.

Beams cannot tell some directions apart: front from back, a grating lobe from the main lobe, and for
a horizontal line of elements one elevation from another. Each path gets the one that is nearest to
the straight line to its receiver.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ckm.estimation.noise import as_powers, check_heard
from ckm.estimation.paths import fit_paths
from ckm.geometry.positions import Positions, as_positions
from ckm.radio.link import Link, LinkLike, as_link
from ckm.radio.multipath import Multipath
from ckm.radio.survey import Survey
from codebooks.beams import Beams

# These are chosen.
_ALIKE = 0.8  # A beam whose gain changes by less than 1 dB does not tell two directions apart.
_IN_SIGHT_RAD = 0.05  # Three times the error of a fitted direction.
_LEAST_HEARD = 0.25  # Noise passes for a path in far fewer sweeps than this.


def survey_from_sweeps(
    positions_m: Positions,
    transmitter_m: ArrayLike,
    powers: ArrayLike,
    swept: LinkLike,
    rows: slice = slice(None),
) -> Survey:
    """Turn sweeps into paths that any map can learn from.

    Of the directions that look alike to the swept beams (front and back, grating lobes, and every
    zenith for a horizontal line), each path gets the one nearest to its receiver.

    Parameters
    ----------
    positions_m : array (receivers, 3)
        Where each sweep was received.
    transmitter_m : array (3,)
        The base station, in the same frame.
    powers : array (receivers, beams)
        Linear powers, with NaN for beams that were not reported. Paths' gains keep their unit.
    swept : Link or LinkConfig
        The beams that were swept.
    rows : slice
        The sweeps to fit. The noise is estimated from all of them.

    Returns
    -------
    Survey
        With `mirror_axis` set if front and back look alike. A sweep of noise alone gives a
        receiver without a path.

    Raises
    ------
    InputError
        If the shapes do not fit each other or `swept`, or all sweeps are noise.

    Examples
    --------
    >>> from ckm import Link
    >>> from codebooks import Codebook, PlanarArray
    >>> swept = Link(Codebook(PlanarArray(16, 8), "dft", 1))
    >>> powers = swept.sweep(Multipath([[1.0]], [[1.8]], [[2.5]])) + 0.01
    >>> survey = survey_from_sweeps([[-80, 60, 2]], [0, 0, 25], powers, swept)
    >>> survey.paths.departure_azimuth_rad.round(1).tolist()
    [[2.5]]
    """
    swept = as_link(swept, "swept")
    paths = fit_paths(powers, swept, rows)
    positions = as_positions(positions_m)
    survey = Survey(
        positions_m=positions[rows], transmitter_m=np.asarray(transmitter_m), paths=paths
    )
    if survey.covered.mean() < _LEAST_HEARD:
        check_heard(positions, as_powers(powers), swept)
    return with_settled_directions(survey, swept)


def with_settled_directions(survey: Survey, swept: Link) -> Survey:
    """The survey with each path moved to the lookalike direction that is nearest its receiver."""
    paths, sight = survey.paths, survey.positions_m - survey.transmitter_m
    sight /= np.linalg.norm(sight, axis=1, keepdims=True).clip(1e-9)
    departure, scale = _nearest_lookalike(swept.tx, paths.departure, sight[:, None])
    arrival = paths.arrival
    if arrival is not None:
        arrival = _nearest_lookalike(swept.rx, arrival, -sight[:, None])[0]
    widths = [2 / extent for extent in swept.tx.chart.extent if extent]  # A cosine spans 2.
    return replace(
        survey,
        beamwidth=np.full(len(survey), np.linalg.norm(widths)),
        paths=Multipath.from_vectors(paths.gain * scale, departure, arrival),
        mirror_axis=swept.tx.array.axes[0] if _two_faced(swept.tx) else None,
    )


def _nearest_lookalike(beams: Beams, found: NDArray, sight: NDArray) -> tuple[NDArray, NDArray]:
    """The settled directions (receivers, paths, 3), and the factor for each path's amplitude.

    A directional element is weak at its back, so only a line of sight may be put there.
    """
    array = beams.array
    *cosines, amplitude = array.project(found)
    repeats = np.array([0, -1, 1]) / array.spacing_wavelengths
    u, v = (
        own[..., None] + repeats if extent else np.broadcast_to(seen[..., None], (*own.shape, 3))
        for own, seen, extent in zip(
            cosines, array.project(sight), beams.chart.extent, strict=False
        )
    )
    if not beams.chart.extent[1]:  # Keep the measured cosine, and limit the assumed one.
        rim = np.sqrt((1 - u[..., None] ** 2).clip(0))
        front = array.unproject(u[..., None], v[..., None, :].clip(-rim, rim))
    else:
        front = array.unproject(u[..., None], v[..., None, :])
    front = front.reshape(*amplitude.shape, -1, 3)
    options = np.concatenate([front, _mirrored(beams, front)], axis=2)
    element = array.project(options)[2] / amplitude[..., None]
    beam = beams.pointing(found)[..., None]
    change = beams.gains(options, beam)[..., 0] / beams.gains(found[..., None, :], beam)[
        ..., 0
    ].clip(1e-30)
    alike = np.abs(np.log((change / element**2).clip(1e-30))) < -np.log(_ALIKE)
    nearness = (options * sight[..., None, :]).sum(axis=-1)
    allowed = alike & ((element > 0.5) | (nearness > np.cos(_IN_SIGHT_RAD)))
    pick = np.where(allowed, nearness, -2).argmax(axis=-1)[..., None]
    moved = allowed.any(axis=-1)
    chosen = np.take_along_axis(options, pick[..., None], axis=2)[:, :, 0]
    scale = 1 / np.take_along_axis(element, pick, axis=2)[..., 0]
    return np.where(moved[..., None], chosen, found), np.where(moved, scale, 1)


def _mirrored(beams: Beams, directions: NDArray) -> NDArray:
    boresight = beams.array.axes[0]
    return directions - 2 * (directions @ boresight)[..., None] * boresight


def _two_faced(beams: Beams) -> bool:
    """Whether most beams are as strong behind the array as in front."""
    every, peaks = np.arange(beams.size)[:, None], beams.peaks[:, None]
    front, back = (beams.gains(side, every) for side in (peaks, _mirrored(beams, peaks)))
    return bool((back >= _ALIKE * front).mean() > 0.9)
