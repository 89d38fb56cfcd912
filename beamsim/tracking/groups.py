"""The users of one trial, in groups that are tracked at once: on a site, or on measured drives.

No map is trained on the truth that scores it. On a site, instants near a surveyed receiver are left
out, and a map that learns sees only earlier reports. A table's drives are scored in folds, each
with a map and beam patterns from the other drives.
"""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError, warn
from beamsim.base.memo import Memo
from beamsim.base.reports import LABELS, report
from beamsim.base.streams import Stream
from beamsim.config.labels import LabelConfig
from beamsim.config.link import options_of
from beamsim.config.probing import TYPICAL, TYPICAL_OWN_DB
from beamsim.config.tracking import DESIGNED_BEAMS, SECONDS, TrackConfig
from beamsim.measurement.observations import Observations
from beamsim.measurement.observe import check_map_frame, check_source
from beamsim.measurement.preparation import station_of
from beamsim.measurement.splits import Split, split_by
from beamsim.simulator.channels import Channels, channels_of
from beamsim.simulator.labelling import check_labels, draw_split, take_labels
from beamsim.simulator.period import Period
from beamsim.simulator.truth import Truth
from beamsim.tracking.channel import SiteChannel
from beamsim.tracking.routes import Route, StreetRoute, Streets
from beamsim.tracking.world import period_count, periods_on_site
from beamsim.training.task import Task
from beamsim.training.teachers import whole_map
from beamsim_datasets.measurements.beam_files import read_codebook
from beamsim_datasets.measurements.record import Measurements
from beamsim_datasets.routes.reading import read_trips
from beamsim_datasets.routes.trip import Trip
from beamsim_datasets.sites.site import Site
from ckm.estimation.beam_patterns import learn_beams
from ckm.maps.interface import BaseMap
from ckm.radio.cells import one_cell
from ckm.radio.link import Link
from ckm.radio.readings import MOST_WIDE_BEAMS
from ckm.tracking.tracker import wide_beams_of
from ckm.tracking.wide_beams import design_wide_beams
from ckm.trained.cell_maps import load_map
from ckm.trained.trained_map import TrainedMap
from ckm.trained.training import as_trained
from ckm.twin.checks import warn_of_distrust
from codebooks.beams import Beams

# These are chosen.
AT_ONCE, _DRIVE_FOLDS = 100, 4


@dataclass(frozen=True, eq=False, kw_only=True)
class Group:
    """Users who are tracked at once, by the numbers of their `routes`, and what trackers know.

    The channels of drives that were `measured` hold their own noise.
    """

    routes: NDArray
    periods: Iterator[Period]
    link: Link
    trained_map: Any
    wide: Beams | None
    probe_error_db: float
    transmitter_m: NDArray | None = None
    measured: bool = False

    @property
    def wide_beams(self) -> int:
        return self.wide.size if self.wide else 0


class Scene(Protocol):
    """Where users move. It holds what the trials share."""

    name: str

    def size(self, config: TrackConfig) -> tuple[int, int]:
        """How many routes a trial has, and at most how many periods of single users."""

    def groups(self, config: TrackConfig, seed: int, memo: Memo) -> Iterator[Group]: ...


def with_files_open(config: TrackConfig, source: Site | Measurements) -> TrackConfig:
    """The same options, with the trips and the map themselves in place of their files."""
    if isinstance(config.routes, str | os.PathLike) and isinstance(source, Site):
        trips = read_trips(config.routes, origin=source.origin, speed=config.speed)
        config = replace(config, routes=trips)
    if isinstance(config.trained_map, str | os.PathLike):
        config = replace(config, trained_map=one_cell(load_map(config.trained_map), "map"))
    if not isinstance(config.trained_map, TrainedMap | None):
        raise InputError("`trained_map` is not a map. Give its file, or what load_map gives.")
    return config


def scene_of(source: Site | Measurements, config: TrackConfig) -> Scene:
    return SiteScene(source, config) if isinstance(source, Site) else Drives(source, config)


