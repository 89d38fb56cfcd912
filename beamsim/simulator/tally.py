"""The tally of one method's scores, in memory that does not grow with the time.

Each metric is a ratio of two sums, which are kept for every route. A user who stands still is a
route of one instant. One trial's interval comes from the spread among its routes, by the ratio
estimator (Cochran, Sampling Techniques, 1977, chapter 6).
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from beamsim.measurement.metrics import Estimate, gain_metrics
from beamsim.simulator.airtime import Airtime
from beamsim.simulator.period import Choice, Period, Service

Result = TypeVar("Result")

RATIOS = {
    "capacity": ("capacity", "instants"),
    "fraction_of_perfect": ("capacity", "perfect"),
    "shortfall": ("shortfall", "perfect"),
    "effective_rate": ("rate", "instants"),
    "effective_fraction": ("rate", "perfect"),
    "top1_accuracy": ("top1_accuracy", "instants"),
    "within_1db": ("within_1db", "instants"),
    "gain_loss_db": ("gain_loss_db", "instants"),
    "served_share": ("served", "instants"),
    "served_top1_accuracy": ("served_top1_accuracy", "served"),
    "served_within_1db": ("served_within_1db", "served"),
    "served_gain_loss_db": ("served_gain_loss_db", "served"),
    "outage": ("outage", "instants"),
    "out_of_sync": ("out_of_sync", "served"),
    "switches_per_s": ("switches", "seconds"),
    "recovery_ms": ("waited_ms", "blockages"),
    "probes": ("probes", "instants"),
    "overhead": ("overhead", "instants"),
}
"""Each metric's numerator and denominator. docs/glossary.md defines the metrics."""

# These are chosen.
RECOVERED_DB = 3.0  # A beam within this of the best has recovered from a blockage.
_LOSS_STEP_DB, _LOSS_STEPS = 0.01, 10_001  # The histogram from which percentiles come.


class Tally:
    """The sums of one method over some routes. `follow` says which routes are now running."""

    def __init__(self, routes: int) -> None:
        self._sums: dict[str, NDArray] = defaultdict(lambda: np.zeros(routes))
        self._losses, self._served_losses = np.zeros((2, _LOSS_STEPS), int)

    def follow(self, routes: NDArray, airtime: Airtime) -> None:
        self._routes, self._airtime, self._beam = routes, airtime, np.full(len(routes), -1)
        self._blocked = self._served = self._waiting = np.zeros(len(routes), bool)

    def add(
        self, period: Period, choice: Choice, service: Service, in_sync: NDArray | bool = True
    ) -> NDArray:
        """Count the `service` that a choice gave. A user who is not `in_sync` (users,) got nothing.

        The result is each user's effective rate at each instant, (instants, users).
        """
        scored, best, lost = period.scored, period.perfect, np.logical_not(in_sync)
        step_s = self._airtime.probing.period_ms / 1000 / len(scored)
        overhead = self._airtime.overhead(choice.own_probes, choice.shared_probes, period.active)
        served = best.snr >= 1
        each = gain_metrics(service.snr, best.snr.clip(1e-300))
        before = np.vstack([self._beam, service.beam[:-1]])
        recovered = in_sync & (each["gain_loss_db"] <= RECOVERED_DB)
        began, waiting = self._blockages(period.blocked, served & scored, recovered)
        terms: dict[str, Any] = {
            **each,
            **{f"served_{name}": served * values for name, values in each.items()},
            "instants": 1,
            "seconds": step_s,
            "capacity": service.capacity,
            "perfect": best.capacity,
            "shortfall": period.last_best.capacity - service.capacity,
            "rate": service.capacity * (1 - overhead),
            "served": served,
            "outage": (service.snr < 1) | lost,
            "out_of_sync": served & lost,
            "switches": (service.beam != before) & (before >= 0),
            "blockages": began,
            "waited_ms": 1000 * step_s * waiting,
            "probes": choice.own_probes + choice.shared_probes,
            "overhead": overhead,
        }
        for name, values in terms.items():
            self._sums[name][self._routes] += (values * scored).sum(axis=0)
        steps = np.rint(each["gain_loss_db"] / _LOSS_STEP_DB).astype(int)
        self._losses += np.bincount(steps[scored], minlength=_LOSS_STEPS)
        self._served_losses += np.bincount(steps[scored & served], minlength=_LOSS_STEPS)
        self._beam = service.beam[-1]
        return terms["rate"]

    @property
    def instants(self) -> int:
        return int(self._losses.sum())

    def estimates(self) -> dict[str, Estimate | None]:
        """Each metric, or None if it was never observed."""
        found = {name: self._ratio(*sums) for name, sums in RATIOS.items()}
        for prefix, counts in (("", self._losses), ("served_", self._served_losses)):
            found |= {f"{prefix}loss_p{p}_db": _percentile_db(counts, p) for p in (50, 90, 95)}
        return found

    def _ratio(self, numerator: str, denominator: str) -> Estimate | None:
        top, bottom = (
            self._sums[name][self._sums["instants"] > 0] for name in (numerator, denominator)
        )
        if not bottom.any():
            return None
        ratio = float(top.sum() / bottom.sum())
        return Estimate(ratio, Estimate.of((top - ratio * bottom) / bottom.mean()).half_width)

    def _blockages(
        self, blocked: NDArray, served: NDArray, recovered: NDArray
    ) -> tuple[NDArray, NDArray]:
        """At each instant, whether a blockage begins, and whether one is still to recover from."""
        began, waiting = np.zeros((2, *blocked.shape), bool)
        for i in range(len(blocked)):
            began[i] = blocked[i] & ~self._blocked & (served[i] | self._served)
            self._waiting = (began[i] | self._waiting) & ~(served[i] & recovered[i])
            waiting[i], self._blocked, self._served = (
                self._waiting & served[i],
                blocked[i],
                served[i],
            )
        return began, waiting


def _percentile_db(counts: NDArray, percent: int) -> Estimate | None:
    """`numpy.percentile` of the losses, as the histogram has rounded them."""
    if not counts.any():
        return None
    rank, share = divmod((counts.sum() - 1) * percent / 100, 1)
    below, above = np.searchsorted(counts.cumsum(), [rank, rank + 1], side="right")
    return Estimate(round(_LOSS_STEP_DB * float(below + share * (above - below)), 4), None)


def over_trials(
    kind: type[Result], method: str, trials: Sequence[Mapping[str, Estimate | None]]
) -> Result:
    """A dataclass of a method's name and its metrics, in which `x_ci95` is the interval of `x`.

    The intervals are over the trials. A single trial keeps its own.
    """
    values: dict[str, Any] = {}
    for name in trials[0]:
        known = [found for trial in trials if (found := trial[name])]
        estimate = Estimate.of([k.mean for k in known]) if known[1:] else next(iter(known), None)
        values[name] = estimate and estimate.mean
        values[f"{name}_ci95"] = estimate and estimate.half_width
    return kind(method, **{f.name: values[f.name] for f in fields(kind)[1:]})  # type: ignore[arg-type, call-arg]
