"""The trackers' Bayesian filter: one period's prediction, update and decisions, for all users.

It is a Poisson multi-Bernoulli filter (Williams, IEEE Trans. Aerospace and Electronic Systems 51,
2015), in which the targets are a user's paths and the measurements are the levels of beams.

**State.** A followed path has a departure direction x, in beamwidths, and its rate v. It is clear
or blocked, and has a level a in dB in each of those two modes. A user has three such paths
(`paths`). Those that were not found yet are a Poisson process, whose birth intensity comes from the
map (`births`, `map_prior`).

**Motion.** Over a time t,

    x ← x + v·t + noise,    v ← v + noise,    a ← a + noise,

and the mode switches as a Markov chain. That is an interacting multiple model filter (Bar-Shalom,
Li and Kirubarajan, Estimation with Applications to Tracking and Navigation, 2001, section 11.6).

**Likelihood.** Beam k has the share g_k(x) of a path's gain, and so would read

    μ_k = 10·log₁₀(1 + 10^(a/10)·g_k(x))

over the noise (`noise`). It reads the larger of that, with a logistic error of density f and
distribution function F, and of clutter and the other paths. Their density over their distribution
function, at the reading, is h_k. With m the chance of a missed detection, the reading y_k has the
likelihood

    L_k(x, a) ∝ (1 − m)·f(y_k − μ_k) + (m + (1 − m)·F(y_k − μ_k))·h_k.

`ckm.radio.readings` derives it, and `evidence` integrates Π_k L_k over the level.

**Update.** The posterior of each path is p(x, a, mode)·Π_k L_k(x, a), given the other paths. It is
reduced to a Gaussian in x and v, and one in a for each mode, by matching moments. A period goes
like this:

1. `advance` predicts the paths, and asks the map for the birth intensity.
2. The wide beams' report updates both, and `probes` picks the narrow beams to send.
3. Their report is added, and the update is redone from the prediction with all the readings.
4. The likeliest birth joins the followed paths. Paths that coincide are merged, and the one of
   least expected level is pruned.

`parameters` lists the model's constants.
"""

from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ckm.maps.interface import BaseMap
from ckm.radio.beam_lists import pick
from ckm.radio.readings import Report, level_of, logistic
from ckm.tracking.births import BirthPrior, Births, screened_points, usual_directions
from ckm.tracking.directions import SQUARE, Plane, squared_gaps
from ckm.tracking.evidence import Evidence, shortened
from ckm.tracking.map_prior import ExpectedPaths, UserTrack
from ckm.tracking.noise import NoiseLevel
from ckm.tracking.parameters import FilterParameters
from ckm.tracking.paths import FOLLOWED, NO_PATH_DB, Paths, audibility
from ckm.tracking.probes import choose_probes

# These are chosen.
_FIRST_TRUST, _LEAST_TRUST, _TRUST_S = 0.8, 0.03, 5.0
_OFFSET_S = 3.0  # The memory of the offset between the reports and the map's levels.
_LARGEST_OFFSET_STEP_DB = 15.0  # A larger difference from the map is a wrong path, not an offset.
_CLEAR_DB = 6.0  # A path this far over the noise can judge the map.
_UNAIMED_DB = 5.0  # A beam that was not aimed at its path reads about this far under it.
_SAME_LOBE = 1.1  # Beams within so many beamwidths of each other can all hear one path.
_SUREST_NEW_PATH = 0.98
_NEW_RATE_AXES = np.array([1, 0.5], np.float32)  # A new path moves half as fast up as across.

_CLEAR_LEAD_DB = 3.5  # Fitted by hand in Paris and San Francisco, where 3 to 5 dB do as well.

_NEARBY = SQUARE * np.array([(i, j) for i in range(-2, 3) for j in range(-2, 3)], np.float32)
_UNPROBED_DB = np.float32(3e3)


