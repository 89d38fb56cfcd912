"""The options of tracking moving users."""

import math
import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from beamsim.base.errors import InputError, check_choice, check_count, check_number
from beamsim.base.files import PathLike
from beamsim.base.own_code import name_of
from beamsim.config.labels import LabelConfig
from beamsim.config.methods import REFERENCES, TRACKER_NAMES, TRACKERS, is_predictor, tracker_of
from beamsim.config.network import NetworkOptions
from beamsim.config.probing import MAX_PROBES, TYPICAL, Probing
from beamsim.config.training import MapOptions
from beamsim.config.trials import Trials
from codebooks.shapes import parse_shape

if TYPE_CHECKING:
    from beamsim_datasets.routes.trip import Trip
    from ckm.maps.interface import ChannelMap
    from ckm.trained.cell_maps import CellMaps
    from ckm.trained.trained_map import TrainedMap

DESIGNED_BEAMS = re.compile(r"(area|map):(\d{1,9})")
SSB_PERIODS_MS = (5, 10, 20, 40, 80, 160)
"""3GPP TS 38.331 allows these."""

MOST_USER_PERIODS = 50_000_000
"""Chosen: routes × periods × trials. One core takes about a day for so many."""

# These are chosen. They stand for the options that are left at None.
SECONDS, BLOCKERS_PER_S = 10.0, 1 / 3


@dataclass(frozen=True, repr=False, kw_only=True)
class Motion:
    """Where the users go, and who passes them.

    Attributes
    ----------
    routes : int, path or sequence of Trip
        How many routes to generate, or a file that `read_trips` reads.
    speed : float
        In m/s, along generated routes and those of a file without times.
    seconds : float, optional
        How long each route lasts. By default a generated one lasts 10 s, and a given one is whole.
    blockers : float, optional
        How many pass each user in a second. By default none do, or 1/3 with `blocker_db`.
    blocker_db : float, optional
        A fixed loss for each blocker, in place of model B of 3GPP TR 38.901.
    """

    routes: "int | PathLike | Sequence[Trip]" = 100
    speed: float = 1.4
    seconds: float | None = None
    blockers: float | None = None
    blocker_db: float | None = None

    @property
    def blockers_per_s(self) -> float:
        """`blockers`, or its default."""
        if self.blockers is None:
            return 0.0 if self.blocker_db is None else BLOCKERS_PER_S
        return self.blockers

    def _check_motion(self) -> None:
        if isinstance(self.routes, Iterable) and not isinstance(self.routes, str):
            from beamsim_datasets.routes.trip import Trip

            object.__setattr__(self, "routes", trips := tuple(self.routes))
            if not trips or not all(isinstance(trip, Trip) for trip in trips):
                raise InputError("`routes`: give a number, a file, or one or more of Trip.")
        elif not isinstance(self.routes, str | os.PathLike):
            check_count("routes", self.routes, 1, 1_000_000)
        check_number("speed", self.speed, 0, 150)
        if self.seconds is not None:
            check_number("seconds", self.seconds, high=1e7, positive=True)
        check_number("blockers", self.blockers or 0, 0, 10)
        check_number("blocker_db", self.blocker_db or 0, 0, 200)


@dataclass(frozen=True, repr=False, kw_only=True)
class Procedure:
    """5G NR's wide beams and reports.

    Attributes
    ----------
    ssb : str or path
        The wide beams: a corner of the array such as "4x2", "auto" for a corner with at most 64,
        "area:8" for eight that cover the site's area, "map:8" for eight that are designed from the
        map, "none", or a file of beams.
    ssb_power : {"full", "element"}
        Whether a wide beam sends the whole array's power, or no element sends more than it does in
        a narrow beam.
    ssb_threshold_db : float
        A user whose best wide beam has a lower SNR sends no report, and is not served.
    ssb_period_ms : float
        How often the wide beams are sent.
    delay_ms : float
        From a report until its beam applies.
    report_loss : float
        The chance that a report is lost.
    """

    ssb: PathLike = "auto"
    ssb_power: str = "full"
    ssb_threshold_db: float = -6.0  # A link is in sync above this SINR in 3GPP TR 36.839.
    ssb_period_ms: float = 20.0
    delay_ms: float = 3.0
    report_loss: float = 0.0

    def _check_procedure(self) -> None:
        check_number("delay_ms", self.delay_ms, 0, 1e4)
        check_number("report_loss", self.report_loss, 0, 1)
        check_choice("ssb_power", self.ssb_power, ("full", "element"))
        check_number("ssb_threshold_db", self.ssb_threshold_db, -200, 100)
        if self.ssb_period_ms not in SSB_PERIODS_MS:
            allowed = ", ".join(map(str, SSB_PERIODS_MS))
            raise InputError(f"`ssb_period_ms`: 5G has no {self.ssb_period_ms}. Give {allowed}.")
        if self.ssb in ("auto", "none") or os.path.isfile(str(self.ssb)):  # noqa: PTH113
            return
        if designed := DESIGNED_BEAMS.fullmatch(str(self.ssb)):
            check_count("ssb", int(designed[2]), 1, 64)
        elif re.fullmatch(r"\d+\s*[xX×]\s*\d+", str(self.ssb)):
            object.__setattr__(self, "ssb", "{}x{}".format(*parse_shape(str(self.ssb), "ssb")))
        else:
            raise InputError(
                f"`ssb`: {self.ssb} is neither a design nor a file. Give a corner such as 4x2, "
                "area:8, map:8, auto, none, or a file of beams."
            )


