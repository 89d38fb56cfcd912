"""Fitting one path's direction and power to the beams that hear it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from codebooks.beams import Beams
from codebooks.tabulated import chart_grid

_COARSE_STEP = 0.5  # Beamwidths between the directions that a search starts from.
_REACH = 0.5  # Beamwidths on either side of that start.
_POINTS = 9  # Along each axis of the grid over which the posterior is summed.
_ZOOM = 2.5  # Standard deviations on either side of an estimate, when it is refined.
_LEAST_REACH = 0.1
_WINDOW = 20  # The beams that hear a direction best. More add nothing.
_TAILS = 5.0  # The degrees of freedom of the Student-t error.
_BLUR = 0.0002  # Share of a path's peak that any beam may get: nulls are never as deep as drawn.
_FADING_DB2 = 31.0  # The variance in dB² of a Rayleigh-faded power, (10/ln 10)²·π²/6.
_MISFIT_DB = 0.5  # No pattern is known better than this.
_CLUTTER = 0.001  # Paths too weak to fit make beams fade that are 30 dB under the strongest.
_STEPS = 2
_DB = 10 / np.log(10).item()


@dataclass(frozen=True, eq=False)
class Reading:
    """Sweeps (rows, beams) in units of the noise floor, and what other paths put into them.

    A beam that is not `reported` holds the power that it was weaker than.
    """

    powers: NDArray
    reported: NDArray
    others: NDArray
    error_db: float


@dataclass(frozen=True, eq=False)
class Lobe:
    """A posterior mean and deviation (rows, 2) in the chart, a power, and the χ² that it saves."""

    place: NDArray
    spread: NDArray
    power: NDArray
    evidence: NDArray


class LobeFitter:
    """Beam b reads 1 + others_b + power·gain_b(direction), with a heavy-tailed error in dB."""

    def __init__(self, beams: Beams) -> None:
        self.beams = beams
        self._starts = chart_grid(beams.chart, _COARSE_STEP).astype(np.float32)
        amplitudes = np.sqrt(self.gains(self._starts))
        self._templates = amplitudes / np.linalg.norm(amplitudes, axis=1, keepdims=True).clip(1e-20)
        self._hears = (amplitudes >= 0.4 * amplitudes.max(axis=1, keepdims=True)).T
        axes = [np.linspace(-1, 1, _POINTS) if extent else [0] for extent in beams.chart.extent]
        self._offsets = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2).astype(np.float32)

    def directions(self, places: NDArray) -> NDArray:
        return self.beams.chart.directions_at(places[..., 0], places[..., 1])

    def gains(self, places: NDArray) -> NDArray:
        """(rows, beams) at places (rows, 2)."""
        return self.beams.gains(self.directions(places), np.arange(self.beams.size))

    def expected_gains(self, lobe: Lobe) -> NDArray:
        """(rows, beams), allowing for the doubt in the lobe's place, which fills its nulls."""
        return (self.gains(lobe.place + lobe.spread) + self.gains(lobe.place - lobe.spread)) / 2

    def find(self, reading: Reading, seeds: NDArray) -> Lobe:
        """The path that best explains what is left in and around the beams `seeds` (rows,)."""
        left = np.sqrt((reading.powers - reading.others - 1).clip(0)) * reading.reported
        # No other lobe, however badly it was fitted, may count for more than the seed.
        left = left.clip(max=left[np.arange(len(seeds)), seeds, None])
        match = (left @ self._templates.T) * np.where(self._hears[seeds], 1, 1e-3)
        start = self._starts[match.argmax(axis=1)]
        return self._posterior(reading, start, np.full_like(start, _REACH))

    def refine(self, reading: Reading, place: NDArray, spread: NDArray) -> Lobe:
        """The same path on a grid that suits what is known of it."""
        return self._posterior(reading, place, (_ZOOM * spread).clip(_LEAST_REACH, _REACH))

    def _posterior(self, reading: Reading, centre: NDArray, reach: NDArray) -> Lobe:
        nearby = self.gains(centre + _REACH / 2) + self.gains(centre - _REACH / 2)
        window = np.argsort(-nearby / (1 + reading.others) ** 0.25, axis=1)[:, :_WINDOW]
        places = centre[:, None] + reach[:, None] * self._offsets
        gains = self.beams.gains(self.directions(places), window)
        gains += _BLUR * gains.max(axis=2, keepdims=True) + 1e-20
        powers, reported, others = (
            np.take_along_axis(x, window, axis=1)[:, None]
            for x in (reading.powers, reading.reported, reading.others)
        )
        level_db, error_db2 = _DB * np.log(powers), reading.error_db**2 + _MISFIT_DB**2
        clutter = _CLUTTER * powers.max(axis=2, keepdims=True)
        error_db2 = error_db2 + _FADING_DB2 * clutter / (clutter + powers)

        def misfit(own: NDArray) -> tuple[NDArray, NDArray, NDArray]:
            """Residuals in dB, their variance, and the path's share of each beam's power.

            Two paths add with an unknown phase, so their sum fades as far as they are alike.
            """
            total = 1 + others + own
            residual = level_db - _DB * np.log(total)
            share = own / total
            variance = error_db2 + 2 * _FADING_DB2 * share * others / total
            return np.where(reported, residual, np.minimum(residual, 0)), variance, share

        left = (powers - others - 1).clip(0.1 * powers) * reported
        power = ((left * gains).sum(axis=2) / (gains**2).sum(axis=2).clip(1e-30)).clip(1e-6)
        for _ in range(_STEPS):  # Gauss-Newton on the power in dB, with Student-t weights.
            residual, variance, share = misfit(power[..., None] * gains)
            weight = share * (residual != 0) / (_TAILS * variance + residual**2)
            step_db = (weight * residual).sum(axis=2) / ((weight * share).sum(axis=2) + 1e-6)
            power *= np.exp(step_db.clip(-6, 6) / _DB)
        residual, variance, _ = misfit(power[..., None] * gains)
        cost = ((_TAILS + 1) * np.log1p(residual**2 / (_TAILS * variance)) + np.log(variance)).sum(
            2
        )
        chance = np.exp((cost.min(axis=1, keepdims=True) - cost).clip(-60) / 2)
        chance /= chance.sum(axis=1, keepdims=True)
        place = (chance[:, None] @ places)[:, 0]
        spread = np.sqrt((chance[:, None] @ (places - place[:, None]) ** 2)[:, 0])
        best = np.arange(len(cost)), cost.argmin(axis=1)
        saved = (misfit(np.zeros_like(powers))[0][:, 0] ** 2 - residual[best] ** 2) / variance[best]
        return Lobe(place, spread, np.exp((chance * np.log(power)).sum(axis=1)), saved.sum(axis=1))
