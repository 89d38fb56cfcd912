"""Path hypotheses: the ways in which a noisy path may have reached its receiver.

Unfolded at vertical walls, a path runs straight from the base station to a mirror image of the
receiver. A hypothesis gives it as five numbers, on the first axis of an array:

- AZIMUTH is that of the image from the base station, and so of the departure.
- RISE is the image's height over the base station, and REACH is its horizontal range.
- HEADING is the azimuth in which the path travels as it arrives: the angle of arrival plus π.
- STRENGTH is its gain in dB at one metre.

A hypothesis also has a kind, such as one wall or a corner, which says how the image moves when the
receiver moves. `predict_measurements` uses that to predict the path at another receiver.

`draw_hypotheses` samples the posterior of one path given only its own measurements,

    p(hypothesis, kind | measurements) ∝ p(measurements | hypothesis)·p(hypothesis | kind)·p(kind),

by importance resampling (Rubin, 1988). The samples are deliberately narrower than the posterior,
since `association` moves them afterwards.
"""

import numpy as np
from numpy.typing import NDArray

from ckm.geometry.rays import Rays, unit, upright_mirrors
from ckm.radio.path_measurements import (
    ARRIVAL_AZIMUTH,
    DEPARTURE_AZIMUTH,
    DEPARTURE_ELEVATION,
    GAIN_DB,
    LENGTH,
    MeasurementModel,
    PathMeasurements,
)

AZIMUTH, RISE, REACH, HEADING, STRENGTH = range(5)

WALL, STREET, CORNER, EVEN, ODD, EDGE = range(6)
"""One wall; two parallel ones; two at right angles; any even or odd number; a vertical edge."""

PARITY = np.array([-1, 1, 1, 1, -1, 0], np.float32)
"""Derived: for each kind, how far the departure turns when the heading turns by one radian."""

CONCENTRATION = np.array([1000, 100, 100, 1, 1, 1], np.float32)
"""Chosen: 1/variance of the heading about `usual_heading`. That is 2° for one wall, 6° for two."""

GROUND_M = 1.5
"""Chosen: a handset's height. The image lies twice this lower if the path meets the ground."""

# Fitted by eye to ray-traced cities. For each kind: its share of the strong paths, and the mean and
# spread of its loss against a line of sight. Concrete and glass take about 6 dB at each bounce.
_SHARE = np.array([0.45, 0.11, 0.07, 0.16, 0.15, 0.06])
_LOSS_DB = np.array([6, 11, 11, 12, 15, 20], np.float32)
_LOSS_SPREAD_DB = np.array([5, 5, 5, 6, 6, 9], np.float32)
_DETOUR = 0.7  # The mean of log(reach/distance) in those cities, rounded up.

# The rest are chosen.
_TRIES = 512  # Proposals for each path.
_JITTER = 0.5  # Proposals scatter by this share of the error. Refinement can move them further.
_TIMED = 0.1  # The delay proposes the reach if its error is under this share of the range.
_OUTLIER_SHARE = 0.01  # Of the paths that break a rule, as one off a sloping roof does.


def line_of_sight(position_m: NDArray) -> NDArray:
    """The lines of sight (5, ...) to positions (3, ...), with a strength of 0."""
    x, y, z = position_m
    azimuth = np.arctan2(y, x)
    return np.stack([azimuth, z, np.hypot(x, y), azimuth, np.zeros_like(x)])


def usual_rise(position_m: NDArray, model: MeasurementModel) -> NDArray:
    """The expected RISE. With measured elevations, it is halfway to that of a ground bounce."""
    return position_m[2] - GROUND_M * float(model.available[DEPARTURE_ELEVATION])


def usual_heading(azimuth: NDArray, reach: NDArray, kind: NDArray, position_m: NDArray) -> NDArray:
    """The heading that the kind implies. A kind that implies none heads away from the base station.

    One wall bisects the receiver and its image. If its normal has the azimuth n, it turns the
    azimuth φ into 2n + π − φ. Parallel walls keep φ, and a corner sends the path back.
    """
    x, y = position_m[:2]
    normal = np.arctan2(reach * np.sin(azimuth) - y, reach * np.cos(azimuth) - x)
    paired = azimuth + np.float32(np.pi) * (kind == CORNER)
    implied = np.where(kind == WALL, 2 * normal + np.pi - azimuth, paired)
    return np.where(kind < EVEN, implied, np.arctan2(y, x))


def predict_measurements(
    hypothesis: NDArray, kind: NDArray, step_m: NDArray, model: MeasurementModel
) -> NDArray:
    """The measurements (5, ...) at a receiver that is `step_m` (3, ...) from the path's own.

    A step of a along the heading and b across it makes the reach √((reach + a)² + b²). It turns the
    heading by δ = atan(b/(reach + a)), and the departure by parity·δ. An edge is taken to stand
    halfway, so its heading turns twice as fast.
    """
    azimuth, rise, reach, heading, strength = hypothesis
    cos, sin, parity = np.cos(heading), np.sin(heading), PARITY[kind]
    along, across = reach + step_m[0] * cos + step_m[1] * sin, step_m[1] * cos - step_m[0] * sin
    turn = np.arctan2(across, along)
    flat = along**2 + across**2
    rise = rise + step_m[2]
    length = np.sqrt(flat + rise**2 + 1e-12)
    departure = model.read(azimuth + parity * turn, np.arctan2(rise, np.sqrt(flat)))
    course, level = heading + (2 - parity**2) * turn, strength - 20 * np.log10(length)
    return np.stack([*departure, length, course, level])


