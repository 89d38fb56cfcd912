"""The options of a simulated run."""

from dataclasses import dataclass, fields
from typing import TYPE_CHECKING

from beamsim.base.errors import InputError, check_choice, check_count, check_number
from beamsim.config.fit import ALL_SCHEMES, SELECTORS, FitConfig, scheme_names
from beamsim.config.probing import MAX_PROBES, Probing
from beamsim.planning.samplings import SAMPLINGS
from beamsim.searches.table import SEARCHES

if TYPE_CHECKING:
    pass


@dataclass(frozen=True, repr=False, kw_only=True)
class RunConfig(FitConfig):
    """A simulated comparison. It also takes the options of `FitConfig`.

    Attributes
    ----------
    n : int
        How many receivers are labelled. 0 needs a `twin`.
    schemes : sequence of str, or str
        Names, a comma-separated list of them, or "all". The conventional searches are
        "exhaustive", "hierarchical", "fingerprint" and "set-b", which "all" leaves out.
    trials : int
        How many random splits are averaged.
    sampling : {"random", "spread", "guided"}
        Which receivers get labelled.
    holdout : float
        The share of receivers that training never sees, and that alone are scored. Of a table of
        sweeps it is a share of the drives or areas, and 0 stands for 0.3.
    position_error_m : float
        The mean of a Rayleigh error in the positions that selectors are asked about.
    probes : int
        The most beams that are tried at a receiver.
    search : {"shortlist", "feedback"}
        How the scheme "ckm" spends them. Every other rule has a shortlist.
    probe_error_db : float, optional
        The standard deviation of a probe's power, after thermal noise. By default probes are exact.
    stop_within_db : float, optional
        Feedback stops once it expects to be this close to the best beam.
    probe_us, period_ms : float
        How long a probe lasts, and how often alignment repeats.
    users : int
        How many receivers share the base station's time.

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
    probes: int = 1
    position_error_m: float = 0.0
    holdout: float = 0.0
    sampling: str = "random"
    search: str = "shortlist"
    probe_error_db: float | None = None
    stop_within_db: float | None = None
    probe_us: float = Probing.probe_us
    period_ms: float = Probing.period_ms
    users: int = Probing.users

    def __post_init__(self) -> None:
        names = scheme_names(self.schemes, [s for s in ALL_SCHEMES if not self.obstacle(s)])
        object.__setattr__(self, "schemes", names)
        check_choice("selector", self.selector, SELECTORS)  # Schemes are judged by it.
        for name in names:
            self.check_scheme(name)
        check_count("n", self.n, 1 if self.twin is None else 0)
        check_choice("sampling", self.sampling, SAMPLINGS)
        check_choice("search", self.search, SEARCHES)
        check_count("trials", self.trials)
        self.probing()
        if self.coverage is not None and (self.probes, self.search) != (1, "shortlist"):
            raise InputError(
                "`coverage` sets the length of each shortlist. Leave out `probes` and `search`."
            )
        check_number("holdout", self.holdout, 0, 0.99)
        super().__post_init__()
        self.check_labelled(self.n, names)
        check_count(
            "probes",
            self.probes,
            1,
            min(MAX_PROBES, self._link(self.codebook, self.oversampling).size),
        )

    def probing(self) -> Probing:
        """The options of a search."""
        return Probing(**{field.name: getattr(self, field.name) for field in fields(Probing)})
