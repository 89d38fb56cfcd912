"""Users who share cells: who is served by which, in which slot, and with what SINR.

A period is scored at some instants, each of which stands for a *step* of time. In every step:

1. Handovers, failures and recoveries that are due take effect (`handover`).
2. Each cell's scheduler fills the step's slots (`scheduling`). A cell without a user is silent.
3. Each user hears the beams that the other cells then send (`beamsim.simulator.interference`).
4. The links are monitored, and the rule is told the latest burst's levels (`handover_rules`).

A user who joins a cell is served by the wide beam that it then hears best, until that cell's
tracker has had a report.

Reference signals of different cells are taken to be orthogonal, so readings have no interference.
"""

from collections.abc import Generator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pkgutil import resolve_name
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError, check_number, warn
from beamsim.base.own_code import blaming, name_of
from beamsim.config.network import HANDOVER_PARAMETERS, RULES, SCHEDULERS
from beamsim.config.tracking import TrackConfig
from beamsim.simulator.interference import over_tones
from beamsim.simulator.period import Period, Service, Traffic
from beamsim.simulator.radio import SimulatedRadio
from beamsim.simulator.truth import Truth
from beamsim.tracking.cell_radio import CellRadio
from beamsim.tracking.handover import SAME_TIME_S, LinkEvents, Mobility
from beamsim.tracking.handover_rules import CellReports, EventA3
from beamsim.tracking.procedure import wide_gains
from beamsim.tracking.scheduling import SLOT_S
from ckm.radio.readings import quantised

_WIDE = -1  # In place of a narrow beam.


class Bursts:
    """The wide beams of all cells at some instants, whichever trackers and rules run.

    Attributes
    ----------
    snr : list of ndarray (rows, wide beams, receive beams)
        For each cell.
    best, best_snr, rsrp_dbm : ndarray (instants, users, cells)
        Each cell's best wide beam; its SNR, or 0 if it is too weak to be heard; and its reading.
    """

    def __init__(
        self,
        truth: Truth,
        users: int,
        cells: Sequence[CellRadio],
        config: TrackConfig,
        rng: np.random.Generator,
    ) -> None:
        self.snr, best, best_snr, read_db = [], [], [], []
        for channels, cell in zip(truth.cells.values(), cells, strict=True):
            gains = wide_gains(channels, cell, config)
            budget = 10 ** (channels.budget_db / 10)
            strongest = gains.max(axis=(1, 2))
            self.snr.append(budget * gains)
            best.append(gains.max(axis=2).argmax(axis=1))
            best_snr.append(budget * strongest)
            read_db.append(
                SimulatedRadio(channels, config.errors_db[0], rng).read(strongest[:, None])
            )
        shape = -1, users, len(cells)
        self.best, snr = (np.column_stack(x).reshape(shape) for x in (best, best_snr))
        is_heard = snr >= 10 ** (config.ssb_threshold_db / 10)
        level_dbm = np.hstack(read_db) + rng.normal(
            config.noise_dbm, config.errors_db[1], (len(truth), 1)
        )
        self.best_snr = snr * is_heard
        self.rsrp_dbm = np.where(
            is_heard, quantised(level_dbm.reshape(-1, 1)).reshape(shape), np.nan
        )

    def strongest(self, instant: int) -> NDArray:
        """The cell (users,) that each user measures best."""
        return np.nan_to_num(self.rsrp_dbm[instant], nan=-np.inf).argmax(axis=1)


