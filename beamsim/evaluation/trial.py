"""One trial of `run`: label some receivers, train, search, and score one period.

Every cell is measured at the same labelled places, and trains by itself. A method finds a beam in
each cell, and then chooses the cell. Training and searches are handed only what was measured.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamsim.base.memo import Memo
from beamsim.base.progress import Progress, silent
from beamsim.base.streams import Stream
from beamsim.base.tabular import Tabular
from beamsim.config import RunConfig
from beamsim.config.labels import LabelConfig
from beamsim.config.link import options_of
from beamsim.config.methods import MAP_ALONE, NEAREST_MAST, has_rule, method_of
from beamsim.config.probing import SearchOptions
from beamsim.evaluation.searches import Found, in_chosen_cells, list_measures, simulate
from beamsim.measurement.observations import Observations
from beamsim.measurement.preparation import cell_config
from beamsim.measurement.splits import trial_seed
from beamsim.measurement.surroundings import networks_of
from beamsim.selectors.cells import choose_cells, evidence_of
from beamsim.selectors.rules import Rule
from beamsim.simulator.airtime import Airtime
from beamsim.simulator.channels import Channels, PathChannels
from beamsim.simulator.interference import among_random_users
from beamsim.simulator.labelling import draw_split, take_labels
from beamsim.simulator.period import Period
from beamsim.simulator.radio import SimulatedRadio
from beamsim.simulator.tally import Tally
from beamsim.simulator.truth import Truth
from beamsim.training.task import Task
from beamsim.training.teachers import whole_map
from beamsim.training.trainer import Trained, findings, train
from beamsim.training.validation import hit_rate_threshold
from ckm.buildings.summary import BuildingHeights
from ckm.geometry.position_error import PoseError, displace
from ckm.radio.cells import as_given, for_each_cell
from ckm.trained.cell_choice import nearest_masts
from ckm.trained.trained_map import heights_of

_OF_THE_LOSS = ("top1_accuracy", "within_1db", "gain_loss_db")
_PERCENTILES = ("loss_p50_db", "loss_p90_db", "loss_p95_db")
_METRICS = (
    *("capacity", "fraction_of_perfect", *_OF_THE_LOSS, "probes", "effective_rate"),
    *("overhead_saved", "coverage", "top3_accuracy", "top5_accuracy", *_PERCENTILES),
    *("served_share", *(f"served_{name}" for name in (*_OF_THE_LOSS, *_PERCENTILES))),
    *("lambda", "kappa", "seconds", "capacity_with_interference"),
)


@dataclass(frozen=True, eq=False, repr=False)
class Outcome(Tabular):
    """One scheme in one trial.

    `beams` (scored, k) were in the running, padded with −1. They are of each receiver's chosen
    `cell`. That, the beam `chosen`, the `capacity` that it gives and the `probes` that it took are
    (scored,). A conventional search has no `rule`, and several cells have no single one.
    """

    beams: NDArray
    capacity: NDArray
    values: dict[str, float | None]
    chosen: NDArray
    probes: NDArray
    cell: NDArray
    rule: Rule | None

    def _table(self) -> dict[str, NDArray]:
        return {
            "cell": self.cell,
            "beam": self.chosen,
            "capacity": self.capacity,
            "probes": self.probes,
        }

    def __repr__(self) -> str:
        return f"<Outcome: {len(self.capacity):,} receivers, {self.capacity.mean():.2f} bit/s/Hz>"


class Trial:
    """The trial with this `index`. Any trials may share a `memo`."""

    def __init__(
        self,
        truth: Truth,
        config: RunConfig,
        index: int,
        memo: Memo | None = None,
        progress: Progress = silent,
    ) -> None:
        self._config = config = replace(config, seed=trial_seed(config.seed, index))
        self._whole, memo = truth, memo or Memo()
        drawn = draw_split(truth.first, config.n, config.holdout, config.seed)

        def labels_of(name: str) -> Observations:
            labelling = (
                options_of(cell_config(config, name), LabelConfig),
                config.sampling,
                config.seed,
            )
            self.split, observed = memo.call(take_labels, truth.cells[name], drawn, *labelling)
            return observed

        observed = for_each_cell(truth.cells, labels_of)
        others_m = truth.positions_m[self.split.unlabelled]
        networks = networks_of(observed, config)
        is_scored = self.split.scored is self.split.unlabelled
        shared: Any = {"scores_others": is_scored, "memo": memo, "progress": progress}
        self.tasks = {
            name: Task.of(own, others_m, cell_config(config, name), networks[name], **shared)
            for name, own in observed.items()
        }

    @cached_property
    def scored(self) -> Truth:
        """The scored receivers. They are copied only once training has given its memory back."""
        cells = self._whole[self.split.scored].cells
        return Truth({name: self._as_met(own, self.tasks[name]) for name, own in cells.items()})

    def run(self, scheme: str) -> Outcome:
        method = MAP_ALONE if scheme == NEAREST_MAST else scheme
        each = for_each_cell(self.tasks, lambda name: self._find(name, method))
        in_each_cell, trained, seconds = zip(*each.values(), strict=True)
        rules = [own and own.rule for own in trained]
        cell, found = self._choose_cell(scheme, in_each_cell, rules)

        period = self._period
        truth = self.scored
        tally = Tally(len(cell))
        service = period.service(cell, found.beam)
        tally.follow(np.arange(len(cell)), Airtime(self._config.probing()))
        tally.add(period, found.choice(cell), service)
        values: Any = {name: e and e.mean for name, e in tally.estimates().items()}
        if values["fraction_of_perfect"] is None:  # Every capacity has rounded to 0.
            values["fraction_of_perfect"] = 1.0
        values |= list_measures(truth, cell, found)
        values |= {"overhead_saved": 1 - values["probes"] / truth.beam_count}
        values |= {"seconds": sum(seconds)}
        values["capacity_with_interference"] = None
        if len(truth.cells) > 1:
            rng = np.random.default_rng([self._config.seed, Stream.INTERFERERS])
            loaded = among_random_users(truth, cell, found.beam, service.snr[0], rng)
            values["capacity_with_interference"] = float(loaded.mean())
        values["lambda"] = _mean([own and own.lam for own in trained])
        values["kappa"] = _mean([own and own.kappa for own in trained])
        return Outcome(
            beams=found.listed,
            capacity=service.capacity[0],
            values={name: values[name] for name in _METRICS},
            chosen=found.beam,
            probes=found.own_probes + found.shared_probes,
            cell=cell,
            rule=rules[0] if len(rules) == 1 else None,
        )

    def findings(self, scheme: str) -> dict[str, Any]:
        """A lone cell's. Of several, each one's are under "cells", beside what they share."""
        cells = {name: findings(task, scheme) for name, task in self.tasks.items()}
        trust = [own["twin_trust"] for own in cells.values() if "twin_trust" in own]
        shared: dict[str, Any] = {"twin_trust": _mean(trust)} if trust else {}
        for own in cells.values() if len(cells) > 1 else ():
            shared |= {"buildings": own.pop("buildings")} if "buildings" in own else {}
        return as_given(cells, lambda each: {"cells": each} | shared)

    def heights(self, scheme: str) -> BuildingHeights | None:
        """What the scheme's map inferred of the buildings, if it had some."""
        task = next(iter(self.tasks.values())).for_method(scheme)
        return None if task.surroundings.buildings is None else heights_of(whole_map(task))

    @cached_property
    def _period(self) -> Period:
        rng = np.random.default_rng([self._config.seed, Stream.STATED_POSITIONS])
        stated_m = displace(self.scored.positions_m, self._config.position_error_m, rng)
        return Period.standing(self.scored, stated_m)

    def _as_met(self, channels: Channels, task: Task) -> Channels:
        """With the receivers' arrays turned, or with a table's beams as they were learnt."""
        if not isinstance(channels, PathChannels):
            return replace(channels, link=channels.link or task.observed.link)
        if not (self._config.heading_error_rad and channels.link.steers_receiver):
            return channels
        rng = np.random.default_rng([self._config.seed, Stream.HEADINGS])
        return channels.turned(rng.normal(0, self._config.heading_error_rad, len(channels)))

    def _find(self, cell: str, scheme: str) -> tuple[Found, Trained | None, float]:
        """What a method finds in one cell, what it trained, and the seconds that both took."""
        config = self._config
        task = self.tasks[cell].for_method(scheme)
        trained = train(task, scheme) if has_rule(scheme) else None
        channels, stated_m = self.scored.cells[cell], self._period.fixes_m
        if method_of(scheme).kind == "bound":
            return Found.for_free(channels.beams), trained, 0.0
        # Neither the users nor the timing change which beams are found, so they are hidden.
        probing = replace(config.probing(), users=1, probe_us=0, period_ms=1)
        search = search_of(scheme, config.search)
        found, seconds = task.memo.timed(
            _search, channels, stated_m, task, scheme, search, probing, config.noise_dbm
        )
        return found, trained, seconds

    def _choose_cell(
        self, scheme: str, each: tuple[Found, ...], rules: list[Rule | None]
    ) -> tuple[NDArray, Found]:
        """Each receiver's cell, and what the method found there."""
        truth = self.scored
        method = method_of(scheme)
        stated_m = self._period.fixes_m
        observed = [task.observed for task in self.tasks.values()]
        if len(each) == 1 or method.kind == "bound":
            cell = truth.cell
        elif method.kind == "search" and not method.needs_labels:
            return self._search_all_cells(each)
        elif scheme == NEAREST_MAST:
            cell = nearest_masts([np.asarray(own.transmitter_m) for own in observed], stated_m)
        else:
            budgets_db = (own.budget_db for own in truth.cells.values())
            cell = choose_cells(rules, list(map(evidence_of, observed, budgets_db)), stated_m)
        return cell, in_chosen_cells(each, cell)

    def _search_all_cells(self, each: tuple[Found, ...]) -> tuple[NDArray, Found]:
        """A method without labels searches every cell, and probes each one's beam once more."""
        noise = np.random.default_rng([self._config.seed, Stream.CELL_COMPARISON])
        levels_db = [
            SimulatedRadio(channels, self._config.errors_db[0], noise).probe(own.beam[:, None])
            for channels, own in zip(self.scored.cells.values(), each, strict=True)
        ]
        cell = np.hstack(levels_db).argmax(axis=1)
        own_probes = np.sum([own.own_probes + 1 for own in each], axis=0)
        shared_probes = np.sum([own.shared_probes for own in each], axis=0)
        found = in_chosen_cells(each, cell)
        return cell, replace(found, own_probes=own_probes, shared_probes=shared_probes)


def _mean(of_cells: list[Any]) -> float | None:
    return None if None in of_cells else float(np.mean(of_cells))


def search_of(scheme: str, asked: str) -> str:
    """The search that a method uses. Only the map has a choice, since feedback needs a forecast."""
    if method_of(scheme).kind == "search":
        return scheme
    return asked if method_of(scheme).is_map else "shortlist"


def _search(
    channels: Channels,
    stated_m: NDArray,
    task: Task,
    scheme: str,
    search: str,
    probing: SearchOptions,
    noise_dbm: float,
) -> Found:
    trained: dict[str, Any] = {"noise_dbm": noise_dbm}
    if has_rule(scheme):
        error = PoseError(probing.position_error_m, probing.heading_error_rad)
        trained["rule"] = train(task, scheme).rule
        trained["threshold"] = hit_rate_threshold(task, scheme, error)
    seed = task.options.seed
    return simulate(search, channels, stated_m, task.observed, probing, seed=seed, **trained)