def as_rays(hypothesis: NDArray, kind: NDArray, receiver_m: NDArray) -> Rays:
    """The rays of hypotheses (5, rays) that end at receivers (rays, 3)."""
    azimuth, rise, reach, heading, _ = hypothesis
    (leaving, length), (departure, _) = (
        unit(np.stack([reach * np.cos(angle), reach * np.sin(angle), rise], axis=-1))
        for angle in (heading, azimuth)
    )
    back = length[:, None] * leaving
    return Rays(
        anchor_m=receiver_m - back,
        mirror=upright_mirrors(leaving, departure, PARITY[kind] < 0),
        edge_m=receiver_m - back / 2,
        edge=np.outer(kind == EDGE, [0.0, 0.0, 1.0]),
        length_m=length,
        receiver_m=receiver_m,
    )


def draw_hypotheses(
    measurements: PathMeasurements, sight_db: float, count: int, rng: np.random.Generator
) -> tuple[NDArray, NDArray]:
    """Sample hypotheses (5, paths, count) and their kinds (paths, count).

    `sight_db` is the STRENGTH of a line of sight.
    """
    model = measurements.model
    value, position, variance = (
        a[..., None].astype(np.float32)
        for a in (measurements.values, measurements.position_m, measurements.variance)
    )
    tried = value + _JITTER * np.sqrt(variance) * rng.standard_normal((5, 1, _TRIES), np.float32)
    variance[~model.available] = np.inf
    # Propose a kind from its prior, and a side of the array where both look alike.
    kind = np.searchsorted(np.cumsum(_SHARE), (np.arange(_TRIES) + 0.5) / _TRIES)
    side = rng.choice(np.array([-1, 1], np.float32), _TRIES)
    azimuth, elevation = model.departure(tried[DEPARTURE_AZIMUTH], value[DEPARTURE_ELEVATION], side)

    rise = usual_rise(position, model)
    # Propose the reach from the delay where that is accurate, and else from the usual detour.
    distance = np.hypot(position[0], position[1]).clip(1e-3)
    timed = variance[LENGTH] < (_TIMED * model.range_m) ** 2
    climb = tried[LENGTH] * np.sin(elevation) if model.available[DEPARTURE_ELEVATION] else rise
    reach = np.where(
        timed,
        np.sqrt(np.maximum(tried[LENGTH].clip(0) ** 2 - climb**2, distance**2)),
        distance * np.exp(_DETOUR * rng.standard_exponential(_TRIES, np.float32)),
    )
    length = np.sqrt(reach**2 + rise**2)
    weight = _agreement(np.where(timed, 0, (length - value[LENGTH]) ** 2 / variance[LENGTH]))

    # Vertical walls keep a path's slope, so tan(elevation) should be rise/reach. The further the
    # measured elevation is from that, the more the rise follows it: halfway at 3 standard
    # deviations.
    tilt = (elevation - np.arctan2(rise, reach)) ** 2
    tilt /= variance[DEPARTURE_ELEVATION] + (GROUND_M / length) ** 2
    weight *= _agreement(tilt)
    rise = rise + (reach * np.tan(elevation.clip(-1.5, 1.5)) - rise) * tilt / (tilt + 9)

    # Weigh by how well the gain and the measured arrival suit the kind.
    strength = value[GAIN_DB] + 20 * np.log10(length)
    spread = _LOSS_SPREAD_DB[kind]
    weight *= _agreement(((sight_db - strength - _LOSS_DB[kind]) / spread) ** 2) / spread

    usual = usual_heading(azimuth, reach, kind, position)
    heading, concentration, overlap = _von_mises_product(
        value[ARRIVAL_AZIMUTH], 1 / variance[ARRIVAL_AZIMUTH], usual, CONCENTRATION[kind]
    )
    pick = resample(weight * overlap, count, rng)
    *hypothesis, concentration = (
        np.take_along_axis(np.broadcast_to(a, weight.shape), pick, axis=1)
        for a in (azimuth, rise, reach, heading, strength, concentration)
    )
    hypothesis[HEADING] += rng.vonmises(0, concentration / _jitter(concentration) ** 2)
    return np.stack(hypothesis), kind[pick]


def resample(weight: NDArray, count: int, rng: np.random.Generator) -> NDArray:
    """Systematic resampling: columns (rows, count) in proportion to weights (rows, columns)."""
    total = np.cumsum(weight, axis=1, dtype=float)
    rows = np.arange(len(weight))[:, None]
    marks = rows + (np.arange(count) + rng.uniform(0.01, 0.99, rows.shape)) / count
    return np.searchsorted((rows + total / total[:, -1:]).ravel(), marks) - rows * weight.shape[1]


def _jitter(concentration: NDArray) -> NDArray:
    """The share of its spread by which a heading scatters: all, if it is too vague to refine."""
    return np.where(concentration > 4, _JITTER, 1)


def _agreement(misfit: NDArray) -> NDArray:
    """The weight of a squared standardised error: a Gaussian, with a floor for outliers."""
    return np.exp(-misfit / 2) + _OUTLIER_SHARE


def _von_mises_product(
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
