"""The options of a search, and the time that its probes take."""

import math
from dataclasses import dataclass

from beamsim.base.errors import InputError, check_count, check_number

MAX_PROBES = 64

PROBE_US = 8.93
"""One symbol at a subcarrier spacing of 120 kHz, which a CSI-RS with one port takes (3GPP TS
38.211, table 7.4.1.5.3-1)."""


def check_hit_rate(coverage: float, labels: int) -> None:
    """Refuse a coverage P that so few held-out labels cannot vouch for.

    One more receiver beats all n of them with chance 1/(n + 1), so P ≤ n/(n + 1).
    """
    check_number("coverage", coverage, high=0.999999, positive=True)
    needed = math.ceil(coverage / (1 - coverage) - 1e-9)
    if labels < needed:
        raise InputError(
            f"`coverage`: {coverage:g} needs at least {needed:,} labelled receivers, and there are "
            f"{labels:,}. Label more, or lower it."
        )


@dataclass(frozen=True, repr=False, kw_only=True)
class Probing:
    """How beams are probed.

    Attributes
    ----------
    probes : int
        The most probes that a receiver gets, in the searches that take a budget.
    probe_error_db : float or None
        The standard deviation of a probe's power, after thermal noise. With None probes are exact.
    position_error_m : float
        The mean of a Rayleigh error of the stated positions, in the plane.
    stop_within_db : float or None
        The feedback search stops once it expects to be this close to the best beam.
    probe_us : float
        How long it takes to try one transmit beam with one receive beam. By default one symbol.
    period_ms : float
        How often alignment repeats.
    users : int
        How many receivers share the base station's time.
    heading_error_rad : float
        The standard deviation of the direction in which a receiver's array faces.
    common_error_db : float
        The part of `probe_error_db` that all of a receiver's probes share. Variances add.
    """

    probes: int = 1
    probe_error_db: float | None = None
    position_error_m: float = 0.0
    stop_within_db: float | None = None
    probe_us: float = PROBE_US
    period_ms: float = 20.0
    users: int = 1
    heading_error_rad: float = 0.0
    common_error_db: float = 0.0

    def __post_init__(self) -> None:
        check_count("probes", self.probes, 1, MAX_PROBES)
        for name in ("probe_error_db", "stop_within_db"):
            if getattr(self, name) is not None:
                check_number(name, getattr(self, name), 0, 100)
        check_number("position_error_m", self.position_error_m, 0, 1e6)
        check_number("probe_us", self.probe_us, 0, 1e9)
        check_number("period_ms", self.period_ms, high=1e9, positive=True)
        check_count("users", self.users, 1, 1_000_000)
        check_number("heading_error_rad", self.heading_error_rad, 0, 100)
        check_number("common_error_db", self.common_error_db, 0)
        if self.common_error_db > (self.probe_error_db or 0):
            raise InputError(
                "`common_error_db` is a part of `probe_error_db`, and cannot be larger. Raise that."
            )

    @property
    def own_error_db(self) -> float | None:
        """The part of a probe's error that it does not share with the user's other probes."""
        if self.probe_error_db is None or not self.common_error_db:
            return self.probe_error_db
        return math.sqrt(self.probe_error_db**2 - self.common_error_db**2)
