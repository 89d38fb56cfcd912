"""Drift: how far line of sight leaves from where the positions say it should.

A satellite fix lags behind a moving car and errs alike along a whole lane, and an array may face
elsewhere than stated. Both turn the azimuth of line of sight by an angle that varies slowly with
position. It is a Gaussian process, averaged over a few scales by their marginal likelihood. A map
learns from paths with that turn taken out, and its answers get it back.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from itertools import product
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp, softmax

from ckm.forecast import Forecast
from ckm.multipath import Multipath
from ckm.positions import as_positions
from ckm.survey import Survey
from codebooks.directions import to_angles, wrapped

_PREFIX = "drift_"
_FEWEST_LABELS = 5
_MOST_LABELS = 200  # The cost grows with the cube.

# Among buildings, reflections turn paths smoothly too. So nearly all labels must seem in sight:
# leave within 50° of their receiver, and within 15 dB of the strongest fifth, allowing for range.
_OPEN_SHARE, _WIDEST_RAD, _WEAKEST, _STRONG_QUANTILE = 0.88, np.radians(50), 0.03, 0.8
# The log odds that drift needs, and the share of the median turn that may remain at labels that
# were left out. Drift is usual in a log, but a stated error is an independent one.
_PROOF, _PROOF_AGAINST_STATED = (-1.0, 0.95), (8.0, 0.7)
# Measured fixes are up to 6.5 m off at the median, and their paths follow the bearing by 0.6 or
# more. A turn that is even to within a sweep's error is the array's, however large.
_FARTHEST_M, _LEAST_FOLLOWING, _EVEN_RAD = 10.0, 0.5, 0.05

# Standard deviations in radians, from a sweep's own error to a fix that is 5 m off at 20 m.
_SHARED_RAD = 0.1
_LOCAL_RAD = (0.0, 0.03, 0.1, 0.25)
_NOISE_RAD = (0.004, 0.015, 0.03, 0.06, 0.12)
_LENGTHS = np.array([(0.15, 0.15), (0.4, 0.4), (0.9, 0.15), (2.4, 0.4)])  # Patches, then lanes.
_TAILS = 4.0  # The degrees of freedom of the noise, which a blocked label makes gross.
_REWEIGHTINGS = 3


@dataclass(frozen=True, eq=False)
class Drift:
    """The turn at x is Σ_k Σ_i weights[k, i]·kernel_k(x, points[i]).

    `frame` (2, 2) takes an offset from the base station to the units of `points`: along and across
    the labels' main direction, in median ranges.
    """

    transmitter_m: NDArray
    frame: NDArray
    points: NDArray
    weights: NDArray

    @classmethod
    def fit(cls, survey: Survey) -> Self | None:
        """The drift that the strongest paths show, if they do.

        Only paths that are directions and powers are looked at. A delay, a phase or an interaction
        code comes from a tracer or a sounder, whose positions are surveyed.
        """
        paths = survey.paths
        if paths.delay_s is not None or paths.interactions is not None or paths.gain.imag.any():
            return None
        if survey.covered.sum() < _FEWEST_LABELS:
            return None
        heard = survey[survey.covered]
        offset, first = heard.positions_m - heard.transmitter_m, heard.paths.strongest(1)
        turn = wrapped(first.departure_azimuth_rad[:, 0] - to_angles(offset)[1])
        strength = first.power[:, 0] * (offset**2).sum(axis=1)
        strong = strength > _WEAKEST * np.quantile(strength, _STRONG_QUANTILE)
        rows = np.flatnonzero(strong & (np.abs(turn) < _WIDEST_RAD))
        if len(rows) < _OPEN_SHARE * len(heard):
            return None
        rows = rows[np.linspace(0, len(rows) - 1, min(len(rows), _MOST_LABELS)).astype(int)]
        plan, turn = offset[rows, :2], turn[rows]
        range_m = max(float(np.median(np.hypot(*plan.T))), 1e-3)
        frame = np.linalg.eigh(np.cov(plan.T))[1][:, ::-1] / range_m
        weights, odds, left = _regress(_kernels(plan @ frame, plan @ frame), turn)
        least, most = _PROOF if survey.accuracy.position_m is None else _PROOF_AGAINST_STATED
        if odds > least and np.median(np.abs(left)) < most * np.median(np.abs(turn)):
            return cls(survey.transmitter_m, frame, plan @ frame, weights)
        return None

    @classmethod
    def among(cls, parameters: dict[str, NDArray]) -> Self | None:
        """The drift that a map's parameters hold, if any."""
        if _PREFIX + "weights" not in parameters:
            return None
        return cls(*(parameters[_PREFIX + field.name] for field in fields(cls)))

    def turn_rad(self, positions_m: NDArray) -> NDArray:
        """(receivers, 1): the angle to add to an azimuth that was worked out from the position."""
        kernels = _kernels((positions_m - self.transmitter_m)[:, :2] @ self.frame, self.points)
        return (kernels @ self.weights[..., None]).sum(axis=0)

    def applied(
        self, answer: Callable[[NDArray], Multipath | Forecast], positions_m: NDArray
    ) -> Multipath | Forecast:
        """A map's answer at some positions, with its departures turned."""
        found, turn = answer(positions_m), self.turn_rad(as_positions(positions_m))
        if isinstance(found, Multipath):
            return _turned(found, turn)
        x, y, z = np.moveaxis(found.departure, -1, 0)
        cosine, sine = np.cos(turn).astype(x.dtype), np.sin(turn).astype(x.dtype)
        departure = np.stack([cosine * x - sine * y, sine * x + cosine * y, z], axis=-1)
        return replace(found, departure=departure)


