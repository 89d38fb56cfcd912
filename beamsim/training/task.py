"""What every scheme and reference is trained from."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamsim.base.memo import Memo
from beamsim.base.progress import Progress, silent
from beamsim.base.streams import Stream
from beamsim.base.threads import check_device
from beamsim.config.labels import LabelConfig
from beamsim.config.link import options_of
from beamsim.config.training import TrainingOptions
from beamsim.measurement.observations import Observations
from beamsim.measurement.surroundings import surroundings_for
from ckm.anchor.surroundings import Network, Surroundings


@dataclass(frozen=True, eq=False, repr=False)
class Task:
    """Observations, the positions `others_m` (receivers, 3) of other receivers, and the options.

    `scores_others` says that rules will be scored at those other positions themselves. Any tasks
    may share a `memo`.
    """

    observed: Observations
    others_m: NDArray
    options: TrainingOptions
    surroundings: Surroundings = field(default_factory=Surroundings)
    scores_others: bool = False
    memo: Memo = field(default_factory=Memo, compare=False)
    progress: Progress = field(default=silent, compare=False)

    @staticmethod
    def of(
        observed: Observations,
        others_m: NDArray,
        config: LabelConfig,
        network: Network | None = None,
        **rest: Any,
    ) -> "Task":
        """With those options of training that the config has."""
        options = options_of(config, TrainingOptions)
        check_device(options.device)
        if surroundings := replace(surroundings_for(config, options.seed), network=network):
            options = replace(options, ckm="anchor")
        return Task(observed, others_m, options, surroundings, **rest)

    def for_method(self, name: str) -> "Task":
        """Hide the choice of map from a method that uses none, so that its work serves all maps."""
        if self.options.uses_map(name):
            return self
        options = replace(self.options, ckm=TrainingOptions.ckm)
        return replace(self, options=options, surroundings=Surroundings())

    @cached_property
    def unlabelled_m(self) -> NDArray:
        """The other positions, or a random `max_unlabelled` of them."""
        chosen = np.random.default_rng([self.options.seed, Stream.UNLABELLED_PLACES]).permutation(
            len(self.others_m)
        )
        return self.others_m[np.sort(chosen[: self.options.max_unlabelled])]

    @property
    def transductive(self) -> bool:
        """Whether the positions that training sees are exactly those that will be scored."""
        return self.scores_others and len(self.unlabelled_m) == len(self.others_m)

    @property
    def teaches_with_map(self) -> bool:
        """Whether teachers are maps. Where no map can learn, "auto" falls back on classifiers."""
        possible = self.observed.survey is not None or self.options.teacher == "ckm"
        return self.options.teaches_with_map and possible
