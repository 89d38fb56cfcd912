"""The wide beams that a 5G base station sends to all users in its synchronisation blocks (SSB).

The simplest are the DFT beams of a corner of the array. They cover every direction, the sky
included. Designed beams cover only the directions in which users' paths leave. Each uses a
corner of the array, whose size sets its width, and is steered freely. Together they maximise

    Σ_directions weight · log(floor + the gain of the best beam).

The logarithm favours covering everyone over serving a few well. Lloyd's algorithm (IEEE Trans.
Information Theory 28, 1982) finds a local maximum: give each direction to its best beam, refit each
beam to its directions, and repeat.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from beamsim.base.errors import InputError, check_choice, check_count
from ckm.geometry.rays import unit
from ckm.maps.interface import BaseMap
from ckm.radio.forecast import path_chances
from ckm.radio.link import Link, LinkLike, as_link
from ckm.radio.readings import MOST_WIDE_BEAMS
from codebooks.arrays import PlanarArray
from codebooks.beams import Beams
from codebooks.kronecker import Codebook
from codebooks.weights import BeamWeights

# These are chosen.
_FLOOR = 0.5  # Half of one element's gain, along each axis. Deeper nulls count no worse.
_STARTS, _ROUNDS = 12, 15
_STEPS_PER_BEAMWIDTH, _MOST_SIZES, _MOST_DIRECTIONS = 2, 20, 2000


def corner_beams(
    array: PlanarArray, shape: tuple[int, int] | None = None, option: str = "ssb"
) -> Codebook:
    """The DFT beams of a corner. By default it has the array's own shape, and at most 64 beams."""
    if shape is None:
        nz = math.isqrt(MOST_WIDE_BEAMS * array.nz // array.ny)
        nz = int(np.clip(nz, 1, min(array.nz, MOST_WIDE_BEAMS)))
        shape = min(array.ny, MOST_WIDE_BEAMS // nz), nz
    if shape[0] > array.ny or shape[1] > array.nz:
        raise InputError(
            f"`{option}`: {shape[0]}x{shape[1]} is no corner of a {array.ny}x{array.nz} array. "
            "Give a smaller one."
        )
    return Codebook(replace(array, ny=shape[0], nz=shape[1]), "dft", 1)


def power_shares(wide: Beams, array: PlanarArray, power: str) -> NDArray:
    """(wide beams,): the share of the transmit power that each sends.

    With `power="element"`, no element of the `array` sends more than its share of the whole.
    """
    check_choice("ssb_power", power, ("full", "element"))
    if power == "full":
        return np.ones(wide.size)
    if isinstance(wide, Codebook):
        return np.full(wide.size, wide.array.size / array.size)
    if not isinstance(wide, BeamWeights):
        raise InputError("`ssb_power`: measured patterns already hold their power. Leave it out.")
    largest_share = (np.abs(wide.weights) ** 2).max(axis=1)
    return 1 / (array.size * largest_share).clip(1)


def design_wide_beams(
    link: LinkLike, directions: ArrayLike, count: int, weights: ArrayLike | None = None
) -> BeamWeights:
    """Wide beams that cover the directions in which users' paths leave the base station.

    Parameters
    ----------
    link : Link or LinkConfig
        Its base station's array forms the beams.
    directions : array (samples, 3)
        Vectors of any length, such as users' positions less the base station's.
    count : int
        How many beams, from 1 to 64.
    weights : array (samples,), optional
        How much each direction counts.

    Returns
    -------
    BeamWeights
        To give to a `Tracker` as `ssb`.

    Raises
    ------
    InputError
        If the count is out of range, or the directions are not finite vectors.

    Examples
    --------
    >>> from ckm.radio.link import DEFAULT_LINK
    >>> design_wide_beams(DEFAULT_LINK, [[50, y, -10] for y in range(-40, 40)], 4).weights.shape
    (4, 200)
    """
    check_count("count", count, 1, MOST_WIDE_BEAMS)
    array = as_link(link).tx.array
    vectors = np.asarray(directions, float)
    weight = np.ones(vectors.shape[:1]) if weights is None else np.asarray(weights, float)
    if vectors.shape != (*weight.shape, 3) or not (np.isfinite(vectors).all() and weight.sum() > 0):
        raise InputError("`directions` must be finite vectors (samples, 3), with one weight each.")
    rng = np.random.default_rng(0)
    drawn = rng.choice(len(weight), _MOST_DIRECTIONS, p=weight / weight.sum())
    cosines = array.project(unit(vectors[drawn])[0])[:2]
    ramps = [_ramps(elements) for elements in (array.ny, array.nz)]
    merits = [
        np.log(_FLOOR + np.abs(ramp.conj() @ array.phase_ramp(cosine, ramp.shape[1]).T) ** 2)
        for ramp, cosine in zip(ramps, cosines, strict=True)
    ]
    tries = [_lloyd([m.astype(np.float32) for m in merits], count, rng) for _ in range(_STARTS)]
    across, up = max(tries, key=lambda tried: tried[0])[1]
    return BeamWeights(array, (ramps[0][across, :, None] * ramps[1][up, None]).reshape(count, -1))


def beams_for_map(model: BaseMap, positions_m: NDArray, link: Link, count: int) -> BeamWeights:
    """Wide beams for the paths that a map expects at some positions, weighted by their capacity."""
    forecast = model.forecast(positions_m)
    power = path_chances(forecast) * forecast.power
    worth = link.capacity(forecast.power * link.tx.array.size)
    weight = worth * power / power.sum(axis=1, keepdims=True).clip(1e-30) + 1e-30
    return design_wide_beams(link, forecast.departure.reshape(-1, 3), count, weight.ravel())


def _ramps(elements: int) -> NDArray:
    """(beams, elements): unit vectors that steer the first few elements of a line."""
    ramps = []
    for used in np.unique(np.geomspace(1, elements, _MOST_SIZES).round().astype(int)):
        steps = min(_STEPS_PER_BEAMWIDTH * elements, 8 * used)
        phase = np.outer(np.arange(steps) / steps, np.arange(elements))
        ramps.append(np.exp(2j * np.pi * phase) * (np.arange(elements) < used) / np.sqrt(used))
    return np.vstack(ramps)


def _lloyd(
    merits: list[NDArray], count: int, rng: np.random.Generator
) -> tuple[float, list[NDArray]]:
    """The objective, and each beam's ramp on both axes. `merits` are (ramps, directions) each."""
    directions = merits[0].shape[1]
    members = np.arange(directions) == rng.choice(directions, (count, 1), replace=False)
    for _ in range(_ROUNDS):
        chosen = [(members.astype(np.float32) @ merit.T).argmax(axis=1) for merit in merits]
        merit = merits[0][chosen[0]] + merits[1][chosen[1]]
        members = merit.argmax(axis=0) == np.arange(count)[:, None]
        # A beam that serves nobody starts again at a direction that is served worst.
        idle = np.flatnonzero(~members.any(axis=1))
        members[idle, np.argsort(merit.max(axis=0))[: len(idle)]] = True
    return float(merit.max(axis=0).mean()), chosen