@dataclass(frozen=True, eq=False)
class Beliefs:
    """All that the filter remembers. Every array has the users along its first axis.

    `map_offset_db` is NaN until the map has been compared with a report.
    `upper_bound_db` (users, squares) is the highest level that earlier probes leave to a new path.
    """

    paths: Paths
    motion: UserTrack
    upper_bound_db: NDArray
    noise: NoiseLevel
    map_offset_db: NDArray
    trust: NDArray

    @staticmethod
    def none(users: int, plane: Plane, parameters: FilterParameters) -> "Beliefs":
        unknown = np.full(users, np.nan, np.float32)
        upper_bound_db = np.full((users, len(plane.points)), _UNPROBED_DB)
        trust = np.full(users, _FIRST_TRUST, np.float32)
        return Beliefs(
            Paths.none(users),
            UserTrack.none(users),
            upper_bound_db,
            NoiseLevel.none(users, parameters),
            unknown,
            trust,
        )


def row_by_row(work: Any, *states: Any) -> Any:
    """Apply a function to the corresponding arrays of some dataclasses, however they nest."""
    if not is_dataclass(states[0]):
        return work(*states)
    parts = ([getattr(state, field.name) for state in states] for field in fields(states[0]))
    kind: Any = type(states[0])
    return kind(*(row_by_row(work, *same) for same in parts))


@dataclass(frozen=True, eq=False)
class Posterior:
    """The paths after this period's readings. `other` is as in `evidence`, with those paths."""

    paths: Paths
    candidates: Births
    evidence: Evidence
    prior: BirthPrior
    other: NDArray