@dataclass(frozen=True, eq=False)
class Steps:
    """One period of a network. `seed` draws the errors of its readings."""

    period: Period
    cells: Sequence[CellRadio]
    config: TrackConfig
    seed: Sequence[int]

    @property
    def step_s(self) -> float:
        return self.config.period_ms / 1000 / len(self.period.ahead_s)

    @property
    def starts_s(self) -> NDArray:
        return self.period.time_s + self.period.ahead_s - self.step_s / 2

    @cached_property
    def bursts(self) -> Bursts:
        return self._bursts(self.period.ahead, 0)

    @cached_property
    def first_burst(self) -> Bursts:
        """That before the first report, from which users choose their first cell."""
        assert self.period.at_burst is not None
        return self._bursts(self.period.at_burst, 1)

    @cached_property
    def has_burst(self) -> NDArray:
        """(instants,): whether wide beams are sent during each step."""
        edges_s = np.append(self.starts_s, self.starts_s[-1] + self.step_s) - SAME_TIME_S
        return np.diff(np.ceil(1000 * edges_s / self.config.ssb_period_ms)) > 0

    @cached_property
    def arrives(self) -> NDArray:
        """(instants, users): whether a report that asks for a handover gets through."""
        draws = np.random.default_rng([*self.seed, 2]).random(self.period.scored.shape)
        return draws >= self.config.report_loss

    def coupling(self, instant: int, cell: NDArray, beam: NDArray, wide: NDArray) -> NDArray:
        """(users, users, receive beams): the SNR of the beam that is meant for each user, at each.

        Where the `beam` is −1 it is the `wide` one, and without a `cell` there is none.
        """
        users = len(cell)
        rows = slice(instant * users, (instant + 1) * users)
        snr = np.zeros((users, users, self.cells[0].link.rx.size))
        channels: Any
        for index, channels in enumerate(self.period.ahead.cells.values()):
            if (own := (cell == index) & (beam != _WIDE)).any():
                gains = channels.by_receive_beam(beam[own], rows=rows)
                snr[own] = 10 ** (channels.budget_db / 10) * gains.swapaxes(0, 1)
            if (own := (cell == index) & (beam == _WIDE)).any():
                snr[own] = self.bursts.snr[index][rows, wide[own]].swapaxes(0, 1)
        return snr

    def _bursts(self, truth: Truth, stream: int) -> Bursts:
        rng = np.random.default_rng([*self.seed, stream])
        return Bursts(truth, len(self.period.active), self.cells, self.config, rng)


