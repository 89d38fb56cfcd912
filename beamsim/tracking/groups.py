"""The users of one trial, in groups that are tracked at once: on a site, or on measured drives.

No map is trained on the truth that scores it. On a site, instants near a surveyed receiver are left
out, and a map that learns sees only earlier reports. A table's drives are scored in folds, each
with a map and beam patterns from the other drives.
"""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from beamsim.alignment.set_b import SetB
from beamsim.base.errors import InputError, warn
from beamsim.base.memo import Memo
from beamsim.base.memory import check_memory
from beamsim.base.reports import LABELS, report
from beamsim.base.streams import Stream
from beamsim.config.labels import LabelConfig
from beamsim.config.link import options_of
from beamsim.config.network import LONGEST_PERIOD_MS, MOST_LINKS, MOST_USERS
from beamsim.config.probing import TYPICAL, TYPICAL_OWN_DB
from beamsim.config.tracking import DESIGNED_BEAMS, SECONDS, TrackConfig
from beamsim.measurement.observations import Observations
from beamsim.measurement.observe import check_map_frame, check_source
from beamsim.measurement.preparation import cell_config, station_of
from beamsim.measurement.sectors import cells_of
from beamsim.measurement.sources import Source
from beamsim.measurement.splits import Split, split_by
from beamsim.measurement.surroundings import networks_of
from beamsim.simulator.channels import Channels, channels_of
from beamsim.simulator.labelling import check_labels, draw_split, take_labels
from beamsim.simulator.period import Period
from beamsim.simulator.truth import Truth, truth_of
from beamsim.tracking.cell_radio import CellRadio
from beamsim.tracking.channel import SiteChannel
from beamsim.tracking.routes import Route, StreetRoute, Streets
from beamsim.tracking.world import Mast, instants_of, period_count, periods_on_site
from beamsim.training.task import Task
from beamsim.training.teachers import whole_map
from beamsim_datasets.measurements.beam_files import read_codebook
from beamsim_datasets.measurements.record import Measurements
from beamsim_datasets.routes.reading import read_trips
from beamsim_datasets.routes.trip import Trip
from beamsim_datasets.sites.site import Site
from ckm.estimation.beam_patterns import learn_beams
from ckm.maps.interface import BaseMap
from ckm.radio.cells import (
    LONE,
    Cells,
    as_cells,
    first_cell,
    for_each_cell,
    mast_and_sector,
    one_cell,
)
from ckm.radio.link import Link
from ckm.radio.readings import MOST_WIDE_BEAMS
from ckm.tracking.tracker import wide_beams_of
from ckm.tracking.wide_beams import design_wide_beams
from ckm.trained.cell_maps import CellMaps, load_map
from ckm.trained.trained_map import TrainedMap
from ckm.trained.training import as_trained
from ckm.twin.checks import warn_of_distrust
from codebooks.beams import Beams

# These are chosen.
AT_ONCE, _DRIVE_FOLDS = 100, 4
_BYTES_OF_A_LINK = 20_000  # At one instant, with a 20x10 array. This was measured.


@dataclass(frozen=True, eq=False, kw_only=True)
class Group:
    """Users who are tracked at once, by the numbers of their `routes`, and what trackers know.

    The channels of drives that were `measured` hold their own noise.
    """

    routes: NDArray
    periods: Iterator[Period]
    cells: Sequence[CellRadio]
    probe_error_db: float
    measured: bool = False
    _sets_b: dict[str, list[SetB]] = field(default_factory=dict)

    @property
    def is_network(self) -> bool:
        return len(self.cells) > 1

    def set_b(self, cell: int, config: TrackConfig) -> SetB:
        """That of one cell. All cells' are of one size."""
        if config.set_b not in self._sets_b:
            each = [SetB.of(config.set_b, own.link.tx, own.wide) for own in self.cells]
            if len({len(own.beams) for own in each}) > 1:
                raise InputError("`set_b`: the cells' sets differ in size. Give a number of beams.")
            self._sets_b[config.set_b] = each
        return self._sets_b[config.set_b][cell]

    @property
    def wide_beams(self) -> int:
        """The most that a cell sends."""
        return max(cell.wide.size if cell.wide else 0 for cell in self.cells)


class Scene(Protocol):
    """Where users move. It holds what the trials share."""

    name: str
    is_network: bool

    def size(self, config: TrackConfig) -> tuple[int, int]:
        """How many routes a trial has, and at most how many periods of single users."""

    def groups(
        self,
        config: TrackConfig,
        seed: int,
        memo: Memo,
        *,
        together: bool = False,
        scored: bool = True,
    ) -> Iterator[Group]:
        """With `together`, all users move at once. Unless `scored`, periods have only reports."""


