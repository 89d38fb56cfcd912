"""The options of a simulated run."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from beamsim.base.errors import check_choice, check_count, check_number
from beamsim.config.fit import ALL_SCHEMES, MAX_PROBES, SELECTORS, FitConfig, scheme_names

if TYPE_CHECKING:
    pass


@dataclass(frozen=True, repr=False, kw_only=True)
class RunConfig(FitConfig):
    """`schemes` is a sequence of names, a comma-separated list, or "all".

    `position_error_m` is the mean of a Rayleigh error in the positions that selectors are asked
    about. `holdout` is the share of receivers that training never sees, and that alone are scored.
    """

    n: int = 300
    schemes: tuple[str, ...] = ("tuned-cppi",)
    trials: int = 1
    probes: int = 1
    position_error_m: float = 0.0
    holdout: float = 0.0

    def __post_init__(self) -> None:
        names = scheme_names(self.schemes, [s for s in ALL_SCHEMES if not self.obstacle(s)])
        object.__setattr__(self, "schemes", names)
        check_choice("selector", self.selector, SELECTORS)  # Schemes are judged by it.
        for name in names:
            self.check_scheme(name)
        check_count("n", self.n)
        check_count("trials", self.trials)
        check_number("position_error_m", self.position_error_m, 0, 1e6)
        check_number("holdout", self.holdout, 0, 0.99)
        super().__post_init__()
        self.check_labelled(self.n, names)
        check_count("probes", self.probes, 1, min(MAX_PROBES, self.link().size))
