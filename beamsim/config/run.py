"""The options of a simulated run."""

from dataclasses import dataclass

from beamsim.base.errors import InputError, check_choice, check_count, check_number
from beamsim.config.labels import SAMPLINGS
from beamsim.config.link import options_of
from beamsim.config.methods import SEARCHES, methods_of, scheme_names
from beamsim.config.probing import MAX_PROBES, Probing
from beamsim.config.training import SELECTORS, FitConfig

MOST_TRIALS = 100_000
"""Chosen: so many take days, and narrow an interval to 1/300 of the spread among trials."""


@dataclass(frozen=True, repr=False, kw_only=True)
class RunConfig(Probing, FitConfig):
    """A simulated comparison. It also takes the options of `FitConfig` and of `Probing`.

    Attributes
    ----------
    n : int
        How many receivers are labelled. 0 needs a `twin`.
    schemes : sequence of str, or str
        Names, a comma-separated list of them, or "all". The conventional searches are
        "exhaustive", "hierarchical", "fingerprint" and "set-b", which "all" leaves out. A scheme of
        your own is a function: see `TrainingSet`.
    trials : int
        How many random splits are averaged.
    sampling : {"random", "spread", "guided"}
        Which receivers get labelled.
    holdout : float
        The share of receivers that training never sees, and that alone are scored. Of a table of
        sweeps it is a share of the drives or areas, and 0 stands for 0.3.
    search : {"shortlist", "feedback"}
        How the scheme "ckm" spends its probes. Every other rule has a shortlist.

    Raises
    ------
    InputError
        If a value is not allowed, or two contradict each other.

    Examples
    --------
    >>> RunConfig(schemes="ckm,nearest", ckm="anchor")
    RunConfig(ckm='anchor', schemes=('ckm', 'nearest'))
    """

    n: int = 300
    schemes: tuple[str, ...] = ("tuned-cppi",)
    trials: int = 1
    holdout: float = 0.0
    sampling: str = "random"
    search: str = "shortlist"

    def __post_init__(self) -> None:
        everything = [s for s in methods_of("scheme", "bound", "reference") if not self.obstacle(s)]
        names = scheme_names(self.schemes, everything)
        object.__setattr__(self, "schemes", names)
        check_choice("selector", self.selector, SELECTORS)  # Schemes are judged by it.
        for name in names:
            self.check_scheme(name)
        check_count("n", self.n, 1 if self.twin is None else 0)
        check_choice("sampling", self.sampling, SAMPLINGS)
        check_choice("search", self.search, SEARCHES)
        check_count("trials", self.trials, 1, MOST_TRIALS)
        Probing.__post_init__(self)
        if self.coverage is not None and (self.probes, self.search) != (1, "shortlist"):
            raise InputError(
                "`coverage` sets the length of each shortlist. Leave out `probes` and `search`."
            )
        check_number("holdout", self.holdout, 0, 0.99)
        FitConfig.__post_init__(self)
        self.check_labelled(self.n, names)
        beams = self._link(self.codebook, self.oversampling).size
        check_count("probes", self.probes, 1, min(MAX_PROBES, beams))

    def probing(self) -> Probing:
        """The options of a search."""
        return options_of(self, Probing)
