"""The tally of one method's scores, in memory that does not grow with the time.

Each metric is a ratio of two sums, which are kept for every route. A user who stands still is a
route of one instant. One trial's interval comes from the spread among its routes, by the ratio
estimator (Cochran, Sampling Techniques, 1977, chapter 6). Users who share cells depend on each
other, so one trial of a network has no interval, and only several trials give one.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from beamsim.measurement.metrics import Estimate, gain_metrics
from beamsim.simulator.airtime import Airtime
from beamsim.simulator.period import Choice, Period, Service, Traffic

Result = TypeVar("Result")

_EVENTS = ("handovers", "failures", "link_failures", "ping_pongs")
RATIOS = {
    "capacity": ("capacity", "instants"),
    "fraction_of_perfect": ("capacity", "perfect"),
    "shortfall": ("shortfall", "perfect"),
    "effective_rate": ("rate", "instants"),
    "effective_fraction": ("rate", "perfect"),
    "top1_accuracy": ("top1_accuracy", "instants"),
    "top3_accuracy": ("top3_accuracy", "instants"),
    "top5_accuracy": ("top5_accuracy", "instants"),
    "overhead_saved": ("overhead_saved", "instants"),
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
    "throughput_mbps": ("megabits_per_s", "shared_instants"),
    **{f"{name}_per_min": (name, "minutes") for name in (*_EVENTS, "interruption_ms")},
}
"""Each metric's numerator and denominator. docs/glossary.md defines the metrics."""

# These are chosen.
RECOVERED_DB = 3.0  # A beam within this of the best has recovered from a blockage.
_LOSS_STEP_DB, _LOSS_STEPS = 0.01, 10_001  # The histogram from which percentiles come.
SINR_GRID_DB = np.linspace(-30, 90, 1201)


