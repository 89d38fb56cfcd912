"""How good chosen beams are."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import stdtrit

_WORST_LOSS_DB = 100.0  # A beam with an exact null would otherwise make the mean infinite.
_ROUNDING_DB = 1e-7  # Reported levels are often whole dB apart, to within this.


@dataclass(frozen=True)
class Estimate:
    """A mean, and the half-width of its 95% Student interval, which one sample lacks."""

    mean: float
    half_width: float | None

    @staticmethod
    def of(samples: ArrayLike) -> "Estimate":
        values = np.asarray(samples, float)
        if len(values) < 2:
            return Estimate(float(values.mean()), None)
        error = values.std(ddof=1) / np.sqrt(len(values))
        return Estimate(float(values.mean()), float(stdtrit(len(values) - 1, 0.975) * error))


def gain_metrics(gain: NDArray, best_gain: NDArray) -> dict[str, NDArray]:
    """Per receiver: whether the beam is the best or ties with it, is within 1 dB, and its loss."""
    loss_db = -10 * np.log10((gain / best_gain).clip(10 ** (-_WORST_LOSS_DB / 10), 1))
    return {
        "top1_accuracy": loss_db < _ROUNDING_DB,
        "within_1db": loss_db < 1 + _ROUNDING_DB,
        "gain_loss_db": loss_db + 0.0,
    }


def with_intervals(estimates: Mapping[str, Estimate]) -> dict[str, float | None]:
    """Each mean under its name, and its interval's half-width under that name with _ci95."""
    row: dict[str, float | None] = {}
    for name, estimate in estimates.items():
        row |= {name: estimate.mean, f"{name}_ci95": estimate.half_width}
    return row
