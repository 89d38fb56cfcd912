"""Comparing trackers over trials, and the results."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from importlib.metadata import version
from typing import Any

import numpy as np

from beamsim.base.errors import InputError, check_count, warn
from beamsim.base.files import PathLike
from beamsim.base.memo import Memo
from beamsim.base.progress import Progress, silent
from beamsim.config.tracking import TrackConfig
from beamsim.measurement.sources import as_source
from beamsim.measurement.surroundings import with_surroundings_open
from beamsim.simulator.tally import over_trials
from beamsim.tracking.groups import AT_ONCE, scene_of, with_files_open
from beamsim.tracking.log import LogBook
from beamsim.tracking.procedure import Air
from beamsim.tracking.records import Instants
from beamsim.tracking.trial import TrackTrial
from beamsim_datasets.measurements.record import Measurements
from beamsim_datasets.sites.site import Site
from beamsim_datasets.tables.writing import check_table_name
from ckm.buildings.summary import BuildingHeights
from ckm.maps.interface import BaseMap, findings_of
from ckm.radio.cells import one_cell
from ckm.tracking.learning import FEWEST_REPORTS
from ckm.trained.trained_map import TrainedMap, heights_of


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
    out_of_sync: float | None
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
    learning_curve : dict of str to list, or None
        With `learn`, each tracker's shortfall in ten equal parts of the traffic. Under "trips" it
        has the number of routes that were done by the end of each.
    trained_map : TrainedMap or None
        With `learn`, the first trial's map at its end.
    buildings, heights : mapping and BuildingHeights, or None
        Which footprints the first trial's map used, and what it inferred of them.
    """

    config: TrackConfig
    results: tuple[TrackerResult, ...]
    name: str
    routes: int
    wide_beams: int
    timeline: Instants
    sample: Instants
    site: Site | None
    learning_curve: dict[str, list[float]] | None
    trained_map: TrainedMap | None
    buildings: dict[str, Any] | None = None
    heights: BuildingHeights | None = None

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
            **({"buildings": self.buildings} if self.buildings else {}),
            "results": [dict(vars(result)) for result in self.results],
            **({"learning_curve": self.learning_curve} if self.learning_curve else {}),
        }


def track(
    site: Site | Measurements | PathLike = "etoile",
    config: TrackConfig | None = None,
    *,
    log: PathLike | None = None,
    progress: Progress = silent,
) -> TrackResult:
    """Move users over a site, or replay measured drives, and score the trackers that follow them.

    Parameters
    ----------
    site : Site, Measurements or path
        The truth: paths, or a table of sweeps in the order in which they were measured.
    config : TrackConfig, optional
    log : path, optional
        A table to write the base station's log to: the first trial's reports to the last of the
        trackers, other than "exhaustive". It is held in memory until the end.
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
    source, config = _opened(site, config)
    scene, memo = scene_of(source, config), Memo()
    (routes, steps), done = scene.size(config), 0

    def count(more: int) -> None:
        nonlocal done
        done = min(done + more, steps * config.trials)
        progress("Tracking", done, steps * config.trials)

    count(0)
    if log is not None:
        check_table_name(log)
        if config.trackers == ("exhaustive",):
            raise InputError("`log`: exhaustive gets no reports to log. Choose another `tracker`.")
    book = None if log is None else LogBook()
    first = TrackTrial(scene, config, 0)
    trials, curves = [first.run(memo, count, book)], [first.curve.points()]
    if book and log is not None:
        cell = source.metadata.get("cell") if isinstance(source, Site) else source.cell
        book.write(log, cell, in_dbm=isinstance(source, Site))
    for index in range(1, config.trials):
        trials.append((trial := TrackTrial(scene, config, index)).run(memo, count))
        curves.append(trial.curve.points())
    if config.learn and steps < FEWEST_REPORTS and routes <= AT_ONCE:
        warn(
            f"`learn`: a map is first updated after {FEWEST_REPORTS:,} reports, and this run has "
            f"{steps:,}, so it learnt only at the end. Raise `routes` or `seconds`."
        )
    timeline, sample = first.recorder.kept()
    used = first.learnt or first.group.trained_map
    model: BaseMap | None = used.model if isinstance(used, TrainedMap) else used
    return TrackResult(
        config=config,
        results=tuple(
            over_trials(TrackerResult, name, [t[name] for t in trials]) for name in trials[0]
        ),
        name=scene.name,
        routes=routes,
        wide_beams=first.group.wide_beams,
        timeline=timeline,
        sample=sample,
        site=source if isinstance(source, Site) else None,
        learning_curve=_mean_curve(curves) if config.learn else None,
        trained_map=first.learnt,
        buildings=findings_of(model).get("buildings") if model else None,
        heights=heights_of(model) if model else None,
    )


class Simulation:
    """The loop of `track`, for code that supplies the beams itself.

    Iterating gives each period's `Air`. Up to 100 users move at once, and further routes follow
    with the time starting again at 0. Those are the users and the noise that `track` meets.

    Parameters
    ----------
    site : Site, Measurements or path
    config : TrackConfig, optional
        Its trackers do not run.
    trial : int
        Which of the config's seeded trials to step through.

    Raises
    ------
    InputError
        If the site cannot support the options.

    Examples
    --------
    >>> simulation = Simulation("etoile", TrackConfig(routes=3, seconds=1, antennas="8x4"))
    >>> for air in simulation:
    ...     beams, rsrp_dbm = air.narrow_report(np.tile(np.arange(0, 512, 8), (3, 1)))
    ...     rates = air.serve(beams[:, 0].clip(0))
    >>> simulation.result().probes
    64.0
    """

    _NAME = "yours"

    def __init__(
        self,
        site: Site | Measurements | PathLike = "etoile",
        config: TrackConfig | None = None,
        trial: int = 0,
    ) -> None:
        check_count("trial", trial, 0)
        source, config = _opened(site, config)
        config = replace(config, trackers="filter", learn=False)  # So that no map is trained.
        self._trial = TrackTrial(scene_of(source, config), config, trial, [self._NAME])
        self._periods = self._trial.periods(Memo())

    def __iter__(self) -> Iterator[Air]:
        return self

    def __next__(self) -> Air:
        return next(self._periods)[self._NAME]

    def result(self) -> TrackerResult:
        """The scores of the periods that are over."""
        return over_trials(TrackerResult, self._NAME, [self._trial.estimates()[self._NAME]])


def _opened(
    site: Site | Measurements | PathLike, config: TrackConfig | None
) -> tuple[Site | Measurements, TrackConfig]:
    source: Any = one_cell(as_source(site, needs_positions=False), "site")
    return source, with_files_open(with_surroundings_open(config or TrackConfig(), source), source)


def _mean_curve(curves: list[dict[str, list[float]]]) -> dict[str, list[float]]:
    """A trial that scored nothing in some part is left out."""
    longest = max((curve["trips"] for curve in curves), key=len)
    whole = [curve for curve in curves if curve["trips"] == longest]
    return {name: np.mean([curve[name] for curve in whole], axis=0).tolist() for name in whole[0]}