class SharedCells:
    """Schedules users, step by step.

    `interference` (users, cells) is what each user would have heard from each cell in the last step
    if it had been in another: the beams for the other users, as a mean over its receive beams.
    """

    def __init__(self, cells: int, users: int, scheduling: Any) -> None:
        self._what = f"The scheduler {name_of(scheduling)}"
        self._cells = np.arange(cells)
        self._is_ours = isinstance(scheduling, str)
        kind = resolve_name(SCHEDULERS[scheduling]) if self._is_ours else scheduling
        with blaming(self._what, kind):
            self._scheduler = kind(cells, users)
        self._rate: NDArray = np.ones(users)
        self.interference = np.zeros((users, cells))
        self._steps: list[tuple[NDArray, ...]] = []

    def step(
        self,
        steps: Steps,
        instant: int,
        cell: NDArray,
        beam: NDArray,
        ready_s: NDArray | float = 0.0,
        wide: NDArray | None = None,
    ) -> NDArray:
        """Serve each user from the time `ready_s` on. The result is its mean SINR (users,)."""
        slots = max(1, round(steps.step_s / SLOT_S))
        middles_s = (
            steps.starts_s[instant] + steps.step_s * (np.arange(slots)[:, None] + 0.5) / slots
        )
        is_ready = (cell >= 0) & (middles_s > ready_s)
        is_served = np.zeros(is_ready.shape)
        for slot, own in enumerate(np.where(is_ready, cell, -1)):
            served = self._schedule(own)
            is_served[slot, served[served >= 0]] = 1

        coupling = steps.coupling(instant, cell, beam, beam if wide is None else wide)
        each = np.arange(len(cell))
        heard = coupling[
            :, each, coupling[each, each].argmax(axis=1)
        ]  # By each one's receive beam.
        snr = heard.diagonal().copy()
        sinr = snr / (1 + is_served @ (heard * (cell[:, None] != cell)))
        coupling[each, each] = 0
        shares = (self._cells[:, None] == cell) * is_served.mean(axis=0)
        self.interference = (shares @ coupling.mean(axis=2)).T
        self._rate = np.where(cell >= 0, np.log2(1 + sinr).mean(axis=0), self._rate)
        self._steps.append((cell, beam, snr, np.where(is_ready, sinr, np.nan), is_served))
        return sinr.mean(axis=0)

    @property
    def last_capacity(self) -> NDArray:
        """(users,): that of the last step, on a flat band."""
        return np.log2(1 + np.nan_to_num(self._steps[-1][3])).mean(axis=0)

    def service(
        self, period: Period, events: LinkEvents | None = None, interrupted: Any = 0.0
    ) -> Service:
        """What the steps since the last call gave."""
        cell, beam, snr, sinr, is_served = map(np.array, zip(*self._steps, strict=True))
        self._steps = []
        in_slots = np.log2(1 + np.nan_to_num(sinr))
        flat = in_slots.mean(axis=1)
        capacity = over_tones(period.ahead, *(x.ravel() for x in (cell, beam, snr, flat)))
        capacity = capacity.reshape(flat.shape)
        delivered = (in_slots * is_served).mean(axis=1) * capacity / flat.clip(1e-300)
        counts = {} if events is None else _counts(events)
        return Service(beam, snr, capacity, Traffic(cell, sinr, delivered, interrupted, **counts))

    def ideal(self, steps: Steps, truth: Truth) -> Service:
        """A reference: the best cell and beam of a `truth`, with no procedure and at no cost."""
        shape = steps.period.scored.shape
        cell = np.where(truth.gains > 0, truth.cell, -1)
        beam = truth.beams
        each = (np.broadcast_to(x.reshape(-1, shape[1]), shape) for x in (cell, beam))
        for instant, (own_cell, own_beam) in enumerate(zip(*each, strict=True)):
            self.step(steps, instant, np.where(steps.period.active, own_cell, -1), own_beam)
        service = self.service(steps.period)
        assert service.traffic is not None
        # As for the trackers, the SINR counts only where the signal is strong enough to be heard.
        is_heard = service.snr[:, None] >= 10 ** (steps.config.ssb_threshold_db / 10)
        sinr = np.where(is_heard, service.traffic.sinr, np.nan)
        return replace(service, traffic=replace(service.traffic, sinr=sinr))

    def _schedule(self, cell: NDArray) -> NDArray:
        if self._is_ours:
            return self._scheduler.schedule(cell, self._rate)
        with blaming(self._what, self._scheduler):
            served = np.asarray(self._scheduler.schedule(cell.copy(), self._rate.copy()))
        if (
            not _are_indices(served, len(self._cells), len(cell))
            or ((served >= 0) & (cell[served] != self._cells)).any()
        ):
            raise InputError(
                f"{self._what}: schedule must return, for each of {len(self._cells)} cells, the "
                "number of one of its own users, or -1."
            )
        return served


