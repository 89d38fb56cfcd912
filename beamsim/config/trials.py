"""The options of paired trials, each of which labels its own receivers."""

from dataclasses import dataclass

from beamsim.base.errors import check_choice, check_count
from beamsim.config.labels import SAMPLINGS

MOST_TRIALS = 100_000
"""Chosen: so many take days, and narrow an interval to 1/300 of the spread among trials."""


@dataclass(frozen=True, repr=False, kw_only=True)
class Trials:
    """How many trials there are, and which receivers each labels.

    Attributes
    ----------
    n : int
        How many receivers are labelled. 0 needs `buildings`, a `twin`, or a map that learns.
    sampling : {"random", "spread", "guided"}
        Which receivers get labelled.
    trials : int
        How many are averaged. Each has its own labels, routes and noise.
    """

    n: int = 300
    sampling: str = "random"
    trials: int = 1

    def check_trials(self, *, needs_labels: bool) -> None:
        """Raise `InputError` if a value is not allowed."""
        check_count("n", self.n, int(needs_labels))
        check_choice("sampling", self.sampling, SAMPLINGS)
        check_count("trials", self.trials, 1, MOST_TRIALS)
