"""One trial: split the receivers, train, and score. True paths of scored receivers stop here."""

import time
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError
from beamsim.base.progress import Progress, silent
from beamsim.config import RunConfig
from beamsim.measuring.observations import Observations
from beamsim.measuring.truth import Labels, score
from beamsim.selectors.selector import shortlist
from beamsim.training.memo import Memo
from beamsim.training.task import Task
from beamsim.training.trainer import train

METRICS = ("capacity", "fraction_of_perfect", "top1_accuracy", "within_1db", "gain_loss_db")


@dataclass(frozen=True, eq=False)
class Split:
    """Rows of the covered receivers. Without a holdout, the unlabelled ones are those scored."""

    labelled: NDArray
    unlabelled: NDArray
    scored: NDArray

    @staticmethod
    def draw(receivers: int, n: int, holdout: float, seed: int) -> "Split":
        """For one seed, a larger n keeps the labelled receivers of a smaller one."""
        seen = check_split(receivers, n, holdout)
        order = np.random.default_rng([seed, 0]).permutation(receivers)
        unlabelled = np.sort(order[n:seen])
        return Split(
            np.sort(order[:n]), unlabelled, np.sort(order[seen:]) if holdout else unlabelled
        )


def check_split(receivers: int, n: int, holdout: float) -> int:
    """How many receivers training may see, which must be more than n."""
    seen = receivers - int(np.ceil(holdout * receivers))
    if n >= seen:
        after = " after `holdout`" if holdout else ""
        raise InputError(
            f"`n`: {n:,} leaves none of the {seen:,} receivers with a path{after} unlabelled. "
            "Lower it."
        )
    return seen


def trial_seed(seed: int, trial: int) -> int:
    return int(np.random.SeedSequence([seed, trial]).generate_state(1)[0])


@dataclass(frozen=True, eq=False)
class Outcome:
    """One scheme in one trial. `beams` is (scored, probes) and `capacity` is (scored,)."""

    beams: NDArray
    capacity: NDArray
    values: dict[str, float | None]


class Trial:
    """Trials with one n and index may share a `memo` across arrays, maps, probes and errors."""

    def __init__(
        self,
        labels: Labels,
        config: RunConfig,
        index: int,
        memo: Memo | None = None,
        progress: Progress = silent,
    ) -> None:
        seed = trial_seed(config.seed, index)
        self.split = split = Split.draw(len(labels), config.n, config.holdout, seed)
        self._task = Task(
            Observations.of_paths(labels.site[split.labelled], labels.link),
            labels.positions_m[split.unlabelled],
            replace(config, seed=seed),
            memo or Memo(),
            progress,
            scores_others=not config.holdout,
        )
        self._truth, self._probes = labels[split.scored], config.probes
        error = np.random.default_rng([seed, 10]).normal(size=(len(split.scored), 3)) * [1, 1, 0]
        self._asked_m = (
            self._truth.positions_m + config.position_error_m / np.sqrt(np.pi / 2) * error
        )

    def run(self, scheme: str) -> Outcome:
        truth = self._truth
        if scheme == "perfect-csi":
            beams, extras = truth.beams[:, None], {"lambda": None, "kappa": None, "seconds": 0.0}
        else:
            trained, start = train(self._task, scheme), time.perf_counter()
            beams = shortlist(trained.rule, truth.link, self._asked_m, self._probes)
            seconds = trained.seconds + time.perf_counter() - start
            extras = {"lambda": trained.lam, "kappa": trained.kappa, "seconds": seconds}
        scores = score(truth, beams)
        means = {name: float(values.mean()) for name, values in scores.items()}
        perfect = score(truth, truth.beams[:, None])["capacity"].mean()
        means["fraction_of_perfect"] = float(means["capacity"] / perfect) if perfect else 1.0
        return Outcome(beams, scores["capacity"], {name: means[name] for name in METRICS} | extras)