class SiteScene:
    """The `Scene` of a site with paths."""

    def __init__(self, site: Site, config: TrackConfig) -> None:
        check_source(site, config)
        self.name, self._channel = site.name, SiteChannel(site)
        self._site = self._channel.site
        if isinstance(config.routes, tuple):
            self._check_on_site(config.routes)
        if isinstance(config.trained_map, TrainedMap):
            _check_same_cell(config.trained_map, site.transmitter_m)

    def size(self, config: TrackConfig) -> tuple[int, int]:
        if isinstance(config.routes, tuple):
            return len(config.routes), sum(period_count([trip], config) for trip in config.routes)
        assert not isinstance(config.routes, str | os.PathLike | Sequence)
        return config.routes, config.routes * period_count([self._route(config, 0, 0)], config)

    def groups(self, config: TrackConfig, seed: int, memo: Memo) -> Iterator[Group]:
        link, count = config.link(), self.size(config)[0]
        labelled, model = self._labelled_and_map(config, seed, memo)
        wide = memo.call(_wide_beams, config.ssb, link, model, self._site)
        order: NDArray = np.arange(count)
        if isinstance(config.routes, tuple):  # Trips of like length go together.
            order = np.argsort([-trip.duration_s for trip in config.routes], kind="stable")
        for first in range(0, count, AT_ONCE):
            numbers = order[first : first + AT_ONCE]
            routes = [self._route(config, seed, number) for number in numbers]
            periods = periods_on_site(
                self._channel, routes, labelled, config, [seed, Stream.FIXES_AND_BLOCKERS, first]
            )
            yield Group(
                routes=numbers,
                periods=periods,
                link=link,
                trained_map=model,
                wide=wide,
                probe_error_db=config.errors_db[0] or 0.0,
                transmitter_m=self._site.transmitter_m,
            )

    @cached_property
    def _streets(self) -> Streets:
        return Streets(self._site)

    def _route(self, config: TrackConfig, seed: int, number: int) -> Route:
        if isinstance(config.routes, tuple):
            return config.routes[number]
        rng = np.random.default_rng([seed, Stream.ROUTES, number])
        return StreetRoute(self._streets, config.speed, config.seconds or SECONDS, rng)

    def _labelled_and_map(self, config: TrackConfig, seed: int, memo: Memo) -> tuple[NDArray, Any]:
        """Whether each receiver is labelled, and the map.

        Random labels are drawn even if no map is needed, so that a tracker is scored at the same
        instants whichever others run.
        """
        labelled = np.zeros(len(self._site), bool)
        if isinstance(config.trained_map, TrainedMap):
            survey = config.trained_map.survey
            nearest = self._channel.nearest(survey.positions_m[~survey.is_shallow])[0]
            labelled[nearest[nearest >= 0]] = True
            return labelled, config.trained_map
        if config.starts_from_nothing:
            return labelled, None
        labelling = options_of(config, LabelConfig)
        truth = memo.call(channels_of, self._site, labelling)
        split = draw_split(truth, config.n, 0, seed)
        check_labels(truth, config.to_dict()["ckm"], config.n, needs_station=True)
        model: Any = None
        if config.uses_map or config.sampling != "random":
            split, observed = memo.call(take_labels, truth, split, labelling, config.sampling, seed)
        if config.uses_map:
            model = _trained(
                observed, truth.source.positions_m[split.unlabelled], config, seed, memo
            )
        if config.learn and model is not None and observed.survey is not None:
            model = as_trained(model, observed.survey, config.link())
        labelled[np.flatnonzero(self._site.covered)[split.labelled]] = True
        return labelled, model

    def _check_on_site(self, trips: Sequence[Trip]) -> None:
        given_m = np.vstack([trip.positions_m for trip in trips])
        receiver, placed_m = self._channel.nearest(given_m)
        if (moved := np.abs(given_m - placed_m)[:, 2] > 0).any():
            said = (
                f"{moved.sum():,} heights of `routes` are far from the receivers', and were "
                "replaced by theirs. Only those were traced."
            )
            report(LABELS, assumed={"heights": said})
        off = receiver < 0
        if off.all():
            raise InputError(f"`routes`: none lies in {self.name}. Check their frame and units.")
        if off.any():
            warn(
                f"`routes`: {off.sum():,} of {len(off):,} positions are outside {self.name} or "
                "indoors. A user hears nothing there, and is not scored until it comes back."
            )


