"""Fitting paths to the powers of a beam sweep.

In units of the noise floor, beam b is modelled as reading

    y_b = 1 + Σ_p power_p·G_b(direction_p),

where G_b is the beam's known gain pattern. The error of y_b in dB has Student's t distribution. Its
variance is the radio's own, plus fading where two paths reach one beam with an unknown phase
between them. A beam that was not reported is only known to be weaker than those that were.

Paths are found one at a time by matching pursuit (Mallat and Zhang, IEEE Trans. Signal Processing
41, 1993):

1. Take the beam with the most power that the paths so far cannot explain.
2. Fit the best power for each direction of a grid around it, and take the posterior mean of the
   direction. That resolves much less than a beamwidth.
3. Keep the path only if it lowers χ² by more than noise would.

Then each path is fitted once more with all the others held fixed, as in the SAGE algorithm (Fleury
et al., IEEE JSAC 17, 1999). Directions are worked on in the beams' chart. That is beamspace: two
coordinates in which a beam is about one unit wide.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from beamsim.base.errors import InputError
from ckm.estimation.noise import SweepNoise, as_powers
from ckm.radio.link import LinkLike, as_link
from ckm.radio.multipath import Multipath
from codebooks.beams import Beams
from codebooks.tabulated import chart_grid

# Chosen: when to accept a path.
_MOST_PATHS = 4
_DEPTH = 10**-2.5  # Paths 25 dB under the strongest beam hide among its sidelobes.
_SUSPECT = 2.0  # The standard deviations by which a beam must stand out to be looked at.
_FALSE_ALARM = 0.1  # A bound on the chance that noise passes for a path. The real one is about 3%.

# Chosen, as are the numbers in `PathFitter`: the grids of directions, in beamwidths.
_COARSE_STEP = 0.5  # Between the directions that a fit can start from.
_REACH, _LEAST_REACH = 0.5, 0.1  # The limits of a grid's half-width.
_POINTS = 9  # Along each axis of the grid.
_ZOOM = 2.5  # A second fit spans this many standard deviations on either side of the first.
_WINDOW = 20  # A fit uses this many beams: those that hear the direction best.
_POWER_STEPS = 2

# Chosen: the model of the errors.
_TAILS = 5.0  # The degrees of freedom of Student's t.
_BLUR = 0.0002  # Any beam gets this share of a path's peak, since real nulls are not perfect.
_MISFIT_DB = 0.5  # No pattern is known better than this.
_WEAK_PATHS = 0.001  # Paths too weak to fit cause fading in beams 30 dB under the strongest.

_FADING_DB2 = 31.0  # Derived: the variance in dB² of a Rayleigh-faded power, (10/ln 10)²·π²/6.
_DB = 10 / np.log(10).item()
_CHUNK_VALUES = 100_000


def fit_paths(powers: ArrayLike, swept: LinkLike, rows: slice = slice(None)) -> Multipath:
    """Estimate the paths that made each sweep.

    Parameters
    ----------
    powers : array (receivers, beams)
        Linear powers in any unit. NaN or 0 marks a beam that was not reported, and so was weaker
        than those that were. The noise floor and the error of a power are estimated from them.
    swept : Link or LinkConfig
        The beams that were swept.
    rows : slice
        The sweeps to fit. The noise is estimated from all of them.

    Returns
    -------
    Multipath
        Up to four paths per receiver, strongest first, and none for a sweep of noise alone. Gains
        are real, with |gain|² in the unit of `powers`. There are arrivals if the receiver's beams
        were swept. Of directions that the beams cannot tell apart, the one nearest the boresight is
        given: `survey_from_sweeps` chooses among them by position.

    Raises
    ------
    InputError
        If a power is negative, or the number of beams is not that of `swept`.

    Examples
    --------
    >>> from ckm import Link
    >>> from codebooks import Codebook, PlanarArray
    >>> swept = Link(Codebook(PlanarArray(16, 8), "dft", 1))
    >>> powers = swept.sweep(Multipath([[1.0]], [[1.8]], [[0.3]])) + 0.01
    >>> fit_paths(powers, swept).departure_azimuth_rad.round(2).tolist()
    [[0.3]]
    """
    values, swept = as_powers(powers), as_link(swept, "swept")
    if values.shape[1] != swept.size:
        raise InputError(
            f"`swept`: the sweeps have {values.shape[1]:,} beams, but {swept.name} has "
            f"{swept.size:,}. Give the `antennas` and the codebook that were swept."
        )
    noise = SweepNoise.of(values, swept)
    ends = [PathFitter(swept.tx), *([PathFitter(swept.rx)] if swept.steers_receiver else [])]
    step = max(1, _CHUNK_VALUES // swept.size)
    parts = np.split(values[rows] / noise.floor, range(step, len(values[rows]), step))
    pursuits = (_MatchingPursuit(part, ends, noise.error_db) for part in parts)
    return Multipath.concatenate([each.paths(noise.floor) for each in pursuits]).strongest()


@dataclass(frozen=True, eq=False)
class SweepSlice:
    """The powers (rows, beams) of one end's beams, and what the `others` paths put into them.

    Both are in units of the noise floor. A beam that is not `reported` holds its upper bound.
    """

    powers: NDArray
    reported: NDArray
    others: NDArray
    error_db: float


@dataclass(frozen=True, eq=False)
class FittedPath:
    """One fitted path at one end.

    `place` and `spread` (rows, 2) are the posterior mean and standard deviation in the chart.
    `chi2_saved` (rows,) is the χ² that the path saves.
    """

    place: NDArray
    spread: NDArray
    power: NDArray
    chi2_saved: NDArray


class PathFitter:
    """Fits one path's direction and power to the beams of one end of the link."""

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

    def expected_gains(self, fitted: FittedPath) -> NDArray:
        """(rows, beams): the gains averaged over the path's spread, which fills in their nulls."""
        return (
            self.gains(fitted.place + fitted.spread) + self.gains(fitted.place - fitted.spread)
        ) / 2

    def find(self, sweeps: SweepSlice, seeds: NDArray) -> FittedPath:
        """The path that best explains what is left in and around the beams `seeds` (rows,)."""
        left = np.sqrt((sweeps.powers - sweeps.others - 1).clip(0)) * sweeps.reported
        # Cap what is left at the seed's own, so that a badly fitted path cannot attract this one.
        left = left.clip(max=left[np.arange(len(seeds)), seeds, None])
        match = (left @ self._templates.T) * np.where(self._hears[seeds], 1, 1e-3)
        start = self._starts[match.argmax(axis=1)]
        return self._posterior(sweeps, start, np.full_like(start, _REACH))

    def refine(self, sweeps: SweepSlice, place: NDArray, spread: NDArray) -> FittedPath:
        """Fit a path again, on a grid as narrow as its earlier `spread` allows."""
        return self._posterior(sweeps, place, (_ZOOM * spread).clip(_LEAST_REACH, _REACH))

    def _posterior(self, sweeps: SweepSlice, centre: NDArray, reach: NDArray) -> FittedPath:
        """The posterior over a grid that extends `reach` (rows, 2) on either side of `centre`."""
        nearby = self.gains(centre + _REACH / 2) + self.gains(centre - _REACH / 2)
        window = np.argsort(-nearby / (1 + sweeps.others) ** 0.25, axis=1)[:, :_WINDOW]
        places = centre[:, None] + reach[:, None] * self._offsets
        gains = self.beams.gains(self.directions(places), window)
        gains += _BLUR * gains.max(axis=2, keepdims=True) + 1e-20
        powers, reported, others = (
            np.take_along_axis(x, window, axis=1)[:, None]
            for x in (sweeps.powers, sweeps.reported, sweeps.others)
        )
        level_db, error_db2 = _DB * np.log(powers), sweeps.error_db**2 + _MISFIT_DB**2
        weak_paths = _WEAK_PATHS * powers.max(axis=2, keepdims=True)
        error_db2 = error_db2 + _FADING_DB2 * weak_paths / (weak_paths + powers)

        def misfit(own: NDArray) -> tuple[NDArray, NDArray, NDArray]:
            """Residuals in dB, their variance, and the path's share of each beam's power.

            Two paths add with an unknown phase, so their sum fades most if they are equally strong.
            The size of that term is chosen: for equal paths it is half of Rayleigh fading's.
            """
            total = 1 + others + own
            residual = level_db - _DB * np.log(total)
            share = own / total
            variance = error_db2 + 2 * _FADING_DB2 * share * others / total
            return np.where(reported, residual, np.minimum(residual, 0)), variance, share

        # For each direction of the grid, start the power by least squares.
        left = (powers - others - 1).clip(0.1 * powers) * reported
        power = ((left * gains).sum(axis=2) / (gains**2).sum(axis=2).clip(1e-30)).clip(1e-6)
        for _ in range(_POWER_STEPS):  # Gauss-Newton on the power in dB, with Student-t weights.
            residual, variance, share = misfit(power[..., None] * gains)
            weight = share * (residual != 0) / (_TAILS * variance + residual**2)
            step_db = (weight * residual).sum(axis=2) / ((weight * share).sum(axis=2) + 1e-6)
            power *= np.exp(step_db.clip(-6, 6) / _DB)
        residual, variance, _ = misfit(power[..., None] * gains)
        # The cost is −2·log likelihood, which gives the posterior over the grid.
        surprise = (_TAILS + 1) * np.log1p(residual**2 / (_TAILS * variance))
        cost = (surprise + np.log(variance)).sum(axis=2)
        chance = np.exp((cost.min(axis=1, keepdims=True) - cost).clip(-60) / 2)
        chance /= chance.sum(axis=1, keepdims=True)
        place = (chance[:, None] @ places)[:, 0]
        spread = np.sqrt((chance[:, None] @ (places - place[:, None]) ** 2)[:, 0])
        best = np.arange(len(cost)), cost.argmin(axis=1)
        saved = (misfit(np.zeros_like(powers))[0][:, 0] ** 2 - residual[best] ** 2) / variance[best]
        return FittedPath(
            place, spread, np.exp((chance * np.log(power)).sum(axis=1)), saved.sum(axis=1)
        )


