"""One trial: label some receivers, train, search and score.

Training and searches are handed only what was measured. The truth of the scored receivers stays
here.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamsim.base.memo import Memo
from beamsim.base.progress import Progress, silent
from beamsim.config import RunConfig
from beamsim.config.labels import SAMPLINGS, LabelConfig
from beamsim.config.link import options_of
from beamsim.config.methods import has_rule, method_of
from beamsim.config.probing import Probing
from beamsim.evaluation.searches import Found, search_measures, simulate
from beamsim.measurement.cells import AnyTruth
from beamsim.measurement.observations import Observations
from beamsim.measurement.observe import interpret, newest_paths
from beamsim.measurement.preparation import twin_of
from beamsim.measurement.splits import TABLE_HOLDOUT, Split, trial_seed
from beamsim.measurement.truth import SiteTruth, Truth, score
from beamsim.planning.placement import choose
from beamsim.selectors.rules import Rule
from beamsim.training.task import Task
from beamsim.training.trainer import Trained, findings, train
from beamsim.training.validation import hit_rate_threshold
from ckm.geometry.position_error import PoseError, displace
from ckm.radio.survey import Survey


@dataclass(frozen=True, eq=False, repr=False)
class Outcome:
    """One scheme in one trial.

    `beams` (scored, k) were in the running, padded with −1. `chosen`, the `capacity` that it gives
    and the `probes` that it took are (scored,). A conventional search has no `rule`. With several
    cells, the beams are those of each receiver's chosen `cell`, and there is no single rule.
    """

    beams: NDArray
    capacity: NDArray
    values: dict[str, float | None]
    chosen: NDArray
    probes: NDArray
    rule: Rule | None = None
    cell: NDArray | None = None

    def __repr__(self) -> str:
        return f"<Outcome: {len(self.capacity):,} receivers, {self.capacity.mean():.2f} bit/s/Hz>"


class Trial:
    """The trial with this `index`. Any trials may share a `memo`."""

    def __init__(
        self,
        truth: Truth,
        config: RunConfig,
        index: int,
        memo: Memo | None = None,
        progress: Progress = silent,
    ) -> None:
        self._config = config = replace(config, seed=trial_seed(config.seed, index))
        memo, labelling = memo or Memo(), options_of(config, LabelConfig)
        split = draw_split(truth, config)
        self.split, observed = memo.call(
            take_labels, truth, split, labelling, config.sampling, config.seed
        )
        self._whole, self._task = (
            truth,
            Task.of(
                observed,
                truth.positions_m[self.split.unlabelled],
                config,
                scores_others=self.split.scored is self.split.unlabelled,
                memo=memo,
                progress=progress,
            ),
        )

    @cached_property
    def scored(self) -> Truth:
        """The scored receivers. They are copied only once training has given its memory back."""
        truth = self._whole[self.split.scored]
        if (
            isinstance(truth, SiteTruth)
            and self._config.heading_error_rad
            and truth.link.steers_receiver
        ):
            rng = np.random.default_rng([self._config.seed, 12])
            return truth.turned(rng.normal(0, self._config.heading_error_rad, len(truth)))
        return truth if truth.link else replace(truth, link=self._task.observed.link)  # type: ignore[arg-type]

    @property
    def observed(self) -> Observations:
        return self._task.observed

    def find(self, scheme: str) -> tuple[Found, Trained | None, float]:
        """What a method finds, what it trained, and the seconds that both took."""
        config, task = self._config, self._task.for_method(scheme)
        trained = train(task, scheme) if has_rule(scheme) else None
        if method_of(scheme).kind == "bound":
            return Found.for_free(self.scored.beams), trained, 0.0
        # Neither the users nor the timing change which beams are found, so they are hidden.
        probing = replace(config.probing(), users=1, probe_us=0, period_ms=1)
        search = search_of(scheme, config.search)
        found, seconds = task.memo.timed(_search, self.scored, task, scheme, search, probing)
        return found, trained, seconds

    @cached_property
    def _perfect(self) -> float:
        return perfect_capacity(self.scored)

    def run(self, scheme: str) -> Outcome:
        found, trained, seconds = self.find(scheme)
        told = {"lambda": trained and trained.lam, "kappa": trained and trained.kappa}
        outcome = outcome_of(self.scored, self._perfect, found, self._config.probing())
        values: Any = {**outcome.values, **told, "seconds": seconds}
        return replace(outcome, values=values, rule=trained.rule if trained else None)

    def findings(self, scheme: str) -> dict[str, Any]:
        return findings(self._task, scheme)


def perfect_capacity(truth: AnyTruth) -> float:
    return float(score(truth, truth.beams[:, None])["capacity"].mean())


def outcome_of(truth: AnyTruth, perfect: float, found: Found, probing: Probing) -> Outcome:
    """Score what a method found. `perfect` is the truth's `perfect_capacity`."""
    values, capacity = search_measures(truth, found, probing)
    share = float(capacity.mean()) / perfect if perfect else 1.0
    values = {"capacity": values["capacity"], "fraction_of_perfect": share, **values}
    return Outcome(
        found.listed, capacity, values, found.beam, found.own_probes + found.shared_probes
    )


