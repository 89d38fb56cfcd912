"""Which labelled rows each teacher trains on, and what it then predicts."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from beamsim.base.folds import split_folds
from beamsim.base.streams import Stream
from beamsim.ppi.data import Data
from beamsim.ppi.errors import PPIError
from beamsim.ppi.schemes import Design

Teach = Callable[[list[NDArray]], Iterable[tuple[NDArray, NDArray]]]
"""For each set of held-out rows, trains without them, then predicts them and the unlabelled."""


def held_out_sets(
    design: Design, rows: int, folds: int, seed: int, groups: NDArray | None = None
) -> list[NDArray]:
    """For each teacher, the labelled rows that it must not see.

    The rows of one of `groups` (rows,) stay together, if there are enough groups for that.
    """
    if design in ("none", "all"):
        return [np.arange(0)] if design == "all" else []
    parts = 2 if design == "half" else folds
    if not 2 <= parts <= rows:
        raise PPIError(
            f"{rows} labelled rows cannot be split into {parts} folds. "
            "Use at least 2 folds, and no more folds than rows."
        )
    enough = groups is not None and len(np.unique(groups)) >= parts
    sets = split_folds(rows, parts, groups if enough else None, [seed, Stream.FOLDS])
    return sets[:1] if design == "half" else sets


def teach(
    data: Data, design: Design, teacher: Teach, *, folds: int = 8, bootstrap: int = 0, seed: int = 0
) -> Data:
    """Add the teachers' predictions to `data`. Under "half", the teacher's rows are dropped.

    The fold teachers have the size of appendix A's subsamples, so they serve as its models unless
    `bootstrap` asks for that many separate ones.
    """
    count = len(data.x)
    sets = held_out_sets(design, count, folds, seed, data.groups)
    if not sets:
        return data
    taught = _predict(data, sets, teacher)
    if bootstrap and design == "folds":
        rng = np.random.default_rng([seed, Stream.BOOTSTRAP])
        draws = [np.sort(rng.permutation(count)[: count // folds]) for _ in range(bootstrap)]
        return replace(taught, bootstrap=_predict(data, draws, teacher))
    return taught


def _predict(data: Data, sets: list[NDArray], teacher: Teach) -> Data:
    held_out, pseudo = zip(*teacher(sets), strict=True)
    rows = np.concatenate(sets)
    if not len(rows):
        return replace(data, pseudo=np.stack(pseudo))
    order = np.argsort(rows, kind="stable")
    return replace(
        data.labelled_subset(rows[order]),
        pseudo=np.stack(pseudo),
        held_out=np.concatenate(held_out)[order],
        fold=np.repeat(np.arange(len(sets)), [len(s) for s in sets])[order],
    )
