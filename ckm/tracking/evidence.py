"""What one period's reports say about a path that may lie at a point.

`ckm.radio.readings` has the model of a reading. A path's level is unknown, so it is integrated out.
The readings put an upper bound on it. It is always the highest level at which a path would have
made no beam read more than it did, whether that beam was reported, left out, or probed earlier.
Near the bound the path explains some reading, and a few nodes sample the integral there. Far
below it the path is unheard, and changes no likelihood.

Several paths can give a reading. Let f be the density of a path's level at the reading, and F its
distribution function. For the largest of independent levels, the ratios f/F (the reversed hazard
rates) add up. So one number for each reading, called `other`, stands for all its other causes:
clutter, and the paths that are already known. A reading with a small `other` is unexplained, and
counts strongly for a path that fits it.

Levels here are in dB over the noise. Arrays have the readings and the nodes as their first axes,
because NumPy is quickest along long last axes.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ckm.radio.readings import (
    LOGISTIC,
    MISSING,
    NULL,
    SIDELOBE_DB,
    Report,
    level_of,
    logistic,
    reading_likelihood,
)
from ckm.tracking.directions import BeamGains, Plane
from ckm.tracking.parameters import FilterParameters

REPORTED = 4
"""The most beams in a report (3GPP TS 38.214, section 5.2.1.4.2)."""

UNBOUNDED_DB = np.float32(300)

# These are chosen.
_NODE_STEP_DB = 1.75
_NODES_DB = _NODE_STEP_DB * np.arange(-1, 4, dtype=np.float32)  # Around the bound.
_STRONGEST, _OTHERS = 6, 3  # Readings of one kind that are used in one period.
_LEAST_SNR = 0.35  # A reading at the noise still allows a signal this strong.
_UNREPORTED_SCALE_DB = 1.5  # The error of an unreported beam's bound, which is known on a grid.


def shortened(report: Report, *, to_weakest: bool) -> Report:
    """Of a long report, the strongest readings.

    With `to_weakest`, the last few are spread evenly over the rest, which shows the noise.
    """
    if report.beams.shape[1] <= _STRONGEST + _OTHERS:
        return report
    order = np.argsort(np.where(report.beams < 0, np.inf, -report.level_db), axis=1, kind="stable")
    kept = order[:, : _STRONGEST + _OTHERS].copy()
    if to_weakest:
        others = ((report.beams >= 0).sum(axis=1, keepdims=True) - _STRONGEST).clip(_OTHERS)
        ranks = _STRONGEST - 1 + others * np.arange(1, _OTHERS + 1) // _OTHERS
        kept[:, _STRONGEST:] = np.take_along_axis(order, ranks, axis=1)
    return Report(*(np.take_along_axis(values, kept, axis=1) for values in vars(report).values()))


@dataclass(frozen=True, eq=False)
class LevelPrior:
    """A mixture of logistic distributions for a path's level. Each array is (modes, users, n)."""

    chance: NDArray
    mean_db: NDArray
    scale_db: NDArray


@dataclass(frozen=True, eq=False)
class Weighed:
    """The prior times the likelihood ratio (modes, users, n), in two parts.

    In the part `heard`, the path has the mean level `heard_db`. In `unheard` it has `unheard_db`.
    """

    heard: NDArray
    heard_db: NDArray
    unheard: NDArray
    unheard_db: NDArray