class _MatchingPursuit:
    """The paths of some beam sweeps (rows, beams), whose powers are in units of the noise floor.

    `ends` has a fitter for the base station, and one for the receiver if its beams were swept too.
    Each path has a `power`, and at each end a place in the chart with its spread. `parts` (rows,
    paths, beams) is the power that each path gives each beam.
    """

    def __init__(self, powers: NDArray, ends: list[PathFitter], error_db: float) -> None:
        count = len(powers)
        self.ends, self.error_db = ends, error_db
        self.reported = np.isfinite(powers)
        weakest = powers.min(axis=1, keepdims=True, initial=np.inf, where=self.reported)
        self.powers = np.where(self.reported, powers, np.where(weakest < np.inf, weakest, 1))
        self.powers = self.powers.astype(np.float32)
        self.power = np.zeros((count, _MOST_PATHS))
        self.places = np.zeros((len(ends), count, _MOST_PATHS, 2), np.float32)
        self.spreads = np.zeros_like(self.places)
        self.parts = np.zeros((count, _MOST_PATHS, powers.shape[1]), np.float32)

    def paths(self, floor: float) -> Multipath:
        rows: NDArray = np.arange(len(self.powers))
        for path in range(_MOST_PATHS):
            rows = self._add(rows, path)
        for path in range(_MOST_PATHS):
            rows = np.flatnonzero(self.power[:, path])
            self._fit(rows, path, self.parts[rows, path].argmax(axis=1), again=True)
        directions = [
            end.directions(places.astype(float))
            for end, places in zip(self.ends, self.places, strict=True)
        ]
        return Multipath.from_vectors(np.sqrt(self.power * floor), *directions)

    def _add(self, rows: NDArray, path: int) -> NDArray:
        """Fit one more path to these rows, and return those in which it passes the test."""
        powers = self.powers[rows]
        # The paths so far explain the most if they all add in phase.
        most = 1 + np.sqrt(self.parts[rows]).sum(axis=1) ** 2
        suspect = self.reported[rows] & (powers > most * 10 ** (_SUSPECT * self.error_db / 10))
        suspect &= powers > _DEPTH * powers.max(axis=1, keepdims=True)
        seeds = np.where(suspect, powers - most, 0).argmax(axis=1)
        rows, seeds = rows[suspect.any(axis=1)], seeds[suspect.any(axis=1)]
        chi2_saved = self._fit(rows, path, seeds, again=False)
        # An approximate test: noise saves about a χ² with 2 degrees of freedom, and has one try at
        # each beam.
        real = chi2_saved > 2 * np.log(powers.shape[1] / _FALSE_ALARM)
        self.power[rows[~real], path] = self.parts[rows[~real], path] = 0
        return rows[real]

    def _fit(self, rows: NDArray, path: int, seeds: NDArray, *, again: bool) -> NDArray:
        """Fit one path, starting from the beams `seeds`, and return the χ² that it saves.

        Each end is fitted in turn, on the beam pairs that keep the seed's beam at the other end.
        """
        chi2_saved: NDArray = np.zeros(len(rows))
        shape: NDArray = np.ones((len(rows), 1), np.float32)
        if not len(rows):
            return chi2_saved
        others = np.delete(self.parts[rows], path, axis=1).sum(axis=1)
        stride = self.powers.shape[1]
        for i, end in enumerate(self.ends):
            stride //= end.beams.size
            own = seeds // stride % end.beams.size
            line = seeds[:, None] + stride * (np.arange(end.beams.size) - own[:, None])
            sweeps = SweepSlice(
                self.powers[rows[:, None], line],
                self.reported[rows[:, None], line],
                np.take_along_axis(others, line, axis=1),
                self.error_db,
            )
            start = (self.places[i, rows, path], self.spreads[i, rows, path])
            fitted = end.refine(sweeps, *start) if again else end.find(sweeps, own)
            self.places[i, rows, path], self.spreads[i, rows, path] = fitted.place, fitted.spread
            gains = end.expected_gains(fitted)
            if i == 0:
                power, chi2_saved = fitted.power, fitted.chi2_saved
            else:  # The first end's power includes this end's gain in the seed's beam.
                power = power / gains[np.arange(len(rows)), own].clip(0.1 * gains.max(axis=1))
            shape = (shape[:, :, None] * gains[:, None, :]).reshape(len(rows), -1)
        self.power[rows, path], self.parts[rows, path] = power, power[:, None] * shape
        return chi2_saved
