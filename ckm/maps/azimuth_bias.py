"""Azimuth bias: the angle between the measured line of sight and the one that the positions imply.

A satellite fix lags behind a moving car and has the same error along a whole lane, and an array may
face elsewhere than stated. Both turn the azimuth of the line of sight by an angle that varies
slowly with position. The angle at label i is modelled as

    turn_i = f(x_i) + noise_i,

where f is a Gaussian process. Its kernel is a part that depends on the bearing alone plus a local
part. The posterior mean is averaged over a grid of local sizes, length scales and noise levels,
each weighted by its marginal likelihood (Rasmussen and Williams, Gaussian Processes for Machine
Learning, 2006, sections 2.2 and 5.4).

A map learns from paths with the bias taken out, and its answers get the bias back. Files store it
under keys that start with "drift_".
"""

from dataclasses import dataclass, fields, replace
from itertools import product
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp, softmax

from ckm.radio.forecast import Forecast
from ckm.radio.multipath import Multipath
from ckm.radio.survey import Survey
from codebooks.directions import to_angles, wrapped

_PREFIX = "drift_"
# Chosen. The cost grows with the cube of the number of labels.
_FEWEST_LABELS, _MOST_LABELS = 5, 200

# Among buildings, reflections also turn paths smoothly. So a bias is fitted only if 88% of the
# labels seem to be in line of sight. Such a path leaves within 50° of its receiver, and allowing
# for range it is within 15 dB of the strongest fifth. All four values are chosen.
_OPEN_SHARE = 0.88
_WIDEST_RAD = np.radians(50)
_WEAKEST = 0.03
_STRONG_QUANTILE = 0.8

# Chosen: the least log odds of a bias against noise alone, and the largest share of the median turn
# that may remain at held-out labels. A stated position error says that the errors are independent,
# so a bias then needs stronger proof.
_PROOF, _PROOF_AGAINST_STATED = (-1.0, 0.95), (8.0, 0.7)

# Chosen from measured drives, whose fixes are up to 6.5 m off at the median and whose departures
# follow the bearing with a slope of 0.6 or more. A turn that is the same everywhere to within
# _EVEN_RAD is the array's own, however large it is.
_FARTHEST_M, _LEAST_FOLLOWING, _EVEN_RAD = 10.0, 0.5, 0.05

# Chosen: standard deviations that range from a beam sweep's own error to a fix that is 5 m off at a
# range of 20 m.
_SHARED_RAD = 0.1
_LOCAL_RAD = (0.0, 0.03, 0.1, 0.25)
_NOISE_RAD = (0.004, 0.015, 0.03, 0.06, 0.12)
# Chosen: length scales along and across the road, in median ranges. The last two describe lanes.
_LENGTHS = np.array([(0.15, 0.15), (0.4, 0.4), (0.9, 0.15), (2.4, 0.4)])
# Chosen: the noise is Student's t with 4 degrees of freedom, since a blocked label is far off.
_TAILS, _REWEIGHTINGS = 4.0, 3


@dataclass(frozen=True, eq=False)
class AzimuthBias:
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
        """The bias of the strongest paths, or None if they show none.

        It is sought only in paths that have no delay, phase or interaction code. Those come from a
        ray tracer or a channel sounder, whose positions are surveyed.
        """
        paths = survey.paths
        if paths.delay_s is not None or paths.interactions is not None or paths.gain.imag.any():
            return None
        if survey.covered.sum() < _FEWEST_LABELS:
            return None
        heard = survey[survey.covered]
        offset = heard.positions_m - heard.transmitter_m
        first = heard.paths.strongest(1)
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
    def from_parameters(cls, parameters: dict[str, NDArray]) -> Self | None:
        """The bias that a map's parameters hold, if any."""
        if _PREFIX + "weights" not in parameters:
            return None
        return cls(*(parameters[_PREFIX + field.name] for field in fields(cls)))

    def parameters(self) -> dict[str, NDArray]:
        return {_PREFIX + name: values for name, values in vars(self).items()}

    def turn_rad(self, positions_m: NDArray) -> NDArray:
        """(receivers, 1): the angle to add to an azimuth that was worked out from the position."""
        kernels = _kernels((positions_m - self.transmitter_m)[:, :2] @ self.frame, self.points)
        return (kernels @ self.weights[..., None]).sum(axis=0)

    def removed_from(self, survey: Survey) -> Survey:
        turn = self.turn_rad(np.nan_to_num(survey.positions_m))
        return replace(survey, paths=_turned(survey.paths, -turn))

    def added_to_paths(self, paths: Multipath, positions_m: NDArray) -> Multipath:
        return _turned(paths, self.turn_rad(positions_m))

    def added_to_forecast(self, forecast: Forecast, positions_m: NDArray) -> Forecast:
        turn = self.turn_rad(positions_m)
        x, y, z = np.moveaxis(forecast.departure, -1, 0)
        cosine, sine = np.cos(turn).astype(x.dtype), np.sin(turn).astype(x.dtype)
        departure = np.stack([cosine * x - sine * y, sine * x + cosine * y, z], axis=-1)
        return replace(forecast, departure=departure)


def without_azimuth_bias(survey: Survey) -> tuple[Survey, dict[str, NDArray]]:
    """The survey without its bias, and the parameters that put the bias back, if it has one."""
    if (bias := AzimuthBias.fit(survey)) is None or _is_reflection(survey[survey.covered], bias):
        return survey, {}
    return bias.removed_from(survey), bias.parameters()


def _is_reflection(heard: Survey, bias: AzimuthBias) -> bool:
    """Whether the turn comes from one wall, which can light a whole street just as evenly.

    A wall's paths aim at the receivers' mirror images. Those are further from the receivers than
    any position error, or so distant that the departure hardly follows the receiver's bearing.
    """
    offset = heard.positions_m - heard.transmitter_m
    turn = bias.turn_rad(heard.positions_m)[:, 0]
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
    """Kernels (1 + lengths, a, b): one of the bearing, then one of position for each length scale.

    The first has three terms: a constant turn, the sine wave that a misplaced base station causes,
    and any other smooth function of the bearing.
    """
    unit_a, unit_b = (x / np.linalg.norm(x, axis=1, keepdims=True).clip(1e-9) for x in (a, b))
    cosine = unit_a @ unit_b.T
    apart = np.moveaxis((a[:, None] - b) ** 2 @ (1 / _LENGTHS**2).T, 2, 0)
    return np.concatenate([[1 + cosine + np.exp(cosine - 1) / 4], np.exp(-apart.clip(max=80) / 2)])


def _regress(kernels: NDArray, turn: NDArray) -> tuple[NDArray, float, NDArray]:
    """Weights (kernels, labels), the log odds of a bias against noise alone, and held-out errors.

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
