"""Comparing trackers over trials, and the results."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields, replace
from importlib.metadata import version
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import check_count, warn
from beamsim.base.files import PathLike
from beamsim.base.memo import Memo
from beamsim.base.progress import Progress, silent
from beamsim.base.tabular import Tabular
from beamsim.config.methods import REFERENCES
from beamsim.config.tracking import TrackConfig
from beamsim.measurement.sources import Source, as_source
from beamsim.measurement.surroundings import with_surroundings_open
from beamsim.simulator.tally import SINR_GRID_DB, over_trials
from beamsim.tracking.cell_radio import CellRadio
from beamsim.tracking.groups import AT_ONCE, scene_of, with_files_open
from beamsim.tracking.log import LogBook
from beamsim.tracking.procedure import Air
from beamsim.tracking.records import Instants
from beamsim.tracking.trial import Entrant, TrackTrial
from beamsim_datasets.sites.site import Site
from beamsim_datasets.tables.writing import check_table_name
from ckm.buildings.summary import BuildingHeights
from ckm.maps.interface import BaseMap, findings_of
from ckm.radio.cells import Cells, as_given, first_cell
from ckm.tracking.learning import FEWEST_REPORTS
from ckm.trained.cell_maps import CellMaps
from ckm.trained.trained_map import TrainedMap, heights_of

_MAIN_COLUMNS = (
    *("tracker", "handover", "capacity", "capacity_ci95", "fraction_of_perfect", "shortfall"),
    *("overhead", "effective_rate", "outage", "throughput_mbps", "handovers_per_min"),
    "failures_per_min",
)


@dataclass(frozen=True, repr=False)
class TrackerResult(Tabular):
    """One tracker's metrics, and the half-widths of their 95% intervals.

    docs/glossary.md defines each. What was never observed is None, as is all from `handover` on
    with a lone cell.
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
    overhead_saved: float
    top1_accuracy: float
    top3_accuracy: float
    top5_accuracy: float
    within_1db: float
    loss_p50_db: float
    loss_p90_db: float
    loss_p95_db: float
    served_share: float
    served_gain_loss_db: float | None
    handover: str | None = None
    throughput_mbps: float | None = None
    throughput_mbps_ci95: float | None = None
    throughput_p5_mbps: float | None = None
    throughput_p5_mbps_ci95: float | None = None
    sinr_p5_db: float | None = None
    sinr_p5_db_ci95: float | None = None
    sinr_p50_db: float | None = None
    sinr_p50_db_ci95: float | None = None
    sinr_p95_db: float | None = None
    sinr_p95_db_ci95: float | None = None
    handovers_per_min: float | None = None
    handovers_per_min_ci95: float | None = None
    failures_per_min: float | None = None
    failures_per_min_ci95: float | None = None
    link_failures_per_min: float | None = None
    link_failures_per_min_ci95: float | None = None
    ping_pongs_per_min: float | None = None
    ping_pongs_per_min_ci95: float | None = None
    interruption_ms_per_min: float | None = None
    interruption_ms_per_min_ci95: float | None = None

    _main_columns = _MAIN_COLUMNS

    @property
    def name(self) -> str:
        """The tracker's, and in a network the rule's after a slash."""
        return Entrant(self.tracker, self.handover).name

    def __repr__(self) -> str:
        share = f"{self.fraction_of_perfect:.3f} of perfect"
        return f"<{self.name}: {self.capacity:.2f} bit/s/Hz, {share}>"