def with_files_open(config: TrackConfig, source: Source) -> TrackConfig:
    """The same options, with the trips and the map themselves in place of their files."""
    if isinstance(config.routes, str | os.PathLike) and isinstance(
        first := first_cell(source), Site
    ):
        config = replace(
            config, routes=read_trips(config.routes, origin=first.origin, speed=config.speed)
        )
    if isinstance(config.trained_map, str | os.PathLike):
        config = replace(config, trained_map=load_map(config.trained_map))
    if not isinstance(config.trained_map, TrainedMap | CellMaps | None):
        raise InputError("`trained_map` is not a map. Give its file, or what load_map gives.")
    if len(as_cells(source)) * config.sectors == 1 and isinstance(config.trained_map, CellMaps):
        maps: Any = config.trained_map
        config = replace(config, trained_map=one_cell(maps, "map"))
    return config


def _saved_map(config: TrackConfig, cell: str, masts: int) -> TrainedMap | None:
    """A map holds paths and not beams, so a mast's serves all its sectors."""
    held: Any = config.trained_map
    if held is None or (isinstance(held, TrainedMap) and masts == 1):
        return held
    for name in (cell, mast_and_sector(cell, config.sectors)[0]):
        if isinstance(held, CellMaps) and name in held:
            return held[name]
    raise InputError(f"`trained_map` has no cell {cell}. Give the maps of all the site's cells.")


def _check_network(config: TrackConfig, cells: int, users: int) -> None:
    if users > MOST_USERS or users * cells > MOST_LINKS:
        raise InputError(
            f"`routes`: a network may have {MOST_USERS:,} users, and {MOST_LINKS:,} users × cells. "
            f"This has {users:,} and {cells:,}. Give fewer routes or cells."
        )
    if config.ssb == "none":
        raise InputError("`ssb`: users measure their neighbours by wide beams. Name some.")
    if config.users != 1:
        raise InputError("`users`: in a network, each route is a user. Give `routes` instead.")
    if config.sampling == "guided":
        raise InputError("`sampling`: guided follows one cell's map. Use random or spread.")
    if config.period_ms > LONGEST_PERIOD_MS:
        raise InputError(
            f"`period_ms`: a handover's timers need at most {LONGEST_PERIOD_MS:,}. Lower it."
        )
    receive_beams = replace(config.of_cell(), bearing_rad=0.0).link().rx.size
    each = _BYTES_OF_A_LINK * instants_of(config) * cells * (1 + receive_beams / 8)
    check_memory(
        users * (each + 24 * users * receive_beams), "Lower `routes`, `period_ms` or `ue_antennas`"
    )


def scene_of(source: Source, config: TrackConfig) -> Scene:
    if isinstance(first_cell(source), Site):
        return SiteScene(cells_of(source, config), config)
    table: Any = one_cell(source, "table")
    return Drives(table, config)


