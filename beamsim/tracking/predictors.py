"""The contenders of learnt beam management: a user's model of Set B, and two baselines."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamsim.alignment.interface import RANKED
from beamsim.alignment.set_b import OwnPredictor
from beamsim.base.errors import InputError
from beamsim.config.tracking import TrackConfig
from beamsim.tracking.groups import Group
from beamsim.tracking.procedure import Air, whole_sweep
from ckm.radio.beam_lists import first_distinct


class HoldLastBeam:
    """Sweeps all of Set A at each report, and holds the best beam until another report arrives."""

    def __init__(self, kind: str, group: Group, config: TrackConfig) -> None:
        self._group, self._config = group, config
        self._ranked: NDArray = np.zeros((len(group.routes), RANKED), int)
        self._cell: NDArray = np.zeros(len(group.routes), int)

    def __call__(self, air: Air) -> NDArray:
        found = first_distinct(self._found(air), RANKED)
        cell = air.cell
        self._ranked = np.where(
            found[:, :1] >= 0, found, self._ranked * (cell == self._cell)[:, None]
        )
        self._cell = cell
        return self._ranked

    def _found(self, air: Air) -> NDArray:
        return whole_sweep(air)


class BestOfSetB(HoldLastBeam):
    """The same with Set B alone. For a wide beam it takes the narrow one at its peak."""

    def _found(self, air: Air) -> NDArray:
        level_dbm, cell = air.set_b_report(), air.cell
        found = np.full((len(cell), min(RANKED, level_dbm.shape[1])), -1)
        for index in np.unique(cell[cell >= 0]):
            rows = (cell == index) & np.isfinite(level_dbm).any(axis=1)
            found[rows] = self._group.set_b(index, self._config).strongest(level_dbm[rows])
        return found


class Predicting:
    """Gives a model each user's latest reports of Set B, and probes its best few beams.

    If it predicts several periods at once, Set B is measured again only after those, or when some
    user has changed its cell.
    """

    def __init__(self, model: Any, group: Group, config: TrackConfig) -> None:
        if len(sizes := {own.link.tx.size for own in group.cells}) > 1:
            raise InputError("`antennas`: a model of Set B needs the same beams in every cell.")
        self._model = OwnPredictor(model, *sizes)
        self._probes = config.probes
        shape = len(group.routes), self._model.history
        self._set_b_dbm = np.full((*shape, len(group.set_b(0, config).beams)), np.nan)
        self._fix_m = np.full((*shape, 3), np.nan)
        self._cell: NDArray = np.zeros(len(group.routes), int)
        self._ahead: list[NDArray] = []

    def __call__(self, air: Air) -> NDArray:
        has_moved, self._cell = (air.cell != self._cell), air.cell
        self._set_b_dbm[has_moved] = np.nan
        if not self._ahead or (has_moved & (air.cell >= 0)).any():
            for history, newest in (
                (self._set_b_dbm, air.set_b_report()),
                (self._fix_m, air.fixes_m),
            ):
                history[:, :-1] = history[:, 1:].copy()
                history[:, -1] = newest
            ranked = self._model.ranked(self._set_b_dbm, self._fix_m, max(self._probes, RANKED))
            self._ahead = list(ranked.swapaxes(0, 1))
        ranked = self._ahead.pop(0)
        if self._probes < 2:  # A lone beam is simply used.
            return ranked
        best = air.narrow_report(ranked[:, : self._probes])[0][:, :1]
        return first_distinct(np.hstack([best, ranked]), RANKED)
