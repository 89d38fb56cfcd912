"""The options of probes, which searches and trackers share, and those of a search alone."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from beamsim.base.errors import InputError, check_count, check_number

MAX_PROBES = 64
_COUNT = r"[1-9]\d{0,8}"

PROBE_US = 8.93
"""One symbol at a subcarrier spacing of 120 kHz, which a CSI-RS with one port takes (3GPP TS
38.211, table 7.4.1.5.3-1)."""

WIDE = "wide"
TYPICAL = "typical"
TYPICAL_OWN_DB, TYPICAL_COMMON_DB = 1.0, 2.0  # Chosen, as plausible for a handset.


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
        The most probes that a user gets in a period, in the methods that take a budget.
    probe_error_db : float, "typical" or None
        The standard deviation of a probe's power, after thermal noise. With None probes are exact.
        A "typical" one has 1 dB of its own, beside `common_error_db`.
    common_error_db : float, optional
        The part of that error which all of a user's probes share. Variances add. By default there
        is none, or 2 dB for "typical".
    position_error_m : float
        The mean of a Rayleigh error of the stated positions, in the plane.
    probe_us : float
        How long it takes to try one transmit beam with one receive beam. By default one symbol.
    period_ms : float
        How often each user's beam is chosen.
    users : int
        How many users share the base station's time. It sets the cost of probes.
    set_b : str, int or sequence of int
        The beams that a model reads: "wide" for the wide beams, the DFT beams of a corner such as
        "4x2", or a subset of the codebook, as a number, a share such as "1/4", or a list.
    reported : int, optional
        How many beams a report holds. By default four, or all of Set B.
    """

    probes: int = 1
    probe_error_db: float | str | None = None
    common_error_db: float | None = None
    position_error_m: float = 0.0
    probe_us: float = PROBE_US
    period_ms: float = 20.0
    users: int = 1
    set_b: Any = WIDE
    reported: int | None = None

    def __post_init__(self) -> None:
        check_count("probes", self.probes, 0, MAX_PROBES)
        check_number("common_error_db", self.common_error_db or 0, 0, 100)
        if self.probe_error_db != TYPICAL:
            check_number("probe_error_db", self.probe_error_db or 0, 0, 100)
            if (self.common_error_db or 0) > float(self.probe_error_db or 0):
                raise InputError(
                    "`common_error_db` is a part of `probe_error_db`, and cannot be larger. Raise "
                    "that."
                )
        check_number("position_error_m", self.position_error_m, 0, 1e6)
        check_number("probe_us", self.probe_us, 0, 1e9)
        check_number("period_ms", self.period_ms, high=1e9, positive=True)
        check_count("users", self.users, 1, 1_000_000)
        check_count("reported", 1 if self.reported is None else self.reported)
        listed = isinstance(self.set_b, Iterable) and not isinstance(self.set_b, str)
        text = (
            "".join(f"{own}," for own in self.set_b) if listed else str(self.set_b).replace(" ", "")
        )
        if not re.fullmatch(rf"{WIDE}|{_COUNT}([x/]{_COUNT})?|(\d{{1,9}},)+\d{{0,9}}", text):
            raise InputError(
                f"`set_b`: {self.set_b!r} is no set of beams. Give wide, a corner such as 4x2, a "
                "number, a share such as 1/4, or a list such as 0,4,8."
            )
        object.__setattr__(self, "set_b", text)

    @property
    def errors_db(self) -> tuple[float | None, float]:
        """The standard deviations of a probe's own error (None if exact) and of the common one."""
        common_db = self.common_error_db
        if self.probe_error_db == TYPICAL:
            return TYPICAL_OWN_DB, TYPICAL_COMMON_DB if common_db is None else common_db
        if self.probe_error_db is None:
            return None, 0.0
        return math.sqrt(float(self.probe_error_db) ** 2 - (common_db or 0) ** 2), common_db or 0.0


@dataclass(frozen=True, repr=False, kw_only=True)
class SearchOptions(Probing):
    """How a search at first contact probes. It also takes the options of `Probing`.

    Attributes
    ----------
    stop_within_db : float or None
        The feedback search stops once it expects to be this close to the best beam.
    heading_error_rad : float
        The standard deviation of the direction in which a receiver's array faces.
    """

    stop_within_db: float | None = None
    heading_error_rad: float = 0.0

    def __post_init__(self) -> None:
        check_count("probes", self.probes, 1, MAX_PROBES)
        Probing.__post_init__(self)
        check_number("stop_within_db", self.stop_within_db or 0, 0, 100)
        check_number("heading_error_rad", self.heading_error_rad, 0, 100)