def _trained(
    observed: Observations, others_m: NDArray, config: TrackConfig, seed: int, memo: Memo
) -> BaseMap:
    model = whole_map(Task.of(observed, others_m, replace(config, seed=seed), memo=memo))
    warn_of_distrust(model)
    return model


def _labelling_of_table(config: TrackConfig) -> LabelConfig:
    """A table's labels were measured already, so no instrument is simulated."""
    return replace(options_of(config, LabelConfig), measurement=LabelConfig.measurement)


def _check_same_cell(trained: TrainedMap, transmitter_m: NDArray) -> None:
    gap_m = np.linalg.norm((trained.survey.transmitter_m - transmitter_m)[:2])
    if gap_m > 1:
        warn(
            f"`trained_map`: its base station is {gap_m:,.0f} m from this one, so it is of another "
            "cell or frame. If that is not meant, give this site's map."
        )


def _wide_beams(ssb: Any, link: Link, model: Any, site: Site) -> Beams | None:
    """What `ssb` names. Only the simulator knows files, and the area of the site."""
    designed = DESIGNED_BEAMS.fullmatch(str(ssb))
    if designed and designed[1] == "area":
        return design_wide_beams(link, site.positions_m - site.transmitter_m, int(designed[2]))
    if ssb == "auto":
        ssb = None
    elif ssb != "none" and os.path.isfile(ssb):  # noqa: PTH113  A long text raises in pathlib.
        ssb = read_codebook(ssb, link.tx.array)
    wide = wide_beams_of(ssb, link, model.model if isinstance(model, TrainedMap) else model)
    if wide is not None and wide.size > MOST_WIDE_BEAMS:
        raise InputError(
            f"`ssb`: 5G sends {MOST_WIDE_BEAMS} beams at most, and not {wide.size:,}. Give fewer."
        )
    return wide


class Drives:
    """The `Scene` of a table of sweeps. Each row is a period, and is scored at the next."""

    name = "measured drives"

    def __init__(self, table: Measurements, config: TrackConfig) -> None:
        options = _labelling_of_table(config)
        if not table.has_positions and (config.uses_map or config.base_station is not None):
            raise InputError(
                "`site`: it has no positions, which a map and `base_station` need. Give it x_m and "
                "y_m, or set `tracker` to standard,exhaustive,filter."
            )
        check_source(table, config)
        self._truth = truth = channels_of(table, options)
        if config.learn:
            raise InputError("`learn`: no map may learn from a drive that is scored. Leave it out.")
        if config.ssb not in ("auto", "none"):
            raise InputError("`ssb`: a table of sweeps holds no wide beams. Leave it out.")
        if config.uses_map and config.trained_map is None:
            check_labels(truth, config.to_dict()["ckm"], config.n, needs_station=True)
        if isinstance(config.trained_map, TrainedMap) and config.uses_map:
            _check_map_suits(config.trained_map, table, truth.beam_count, options)
        if split_by(table) == "group":
            assert table.groups is not None
            drive = _numbered_in_order(table.groups[table.covered])
        elif config.uses_map and config.trained_map is None:
            raise InputError(
                "`tracker`: map must learn from other drives, and this table is one drive. Give it "
                "a column named drive, give `trained_map`, or choose standard,exhaustive,filter."
            )
        else:
            drive = np.arange(len(truth)) * _DRIVE_FOLDS // len(truth)
            said = f"the table is one drive, which is replayed in {_DRIVE_FOLDS} parts."
            report(LABELS, assumed={"drives": f"{said} A column named drive changes that."})
        self._rows = [np.flatnonzero(drive == number) for number in range(drive.max() + 1)]
        if max(map(len, self._rows)) < 2:
            raise InputError(
                "`site`: no drive has two sweeps to follow. Check its column of drives."
            )

    def size(self, config: TrackConfig) -> tuple[int, int]:
        return len(self._rows), sum(len(rows) - 1 for rows in self._rows)

    def groups(self, config: TrackConfig, seed: int, memo: Memo) -> Iterator[Group]:
        rng, count = np.random.default_rng([seed, Stream.DRIVE_FOLDS]), len(self._rows)
        for held in np.array_split(rng.permutation(count), min(_DRIVE_FOLDS, count)):
            scored = np.concatenate([self._rows[number] for number in held])
            others = rng.permutation(np.setdiff1d(np.arange(len(self._truth)), scored))
            split = Split(np.sort(others[: config.n]), np.sort(others[config.n :]), scored)
            link, model = self._link_and_map(split, config, seed, memo)
            error_db = config.errors_db[0] or 0.0
            if config.probe_error_db == TYPICAL:
                error_db = _error_db(self._truth[others])
            periods = self._periods([self._rows[n] for n in np.sort(held)], config.period_ms / 1000)
            yield Group(
                routes=np.sort(held),
                periods=periods,
                link=link,
                trained_map=model,
                wide=None,
                probe_error_db=error_db,
                measured=True,
            )

    def _link_and_map(
        self, split: Split, config: TrackConfig, seed: int, memo: Memo
    ) -> tuple[Link, Any]:
        labelling = _labelling_of_table(config)
        split, observed = take_labels(self._truth, split, labelling, config.sampling, seed)
        model: Any = config.trained_map
        if config.uses_map and model is None:
            others_m = self._truth.source.positions_m[split.unlabelled]
            model = _trained(observed, others_m, config, seed, memo)
        if observed.link is None and isinstance(model, TrainedMap) and config.uses_map:
            assert model.link is not None
            return replace(model.link, budget_db=config.budget_db), model
        return observed.link or _beams_in_a_row(observed, config.budget_db), model

    def _periods(self, drives: list[NDArray], period_s: float) -> Iterator[Period]:
        for index in range(max(map(len, drives)) - 1):
            now, then = np.array([rows.take([index, index + 1], mode="clip") for rows in drives]).T
            active = now != then
            yield Period(
                time_s=index * period_s,
                fixes_m=np.where(active[:, None], self._truth.source.positions_m[now], np.nan),
                active=active,
                at_burst=None,
                at_report=Truth.lone(self._truth[now]),
                ahead_s=np.array([period_s]),
                ahead=Truth.lone(self._truth[then]),
                positions_m=self._truth.source.positions_m[then][None],
                scored=active[None],
                blocked=np.zeros((1, len(drives)), bool),
            )