class CellNetwork:
    """The users of one tracker under one handover `rule`, from their first period's `steps` on."""

    def __init__(self, steps: Steps, rule: Any) -> None:
        config, users = steps.config, len(steps.period.active)
        self._shared = SharedCells(len(steps.cells), users, config.scheduling)
        self._what = f"The handover rule {name_of(rule)}"
        kind = resolve_name(RULES[rule]) if isinstance(rule, str) else rule
        given = [name for name in HANDOVER_PARAMETERS if getattr(config, name) is not None]
        with blaming(self._what, kind):
            self._rule = kind(steps.cells, users)
            for name in filter(partial(hasattr, self._rule), given):
                setattr(self._rule, name, getattr(config, name))
        for name in (name for name in given if not hasattr(self._rule, name)):
            warn(f"`{name}` has no effect on the rule {name_of(rule)}, which lacks that attribute.")
        delays_s = {
            k: getattr(self._rule, k, getattr(EventA3, k))
            for k in ("preparation_s", "interruption_s")
        }
        for name, delay_s in delays_s.items():
            check_number(f"{name_of(rule)}.{name}", delay_s, 0)
        self._mobility = Mobility(np.full(users, -1), steps.step_s, **delays_s)
        self._latest = (steps.first_burst, 0)
        self._sizes = np.array([c.link.tx.size for c in steps.cells])
        self._is_new = np.ones(users, bool)
        self._has_started = np.zeros(users, bool)
        self._capacities: list[NDArray] = []
        self._wide: NDArray = np.zeros(users, int)

    def admit(self, period: Period) -> None:
        """Give each user whose route has just begun the cell that it measures best."""
        (bursts, at) = self._latest
        new = np.flatnonzero(period.active & ~self._has_started)
        cell = np.where(bursts.best_snr[at].any(axis=1), bursts.strongest(at), -1)[new]
        self._mobility.restart(new, cell)
        self._has_started[new] = self._is_new[new] = True
        self._wide[new] = bursts.best[at, new, cell]

    def cells(self, period: Period) -> NDArray:
        """The cell (users,) to which each user can report, or −1."""
        return np.where(self._mobility.is_connected & period.active, self._mobility.cell, -1)

    def first_beams(self, period: Period) -> NDArray:
        """The beam (users,) that the rule suggests for each user who is new to its cell, or −1."""
        cell = self.cells(period)
        beams = np.full(len(cell), -1)
        new = np.flatnonzero(self._is_new & (cell >= 0))
        if len(new) and hasattr(self._rule, "first_beams"):
            with blaming(self._what, self._rule):
                beams[new] = self._rule.first_beams(new, cell[new])
            if ((beams < -1) | (beams >= self._sizes[cell])).any():
                raise InputError(
                    f"{self._what}: first_beams must return beams of the cells, or -1."
                )
        return beams

    def serve(
        self, steps: Steps, beam: NDArray, has_reported: NDArray
    ) -> Generator[tuple[CellReports, NDArray], NDArray, Service]:
        """Go through a period with the trackers' beams (users,), as `Air.serve_in_steps` says."""
        period = steps.period
        mobility = self._mobility
        users = np.arange(len(beam))
        self._is_new &= ~has_reported
        events, interrupted = [], []
        for instant, start_s in enumerate(steps.starts_s):
            if steps.has_burst[instant]:
                self._latest = steps.bursts, instant
            bursts, at = self._latest
            others = (
                self._shared.interference.sum(axis=1, keepdims=True) - self._shared.interference
            )
            access_sinr = bursts.best_snr[at] / (1 + others)
            events.append(mobility.begin(start_s, access_sinr, bursts.strongest(at)))
            self._is_new |= events[-1].access
            self._wide = np.where(
                events[-1].access, bursts.best[at, users, mobility.cell], self._wide
            )

            cell = self.cells(period)
            heard = np.where(bursts.best_snr[at, users, cell] > 0, cell, -1)
            in_use = np.where(self._is_new | (cell < 0), _WIDE, beam)
            sinr = self._shared.step(steps, instant, heard, in_use, mobility.resume_s, self._wide)
            mobility.monitor(end_s := start_s + steps.step_s, sinr)
            self._capacities.append(self._shared.last_capacity)
            waited = ((mobility.resume_s - start_s) / steps.step_s).clip(0, 1)
            interrupted.append(np.where(cell < 0, bursts.best_snr[at].any(axis=1), waited))
            if steps.has_burst[instant]:
                levels = bursts.rsrp_dbm[at].copy(), steps.config.noise_dbm
                reports = CellReports(
                    end_s, cell.copy(), *levels, period.fixes_m.copy(), period.time_s
                )
                capacity = np.mean(self._capacities, axis=0)
                self._capacities = []
                target = yield reports, capacity
                mobility.request(end_s, np.where(steps.arrives[instant], target, -1))
        return self._shared.service(period, LinkEvents.stacked(events), np.array(interrupted))

    def choose_cells(self, reports: CellReports) -> NDArray:
        """The rule's answer, checked."""
        with blaming(self._what, self._rule):
            target = np.asarray(self._rule.choose_cells(reports))
        if not _are_indices(target, *reports.rsrp_dbm.shape):
            raise InputError(
                f"{self._what}: choose_cells must return a whole number from -1 to "
                f"{reports.rsrp_dbm.shape[1] - 1} for each of {len(reports.cell):,} users."
            )
        return target


def _are_indices(values: NDArray, count: int, size: int) -> bool:
    """Whether there are `count` whole numbers from −1 to `size` − 1."""
    is_whole = values.dtype.kind in "iu" and values.shape == (count,)
    return is_whole and values.min() >= -1 and values.max() < size


def _counts(events: LinkEvents) -> dict[str, Any]:
    return {
        "handovers": events.handover,
        "failures": events.failure,
        "link_failures": events.link_failure,
        "ping_pongs": events.ping_pong,
    }
