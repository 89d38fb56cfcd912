"""Beams of any shape: a beam's pattern is the average of the sweeps heard around each direction.

A sweep that lies d scales away counts by its weight over (1 + d²)³. That long tail hands a
direction far from every sweep to the nearest ones. The scales are those with which each sweep is
best foretold by the others.
"""

from functools import partial
from itertools import product

import numpy as np
from numpy.typing import NDArray

from ckm.unknown_beams.shapes import Shapes
from codebooks.directions import wrapped

_SCALES_RAD = (0.015, 0.03, 0.06, 0.12, 0.25)
_BLIND_RAD = 1e3  # A scale over which nothing changes.
_HEIGHT_GAIN = 1.02  # How much better the zenith must foretell sweeps, to be used.
_MARGIN_RAD = 0.1
_MOST_ZENITHS = 30
_MOST_JUDGED = 300

Scales = tuple[float, float]


def average_by_direction(shapes: Shapes) -> tuple[NDArray, NDArray, NDArray]:
    """Azimuths, zeniths, and power gains (azimuths, zeniths, beams) there."""
    merit, powers = partial(_merit, shapes), shapes.amplitudes**2
    scales = max(product(_SCALES_RAD, [_BLIND_RAD]), key=merit)
    zeniths, spread = np.array([np.pi / 2]), np.ptp(shapes.zenith_rad)
    if spread > _SCALES_RAD[1]:
        planar = max(product(_SCALES_RAD, _SCALES_RAD[1:]), key=merit)
        if merit(planar) > _HEIGHT_GAIN * merit(scales):
            scales, step = planar, max(planar[1] / 2, spread / _MOST_ZENITHS)
            zeniths = _grid(shapes.zenith_rad, 0, step)
    azimuths = _grid(shapes.azimuth_rad, -np.pi, scales[0] / 2)
    kernels = (_kernel(shapes, azimuths, zenith[None], scales) for zenith in zeniths)
    cuts = [kernel @ powers / kernel.sum(axis=1, keepdims=True) for kernel in kernels]
    return azimuths, zeniths, np.stack(cuts, axis=1)


def _grid(angles_rad: NDArray, least_rad: float, step_rad: float) -> NDArray:
    low = max(angles_rad.min() - _MARGIN_RAD, least_rad)
    high = min(angles_rad.max() + _MARGIN_RAD, np.pi)
    return np.linspace(low, high, int((high - low) / step_rad) + 2)


def _kernel(shapes: Shapes, azimuths: NDArray, zeniths: NDArray, scales: Scales) -> NDArray:
    """(directions, sweeps)."""
    across = wrapped(azimuths[:, None] - shapes.azimuth_rad) * np.sin(zeniths[:, None]) / scales[0]
    up = (zeniths[:, None] - shapes.zenith_rad) / scales[1]
    near = 1 / (1 + across**2 + up**2)
    return shapes.weights * near * near * near


def _merit(shapes: Shapes, scales: Scales) -> float:
    """The mean cosine between a sweep and the average of the others around it."""
    rows = np.arange(0, len(shapes.weights), -(-len(shapes.weights) // _MOST_JUDGED))
    kernel = _kernel(shapes, shapes.azimuth_rad[rows], shapes.zenith_rad[rows], scales)
    kernel[np.arange(len(rows)), rows] = 0
    powers = shapes.amplitudes**2
    own, others = powers[rows], kernel @ powers
    norms = np.linalg.norm(own, axis=1) * np.linalg.norm(others, axis=1)
    return float(
        np.average((own * others).sum(axis=1) / norms.clip(1e-300), weights=shapes.weights[rows])
    )