@dataclass(frozen=True, eq=False, repr=False)
class TrackResult(Tabular):
    """What `track` gives. Index it by tracker, as in `result["map"].shortfall`.

    In a network that gives the first handover rule's, and `result["map/ltm"]` gives another's.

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
    site : Site, Cells or None
        None for measured drives.
    cells : tuple of CellRadio
        Those of the first trial, in the order of their indices.
    events : mapping of (str, str) to ndarray (events, 3)
        In a network, where each result's first "handovers" and "failures" were, in the first trial.
    sinr_cdf : mapping of str to list, or None
        In a network, the share of each result's SINRs that are at most those under "sinr_db".
    learning_curve : dict of str to list, or None
        With `learn`, each tracker's shortfall in ten equal parts of the traffic. Under "trips" it
        has the number of routes that were done by the end of each.
    trained_map : TrainedMap, CellMaps or None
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
    site: Site | Cells[Site] | None
    cells: tuple[CellRadio, ...]
    events: Mapping[tuple[str, str], NDArray]
    sinr_cdf: dict[str, list[float]] | None
    learning_curve: dict[str, list[float]] | None
    trained_map: TrainedMap | CellMaps | None
    buildings: dict[str, Any] | None = None
    heights: BuildingHeights | None = None

    _main_columns = _MAIN_COLUMNS

    def _table(self) -> list[dict[str, Any]]:
        names = metrics_of(network=len(self.cells) > 1)
        return [{name: vars(own)[name] for name in names} for own in self.results]

    def __getitem__(self, tracker: str) -> TrackerResult:
        return {k: own for own in self.results[::-1] for k in (own.tracker, own.name)}[tracker]

    @property
    def entrants(self) -> tuple[TrackerResult, ...]:
        """The `results` without those of the references."""
        return tuple(own for own in self.results if own.tracker not in REFERENCES)

    def __repr__(self) -> str:
        shares = ", ".join(f"{r.name} {r.fraction_of_perfect:.3f}" for r in self.entrants)
        return f"<TrackResult on {self.name}: {shares} of perfect>"

    def to_dict(self) -> dict[str, Any]:
        """Everything but the single instants, as JSON can hold it."""
        return {
            "version": version("beamsim"),
            "config": {"site": self.name, **self.config.to_dict()},
            "routes": self.routes,
            "wide_beams": self.wide_beams,
            **({"buildings": self.buildings} if self.buildings else {}),
            **({"cells": [own.name for own in self.cells]} if self.sinr_cdf else {}),
            "results": self._table(),
            **({"sinr_cdf": self.sinr_cdf} if self.sinr_cdf else {}),
            **({"learning_curve": self.learning_curve} if self.learning_curve else {}),
        }


def metrics_of(*, network: bool) -> list[str]:
    """The fields of `TrackerResult` that a network has, or a lone cell."""
    names = [field.name for field in fields(TrackerResult)]
    return names if network else names[: names.index("handover")]


def track(
    site: Source | PathLike = "etoile",
    config: TrackConfig | None = None,
    *,
    log: PathLike | None = None,
    progress: Progress = silent,
) -> TrackResult:
    """Move users over a site, or replay measured drives, and score the trackers that follow them.

    Parameters
    ----------
    site : Site, Cells, Measurements or path
        The truth: paths, or a table of sweeps in the order in which they were measured. Several
        cells or sectors make a network, with interference, scheduling and handovers.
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
    source, config = opened(site, config)
    scene, memo = scene_of(source, config), Memo()
    (routes, steps), done = scene.size(config), 0

    def count(more: int) -> None:
        nonlocal done
        done = min(done + more, steps * config.trials)
        progress("Tracking", done, steps * config.trials)

    count(0)
    if log is not None:
        check_table_name(log)
    book = None if log is None else LogBook()
    first = TrackTrial(scene, config, 0)
    trials, curves = [first.run(memo, count, book)], [first.curve.points()]
    sinr_counts = {name: tally.sinr_counts for name, tally in first.tallies.items()}
    cells: Any = tuple(first.group.cells)
    is_site = isinstance(lone := first_cell(source), Site)
    if book and log is not None:
        own_name = lone.metadata.get("cell") if isinstance(lone, Site) else lone.cell
        book.write(log, [cell.name or own_name for cell in cells], in_dbm=is_site)
    for index in range(1, config.trials):
        trials.append((trial := TrackTrial(scene, config, index)).run(memo, count))
        curves.append(trial.curve.points())
        sinr_counts = {k: own + trial.tallies[k].sinr_counts for k, own in sinr_counts.items()}
    if config.learn and steps < FEWEST_REPORTS * len(cells) and (routes <= AT_ONCE or cells[1:]):
        warn(
            f"`learn`: a map is first updated after {FEWEST_REPORTS:,} reports, and this run has "
            f"{steps // len(cells):,} for each, so it learnt only at the end. "
            "Raise `routes` or `seconds`."
        )
    timeline, sample = first.recorder.kept()
    learnt = first.learnt.get(cells[0].name)
    model: BaseMap | None = learnt.model if learnt else cells[0].model
    return TrackResult(
        config=config,
        results=tuple(
            over_trials(
                TrackerResult, own.tracker, [t[name] for t in trials], handover=own.handover
            )
            for name, own in first.entrants.items()
        ),
        name=scene.name,
        routes=routes,
        wide_beams=first.group.wide_beams,
        timeline=timeline,
        sample=sample,
        site=source if is_site else None,
        cells=cells,
        events=dict(first.recorder.events),
        sinr_cdf=_distributions(sinr_counts) if scene.is_network else None,
        learning_curve=_mean_curve(curves) if config.learn else None,
        trained_map=as_given(first.learnt, _named_maps) if first.learnt else None,
        buildings=findings_of(model).get("buildings") if model else None,
        heights=heights_of(model) if model else None,
    )