@dataclass(frozen=True, repr=False, kw_only=True)
class TrackConfig(NetworkOptions, Procedure, Motion, Probing, Trials, MapOptions, LabelConfig):
    """Moving users and their trackers. It also takes the options of its bases.

    Those that `RunConfig` has too mean the same here, but six have other defaults.

    Attributes
    ----------
    trackers : str or sequence
        Any of "standard", "exhaustive", "filter", "map", "best-of-b" and "hold", classes that work
        as `Tracker` does, or models of Set B.
    trained_map : TrainedMap, CellMaps or path, optional
        A map to use in place of training one. A network needs one for each cell or mast.
    learn : bool
        Whether the map learns from the traffic of the tracker "map". With n = 0 and no twin, it
        starts from nothing.

    Raises
    ------
    InputError
        If a value is not allowed, or two contradict each other.

    Examples
    --------
    >>> TrackConfig(trackers="filter,map", speed=14, ssb="4x2")
    TrackConfig(speed=14, ssb='4x2', trackers=('filter', 'map'))
    """

    trackers: Any = TRACKERS
    trained_map: "TrainedMap | CellMaps | PathLike | None" = None
    learn: bool = False

    measurement: str = "sweep"
    ckm: "str | ChannelMap" = "anchor"
    probes: int = 4
    probe_error_db: float | str | None = TYPICAL
    position_error_m: float = 2.0
    period_ms: float = 160.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "trackers", _trackers(self.trackers))
        LabelConfig.__post_init__(self)
        self.check_map(self)
        self.check_trials(needs_labels=not self.has_surroundings and not self.starts_from_nothing)
        if self.ckm == "auto" and not self.has_surroundings:
            self.check_folds(self.n)
        if self.learn and "map" not in self.trackers:
            raise InputError("`learn`: only the tracker map learns. Add it to `trackers`.")
        if self.learn and not isinstance(self.ckm, str):
            raise InputError("`learn`: only a built-in map can be updated. Name one in `ckm`.")
        if self.starts_from_nothing and self.rules_use_map:
            raise InputError("`handover`: its rule needs a map from the start. Raise `n`.")
        self._check_motion()
        self._check_procedure()
        self._check_network()
        check_number("period_ms", self.period_ms, 0.1, 1e5)
        Probing.__post_init__(self)
        beams = min(link.tx.size for link in self._each_link())
        check_count("probes", self.probes, 0, min(MAX_PROBES, beams))
        if isinstance(self.routes, int):
            periods = math.ceil(1000 * (self.seconds or SECONDS) / self.period_ms)
            self.check_size(self.routes * periods)

    def check_size(self, user_periods: int) -> None:
        """Refuse a run that would not end in days, given the periods of all users in one trial."""
        if (total := user_periods * self.trials) > MOST_USER_PERIODS:
            raise InputError(
                f"`routes` × periods × `trials` is {total:,}, over the limit of "
                f"{MOST_USER_PERIODS:,}. Lower one of them or `seconds`, or raise `period_ms`."
            )

    @property
    def tracker_names(self) -> tuple[str, ...]:
        """`trackers`, with your own by name."""
        return tuple(t if isinstance(t, str) else name_of(t) for t in self.trackers)

    @property
    def uses_map(self) -> bool:
        """Whether a tracker, a handover rule or the wide beams need a map."""
        by_others = str(self.ssb).startswith("map:") or self.rules_use_map
        return by_others or any(tracker_of(tracker).uses_map for tracker in self.trackers)

    @property
    def starts_from_nothing(self) -> bool:
        """Whether the map has no label, twin, street map or file to begin with."""
        return self.learn and self.n == 0 and not self.has_surroundings and self.trained_map is None

    def to_dict(self) -> dict[str, Any]:
        """The options as JSON can hold them. Your own trackers, trips and map appear by name."""
        named: dict[str, Any] = {"trackers": self.tracker_names}
        named["handover"] = self.handover and tuple(self.rules)
        if isinstance(self.routes, tuple):
            named["routes"] = f"{len(self.routes):,} trips"
        return super().to_dict() | named


def _trackers(given: Any) -> tuple[Any, ...]:
    """Split a list, expand "all" and drop repeats. A user's own tracker stays as it is."""
    if isinstance(given, str):
        given = given.split(",")
    trackers: list[Any] = []
    for item in (given if isinstance(given, Iterable) else [given]) or [""]:
        if isinstance(item, str):
            check_choice("tracker", name := item.strip().lower(), [*TRACKER_NAMES, "all"])
            trackers += TRACKERS if name == "all" else [name]
        elif not callable(item) and not is_predictor(item):
            raise InputError(
                f"`tracker`: {name_of(item)} has no method predict_beams. Give a model that has, "
                "or the class itself of a tracker with best_beam."
            )
        else:
            taken = [name_of(t) for t in trackers if t is not item and not isinstance(t, str)]
            if name_of(item) in (*TRACKER_NAMES, *REFERENCES, *taken):
                raise InputError(f"`tracker`: the name {name_of(item)} is taken. Rename yours.")
            trackers.append(item)
    return tuple(dict.fromkeys(trackers))
