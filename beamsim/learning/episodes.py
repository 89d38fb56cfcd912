"""The loop of `track` as episodes, in which an agent chooses the beams or the handovers.

An episode is one trial, whose users all move at once. Observations, actions and rewards have a row
for each user. They hold no NaN, which no space of Gymnasium contains.
"""

from collections.abc import Callable, Generator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError
from beamsim.base.memo import Memo
from beamsim.config.probing import WIDE
from beamsim.config.tracking import TrackConfig
from beamsim.tracking.contenders import Driver
from beamsim.tracking.groups import scene_of
from beamsim.tracking.handover_rules import CellReports
from beamsim.tracking.procedure import Air
from beamsim.tracking.simulation import TrackerResult, first_result, opened
from beamsim.tracking.trial import TrackTrial
from beamsim.tracking.world import scored_ahead_s
from ckm.radio.cells import as_cells
from ckm.tracking.evidence import REPORTED

UNHEARD_DBM = -200.0
"""The level of what was not reported."""

Observation = dict[str, NDArray]
Episode = Generator[tuple[Observation, NDArray], NDArray, NDArray]
"""It yields an observation and the rewards of the last action, and returns those of the very last.
A reward is NaN for a user who is not scored."""


class Episodes:
    """The episodes of a site and a config, of which the first tracker and the first rule count."""

    def __init__(self, site: Any, config: TrackConfig) -> None:
        source, config = opened(site, config)
        first_rule = config.handover and config.handover[:1]
        self.config = config = replace(config, trackers=config.trackers[:1], handover=first_rule)
        self._scene, self._memo = scene_of(source, config), Memo()
        self.users = self._scene.size(config)[0]
        self.cells = len(as_cells(source)) * config.sectors
        self._trial: TrackTrial | None = None

    @property
    def trial(self) -> TrackTrial:
        if self._trial is None:
            raise InputError("No episode has begun. Call `reset` first.")
        return self._trial

    def result(self) -> TrackerResult:
        return first_result(self.trial)

    def _airs(self, seed: int, index: int) -> Generator[Air, None, None]:
        self._trial = TrackTrial(self._scene, replace(self.config, seed=seed), index)
        memo = Memo() if self.config.uses_map else self._memo  # Maps would pile up in it.
        for airs in self._trial.periods(memo, together=True):
            yield from airs.values()


class BeamEpisodes(Episodes):
    """The agent names the probes. With `two_steps` it then also names the beam."""

    def __init__(self, site: Any, config: TrackConfig, two_steps: bool) -> None:
        super().__init__(site, config)
        if self._scene.is_network:
            raise InputError(
                "`site`: beams are tracked in one cell here. Give `transmitter` to load_site."
            )
        if self.config.set_b != WIDE:
            raise InputError("`set_b`: the agent observes the wide beams. Choose them with `ssb`.")
        self.two_steps, self.width = two_steps, self.config.reported or REPORTED
        self.beams, self.probes = self.config.link().tx.size, max(1, self.config.probes)

    def episode(self, seed: int, index: int) -> Episode:
        beam: NDArray = np.zeros(self.users, int)
        rates: NDArray = np.zeros(self.users)
        narrow = self._padded(None)
        for air in self._airs(seed, index):
            wide = self._padded(air.wide_report())
            action = yield self._observation(air, wide, narrow, beam, 0), rates
            if self.config.probes:
                narrow = self._padded(air.narrow_report(action))
                beam = np.where(narrow[0][:, 0] >= 0, narrow[0][:, 0], beam)
            if self.two_steps:
                action = yield self._observation(air, wide, narrow, beam, 1), 0 * beam
            if self.two_steps or not self.config.probes:
                beam = action[:, 0]
            rates = air.serve(beam)
        return rates

    def policy(self) -> Callable[[Observation], NDArray]:
        """The config's tracker, for the episode that has begun."""
        driver = next(iter(self.trial.contenders().values()))
        config = self.config
        if not isinstance(driver, Driver):
            raise InputError(
                f"`trackers`: {config.tracker_names[0]} measures more than this environment shows. "
                "Give standard, filter, map or a class like Tracker."
            )
        if not self.two_steps:
            raise InputError("A tracker chooses its beam after its probes. Give `two_steps=True`.")
        tracker = driver.make(self.trial.group.cells[0], self.users)

        def told(seen: Observation, kind: str) -> tuple[NDArray, NDArray]:
            return seen[f"{kind}_beams"], _with_gaps(seen[f"{kind}_dbm"])

        def act(seen: Observation) -> NDArray:
            if seen["phase"][0]:
                if config.probes:
                    tracker.report(*told(seen, "narrow"))
                return tracker.best_beam(scored_ahead_s(config).mean())[:, None].repeat(
                    self.probes, axis=1
                )
            tracker.advance(float(seen["time_s"][0, 0]), _fixes_m(seen))
            if seen["has_burst"][0]:
                tracker.report_wide(*told(seen, "wide"))
            return tracker.next_beams(config.probes) if config.probes else seen["beam"][:, None]

        return act

    def _padded(self, report: tuple[NDArray, NDArray] | None) -> tuple[NDArray, NDArray, bool]:
        beams = np.full((self.users, self.width), -1)
        level_dbm = np.full((self.users, self.width), np.nan)
        if report is not None:
            beams[:, : report[0].shape[1]], level_dbm[:, : report[0].shape[1]] = report
        return beams, np.nan_to_num(level_dbm, nan=UNHEARD_DBM), report is not None

    def _observation(
        self, air: Air, wide: tuple, narrow: tuple, beam: NDArray, phase: int
    ) -> Observation:
        return _of_users(air.time_s, air.fixes_m) | {
            "phase": np.full(self.users, phase),
            "has_burst": np.full(self.users, int(wide[2])),
            "wide_beams": wide[0].copy(),
            "wide_dbm": wide[1].copy(),
            "narrow_beams": narrow[0].copy(),
            "narrow_dbm": narrow[1].copy(),
            "beam": beam.copy(),
        }