class Tally:
    """The sums of one method over some routes. `follow` says which routes are now running.

    Throughputs need the `bandwidth_hz`. `sinr_counts` is the histogram on `SINR_GRID_DB`.
    """

    def __init__(self, routes: int, bandwidth_hz: float = 0.0) -> None:
        self._sums: dict[str, NDArray] = defaultdict(lambda: np.zeros(routes))
        self._losses, self._served_losses = np.zeros((2, _LOSS_STEPS), int)
        self._bandwidth_hz = bandwidth_hz
        self.sinr_counts = np.zeros(len(SINR_GRID_DB), int)

    def follow(self, routes: NDArray, airtime: Airtime) -> None:
        self._routes = routes
        self._airtime = airtime
        self._beam = np.full(len(routes), -1)
        self._blocked = self._served = self._waiting = np.zeros(len(routes), bool)

    def add(
        self,
        period: Period,
        choice: Choice,
        service: Service,
        in_sync: NDArray | bool = True,
        references: tuple[Service, Service] | None = None,
    ) -> NDArray:
        """Count the `service` that a choice gave. A user who is not `in_sync` (users,) got nothing.

        The `references` stand for the period's `perfect` and `last_best`. The result is each user's
        effective rate at each instant, (instants, users).
        """
        best, last_best = references or (period.perfect, period.last_best)
        scored, lost = period.scored, np.logical_not(in_sync)
        step_s = self._airtime.probing.period_ms / 1000 / len(scored)
        probes = choice.own_probes, choice.shared_probes
        if (traffic := service.traffic) is None:
            overhead = self._airtime.overhead(*probes, period.active)
        else:
            of_cells = self._airtime.of_cells(*probes, choice.cell)
            overhead = np.where(traffic.cell < 0, of_cells.mean(), of_cells[traffic.cell])
            lost = (traffic.cell < 0) | (np.nan_to_num(traffic.sinr).mean(axis=1) < 1)
            self._add_traffic(period, traffic, overhead, step_s)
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
            "shortfall": last_best.capacity - service.capacity,
            "rate": service.capacity * (1 - overhead),
            "served": served,
            "outage": (service.snr < 1) | lost,
            "out_of_sync": served & (lost if traffic is None else traffic.cell < 0),
            "switches": (service.beam != before) & (before >= 0),
            "blockages": began,
            "waited_ms": 1000 * step_s * waiting,
            "probes": choice.own_probes + choice.shared_probes,
            "overhead": overhead,
        }
        set_a = max(own.beam_count for own in period.ahead.cells.values())
        terms["overhead_saved"] = 1 - (terms["probes"] + choice.wide_readings) / set_a
        is_named = best.beam[..., None] == (
            choice.beam[:, None] if choice.ranked is None else choice.ranked
        )
        if traffic is not None and best.traffic is not None:
            is_named &= (best.traffic.cell == choice.cell)[..., None]
        for k in (3, 5):
            terms[f"top{k}_accuracy"] = each["top1_accuracy"] | is_named[..., :k].any(axis=2)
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
        if not self.sinr_counts.any():
            return found | dict.fromkeys(
                ["throughput_p5_mbps", *(f"sinr_p{p}_db" for p in (5, 50, 95))]
            )
        instants = self._sums["instants"]
        shares = self.sinr_counts.cumsum() / self.sinr_counts.sum()
        each_user = self._sums["megabits_per_s"][instants > 0] / instants[instants > 0]
        values: dict[str, Any] = {name: own and own.mean for name, own in found.items()}
        values["throughput_p5_mbps"] = float(np.percentile(each_user, 5))
        for p in (5, 50, 95):
            values[f"sinr_p{p}_db"] = round(
                float(SINR_GRID_DB[np.searchsorted(shares, p / 100)]), 1
            )
        return {name: None if x is None else Estimate(x, None) for name, x in values.items()}

    def _add_traffic(
        self, period: Period, traffic: Traffic, overhead: NDArray, step_s: float
    ) -> None:
        """Events count wherever a user is, and the rest only where it is scored."""
        active = np.broadcast_to(period.active, period.scored.shape)
        terms = {name: active * getattr(traffic, name) for name in _EVENTS}
        terms["minutes"] = active * step_s / 60
        terms["interruption_ms"] = active * traffic.interrupted * 1000 * step_s
        terms["shared_instants"] = period.scored
        bits_per_s = period.scored * traffic.delivered * (1 - overhead) * self._bandwidth_hz
        terms["megabits_per_s"] = bits_per_s / 1e6
        for name, values in terms.items():
            self._sums[name][self._routes] += values.sum(axis=0)
        sinr = traffic.sinr[np.isfinite(traffic.sinr) & period.scored[:, None]]
        steps = np.interp(
            10 * np.log10(sinr + 1e-30), SINR_GRID_DB[[0, -1]], [0, len(SINR_GRID_DB) - 1]
        )
        self.sinr_counts += np.bincount(np.rint(steps).astype(int), minlength=len(SINR_GRID_DB))

    def _ratio(self, numerator: str, denominator: str) -> Estimate | None:
        top, bottom = (
            self._sums[name][self._sums["instants"] + self._sums["minutes"] > 0]
            for name in (numerator, denominator)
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
    kind: type[Result], method: str, trials: Sequence[Mapping[str, Estimate | None]], **values: Any
) -> Result:
    """A dataclass of a method's name and its metrics, in which `x_ci95` is the interval of `x`.

    The intervals are over the trials. A single trial keeps its own. Other `values` are as given.
    """
    for name in trials[0]:
        known = [found for trial in trials if (found := trial[name])]
        estimate = Estimate.of([k.mean for k in known]) if known[1:] else next(iter(known), None)
        values[name] = estimate and estimate.mean
        values[f"{name}_ci95"] = estimate and estimate.half_width
    return kind(method, **{f.name: values[f.name] for f in fields(kind)[1:]})  # type: ignore[arg-type, call-arg]