class PathFilter:
    """The filter of many users. `beliefs` is the prediction for this period.

    `Tracker` checks what it is given.
    """

    # This period's work, kept until another reading comes.
    _search: tuple[BirthPrior, NDArray] | None
    _posterior: Posterior | None
    _paths: Paths | None

    def __init__(
        self,
        plane: Plane,
        parameters: FilterParameters,
        model: BaseMap | None,
        budget_db: float,
        position_error_m: float,
    ) -> None:
        self._plane, self.model, self._budget_db = plane, model, budget_db
        self._position_error_m, self._period_s, self._turn = position_error_m, 0.0, 0
        self._parameters = parameters
        self.beliefs = Beliefs.none(0, plane, parameters)
        self.wide = self.narrow = Report.none(0)
        self._forget_work()

    def change_users(self, work: Any, fresh: int) -> None:
        """Replace each array by `work(array, that of so many fresh users)`."""
        self.beliefs = row_by_row(
            work, self.beliefs, Beliefs.none(fresh, self._plane, self._parameters)
        )
        self.wide, self.narrow = (
            row_by_row(work, report, report.silence(fresh)) for report in (self.wide, self.narrow)
        )
        self._forget_work()

    def advance(self, seconds: float, fixes_m: NDArray) -> None:
        beliefs = self._concluded() if self._has_readings else self.beliefs
        speed = np.abs(beliefs.paths.rate[:, 0]).sum(axis=1, keepdims=True)
        self.beliefs = replace(
            beliefs,
            paths=beliefs.paths.after(seconds, self._plane, self._parameters),
            motion=beliefs.motion.after(seconds, fixes_m),
            upper_bound_db=beliefs.upper_bound_db
            + self._parameters.relaxing_db * min(seconds, 1e3) * (1 + speed),
        )
        self._period_s, self._turn = min(seconds, 1.0), self._turn + self._has_readings
        self.wide = self.narrow = Report.none(len(fixes_m))
        self._forget_work()

    def add(self, report: Report, *, wide: bool) -> None:
        if wide:  # A wide beam that is dropped counts as weaker than all that are kept.
            self.wide, self._search = shortened(self.wide.joined(report), to_weakest=False), None
        else:
            self.narrow = shortened(self.narrow.joined(report), to_weakest=True)
        self._posterior = self._paths = None

    def probes(self, count: int) -> NDArray:
        now = self._updated()
        return choose_probes(now.evidence, now.paths, now.candidates, count, self._turn)

    def unexplored(self, rng: np.random.Generator) -> NDArray:
        """A beam (users,) at random, where a path that no map knows could beat the best."""
        now = self._updated()
        noise_db, best = now.evidence.noise_db[:, None], now.paths[:, :1]
        allowed_db = np.minimum(now.evidence.unreported_db, now.prior.upper_bound_db - noise_db)
        could_beat = logistic(allowed_db - best.expected_db(now.evidence), 2.0)
        weight = now.prior.intensity * (1 - now.prior.by_map) * could_beat + 1e-30
        square = (weight / rng.exponential(size=weight.shape)).argmax(axis=1)
        return self._plane.pointing(self._plane.points[square])

    def narrow_snr(self) -> NDArray:
        """(users, k): this period's narrow readings over the noise, linear, or 0 for none."""
        over_db = self.narrow.level_db - self._noise()[0][:, None]
        return self.narrow.heard * 10 ** (over_db.clip(-100, 100) / 10)

    def best_beam(self, ahead_s: float) -> NDArray:
        """The beam along the path, followed or not, that has the highest expected level."""
        now, paths = (
            self._updated(),
            self._with_new_path().after(ahead_s, self._plane, self._parameters),
        )
        # A candidate's direction is rough, which costs it about 1 dB.
        new_db = now.candidates.chance.clip(max=1) * level_of(
            10 ** (now.candidates.level_db / 10 - 0.1)
        )
        expected_db = np.hstack([paths.expected_db(now.evidence), new_db])
        best = expected_db.argmax(axis=1)[:, None]
        point = pick(np.hstack([paths.point, now.candidates.point]), best)[:, 0]
        beam = self._plane.pointing(point)
        if not self.narrow.beams.size:
            return beam
        # The filter can be slow to believe in a path. A probe elsewhere that read far more wins.
        loudest, level_db = self._loudest_probe()
        lead_db = level_db - now.evidence.noise_db - pick(expected_db, best)[:, 0]
        elsewhere = np.linalg.norm(self._plane.peaks[loudest] - point, axis=1) > 1  # Beamwidths.
        return np.where(elsewhere & (lead_db > _CLEAR_LEAD_DB), loudest, beam)

    def _loudest_probe(self) -> tuple[NDArray, NDArray]:
        """Each user's strongest narrow beam (users,) and its level, which is −∞ if it had none."""
        level_db = np.where(self.narrow.heard, self.narrow.level_db, -np.inf)
        return pick(self.narrow.beams, level_db.argmax(axis=1)[:, None])[:, 0], level_db.max(axis=1)

    @property
    def _has_readings(self) -> bool:
        return bool(self.wide.beams.size + self.narrow.beams.size)

    def _forget_work(self) -> None:
        self._search = self._posterior = self._paths = None

    def _updated(self) -> Posterior:
        if self._posterior is not None:
            return self._posterior
        evidence = Evidence(self._plane, self._parameters, self.wide, self.narrow, self._noise()[0])
        paths, other = self.beliefs.paths, evidence.clutter
        if len(evidence):
            # Each path is updated in turn, given the earlier ones' updates and the later ones'
            # predictions. The predictions count only for half, so that two paths do not each leave
            # a reading to the other.
            later, updated = paths.explanation(evidence, self._parameters.fading_db + 1), []
            for i in range(FOLLOWED):
                rest = later[..., i + 1 :].sum(axis=2, keepdims=True) / 2
                path, explained = paths[:, i : i + 1].updated(evidence, other + rest)
                updated.append(path)
                other = other + explained
            paths = Paths.beside(*updated)
            # New paths are weighed next, and they stand for most of what was taken as clutter.
            other = other - (1 - self._parameters.residual_clutter) * evidence.clutter

        if self._search is None:
            prior = self._birth_prior(evidence, paths)
            in_use_db = paths.expected_db(evidence).max(axis=1)
            self._search = prior, screened_points(prior, evidence, other, in_use_db)
        prior, points = self._search
        area: NDArray = np.ones(points.shape[1], np.float32)
        if self.narrow.beams.size:  # A path may be where a beam was heard that nobody asked for.
            points = np.hstack([points, self._plane.peaks[self._loudest_probe()[0], None]])
            area = np.append(area, np.float32(self._parameters.probed_squares))
        candidates = Births.at(points, area, prior, evidence, other)
        self._posterior = Posterior(paths, candidates, evidence, prior, other)
        return self._posterior

    def _noise(self) -> tuple[NDArray, NoiseLevel]:
        """This period's noise level (users,), and what is known of the noise after it."""
        wide_beams = self._plane.wide.beams.size if self._plane.wide else 0
        best = self.beliefs.paths[:, :1]
        peaks, heard = self._plane.peaks[self.narrow.beams], self.narrow.heard
        on_path = best.exists & (np.abs(peaks - best.point).max(axis=2) < 1)
        both_heard = heard[:, None] & heard[..., None]
        apart = np.abs(peaks[:, None] - peaks[:, :, None]).max(axis=3) * both_heard
        one_lobe = apart.max(axis=(1, 2), initial=0) < _SAME_LOBE
        one_lobe &= self.wide.heard.sum(axis=1) < 2
        return self.beliefs.noise.after(
            self.wide, wide_beams, self.narrow, on_path, one_lobe, self._parameters
        )

    def _birth_prior(self, evidence: Evidence, paths: Paths) -> BirthPrior:
        beliefs, plane, noise_db = self.beliefs, self._plane, evidence.noise_db
        sure = audibility(paths.aimed_db(evidence)[:, 0, 0])
        intensity = self._parameters.birth_intensity * usual_directions(
            plane, paths.point[:, 0], sure, self._parameters
        )
        loudest_db = np.where(evidence.used, evidence.signal_db, 0).max(axis=0, initial=0)[:, 0]
        strongest_db = np.maximum(paths.level_db[:, 0, 0], noise_db + loudest_db + _UNAIMED_DB)
        level_db = strongest_db[:, None] - np.float32(self._parameters.birth_under_db)
        if (expected := self._expected_paths()) is None:
            nothing = np.zeros_like(intensity)
            return BirthPrior(intensity, level_db + nothing, beliefs.upper_bound_db, nothing, None)
        mapped, mapped_db = expected.on_grid(plane)
        mapped *= self._parameters.map_weight * beliefs.trust[:, None]
        guess_db = np.where(evidence.used[..., 0].any(axis=0), strongest_db - expected.best_db, 0)
        offset_db = np.where(np.isnan(beliefs.map_offset_db), guess_db, beliefs.map_offset_db)
        # The map's levels intensity from the noise, so their true offset is the noise's level. The
        # estimate of that level can be too high, and then the offset seen on the paths is used.
        mapped_db += np.minimum(offset_db, noise_db)[:, None]
        intensity += mapped
        by_map = mapped / (intensity + np.float32(1e-20))
        level_db = level_db + by_map * (mapped_db - level_db)
        return BirthPrior(intensity, level_db, beliefs.upper_bound_db, by_map, expected)

    def _expected_paths(self) -> ExpectedPaths | None:
        if self.model is None:
            return None
        where = self.beliefs.motion, self._period_s / 2, self._position_error_m
        return ExpectedPaths.of(self.model, self._plane, self._parameters, self._budget_db, *where)

    def _with_new_path(self) -> Paths:
        """The most useful of the followed paths and the likeliest new one, the best first."""
        now = self._updated()
        if self._paths is not None or not len(now.evidence):
            return self._paths or now.paths
        paths = Paths.beside(now.paths, self._new_path(now))
        # A blocked path is kept for its clear level, since it is likely to come back.
        score = (paths.expected_db(now.evidence) + paths.aimed_db(now.evidence)[..., 0]) / 2
        score = score + np.arange(FOLLOWED + 1)[::-1] * np.float32(1e-4)  # Older paths win ties.
        same = squared_gaps(paths.point, paths.point) < self._parameters.merging_distance**2
        duplicate = (same & (score[:, None] > score[:, :, None])).any(axis=2)
        level_db = np.where(duplicate[..., None], np.float32(NO_PATH_DB), paths.level_db)
        order = np.argsort(np.where(duplicate, 1, -score), axis=1, kind="stable")[:, :FOLLOWED]
        self._paths = replace(paths, level_db=level_db)[np.arange(len(order))[:, None], order]
        return self._paths

    def _new_path(self, now: Posterior) -> Paths:
        """Each user's likeliest new path, after this period's readings."""
        point, variance, over_db, chance = now.candidates.likeliest()
        level_db = over_db + now.evidence.noise_db[:, None]
        level_db = np.where(chance > self._parameters.pruning_threshold, level_db, NO_PATH_DB)
        variance = (variance + self._parameters.first_spread**2) * self._plane.free

        # It may move about as fast as the best path does, in either direction.
        best = self.beliefs.paths[:, :1]
        default_rate = (
            self._parameters.lone_rate if self._plane.wide else self._parameters.unaided_rate
        )
        squared_rate = (best.rate**2 + best.rate_variance).sum(axis=2, keepdims=True)
        squared_rate = np.where(best.exists[..., None], squared_rate, default_rate**2)
        rate = (
            np.sqrt(squared_rate + self._parameters.first_rate**2)
            * self._plane.free
            * _NEW_RATE_AXES
        )

        chance = chance.clip(0, _SUREST_NEW_PATH)
        new = Paths.new(
            point, variance, rate, level_db.astype(np.float32), chance, self._parameters.blockage_db
        )
        # The readings already gave its chance, so they now refine only its direction and level.
        return replace(new.updated(now.evidence, now.other)[0], chance=new.chance)

    def _concluded(self) -> Beliefs:
        """The beliefs after this period's readings."""
        now, paths, beliefs = self._updated(), self._with_new_path(), self.beliefs
        beliefs = replace(
            beliefs,
            paths=paths,
            noise=self._noise()[1],
            upper_bound_db=self._upper_bound_db(now.evidence),
        )
        if (expected := now.prior.expected) is None:
            return beliefs
        # The map is judged only by a best path that stands clear of the noise.
        strong = (paths.expected_db(now.evidence)[:, 0] > _CLEAR_DB) & beliefs.motion.known
        by_map = pick(now.prior.by_map, self._plane.grid.squares(paths.point[:, :1]))[:, 0]
        trust = beliefs.trust + strong * min(1, self._period_s / _TRUST_S) * (
            by_map - beliefs.trust
        )
        seen_db = paths.level_db[:, 0, 0] - expected.best_db
        offset_db = np.where(np.isnan(beliefs.map_offset_db), seen_db, beliefs.map_offset_db)
        step_db = (seen_db - offset_db).clip(-_LARGEST_OFFSET_STEP_DB, _LARGEST_OFFSET_STEP_DB)
        offset_db += min(1, self._period_s / _OFFSET_S) * step_db
        offset_db = np.where(strong, offset_db, beliefs.map_offset_db)
        return replace(
            beliefs, trust=trust.clip(_LEAST_TRUST).astype(np.float32), map_offset_db=offset_db
        )

    def _upper_bound_db(self, evidence: Evidence) -> NDArray:
        """Lower the bound around each narrow probe, to what a path there could have read."""
        plane, upper_bound_db, first = (
            self._plane,
            self.beliefs.upper_bound_db.copy(),
            self.wide.beams.shape[1],
        )
        rows = np.arange(len(upper_bound_db))[:, None]
        for k, beams in enumerate(self.narrow.beams.T, first):
            squares = plane.grid.squares(plane.peaks[beams][:, None] + _NEARBY)
            points = plane.points[squares]
            share = plane.narrow.at(points, beams[:, None])[0] / plane.best_gain(points)
            allowed_db = (
                evidence.signal_db[k] + evidence.noise_db[:, None] - 10 * np.log10(share + 1e-4)
            )
            upper_bound_db[rows, squares] = np.minimum(upper_bound_db[rows, squares], allowed_db)
        return upper_bound_db