class Simulation:
    """The loop of `track`, for code that supplies the beams itself.

    Iterating gives each period's `Air`. Up to 100 users move at once, and further routes follow
    with the time starting again at 0. Those are the users and the noise that `track` meets.

    Parameters
    ----------
    site : Site, Cells, Measurements or path
    config : TrackConfig, optional
        Its trackers do not run. In a network, its first handover rule does.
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
        site: Source | PathLike = "etoile",
        config: TrackConfig | None = None,
        trial: int = 0,
    ) -> None:
        check_count("trial", trial, 0)
        source, config = opened(site, config)
        first_rule = config.handover and config.handover[:1]
        config = replace(config, trackers="filter", learn=False, handover=first_rule)
        self._trial = TrackTrial(scene_of(source, config), config, trial, [self._NAME])
        self._periods = self._trial.periods(Memo())

    def __iter__(self) -> Iterator[Air]:
        return self

    def __next__(self) -> Air:
        return next(iter(next(self._periods).values()))

    def result(self) -> TrackerResult:
        """The scores of the periods that are over."""
        return first_result(self._trial)


def first_result(trial: TrackTrial) -> TrackerResult:
    """The scores so far of a trial's first tracker, under its first handover rule."""
    name, own = next(iter(trial.entrants.items()))
    return over_trials(TrackerResult, own.tracker, [trial.estimates()[name]], handover=own.handover)


def opened(site: Source | PathLike, config: TrackConfig | None) -> tuple[Any, TrackConfig]:
    """The site and the options, with every file that they name read."""
    source = as_source(site, needs_positions=False)
    return source, with_files_open(with_surroundings_open(config or TrackConfig(), source), source)


def _named_maps(maps: Mapping[str, TrainedMap]) -> CellMaps:
    return CellMaps(
        {k: replace(own, metadata={**own.metadata, "cell": k}) for k, own in maps.items()}
    )


def _distributions(counts: Mapping[str, NDArray]) -> dict[str, list[float]]:
    """In steps of 1 dB."""
    shares = {name: own.cumsum() / max(own.sum(), 1) for name, own in counts.items()}
    return {
        k: own[::10].round(4).tolist() for k, own in {"sinr_db": SINR_GRID_DB, **shares}.items()
    }


def _mean_curve(curves: list[dict[str, list[float]]]) -> dict[str, list[float]]:
    """A trial that scored nothing in some part is left out."""
    longest = max((curve["trips"] for curve in curves), key=len)
    whole = [curve for curve in curves if curve["trips"] == longest]
    return {name: np.mean([curve[name] for curve in whole], axis=0).tolist() for name in whole[0]}
