"""How much likelier a reading is if it comes from a given route than if it is some other path's.

The miss m of a true match is Student's t with variances v, since real paths stray further than
Gaussians do. That of an unrelated path is Gaussian with variances v + s². With the share
t = s²/(s² + v) by which each reading tells the two apart, d = Σt and q = Σ t·m²/v,

    log ratio = ½·Σ log(1 + s²/v) + log Γ((f + d)/2) − log Γ(f/2) − (d/2)·log(f/2)
                − (f + d)/2 · log(1 + q/f)

for f degrees of freedom. So a reading counts as far as it can be trusted, and one that is missing
or hopeless drops out.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln

from ckm.anchor.readings import Gauge

_FREEDOM = 6.0
# s: the rough spread of the paths at one place in a city. Length is a share of the range.
_SPREAD = np.array([0.5, 0.1, 0.3, 1.5, 10.0])


@dataclass(frozen=True, eq=False)
class Likelihood:
    """`precision` (5, ...) is t/v, `readings` (...) is d, and `peak` the log ratio at no miss."""

    precision: NDArray
    readings: NDArray
    peak: NDArray

    @staticmethod
    def of(gauge: Gauge, variance: NDArray) -> "Likelihood":
        """For readings with variances (5, paths)."""
        spread = (_SPREAD * np.array([1, 1, gauge.range_m, 1, 1]) * gauge.measured)[:, None] ** 2
        telling = spread / (spread + variance)
        readings = telling.sum(axis=0)
        peak = np.log1p(spread / variance).sum(axis=0) / 2 - readings / 2 * np.log(_FREEDOM / 2)
        peak += gammaln((_FREEDOM + readings) / 2) - gammaln(_FREEDOM / 2)
        return Likelihood(*(a.astype(np.float32) for a in (telling / variance, readings, peak)))

    def __getitem__(self, paths: NDArray) -> "Likelihood":
        return Likelihood(self.precision[:, paths], self.readings[paths], self.peak[paths])

    def log_ratio(self, miss: NDArray) -> NDArray:
        """(...) for misses (5, ...)."""
        return self.peak - (_FREEDOM + self.readings) / 2 * np.log1p(self._misfit(miss) / _FREEDOM)

    def weight(self, miss: NDArray) -> NDArray:
        """(f + d)/(f + q): the weight under which least squares maximises the ratio."""
        return (_FREEDOM + self.readings) / (_FREEDOM + self._misfit(miss))

    def _misfit(self, miss: NDArray) -> NDArray:
        return np.einsum("c...,c...->...", miss * miss, self.precision)
