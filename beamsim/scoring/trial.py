"""One trial: label, train, search and score. The truth of scored receivers stops here."""

import time
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamsim.base.progress import Progress, silent
from beamsim.config import RunConfig
from beamsim.measuring.splits import trial_seed
from beamsim.measuring.truth import Truth, score
from beamsim.scoring.labelling import take_labels
from beamsim.searches.simulation import Found, search_measures, simulate
from beamsim.searches.table import CONVENTIONAL
from beamsim.training.findings import findings
from beamsim.training.memo import Memo
from beamsim.training.task import Task
from beamsim.training.trainer import rule_key, train
from beamsim.training.validation import coverage_threshold
from ckm.geometry.position_error import displace


@dataclass(frozen=True, eq=False, repr=False)
class Outcome:
    """One scheme in one trial.

    `beams` (scored, k) were in the running, padded with −1. `chosen`, the `capacity` that it gives
    and the `probes` that it took are (scored,).
    """

    beams: NDArray
    capacity: NDArray
    values: dict[str, float | None]
    chosen: NDArray
    probes: NDArray

    def __repr__(self) -> str:
        return f"<Outcome: {len(self.capacity):,} receivers, {self.capacity.mean():.2f} bit/s/Hz>"


class Trial:
    """Trials with one index and one `labels_key` may share a `memo`."""

    def __init__(
        self,
        truth: Truth,
        config: RunConfig,
        index: int,
        memo: Memo | None = None,
        progress: Progress = silent,
    ) -> None:
        self._config = config = replace(config, seed=trial_seed(config.seed, index))
        memo = memo or Memo()
        self.split, observed = memo.get(("labels", truth.link), partial(take_labels, truth, config))
        others_m = truth.positions_m[self.split.unlabelled]
        scores_others = self.split.scored is self.split.unlabelled
        self._task = Task(observed, others_m, config, memo, progress, scores_others)
        self._whole = truth

    @cached_property
    def _truth(self) -> Truth:
        """The scored receivers. They are copied only once training has given its memory back."""
        truth = self._whole[self.split.scored]
        return truth if truth.link else replace(truth, link=self._task.observed.link)  # type: ignore[arg-type]

    @cached_property
    def _perfect(self) -> float:
        return float(score(self._truth, self._truth.beams[:, None])["capacity"].mean())

    def run(self, scheme: str) -> Outcome:
        config, extras = self._config, {"lambda": None, "kappa": None, "seconds": 0.0}
        if scheme == "perfect-csi":
            found = Found.for_free(self._truth.beams)
        else:
            search = search_of(scheme, config)
            # Neither users nor time change which beams are found.
            probing = replace(config.probing(), users=1, probe_us=0, period_ms=1)
            key = ("found", search, probing, rule_key(self._task, scheme))
            found, extras = self._task.memo.get(key, partial(self._search, scheme, search))
        values, capacity = search_measures(self._truth, found, config.probing())
        share = values["capacity"] / self._perfect if self._perfect else 1.0
        values = {"capacity": values["capacity"], "fraction_of_perfect": share, **values}
        probes = found.own_probes + found.shared_probes
        return Outcome(found.listed, capacity, values | extras, found.beam, probes)

    def findings(self, scheme: str) -> dict[str, Any]:
        return findings(self._task, scheme)

    def _search(self, scheme: str, search: str) -> tuple[Found, dict[str, Any]]:
        config, task = self._config, self._task
        trained = None if scheme in CONVENTIONAL else train(task, scheme)
        start = time.perf_counter()
        noise = np.random.default_rng([config.seed, 10])
        found = simulate(
            search,
            self._truth,
            displace(self._truth.positions_m, config.position_error_m, noise),
            task.observed,
            config.probing(),
            rule=trained.rule if trained else None,
            threshold=coverage_threshold(task, scheme, config.position_error_m)
            if trained
            else None,
            seed=config.seed,
        )
        seconds = time.perf_counter() - start + (trained.seconds if trained else 0)
        tuned = {"lambda": trained and trained.lam, "kappa": trained and trained.kappa}
        return found, {**tuned, "seconds": seconds}


def search_of(scheme: str, config: RunConfig) -> str:
    """Feedback needs a forecast, which only the map has."""
    return scheme if scheme in CONVENTIONAL else config.search if scheme == "ckm" else "shortlist"


def labels_key(config: RunConfig) -> tuple:
    """What tells one trial's labels from another's. Only exact, unguided ones suit any array."""
    any_array = config.measurement == "exact" and config.sampling != "guided" and not config.swept
    any_array &= config.label_errors is None and config.paths_kept is None
    return config.n, config.measurement, config.sampling, None if any_array else config.antennas
