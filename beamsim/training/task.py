"""What every scheme and reference is trained from."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from beamsim.base.progress import Progress, silent
from beamsim.base.threads import check_device
from beamsim.config import FitConfig
from beamsim.measuring.observations import Observations
from beamsim.training.memo import Memo


@dataclass(frozen=True, eq=False, repr=False)
class Task:
    """Observations, and the positions (receivers, 3) of other receivers.

    Tasks may share a `memo` if they differ only in the link and the map. `scores_others` says that
    rules will be scored at the other positions themselves.
    """

    observed: Observations
    others_m: NDArray
    config: FitConfig
    memo: Memo = field(default_factory=Memo)
    progress: Progress = silent
    scores_others: bool = False

    def __post_init__(self) -> None:
        check_device(self.config.device)

    @cached_property
    def unlabelled_m(self) -> NDArray:
        """The other positions, or a random `config.max_unlabelled` of them."""
        chosen = np.random.default_rng([self.config.seed, 9]).permutation(len(self.others_m))
        return self.others_m[np.sort(chosen[: self.config.max_unlabelled])]

    @property
    def transductive(self) -> bool:
        return self.scores_others and len(self.unlabelled_m) == len(self.others_m)

    @property
    def teaches_with_map(self) -> bool:
        """Where no map can learn, `teacher="auto"` falls back on classifiers."""
        possible = self.observed.survey is not None or self.config.teacher == "ckm"
        return self.config.teaches_with_map and possible