def stated_positions(truth: AnyTruth, error_m: float, seed: int) -> NDArray:
    """Where the receivers say that they are."""
    return displace(truth.positions_m, error_m, np.random.default_rng([seed, 10]))


def search_of(scheme: str, asked: str) -> str:
    """The search that a method uses. Only the map has a choice, since feedback needs a forecast."""
    if method_of(scheme).kind == "search":
        return scheme
    return asked if method_of(scheme).is_map else "shortlist"


def _search(truth: Truth, task: Task, scheme: str, search: str, probing: Probing) -> Found:
    seed, error_m, rule, threshold = task.options.seed, probing.position_error_m, None, None
    if has_rule(scheme):
        error = PoseError(error_m, probing.heading_error_rad)
        rule, threshold = train(task, scheme).rule, hit_rate_threshold(task, scheme, error)
    stated_m = stated_positions(truth, error_m, seed)
    return simulate(
        search, truth, stated_m, task.observed, probing, rule=rule, threshold=threshold, seed=seed
    )


def draw_split(truth: AnyTruth, config: RunConfig) -> Split:
    holdout = config.holdout or (0.0 if truth.groups is None else TABLE_HOLDOUT)
    return Split.draw(len(truth), config.n, holdout, config.seed, truth.groups)


def take_labels(
    truth: Truth, split: Split, config: LabelConfig, sampling: str, seed: int
) -> tuple[Split, Observations]:
    """Measure the split's labelled receivers, or as many that `sampling` chooses in their place."""
    noise, rows = np.random.default_rng([seed, 11]), split.labelled
    allowed = np.union1d(split.labelled, split.unlabelled)
    measured: Any = None

    def take(rows: NDArray) -> None:
        nonlocal measured
        fresh = truth[rows].measured(config, noise)
        measured = fresh if measured is None else measured.followed_by(fresh)

    def survey_of(picks: NDArray) -> Survey:
        take(allowed[picks])
        assert truth.station is not None  # `check_run` has refused a table without one.
        return newest_paths(measured, truth.station, config, len(picks))

    if not SAMPLINGS[sampling].at_random:
        link, twin = truth.link or replace(config, bearing_rad=0.0).link(), twin_of(config)
        picks = choose(sampling, truth.positions_m[allowed], len(rows), survey_of, twin, link, seed)
        rows, split = allowed[picks], split.with_labelled(allowed[picks])
    if not len(rows):  # The twin answers alone.
        assert truth.station is not None and truth.link is not None
        return split, Observations.none(truth.station, truth.link)
    take(rows[len(measured or ()) :])
    return split, interpret(measured, truth.station, config, own_beams=truth.site is None).heard
