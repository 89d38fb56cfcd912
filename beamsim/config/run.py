"""The options of a simulated run."""

from dataclasses import dataclass
from typing import Any

from beamsim.base.errors import InputError, check_choice, check_count, check_number
from beamsim.config.link import options_of
from beamsim.config.methods import SEARCHES, methods_of, scheme_names
from beamsim.config.probing import MAX_PROBES, SearchOptions
from beamsim.config.training import SELECTORS, FitConfig
from beamsim.config.trials import Trials


@dataclass(frozen=True, repr=False, kw_only=True)
class RunConfig(SearchOptions, Trials, FitConfig):
    """A simulated comparison. It also takes the options of its bases, such as `FitConfig`.

    Attributes
    ----------
    schemes : sequence of str, or str
        Names, a comma-separated list of them, or "all". The conventional searches are
        "exhaustive", "hierarchical", "fingerprint", "set-b" and "best-of-b", which "all" leaves
        out. A scheme of your own is a function (see `TrainingSet`), or a model of Set B.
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

    schemes: tuple[str, ...] = ("tuned-cppi",)
    holdout: float = 0.0
    search: str = "shortlist"

    def __post_init__(self) -> None:
        everything = [s for s in methods_of("scheme", "bound", "reference") if not self.obstacle(s)]
        names = scheme_names(self.schemes, everything)
        object.__setattr__(self, "schemes", names)
        check_choice("selector", self.selector, SELECTORS)  # Schemes are judged by it.
        for name in names:
            self.check_scheme(name)
        self.check_trials(needs_labels=not self.has_surroundings)
        check_choice("search", self.search, SEARCHES)
        SearchOptions.__post_init__(self)
        if self.coverage is not None and (self.probes, self.search) != (1, "shortlist"):
            raise InputError(
                "`coverage` sets the length of each shortlist. Leave out `probes` and `search`."
            )
        check_number("holdout", self.holdout, 0, 0.99)
        FitConfig.__post_init__(self)
        self.check_labelled(self.n, names)
        beams = min(link.size for link in self._each_link())
        check_count("probes", self.probes, 1, min(MAX_PROBES, beams))

    def probing(self) -> SearchOptions:
        """The options of a search."""
        return options_of(self, SearchOptions)

    def to_dict(self) -> dict[str, Any]:
        """The options as JSON can hold them. A site or a map of your own appears by name."""
        return super().to_dict() | {"common_error_db": self.errors_db[1]}