def without_drift(survey: Survey) -> tuple[Survey, dict[str, NDArray]]:
    """The survey to learn from, and the parameters that put its drift back: none if it has none."""
    if (drift := Drift.fit(survey)) is None or _is_reflection(survey[survey.covered], drift):
        return survey, {}
    paths = _turned(survey.paths, -drift.turn_rad(np.nan_to_num(survey.positions_m)))
    return replace(survey, paths=paths), {_PREFIX + k: v for k, v in vars(drift).items()}


def _is_reflection(heard: Survey, drift: Drift) -> bool:
    """Whether the turn is rather that of one wall, which lights a whole street as evenly.

    Its paths aim at the receivers' images. Those are further off than a fix errs, or so distant
    that the departure hardly follows the receiver's bearing.
    """
    offset, turn = heard.positions_m - heard.transmitter_m, drift.turn_rad(heard.positions_m)[:, 0]
    if np.median(np.abs(turn - np.median(turn))) < _EVEN_RAD:
        return False
    aimed = heard.paths.strongest(1).departure[:, 0] * np.linalg.norm(offset, axis=1)[:, None]
    bearing = wrapped(to_angles(offset)[1] - to_angles(offset.mean(axis=0))[1])
    (variance, shared), _ = np.cov(bearing, bearing + turn)
    missed_m = np.median(np.linalg.norm(aimed - offset, axis=1))
    return bool(missed_m > _FARTHEST_M or shared < _LEAST_FOLLOWING * variance)


def _turned(paths: Multipath, turn_rad: NDArray) -> Multipath:
    return replace(paths, departure_azimuth_rad=wrapped(paths.departure_azimuth_rad + turn_rad))


def _kernels(a: NDArray, b: NDArray) -> NDArray:
    """(1 + lengths, a, b): one kernel of the bearing, then one of position for each length.

    The first is a constant turn, plus the sine wave of a misplaced base station, plus the rest.
    """
    unit_a, unit_b = (x / np.linalg.norm(x, axis=1, keepdims=True).clip(1e-9) for x in (a, b))
    cosine = unit_a @ unit_b.T
    apart = np.moveaxis((a[:, None] - b) ** 2 @ (1 / _LENGTHS**2).T, 2, 0)
    return np.concatenate([[1 + cosine + np.exp(cosine - 1) / 4], np.exp(-apart.clip(max=80) / 2)])


def _regress(kernels: NDArray, turn: NDArray) -> tuple[NDArray, float, NDArray]:
    """Weights (kernels, labels), the log odds of drift against noise alone, and held-out errors.

    With covariance C and α = C⁻¹·turn, the log likelihood is −(turnᵀα + log det C)/2, and a label
    that is left out is missed by α_i/(C⁻¹)_ii. One eigendecomposition serves every level of noise.
    Labels that are missed by far are trusted less in the next round, as under Student-t noise.
    """
    cases = list(product(range(1, len(kernels)), _LOCAL_RAD))
    signal = np.stack([_SHARED_RAD**2 * kernels[0] + size**2 * kernels[k] for k, size in cases])
    noise, trust = np.square(_NOISE_RAD)[:, None], np.ones(len(turn))
    for _ in range(_REWEIGHTINGS):
        root = np.sqrt(trust)
        scaled = root * turn
        values, vectors = np.linalg.eigh(root[:, None] * signal * root)
        inverse = 1 / (values[:, None].clip(0) + noise)  # (cases, noises, labels), as is the rest.
        solved = (inverse * (scaled @ vectors)[:, None]) @ vectors.swapaxes(1, 2)
        missed = solved / (inverse @ (vectors**2).swapaxes(1, 2))
        likelihood = (np.log(inverse).sum(axis=2) - solved @ scaled) / 2
        chance = softmax(likelihood)[..., None]
        surprise = (chance * solved * missed).sum(axis=(0, 1)) / trust
        trust = np.minimum(1, (_TAILS + 1) / (_TAILS + surprise))
    weights = np.zeros((len(kernels), len(turn)))
    for (k, size), each in zip(cases, (chance * solved * root).sum(axis=1), strict=True):
        weights[0] += _SHARED_RAD**2 * each
        weights[k] += size**2 * each
    still = -(len(turn) * np.log(noise) + scaled @ scaled / noise) / 2
    odds = logsumexp(likelihood) - np.log(len(cases)) - logsumexp(still)
    return weights, float(odds), (chance * missed).sum(axis=(0, 1)) / root
