"""Set B and the models that read it, in the terms of 3GPP TR 38.843.

A model reads the levels of a few beams, Set B, and predicts the best of many, Set A. Set A is the
codebook. Set B is a subset of it, or else the wide beams. `run`, `track` and `dataset` all measure
it through `SetB.report`, so a model meets the same levels wherever it is used.
"""

from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamsim.alignment.interface import RANKED, Radio, SearchContext, Searcher, keep_strongest
from beamsim.base.errors import InputError
from beamsim.base.own_code import blaming, name_of
from beamsim.config.probing import WIDE
from ckm.radio.link import Link
from ckm.radio.readings import quantised
from ckm.tracking.wide_beams import corner_beams
from codebooks.beams import Beams
from codebooks.kronecker import Codebook
from codebooks.patterns import BeamPatterns
from codebooks.shapes import parse_shape


@dataclass(frozen=True, eq=False)
class SetB:
    """Its `beams` (B,) among those of Set A, or else among the `wide` ones.

    `nearest` (B,) is the beam of Set A that points as each does.
    """

    beams: NDArray
    wide: Beams | None
    nearest: NDArray

    @property
    def link(self) -> Link | None:
        """What a radio needs to send them."""
        return None if self.wide is None else Link(self.wide)

    @staticmethod
    def of(given: str, set_a: Beams | int, wide: Beams | None) -> "SetB":
        """What the option `set_b` names. Of unknown beams, `set_a` is only their number."""
        size = set_a if isinstance(set_a, int) else set_a.size
        if given == WIDE or "x" in given:
            if given != WIDE and not isinstance(set_a, int | BeamPatterns):
                wide = corner_beams(set_a.array, parse_shape(given, "set_b"), "set_b")
            if wide is None or isinstance(set_a, int):
                raise InputError(
                    "`set_b`: there are no wide beams here. Give a subset, such as 1/4."
                )
            return SetB(np.arange(wide.size), wide, set_a.pointing(wide.peaks))
        if "," in given:
            beams = np.array([int(own) for own in given.split(",") if own])
        else:
            count = max(1, round(Fraction(given) * size)) if "/" in given else int(given)
            beams = _spread(set_a, count) if count <= size else np.array([size])
        if beams.max() >= size or len(set(beams)) < len(beams):
            raise InputError(
                f"`set_b`: {given} is no subset of {size:,} beams. Give fewer, each once."
            )
        return SetB(beams, None, beams)

    @staticmethod
    def report(level_dbm: NDArray, reported: int | None) -> NDArray:
        """Levels (users, B) in a report's steps, with NaN beyond the `reported` best."""
        order = np.argsort(-level_dbm, axis=1, kind="stable")[:, :reported]
        result = np.full(level_dbm.shape, np.nan)
        np.put_along_axis(result, order, quantised(np.take_along_axis(level_dbm, order, 1)), 1)
        return result

    def strongest(self, level_dbm: NDArray) -> NDArray:
        """The beams of Set A (users, k) that stand for the best of these levels (users, B)."""
        order = np.argsort(-np.nan_to_num(level_dbm, nan=-np.inf), axis=1, kind="stable")
        return self.nearest[order[:, :RANKED]]


def _spread(set_a: Beams | int, count: int) -> NDArray:
    """So many beams, evenly over a codebook's rows and columns, or else by number."""

    def evenly(some: int, of: int) -> NDArray:
        return ((np.arange(some) + 0.5) * of / some).astype(int)

    if isinstance(set_a, Codebook):
        shapes = [(k, count // k) for k in range(1, set_a.columns + 1) if not count % k]
        if shapes := [shape for shape in shapes if shape[1] <= set_a.rows]:
            columns, rows = min(
                shapes, key=lambda s: (set_a.columns / s[0] + set_a.rows / s[1], -s[0])
            )
            return (
                evenly(columns, set_a.columns)[:, None] * set_a.rows + evenly(rows, set_a.rows)
            ).ravel()
    return evenly(count, set_a if isinstance(set_a, int) else set_a.size)


class OwnPredictor:
    """A user's model from Set B to Set A of this `size`, whose answers are checked."""

    def __init__(self, model: Any, size: int) -> None:
        self._what, self._size = f"The model {name_of(model)}", size
        with blaming(self._what, model):
            self._model = (
                model
                if hasattr(model, "predict_beams") and not isinstance(model, type)
                else model()
            )
        self.history = getattr(self._model, "history", 1)
        if not isinstance(self.history, int) or self.history < 1:
            raise InputError(f"{self._what}: its history must be a whole number from 1.")

    def ranked(self, set_b_dbm: NDArray, fix_m: NDArray, count: int) -> NDArray:
        """(users, periods, count): its best beams, from arrays (users, history, ...)."""
        with blaming(self._what, self._model):
            scores = np.asarray(self._model.predict_beams(set_b_dbm.copy(), fix_m.copy()), float)
        scores = scores[:, None] if scores.ndim == 2 else scores
        if scores.shape[::2] != (len(fix_m), self._size) or scores.ndim != 3 or not scores.size:
            raise InputError(
                f"{self._what}: predict_beams gave the shape {scores.shape}. Return the beams' "
                f"scores, as (users, {self._size}) or (users, periods, {self._size})."
            )
        if np.isnan(scores).any():
            raise InputError(
                f"{self._what}: predict_beams gave NaN. Its inputs are NaN where a level or a fix "
                "is missing, so replace those before you compute with them."
            )
        return np.argsort(-scores, axis=2, kind="stable")[..., :count]


def best_of_b(context: SearchContext) -> Searcher:
    """The baseline that takes the strongest beam of Set B."""
    set_b = _of_search(context)

    def search(positions_m: NDArray, radio: Radio) -> tuple[NDArray, NDArray]:
        ranked = set_b.strongest(_measured(set_b, context, radio))
        return ranked[:, 0], ranked

    return search


def predicting(model: Any, context: SearchContext) -> Searcher:
    """A user's model. Users stand still, so its history is that many readings of one channel."""
    set_b = _of_search(context)
    own = OwnPredictor(model, context.size)
    probes = context.probing.probes

    def search(positions_m: NDArray, radio: Radio) -> tuple[NDArray, NDArray]:
        set_b_dbm = np.stack([_measured(set_b, context, radio) for _ in range(own.history)], axis=1)
        fix_m = positions_m[:, None].repeat(own.history, axis=1)
        ranked = own.ranked(set_b_dbm, fix_m, max(probes, RANKED))[:, 0]
        return keep_strongest(ranked[:, :probes], radio)[0], ranked

    return search


def _of_search(context: SearchContext) -> SetB:
    link = context.link
    if link is not None and link.rx.size > 1:
        raise InputError("`ue_antennas`: in a run, Set B is read by one antenna. Leave it out.")
    if link is None or not context.any_beam or isinstance(link.tx, BeamPatterns):
        return SetB.of(context.probing.set_b, context.size, None)
    return SetB.of(context.probing.set_b, link.tx, corner_beams(link.tx.array))


def _measured(set_b: SetB, context: SearchContext, radio: Radio) -> NDArray:
    level_db = radio.broadcast(set_b.beams, set_b.link)
    return SetB.report(level_db + context.noise_dbm, context.probing.reported)
