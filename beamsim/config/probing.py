"""The options of a search, and the time that its probes take."""

import math

from beamsim.base.errors import InputError, check_number

MAX_PROBES = 64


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
