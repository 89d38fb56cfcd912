"""One trial on several cells: a trial in each on the same receivers, and a choice among them."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamsim.base.memo import Memo
from beamsim.base.progress import Progress, silent
from beamsim.config import RunConfig
from beamsim.config.methods import MAP_ALONE, NEAREST_MAST, method_of
from beamsim.evaluation.searches import Found, SimulatedRadio
from beamsim.evaluation.trial import Outcome, Trial, outcome_of, perfect_capacity, stated_positions
from beamsim.measurement.cells import AnyTruth, CellLabels
from beamsim.measurement.preparation import cell_config
from beamsim.measurement.splits import trial_seed
from beamsim.selectors.cells import choose_cells, evidence_of
from beamsim.selectors.rules import Rule
from ckm.radio.cells import for_each_cell
from ckm.trained.cell_choice import nearest_masts


class CellTrial:
    """It is made and called as `Trial` is. Every cell is measured at the same labelled places."""

    def __init__(
        self,
        truth: CellLabels,
        config: RunConfig,
        index: int,
        memo: Memo | None = None,
        progress: Progress = silent,
    ) -> None:
        def trial_of(name: str) -> Trial:
            return Trial(truth.cells[name], cell_config(config, name), index, memo, progress)

        self._trials = for_each_cell(truth.cells, trial_of)
        self._probing, self._seed = config.probing(), trial_seed(config.seed, index)
        self.split = next(iter(self._trials.values())).split

    @cached_property
    def _scored(self) -> CellLabels:
        return CellLabels({name: trial.scored for name, trial in self._trials.items()})

    @cached_property
    def _perfect(self) -> float:
        return perfect_capacity(self._scored)

    def run(self, scheme: str) -> Outcome:
        method = MAP_ALONE if scheme == NEAREST_MAST else scheme
        each = for_each_cell(self._trials, lambda name: self._trials[name].find(method))
        found, trained, seconds = zip(*each.values(), strict=True)
        if _is_blind(scheme):
            cell = self._strongest(found)
        else:
            cell = self._chosen(scheme, [own and own.rule for own in trained])
        stride = self._scored.stride
        joined = _in_chosen_cells(found, cell, stride, searched_all=_is_blind(scheme))
        outcome = outcome_of(self._scored, self._perfect, joined, self._probing)
        told: dict[str, float | None] = {}
        for name, member in (("lambda", "lam"), ("kappa", "kappa")):
            weights = [getattr(own, member, None) for own in trained]
            told[name] = None if None in weights else float(np.mean(weights))  # type: ignore[arg-type]
        return replace(  # A choice is cell·stride + beam, and an outcome gives the two apart.
            outcome,
            values=outcome.values | told | {"seconds": sum(seconds)},
            beams=np.where(outcome.beams < 0, -1, outcome.beams % stride),
            chosen=outcome.chosen % stride,
            cell=cell,
        )

    def findings(self, scheme: str) -> dict[str, Any]:
        """Those of each cell, under "cells", and the mean trust in the twin."""
        cells = {name: trial.findings(scheme) for name, trial in self._trials.items()}
        trust = [own["twin_trust"] for own in cells.values() if "twin_trust" in own]
        return {"cells": cells} | ({"twin_trust": float(np.mean(trust))} if trust else {})

    def _chosen(self, scheme: str, rules: list[Rule | None]) -> NDArray:
        truth = self._scored
        if method_of(scheme).kind == "bound":
            return truth.cell
        stated_m = stated_positions(truth, self._probing.position_error_m, self._seed)
        observed = [trial.observed for trial in self._trials.values()]
        if scheme == NEAREST_MAST:
            return nearest_masts([np.asarray(own.transmitter_m) for own in observed], stated_m)
        return choose_cells(
            rules, [evidence_of(own, truth.budget_db) for own in observed], stated_m
        )

    def _strongest(self, found: tuple[Found, ...]) -> NDArray:
        """The cell whose beam reads best in one more probe."""
        noise = np.random.default_rng([self._seed, 32])
        probing = replace(
            self._probing, probe_error_db=self._probing.own_error_db, common_error_db=0
        )
        levels_db = [
            SimulatedRadio(truth, probing, noise).probe(own.beam[:, None])[:, 0]
            for truth, own in zip(self._scored.cells.values(), found, strict=True)
        ]
        return np.argmax(levels_db, axis=0)


def any_trial(
    truth: AnyTruth,
    config: RunConfig,
    index: int,
    memo: Memo | None = None,
    progress: Progress = silent,
) -> Trial | CellTrial:
    if isinstance(truth, CellLabels):
        return CellTrial(truth, config, index, memo, progress)
    return Trial(truth, config, index, memo, progress)


def _is_blind(scheme: str) -> bool:
    """Whether a method has no labels to choose a cell by, and so must search them all."""
    return method_of(scheme).kind == "search" and not method_of(scheme).needs_labels


def _in_chosen_cells(
    found: tuple[Found, ...], cell: NDArray, stride: int, *, searched_all: bool
) -> Found:
    """What was found in each receiver's own cell, as the choices of `CellLabels`."""

    def choices(lists: list[NDArray], chosen: NDArray) -> NDArray:
        joined = np.full((len(chosen), max(own.shape[1] for own in lists)), -1)
        for index, own in enumerate(lists):
            rows = chosen == index
            joined[rows, : own.shape[1]] = np.where(own[rows] < 0, -1, index * stride + own[rows])
        return joined

    def probes(each: list[NDArray]) -> NDArray:
        return np.sum(each, axis=0) if searched_all else np.array(each)[cell, np.arange(len(cell))]

    confirming = int(searched_all)  # One more probe in each cell compares their beams.
    joined = Found(
        choices([own.beam[:, None] for own in found], cell)[:, 0],
        choices([own.listed for own in found], cell),
        probes([own.own_probes + confirming for own in found]),
        probes([own.shared_probes for own in found]),
    )
    if (rows := next((own.sampled for own in found if own.sampled is not None), None)) is None:
        return joined
    further = [own.listed[rows] if own.further is None else own.further for own in found]
    return replace(joined, sampled=rows, further=choices(further, cell[rows]))