class SiteScene:
    """The `Scene` of one or more cells with paths. A network's users all move at once."""

    def __init__(self, cells: Cells[Site], config: TrackConfig) -> None:
        check_source(cells, config)
        self.name, self.is_network = cells.name, len(cells) > 1
        if self.is_network:
            users: Any = len(config.routes) if isinstance(config.routes, tuple) else config.routes
            _check_network(config, len(cells), users)
        by_site = {id(site): site for site in cells.values()}
        channels = {key: SiteChannel(site) for key, site in by_site.items()}
        self._masts = list(channels.values())
        self._channels = {name: channels[id(site)] for name, site in cells.items()}
        self._cells = Cells({name: own.site for name, own in self._channels.items()})
        if isinstance(config.routes, tuple):
            self._check_on_site(config.routes)
            if self.is_network:  # All users are followed from the first start to the last end.
                config.check_size(users * period_count(config.routes, config, shared=True))
        for name, site in self._cells.items():
            if saved := _saved_map(config, name, len(self._masts)):
                _check_same_cell(saved, site.transmitter_m)

    def size(self, config: TrackConfig) -> tuple[int, int]:
        if isinstance(config.routes, tuple):
            return len(config.routes), sum(period_count([trip], config) for trip in config.routes)
        assert not isinstance(config.routes, str | os.PathLike | Sequence)
        return config.routes, config.routes * period_count([self._route(config, 0, 0)], config)

    def groups(
        self,
        config: TrackConfig,
        seed: int,
        memo: Memo,
        *,
        together: bool = False,
        scored: bool = True,
    ) -> Iterator[Group]:
        (labelled_m, maps) = self._labelled_and_maps(config, seed, memo)
        count = self.size(config)[0]
        cells = []
        for name, site in self._cells.items():
            link = config.of_cell(name).link()
            wide = memo.call(_wide_beams, config.ssb, link, maps[name], site)
            cells.append(CellRadio(name, link, wide, maps[name], site.transmitter_m))
        masts = []
        for channel in self._masts:
            links = {own.name: own.link for own in cells if self._channels[own.name] is channel}
            labelled = np.isin(np.arange(len(channel.site)), channel.nearest(labelled_m)[0])
            masts.append(Mast(channel, links, labelled))
        cells.sort(key=lambda own: self._masts.index(self._channels[own.name]))

        order: NDArray = np.arange(count)
        if isinstance(config.routes, tuple):  # Trips of like length go together.
            order = np.argsort([-trip.duration_s for trip in config.routes], kind="stable")
        at_once = count if self.is_network or together else AT_ONCE
        for first in range(0, count, at_once):
            numbers = order[first : first + at_once]
            routes = [self._route(config, seed, number) for number in numbers]
            periods = periods_on_site(
                masts, routes, config, [seed, Stream.FIXES_AND_BLOCKERS, first], scored=scored
            )
            yield Group(
                routes=numbers,
                periods=periods,
                cells=cells,
                probe_error_db=config.errors_db[0] or 0.0,
            )

    @cached_property
    def _streets(self) -> Streets:
        return Streets(*(channel.site for channel in self._masts))

    def _route(self, config: TrackConfig, seed: int, number: int) -> Route:
        if isinstance(config.routes, tuple):
            return config.routes[number]
        rng = np.random.default_rng([seed, Stream.ROUTES, number])
        return StreetRoute(self._streets, config.speed, config.seconds or SECONDS, rng)

    def _labelled_and_maps(
        self, config: TrackConfig, seed: int, memo: Memo
    ) -> tuple[NDArray, dict[str, Any]]:
        """The labelled places (labels, 3), which are the same in every cell, and each cell's map.

        Random labels are drawn even if no map is needed, so that a tracker is scored at the same
        instants whichever others run.
        """
        maps: dict[str, Any] = {k: _saved_map(config, k, len(self._masts)) for k in self._cells}
        if config.trained_map is not None:
            surveys = (own.survey for own in maps.values())
            return np.vstack([own.positions_m[~own.is_shallow] for own in surveys]), maps
        if config.starts_from_nothing:
            return np.zeros((0, 3)), maps
        truth = memo.call(truth_of, self._cells, options_of(config, LabelConfig))
        split = drawn = draw_split(truth.first, config.n, 0, seed)
        check_labels(truth.first, config.to_dict()["ckm"], config.n, needs_station=True)

        def labels_of(name: str) -> tuple[Split, Observations]:
            labelling = options_of(cell_config(config, name), LabelConfig)
            return memo.call(
                take_labels, truth.cells[name], drawn, labelling, config.sampling, seed
            )

        def map_of(name: str) -> Any:
            own = cell_config(config, name)
            others_m = truth.positions_m[split.unlabelled]
            model = _trained(observed[name], others_m, own, seed, memo, networks[name])
            survey = observed[name].survey
            return (
                as_trained(model, survey, own.link())
                if config.learn and survey is not None
                else model
            )

        if config.uses_map or config.sampling != "random":
            taken = for_each_cell(self._cells, labels_of)
            split = next(iter(taken.values()))[0]
            observed = {k: own for k, (_, own) in taken.items()}
        if config.uses_map:
            networks = networks_of(observed, config)
            maps = for_each_cell(self._cells, map_of)
        return truth.positions_m[split.labelled], maps

    def _check_on_site(self, trips: Sequence[Trip]) -> None:
        given_m = np.vstack([trip.positions_m for trip in trips])
        receivers, placed = zip(*(channel.nearest(given_m) for channel in self._masts), strict=True)
        if (moved := np.abs(given_m - placed[0])[:, 2] > 0).any():
            said = (
                f"{moved.sum():,} heights of `routes` are far from the receivers', and were "
                "replaced by theirs. Only those were traced."
            )
            report(LABELS, assumed={"heights": said})
        off = np.max(receivers, axis=0) < 0
        if off.all():
            raise InputError(f"`routes`: none lies in {self.name}. Check their frame and units.")
        if off.any():
            warn(
                f"`routes`: {off.sum():,} of {len(off):,} positions are outside {self.name} or "
                "indoors. A user hears nothing there, and is not scored until it comes back."
            )


def _trained(
    observed: Observations,
    others_m: NDArray,
    config: TrackConfig,
    seed: int,
    memo: Memo,
    network: Any = None,
) -> BaseMap:
    model = whole_map(Task.of(observed, others_m, replace(config, seed=seed), network, memo=memo))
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

    name, is_network = "measured drives", False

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

    def groups(
        self,
        config: TrackConfig,
        seed: int,
        memo: Memo,
        *,
        together: bool = False,
        scored: bool = True,
    ) -> Iterator[Group]:
        if together or not scored:
            raise InputError("`site`: this needs a site with paths, and not a table of sweeps.")
        rng = np.random.default_rng([seed, Stream.DRIVE_FOLDS])
        count = len(self._rows)
        for held in np.array_split(rng.permutation(count), min(_DRIVE_FOLDS, count)):
            rows = np.concatenate([self._rows[number] for number in held])
            others = rng.permutation(np.setdiff1d(np.arange(len(self._truth)), rows))
            split = Split(np.sort(others[: config.n]), np.sort(others[config.n :]), rows)
            link, model = self._link_and_map(split, config, seed, memo)
            error_db = config.errors_db[0] or 0.0
            if config.probe_error_db == TYPICAL:
                error_db = _error_db(self._truth[others])
            mast_m = self._truth.station.transmitter_m if self._truth.station else None
            periods = self._periods([self._rows[n] for n in np.sort(held)], config.period_ms / 1000)
            yield Group(
                routes=np.sort(held),
                periods=periods,
                cells=[CellRadio(LONE, link, trained_map=model, transmitter_m=mast_m)],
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
