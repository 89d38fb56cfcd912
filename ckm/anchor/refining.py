"""Fitting a route to all the paths that seem to share it, which averages their errors away."""

import numpy as np
from numpy.typing import NDArray

from ckm.anchor import routes
from ckm.anchor.matching import Matches, Witnesses
from ckm.anchor.readings import wrapped
from ckm.anchor.routes import AZIMUTH, HEADING, REACH, RISE

_NUDGE = 0.01  # Of a stride, for derivatives by differences in single precision.


def refine(
    witnesses: Witnesses, paths: NDArray, route: NDArray, kind: NDArray, matches: Matches
) -> NDArray:
    """One damped Gauss-Newton step for routes (5, paths, routes).

    With misses m, their weights W and slopes J per stride, the step is (JᵀWJ + I)⁻¹·JᵀW·m strides.
    The I leaves a route as it was drawn in whatever respect the readings say nothing of it.
    """
    one = np.ones_like(route[REACH])
    # How far each number may move before the readings stop being linear in it.
    stride = np.stack([0.2 * one, 0.1 * route[REACH], 0.3 * route[REACH], 0.3 * one, 10 * one])
    nudges = _NUDGE * np.eye(5, 6, 1, np.float32)[..., None, None]
    tries = route[:, None] + nudges * stride[:, None]
    parts = (
        _of_readings(witnesses, paths, tries, kind, matches),
        _of_kind(witnesses, paths, tries, kind),
    )
    miss, slope, weight = (np.concatenate(pair, axis=-1) for pair in zip(*parts, strict=True))
    slope = np.moveaxis(slope, 0, -2).astype(float) / _NUDGE
    weighted = slope * weight[..., None, :]
    curvature = weighted @ slope.swapaxes(-1, -2) + np.eye(5)
    step = np.linalg.solve(curvature, weighted @ miss[..., None])[..., 0]
    return route + stride * np.moveaxis(step, -1, 0).clip(-2, 2).astype(np.float32)


def _of_readings(
    witnesses: Witnesses, paths: NDArray, tries: NDArray, kind: NDArray, matches: Matches
) -> list[NDArray]:
    """Misses, their changes and weights (..., paths, routes, terms), one term per reading.

    The readings are the path's own, and those of the likeliest match at each witness.
    """
    gauge = witnesses.readings.gauge
    partner = np.take_along_axis(matches.other, matches.chance.argmax(axis=2), axis=2)
    partner = np.insert(partner, 0, paths[:, None], axis=1)
    trust = np.insert(matches.chance.max(axis=2), 0, 1, axis=1)
    step = np.insert(witnesses.steps(paths), 0, 0, axis=2)
    expected = routes.expected(tries[:, :, :, None], kind[:, None], step, gauge)
    miss = gauge.difference(witnesses.values[:, partner], expected[:, 0])
    change = gauge.difference(expected[:, 1:], expected[:, :1])
    likelihood = witnesses.tight[partner]
    weight = likelihood.precision * trust * likelihood.weight(miss)
    terms = (np.moveaxis(a, (0, -2), (-2, -1)) for a in (miss, change, weight))
    return [a.reshape(*a.shape[:-2], -1) for a in terms]


def _of_kind(witnesses: Witnesses, paths: NDArray, tries: NDArray, kind: NDArray) -> list[NDArray]:
    """The same for two more terms: the heading that the kind implies, and the usual rise."""
    readings = witnesses.readings
    position_m = readings.position_m[:, paths, None].astype(np.float32)
    turn = routes.usual_heading(tries[AZIMUTH], tries[REACH], kind, position_m) - tries[HEADING]
    drop = routes.usual_rise(position_m, readings.gauge) - tries[RISE]
    # Student's weight with 4 degrees of freedom lets a path off a sloping surface keep its rise.
    weight = [routes.CONCENTRATION[kind], 5 / (4 * routes.GROUND_M**2 + drop[0] ** 2)]
    miss, change = [wrapped(turn[0]), drop[0]], [wrapped(turn[0] - turn[1:]), drop[0] - drop[1:]]
    return [np.stack(pair, axis=-1) for pair in (miss, change, weight)]
