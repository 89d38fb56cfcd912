"""A map that learns from a tracker's own reports.

The reports pile up as a log, and every so often the log updates the map and is dropped. The first
updates come early, since a young map gains most. Levels count from each user's noise, which takes
out the offsets of its reports.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ckm.estimation.logs import ProbeLog, survey_from_log
from ckm.radio.link import Link
from ckm.trained.levels import RELATIVE
from ckm.trained.trained_map import TrainedMap
from ckm.trained.training import train_map

# These are chosen.
FEWEST_REPORTS, _MOST_REPORTS = 1000, 8000  # In one update. Between them, four for each label.
_FEWEST_LABELS, _KEPT = 10, 8


class MapLearner:
    """`trained` is the map so far, which may at first be None."""

    def __init__(self, trained: TrainedMap | None, link: Link, transmitter_m: NDArray) -> None:
        self.trained, self._link, self.transmitter_m = trained, link, transmitter_m
        self._parts: list[tuple[NDArray, ...]] = []
        self._reports = 0

    def add(self, positions_m: NDArray, trips: NDArray, beams: NDArray, snr: NDArray) -> None:
        """One period: each user's fix and trip, and its readings (users, k), of which 0 is none."""
        usable = np.isfinite(positions_m).all(axis=1) & (snr > 0).any(axis=1)
        beams, snr = (np.pad(x[usable], ((0, 0), (0, _KEPT))) for x in (beams, snr))
        order = np.argsort(-snr, axis=1)[:, :_KEPT]
        strongest = (np.take_along_axis(x, order, axis=1) for x in (beams, snr))
        self._parts.append((positions_m[usable], trips[usable], *strongest))
        self._reports += int(usable.sum())

    @property
    def is_due(self) -> bool:
        labels = len(self.trained.survey) if self.trained else 0
        return self._reports >= np.clip(4 * labels, FEWEST_REPORTS, _MOST_REPORTS)

    def update(self) -> None:
        """Learn from the reports so far. Too few for a first map are kept for later."""
        if not self._reports:
            return
        positions_m, trips, beams, snr = map(np.concatenate, zip(*self._parts, strict=True))
        noise = 10 ** (-self._link.budget_db / 10)
        log = ProbeLog(positions_m, trips, beams, snr * noise)
        labels = survey_from_log(log, self.transmitter_m, self._link, noise)
        labels = replace(labels, metadata=RELATIVE)  # Each user's noise is only estimated.
        if self.trained is not None:
            self.trained = self.trained.updated(labels, check=False)
        elif len(labels) >= _FEWEST_LABELS:
            self.trained = train_map(labels, "anchor", link=self._link)
        elif self._reports < _MOST_REPORTS:
            return
        self._parts, self._reports = [], 0