class Evidence:
    """The wide and narrow readings of one period, over each user's `noise_db` (users,).

    Attributes
    ----------
    level_db, signal_db, scale, used, clutter : ndarray (readings, users, 1)
        The reading, the same without its noise, the scale of its error, whether there is one, and
        its `other` when no path is known.
    unreported_db : ndarray (users, squares)
        The bound that the unreported wide beams set.
    """

    def __init__(
        self,
        plane: Plane,
        parameters: FilterParameters,
        wide: Report,
        narrow: Report,
        noise_db: NDArray,
    ) -> None:
        self.parameters = parameters
        self.plane, self.wide, self.narrow, self.noise_db = plane, wide, narrow, noise_db
        both = wide.joined(narrow)
        self.used, censored = _first(both.beams >= 0), _first(both.censored)
        self.level_db = _first(both.level_db - noise_db[:, None]).clip(-100, 100) * self.used
        signal = np.maximum(10 ** (self.level_db / 10) - 1, _LEAST_SNR)
        # Even an exact reading differs from the model, as far as it is signal and not noise.
        counts = wide.beams.shape[1], narrow.beams.shape[1]
        model_db = np.array(
            [parameters.wide_error_db, parameters.narrow_error_db], np.float32
        ).repeat(counts)
        model_db = model_db[:, None, None] * signal / (1 + signal)
        self.scale = LOGISTIC * np.hypot(parameters.error_factor * _first(both.error_db), model_db)
        self.signal_db = np.where(self.used, 10 * np.log10(signal), UNBOUNDED_DB)
        # Weak paths and sidelobes are many, so a reading far under the strongest needs no cause.
        under_db = self.level_db.max(axis=0, initial=0) - self.level_db
        clutter = parameters.clutter_density * 10 ** (
            under_db.clip(max=30) / parameters.clutter_decade_db
        )
        self.clutter = np.where(censored, 1e3, clutter).astype(np.float32)
        self.unreported_db = self._unreported_db()
        peaks = [beams.peak[report.beams] for beams, report in self._kinds]
        self._peak = _first(np.hstack(peaks))

    @property
    def _kinds(self) -> list[tuple[BeamGains, Report]]:
        kinds = (self.plane.wide, self.wide), (self.plane.narrow, self.narrow)
        return [(beams, report) for beams, report in kinds if beams is not None]

    def __len__(self) -> int:
        return len(self.used)

    def shares(self, points: NDArray, centres: NDArray) -> NDArray:
        """(readings, users, n): each beam's share at points (users, n, 2) near `centres`."""
        gains = [beams.at(points, report.beams) for beams, report in self._kinds]
        return np.concatenate(gains) / self.plane.best_gain(centres) + np.float32(NULL)

    def explanation(self, level_db: NDArray, share: NDArray, spread_db: NDArray | float) -> NDArray:
        """(readings, users, n): what paths of about these levels (users, n) add to `other`.

        For a logistic error f/F = (1 − F)/scale. The same for noise alone is subtracted, so that a
        path which is too weak to be heard explains nothing.
        """
        scale = np.sqrt(self.scale**2 + (LOGISTIC * spread_db) ** 2)
        own_db = level_of(10 ** (level_db / 10) * share)
        below = logistic(self.level_db, scale) - logistic(self.level_db - own_db, scale)
        return below / scale

    def weigh(self, share: NDArray, centres: NDArray, prior: LevelPrior, other: NDArray) -> Weighed:
        """Weigh a path at each point, given the `shares` there and `other` (readings, users, 1)."""
        parameters = self.parameters
        share_db = np.float32(10 / np.log(10)) * np.log(share)
        peak_db = 10 * np.log10(self._peak / self.plane.best_gain(centres))
        aside = share_db < peak_db - SIDELOBE_DB
        # Sidelobes are unreliable, so they hardly lower the bound.
        allowed_db = self.signal_db - share_db + aside * np.float32(parameters.side_slack_db)
        upper_bound_db = allowed_db.min(axis=0, initial=UNBOUNDED_DB).clip(max=100)
        nodes_db = upper_bound_db + _NODES_DB[:, None, None]
        snr = np.exp(np.float32(np.log(10) / 10) * nodes_db)

        missing = np.where(aside, np.float32(MISSING), np.float32(parameters.missed_detection))
        ratio = np.ones_like(snr)
        for k in range(len(self)):
            model = self.scale[k], missing[k], other[k]
            with_path = reading_likelihood(self.level_db[k] - level_of(snr * share[k]), *model)
            without = reading_likelihood(self.level_db[k], *model)
            ratio *= np.where(self.used[k], np.add(*with_path) / np.add(*without), 1)
        squares = self.plane.grid.squares(centres)
        bound_db = np.take_along_axis(self.unreported_db, squares, axis=1)
        ratio *= logistic(bound_db - nodes_db, _UNREPORTED_SCALE_DB) + np.float32(
            parameters.unreported
        )

        # Each node stands for the prior's mass within half a step of it.
        mean_db, scale = prior.mean_db[:, None], prior.scale_db[:, None]
        below = logistic(nodes_db - mean_db, scale)
        mass = ratio * (below * (1 - below) + np.float32(parameters.jump)) * (_NODE_STEP_DB / scale)
        heard = mass.sum(axis=1) + np.float32(1e-20)
        top_db = np.minimum(nodes_db[0] - _NODE_STEP_DB / 2, bound_db)
        z = ((top_db - prior.mean_db) / prior.scale_db).clip(-15, 15)
        unheard = 1 / (1 + np.exp(-z))
        # The mean of a logistic distribution that is cut off z scales over its middle.
        cut_db = prior.scale_db * (z - np.log1p(np.exp(z)) / unheard)
        unheard_db = np.minimum(prior.mean_db + cut_db, top_db)
        heard_db = (mass * nodes_db).sum(axis=1) / heard
        return Weighed(prior.chance * heard, heard_db, prior.chance * unheard, unheard_db)

    def _unreported_db(self) -> NDArray:
        """A wide beam that a report leaves out is weaker than those that it names."""
        plane, wide = self.plane, self.wide
        users, count = wide.beams.shape
        if plane.wide is None or not count:
            return np.full((users, len(plane.points)), UNBOUNDED_DB)
        # A beam that is named sets no bound here. The last column takes the beams of −1.
        exempt_db = np.zeros((users, plane.wide.beams.size + 1), np.float32)
        np.put_along_axis(exempt_db, wide.beams, UNBOUNDED_DB, axis=1)
        squares = np.arange(len(plane.points))
        loss_db = [
            exempt_db[:, b] - plane.least_wide_share_db[b, squares] for b in plane.wide_ranking
        ]
        weakest_db = self.signal_db[:count].min(axis=0)
        whole = self.used[:count].sum(axis=0) >= min(count, REPORTED)
        return np.where(whole, weakest_db + 1, UNBOUNDED_DB) + np.minimum.reduce(loss_db)


def _first(values: NDArray) -> NDArray:
    """(users, readings) as (readings, users, 1)."""
    moved = np.ascontiguousarray(values.T[:, :, None])
    return moved if moved.dtype == bool else moved.astype(np.float32)
