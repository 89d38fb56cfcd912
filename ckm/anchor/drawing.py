"""Drawing the routes that a path may have taken, given only its own readings."""

import numpy as np
from numpy.typing import NDArray

from ckm.anchor import routes
from ckm.anchor.readings import ACROSS, COURSE, LENGTH, LEVEL, UP, Readings

_TRIES = 512
_JITTER = 0.5  # Draws stray by this share of a reading's error. Refinement makes up the rest.
_TIMED = 0.1  # A delay that is good to this share of the range proposes the reach itself.
_DETOUR = 0.7  # The mean of log(reach/distance), rounded up from ray-traced cities.
_STRAY = 0.01  # The share of paths that defy a rule, as one off a sloping roof does.

# By kind: its share of the strong paths in ray-traced cities, and its loss against line of sight.
# Concrete and glass take about 6 dB at each bounce.
_SHARE = np.array([0.45, 0.11, 0.07, 0.16, 0.15, 0.06])
_LOSS_DB = np.array([6, 11, 11, 12, 15, 20], np.float32)
_LOSS_SPREAD_DB = np.array([5, 5, 5, 6, 6, 9], np.float32)


def draw(
    readings: Readings, sight_db: float, count: int, rng: np.random.Generator
) -> tuple[NDArray, NDArray]:
    """Routes (5, paths, count) and their kinds, by importance resampling.

    `sight_db` is the strength of a line of sight.
    """
    gauge = readings.gauge
    value, position, variance = (
        a[..., None].astype(np.float32)
        for a in (readings.values, readings.position_m, readings.variance)
    )
    tried = value + _JITTER * np.sqrt(variance) * rng.standard_normal((5, 1, _TRIES), np.float32)
    variance[~gauge.measured] = np.inf
    kind = np.searchsorted(np.cumsum(_SHARE), (np.arange(_TRIES) + 0.5) / _TRIES)
    side = rng.choice(np.array([-1, 1], np.float32), _TRIES)
    azimuth, elevation = gauge.departure(tried[ACROSS], value[UP], side)

    rise = routes.usual_rise(position, gauge)
    distance = np.hypot(position[0], position[1]).clip(1e-3)
    timed = variance[LENGTH] < (_TIMED * gauge.range_m) ** 2
    climb = tried[LENGTH] * np.sin(elevation) if gauge.measured[UP] else rise
    reach = np.where(
        timed,
        np.sqrt(np.maximum(tried[LENGTH].clip(0) ** 2 - climb**2, distance**2)),
        distance * np.exp(_DETOUR * rng.standard_exponential(_TRIES, np.float32)),
    )
    length = np.sqrt(reach**2 + rise**2)
    weight = _agreement(np.where(timed, 0, (length - value[LENGTH]) ** 2 / variance[LENGTH]))

    # Walls keep a path's slope, so tan(elevation) = rise/reach. Past 3 deviations, the slope wins.
    tilt = (elevation - np.arctan2(rise, reach)) ** 2
    tilt /= variance[UP] + (routes.GROUND_M / length) ** 2
    weight *= _agreement(tilt)
    rise = rise + (reach * np.tan(elevation.clip(-1.5, 1.5)) - rise) * tilt / (tilt + 9)

    strength, spread = value[LEVEL] + 20 * np.log10(length), _LOSS_SPREAD_DB[kind]
    weight *= _agreement(((sight_db - strength - _LOSS_DB[kind]) / spread) ** 2) / spread

    usual = routes.usual_heading(azimuth, reach, kind, position)
    heading, concentration, overlap = _product(
        value[COURSE], 1 / variance[COURSE], usual, routes.CONCENTRATION[kind]
    )
    pick = resample(weight * overlap, count, rng)
    *route, concentration = (
        np.take_along_axis(np.broadcast_to(a, weight.shape), pick, axis=1)
        for a in (azimuth, rise, reach, heading, strength, concentration)
    )
    route[routes.HEADING] += rng.vonmises(0, concentration / _jitter(concentration) ** 2)
    return np.stack(route), kind[pick]


def resample(weight: NDArray, count: int, rng: np.random.Generator) -> NDArray:
    """Columns (rows, count) in proportion to weights (rows, columns), evenly along their sum."""
    total = np.cumsum(weight, axis=1, dtype=float)
    rows = np.arange(len(weight))[:, None]
    marks = rows + (np.arange(count) + rng.uniform(0.01, 0.99, rows.shape)) / count
    return np.searchsorted((rows + total / total[:, -1:]).ravel(), marks) - rows * weight.shape[1]


def _jitter(concentration: NDArray) -> NDArray:
    """A heading that is hardly known is drawn with its whole spread, since nothing refines it."""
    return np.where(concentration > 4, _JITTER, 1)


def _agreement(misfit: NDArray) -> NDArray:
    return np.exp(-misfit / 2) + _STRAY


def _product(
    read: NDArray, sure: NDArray, usual: NDArray, firm: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    """The mean and concentration of a product of two von Mises densities, and its integral.

    Their vectors κ·(cos, sin) add. The integral goes as I₀(κ)/I₀(firm), with I₀(κ) taken as
    exp(κ)/√(1 + 2πκ).
    """
    x, y = (sure * part(read) + firm * part(usual) for part in (np.cos, np.sin))
    joint = np.sqrt(x * x + y * y)
    narrowing = (1 + 2 * np.pi * firm) / (1 + 2 * np.pi * joint)
    return np.arctan2(y, x), joint, np.exp((joint - sure - firm).clip(-50, 0)) * np.sqrt(narrowing)