class HandoverEpisodes(Episodes):
    """The agent names each user's cell after each burst. The config's tracker finds the beams."""

    def __init__(self, site: Any, config: TrackConfig) -> None:
        super().__init__(site, config)
        if not self._scene.is_network:
            raise InputError(
                "`site`: a handover needs several cells. Give such a site, or `sectors`."
            )

    def episode(self, seed: int, index: int) -> Episode:
        contender = None
        for air in self._airs(seed, index):
            self._air = air
            contender = contender or next(iter(self.trial.contenders().values()))
            steps = self._air.serve_in_steps(contender(self._air))
            target = None
            try:
                while True:
                    reports, capacity = steps.send(target)  # type: ignore[arg-type]
                    is_on_route = np.isfinite(reports.fixes_m[:, 0])
                    target = yield (
                        self._observation(reports),
                        np.where(is_on_route, capacity, np.nan),
                    )
            except StopIteration:
                continue
        return np.full(self.users, np.nan)  # No burst follows the last action.

    def policy(self) -> Callable[[Observation], NDArray]:
        """The config's rule, for the episode that has begun."""

        def act(seen: Observation) -> NDArray:
            time_s, fix_time_s = float(seen["time_s"][0, 0]), float(seen["fix_time_s"][0, 0])
            levels = _with_gaps(seen["rsrp_dbm"]), self.config.noise_dbm
            reports = CellReports(time_s, seen["cell"], *levels, _fixes_m(seen), fix_time_s)
            target = self._air.choose_cells(reports)
            return np.where(target < 0, seen["cell"].clip(0), target)

        return act

    def _observation(self, reports: CellReports) -> Observation:
        return _of_users(reports.time_s, reports.fixes_m) | {
            "fix_time_s": np.full((self.users, 1), reports.fix_time_s, float),
            "cell": reports.cell,
            "rsrp_dbm": np.nan_to_num(reports.rsrp_dbm, nan=UNHEARD_DBM),
        }


def _of_users(time_s: float, fixes_m: NDArray) -> Observation:
    return {
        "time_s": np.full((len(fixes_m), 1), time_s, float),
        "has_fix": np.isfinite(fixes_m[:, 0]).astype(int),
        "fix_m": np.nan_to_num(fixes_m),
    }


def _fixes_m(seen: Observation) -> NDArray:
    return np.where(seen["has_fix"][:, None], seen["fix_m"], np.nan)


def _with_gaps(level_dbm: NDArray) -> NDArray:
    return np.where(level_dbm > UNHEARD_DBM, level_dbm, np.nan)
