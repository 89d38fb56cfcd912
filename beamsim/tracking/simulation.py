"""Running trackers side by side on the same users, and their results."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from importlib.metadata import version
from typing import Any

import numpy as np

from beamsim.alignment.standard import StandardTracker
from beamsim.base.errors import InputError
from beamsim.base.files import PathLike
from beamsim.base.memo import Memo
from beamsim.base.progress import Progress, silent
from beamsim.config.tracking import LAST_BEST, PERFECT, TrackConfig
from beamsim.measurement.metrics import Estimate
from beamsim.measurement.preparation import with_twin_open
from beamsim.measurement.splits import trial_seed
from beamsim.measurement.truth import as_source
from beamsim.tracking.groups import Group, Scene, scene_of, with_files_open
from beamsim.tracking.procedure import Air, Contender, Driver, FullSweep, OwnTracker, last_best
from beamsim.tracking.scores import Instants, Recorder, Tally
from beamsim_datasets.measurements.record import Measurements
from beamsim_datasets.sites.site import Site
from ckm.tracking.tracker import Tracker

# A synchronisation block has 4 symbols, and 14 symbols last 1 ms at a spacing of 15 kHz (3GPP TS
# 38.211, sections 7.4.3 and 4.3).
_BLOCK_CYCLES = 4 / 14 * 15


@dataclass(frozen=True, repr=False)
class TrackerResult:
    """One tracker's metrics, and the half-widths of their 95% intervals.

    docs/glossary.md defines each. What was never observed is None.
    """

    tracker: str
    capacity: float
    capacity_ci95: float | None
    fraction_of_perfect: float
    fraction_of_perfect_ci95: float | None
    shortfall: float
    shortfall_ci95: float | None
    effective_rate: float
    effective_rate_ci95: float | None
    effective_fraction: float
    effective_fraction_ci95: float | None
    gain_loss_db: float
    gain_loss_db_ci95: float | None
    outage: float
    outage_ci95: float | None
    switches_per_s: float
    switches_per_s_ci95: float | None
    recovery_ms: float | None
    recovery_ms_ci95: float | None
    probes: float
    overhead: float
    top1_accuracy: float
    within_1db: float
    loss_p50_db: float
    loss_p90_db: float
    loss_p95_db: float
    served_share: float
    served_gain_loss_db: float | None

    def __repr__(self) -> str:
        share = f"{self.fraction_of_perfect:.3f} of perfect"
        return f"<{self.tracker}: {self.capacity:.2f} bit/s/Hz, {share}>"

    @staticmethod
    def over(tracker: str, trials: Sequence[Mapping[str, Estimate | None]]) -> "TrackerResult":
        """The intervals are over the trials, or over the routes of a single trial."""
        values: dict[str, Any] = {}
        for name in trials[0]:
            known = [found for trial in trials if (found := trial[name])]
            estimate = (
                Estimate.of([k.mean for k in known]) if known[1:] else next(iter(known), None)
            )
            values[name] = estimate and estimate.mean
            values[f"{name}_ci95"] = estimate and estimate.half_width
        return TrackerResult(tracker, **{f.name: values[f.name] for f in fields(TrackerResult)[1:]})


@dataclass(frozen=True, eq=False, repr=False)
class TrackResult:
    """What `track` gives. Index it by tracker, as in `result["map"].shortfall`.

    Attributes
    ----------
    config : TrackConfig
    results : tuple of TrackerResult
        The trackers, and then the references "last-best" and "perfect-csi".
    name : str
        The site's.
    routes, wide_beams : int
        How many there were in each trial.
    timeline, sample : Instants
        Of the first trial: the first 30 s of eight routes, and instants from all over the routes.
    site : Site or None
        None for measured drives.
    """

    config: TrackConfig
    results: tuple[TrackerResult, ...]
    name: str
    routes: int
    wide_beams: int
    timeline: Instants
    sample: Instants
    site: Site | None

    def __getitem__(self, tracker: str) -> TrackerResult:
        return {result.tracker: result for result in self.results}[tracker]

    def __repr__(self) -> str:
        shares = ", ".join(f"{r.tracker} {r.fraction_of_perfect:.3f}" for r in self.results[:-2])
        return f"<TrackResult on {self.name}: {shares} of perfect>"

    def to_dict(self) -> dict[str, Any]:
        """Everything but the single instants, as JSON can hold it."""
        return {
            "version": version("beamsim"),
            "config": {"site": self.name, **self.config.to_dict()},
            "routes": self.routes,
            "wide_beams": self.wide_beams,
            "results": [dict(vars(result)) for result in self.results],
        }


def track(
    site: Site | Measurements | PathLike = "etoile",
    config: TrackConfig | None = None,
    *,
    progress: Progress = silent,
) -> TrackResult:
    """Move users over a site, or replay measured drives, and score the trackers that follow them.

    Parameters
    ----------
    site : Site, Measurements or path
        The truth: paths, or a table of sweeps in the order in which they were measured.
    config : TrackConfig, optional
    progress : callable(stage, done, total)

    Returns
    -------
    TrackResult

    Raises
    ------
    InputError
        If the site cannot support the options, or a tracker of your own fails.

    Examples
    --------
    >>> result = track("etoile", TrackConfig(trackers="filter", routes=5, seconds=2))
    >>> result["filter"].fraction_of_perfect > 0.9
    True
    """
    source = as_source(site)
    config = with_files_open(with_twin_open(config or TrackConfig()), source)
    scene, memo = scene_of(source, config), Memo()
    (routes, steps), done = scene.size(config), 0

    def count(more: int) -> None:
        nonlocal done
        done = min(done + more, steps * config.trials)
        progress("Tracking", done, steps * config.trials)

    count(0)
    recorder = Recorder(steps)
    trials = [
        simulate(scene, config, index, memo, None if index else recorder, count)
        for index in range(config.trials)
    ]
    results = [TrackerResult.over(name, [t[0][name] for t in trials]) for name in trials[0][0]]
    traced = source if isinstance(source, Site) else None
    wide_beams = trials[0][1]
    return TrackResult(
        config, tuple(results), scene.name, routes, wide_beams, *recorder.kept(), traced
    )


def simulate(
    scene: Scene,
    config: TrackConfig,
    index: int,
    memo: Memo,
    recorder: Recorder | None = None,
    count: Callable[[int], None] | None = None,
) -> tuple[dict[str, dict[str, Estimate | None]], int]:
    """The trial with this `index`: each tracker's metrics, and the number of wide beams.

    `count` is told after each period how many users it had.
    """
    seed, names = trial_seed(config.seed, index), (*config.tracker_names, LAST_BEST, PERFECT)
    tallies = {name: Tally(scene.size(config)[0], config.period_ms / 1000) for name in names}
    for group in scene.groups(config, seed, memo):
        contenders = {
            name: _contender(kind, group, config, measured=scene.measured)
            for name, kind in zip(config.tracker_names, config.trackers, strict=True)
        }
        for tally in tallies.values():
            tally.follow(group.routes)
        wide_beams = group.wide.size if group.wide else 0
        for number, period in enumerate(group.periods):
            air = Air(period, config, [seed, 43, group.routes[0], number], measured=scene.measured)
            choices = {name: choose(air) for name, choose in contenders.items()}
            choices[LAST_BEST] = last_best(air)

            shape = period.scored.shape
            beam = {name: np.broadcast_to(choice.beam, shape) for name, choice in choices.items()}
            received = period.ahead.snr(np.stack(list(beam.values()), -1).reshape(-1, len(beam)))
            snr = dict(zip(beam, received.T.reshape(-1, *shape), strict=True))
            beam[PERFECT], snr[PERFECT] = (values.reshape(shape) for values in period.ahead.best())
            for name, tally in tallies.items():
                choice = choices.get(name, choices[LAST_BEST])
                own, shared = choice.own_probes, choice.shared_probes
                tally.add(
                    period,
                    beam=beam[name],
                    snr=snr[name],
                    best_snr=snr[PERFECT],
                    last_best_snr=snr[LAST_BEST],
                    probes=own + shared,
                    overhead=_overhead(config, wide_beams * (name in contenders), own, shared),
                )
            if recorder:
                recorder.add(period, group.routes, beam, snr)
            if count:
                count(int(period.active.sum()))
    if not tallies[PERFECT].instants:
        raise InputError(
            "No instant was scored: the routes are too short, or no path reaches them. Raise "
            "`seconds`, or give other `routes`."
        )
    return {name: tally.estimates() for name, tally in tallies.items()}, wide_beams


def _contender(kind: Any, group: Group, config: TrackConfig, *, measured: bool) -> Contender:
    if kind == "exhaustive":
        return FullSweep(group.link, any_beam=not measured)
    options: dict[str, Any] = {
        "users": len(group.routes),
        "ssb": group.wide or "none",
        "position_error_m": config.position_error_m,
        "probe_error_db": group.probe_error_db,
    }
    tracker: Any
    if kind == "standard":
        tracker = StandardTracker(group.link.tx, group.wide, len(group.routes))
    elif kind in ("filter", "map"):
        tracker = Tracker(group.link, group.trained_map if kind == "map" else None, **options)
    else:
        tracker = OwnTracker(kind, group.link, group.trained_map, **options)
    return Driver(tracker, group.link.tx.size, group.wide, config.probes)


def _overhead(config: TrackConfig, wide_beams: int, own: Any, shared: int) -> Any:
    """The share of the time that goes to wide beams, and to the probes of all the users."""
    wide = wide_beams * _BLOCK_CYCLES / config.subcarrier_spacing_hz / (config.ssb_period_ms / 1000)
    return wide + (shared + config.users * own) * config.probe_us / (1000 * config.period_ms)
