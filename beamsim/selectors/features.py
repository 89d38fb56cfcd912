"""The features that a classifier gets of a position. They are the same for all schemes.

The softmax selector uses Nyström features of a Gaussian kernel (Williams and Seeger, NIPS 2000):

    φ(x) = K^(−1/2)·[exp(−|x − c_j|²/2ℓ²)]_j,

where the landmarks c_j are k-means centres, and K is their own kernel matrix. A neural selector
gets the scaled position itself. All scales come from the data.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.cluster.vq import kmeans
from scipy.linalg import svd
from scipy.spatial.distance import cdist

from beamsim.base.streams import Stream
from ckm.geometry.positions import spacing

_CHUNK_ROWS = 4096
_DRAWS = 8  # About 2 + ln(count), which is the usual number for greedy k-means++.
_NETWORK_SPREAD = 4.0  # Chosen: the standard deviation of a network's inputs.


@dataclass(frozen=True, eq=False)
class Embedding:
    """Position and direction from `origin_m`, both in metres.

    A beam is a direction, so its cell is narrow near the base station and long away from it. Here
    a step across the line of sight at `range_m` (1,) keeps its length, and a step along it counts
    for 0.45. With a range of 0, for an unknown base station, positions are only centred.
    """

    origin_m: NDArray
    range_m: NDArray

    @staticmethod
    def of(positions_m: NDArray, transmitter_m: NDArray | None) -> "Embedding":
        if transmitter_m is None:
            return Embedding(positions_m.mean(axis=0), np.zeros(1))
        distance = np.linalg.norm(positions_m - transmitter_m, axis=1)
        return Embedding(transmitter_m, np.array([np.median(distance)]))

    def __call__(self, positions_m: NDArray) -> NDArray:
        offset = positions_m - self.origin_m
        if not self.range_m:
            return offset
        direction = offset / np.linalg.norm(offset, axis=1, keepdims=True).clip(1e-9)
        return np.hstack([offset, 2 * self.range_m * direction]) / np.sqrt(5)


def resolution_m(points: NDArray, beams: NDArray) -> float:
    """The finest detail that labelled points can show.

    That is twice their spacing or, where they crowd into each beam's cell, a small cell's radius:
    the lower quartile of their distances from the centre of their own beam's points.
    """
    _, cell, sizes = np.unique(beams, return_inverse=True, return_counts=True)
    centres = np.column_stack([np.bincount(cell, axis) / sizes for axis in points.T])
    radius = np.quantile(np.linalg.norm(points - centres[cell], axis=1), 0.25)
    return max(2 * spacing(points), float(radius))


def cluster_centres(points: NDArray, count: int, seed: int) -> NDArray:
    """At most `count` k-means centres, from greedy k-means++ (Arthur and Vassilvitskii, 2007).

    SciPy's own start takes time quadratic in `count`, and scikit-learn takes a second to import. So
    the start is drawn here: each centre is the best of a few points that are drawn in proportion to
    their squared distance from the centres before it.
    """
    rng = np.random.default_rng([seed, Stream.FEATURES])
    chosen = [rng.integers(len(points))]
    gap = cdist(points[chosen], points, "sqeuclidean")[0]
    while len(chosen) < count and gap.any():
        drawn = rng.choice(len(points), _DRAWS, p=gap / gap.sum())
        gaps = np.minimum(gap, cdist(points[drawn], points, "sqeuclidean"))
        best = gaps.sum(axis=1).argmin()
        chosen.append(drawn[best])
        gap = gaps[best]
    if not gap.any():  # Every point is a centre already.
        return points[chosen]
    return kmeans(points, points[chosen], thresh=1e-3 * np.sqrt(gap.mean()))[0]


@dataclass(frozen=True, eq=False)
class RbfFeatures:
    """Nyström features of the kernel exp(−d²/2ℓ²)."""

    landmarks: NDArray
    whitening: NDArray
    length_scale_m: NDArray

    @staticmethod
    def fit(
        landmarks: NDArray, least_scale_m: float, length_scale_m: float | None
    ) -> "RbfFeatures":
        """ℓ defaults to the landmarks' spacing, at least `least_scale_m`.

        The whitening is K^(−1/2) for the landmarks' kernel K, so each feature stays near its own.
        """
        scale = length_scale_m or max(least_scale_m, spacing(landmarks)) or 1.0
        # λ's random probes are drawn per feature, so this order is part of what a seed gives.
        landmarks = landmarks[np.random.RandomState(0).permutation(len(landmarks))]
        left, values, right = svd(
            np.exp(-0.5 / scale**2 * cdist(landmarks, landmarks, "sqeuclidean"))
        )
        whitening = left / np.sqrt(values.clip(1e-12)) @ right
        return RbfFeatures(landmarks, whitening.T, np.array([scale]))

    def __call__(self, points: NDArray) -> NDArray:
        features = np.empty((len(points), len(self.landmarks)), np.float32)
        landmarks = self.landmarks / self.length_scale_m
        for start in range(0, len(points), _CHUNK_ROWS):
            chunk = points[start : start + _CHUNK_ROWS] / self.length_scale_m
            exponent = chunk @ landmarks.T
            exponent -= 0.5 * (landmarks**2).sum(1)
            exponent -= 0.5 * (chunk**2).sum(1)[:, None]
            values = np.exp(exponent.clip(-60, 0, out=exponent), out=exponent) @ self.whitening
            # Products of tiny values turn denormal, which is slow.
            values *= np.abs(values, out=exponent) >= 1e-7
            features[start : start + _CHUNK_ROWS] = values
        return features


@dataclass(frozen=True, eq=False)
class ScaledFeatures:
    """A network's inputs: centred, with one scale for all so that distances keep their sense."""

    centre: NDArray
    scale: NDArray

    @staticmethod
    def fit(labelled: NDArray) -> "ScaledFeatures":
        spread = np.sqrt(labelled.var(axis=0).sum()) or 1.0
        return ScaledFeatures(labelled.mean(axis=0), np.array([_NETWORK_SPREAD / spread]))

    def __call__(self, points: NDArray) -> NDArray:
        return ((points - self.centre) * self.scale).astype(np.float32)