def _numbered_in_order(names: NDArray) -> NDArray:
    """A number for each row's name, counted in the order in which the names first appear."""
    _, first_rows, numbers = np.unique(names, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first_rows))[numbers]


def _check_map_suits(
    trained: TrainedMap, table: Measurements, beam_count: int, options: LabelConfig
) -> None:
    """A saved map predicts real directions, so the table's beams must have known ones too."""
    check_map_frame(table, trained)
    if (station := station_of(table, options)) is not None:
        _check_same_cell(trained, station.transmitter_m)
    elif trained.link is None or trained.link.size != beam_count:
        raise InputError(
            f"`trained_map`: it was not trained with the table's {beam_count} beams, so it cannot "
            "name them. Give `base_station`, from which their directions are learnt."
        )


def _error_db(sweeps: Channels) -> float:
    """The error of a reading, from the weaker half of each sweep, which is mostly noise."""
    snr = 10 ** (sweeps.budget_db / 10) * sweeps.received(np.arange(sweeps.beam_count))
    low_db, middle_db = np.quantile(10 * np.log10(snr + 1e-12), [0.16, 0.5], axis=1)
    return min(float(np.median(middle_db - low_db)), TYPICAL_OWN_DB)


def _beams_in_a_row(observed: Observations, budget_db: float) -> Link:
    """Without a base station, take each sweep to come from its best beam's angle."""
    assert observed.powers is not None
    said = (
        "the beams are numbered in the order of their angles. `base_station` lets them be learnt."
    )
    report(LABELS, assumed={"beams": said})
    azimuth_rad = np.pi / 2 * (observed.beams / observed.powers.shape[1] - 0.5)
    places_m = np.column_stack([np.cos(azimuth_rad), np.sin(azimuth_rad), 0 * azimuth_rad])
    return Link(learn_beams(20 * places_m, np.zeros(3), observed.powers), budget_db=budget_db)
