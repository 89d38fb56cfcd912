"""Shortlists that are as long as each position needs, for a given hit rate.

A list is a hit if it holds a beam within 1 dB of the best. The option `coverage` is the wanted
share of hits. Every place on a list has a worth, which grows with the rule's own chance that its
beam is the first hit. Worth falls along the list, and all lists are cut at one threshold.

The rule's chances only order the places. The threshold comes from held-out labels: of n, at least
⌈(n + 1)·coverage⌉ must be hits. That is cross-conformal prediction (Vovk, Ann. Math. Artif. Intell.
74, 2015).
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from beamsim.base.errors import warn
from beamsim.base.streams import Stream
from beamsim.config.probing import MAX_PROBES, check_hit_rate
from beamsim.measurement.metrics import gain_metrics
from beamsim.measurement.observations import Observations
from beamsim.measurement.observe import with_random_headings
from beamsim.selectors.rules import Rule
from ckm.geometry.position_error import EXACT_POSE, PoseError, displace, in_patches
from ckm.radio.link import Link

# Chosen: a forecast loss of 1 dB is a hit half of the time, and one of 2 dB once in 30 times.
_HIT_SCALE_DB = 0.3
# Chosen: this, divided by the place's number, is the chance of a hit that the rule cannot foresee.
_UNFORESEEN = 0.05


def calibrate(
    observed: Observations,
    folds: Sequence[NDArray],
    train_without: Callable[[NDArray], Rule],
    coverage: float,
    error: PoseError = EXACT_POSE,
    seed: int = 0,
) -> float:
    """The threshold at which lists have the hit rate `coverage`.

    `train_without(rows)` gives the rule that has not seen those rows, for each of the `folds`.
    Labels that heard nothing have no best beam, and do not count.
    """
    heard = [rows[observed.beams[rows] >= 0] for rows in folds]
    count = sum(map(len, heard))
    check_hit_rate(coverage, count)
    rng = np.random.default_rng([seed, Stream.HIT_RATE])
    asked_m = displace(observed.positions_m, error.position_m, rng)
    turned = with_random_headings(observed, error.heading_rad, rng)
    needed = []
    for fold, rows in zip(folds, heard, strict=True):
        if not len(rows):
            continue
        beams, worth = _ranking(train_without(fold), observed.link, asked_m[rows], error)
        held = turned[rows]
        best = held.received(held.beams[:, None])
        hit = gain_metrics(held.received(beams), best)["within_1db"]
        needed.append((worth * hit).max(axis=1))
    worths = np.sort(np.concatenate(needed))[::-1]
    threshold = float(worths[min(count, math.ceil((count + 1) * coverage - 1e-9)) - 1])
    if threshold == 0:
        warn(
            f"`coverage`: {coverage:g} is out of reach. Lists are as long as they can be, and "
            f"cover {(worths > 0).mean():.0%} of the labels. Label more, or use another scheme."
        )
    return threshold


def covering_lists(
    rule: Rule,
    link: Link | None,
    positions_m: NDArray,
    threshold: float,
    error: PoseError = EXACT_POSE,
) -> NDArray:
    """(receivers, 64): at least one beam for each position, best first, padded with −1."""

    def cut(rows: NDArray) -> NDArray:
        beams, worth = _ranking(rule, link, positions_m[rows], error, threshold)
        return np.where(worth >= threshold, beams, -1)

    return in_patches(cut, positions_m)


def _ranking(
    rule: Rule,
    link: Link | None,
    positions_m: NDArray,
    error: PoseError,
    threshold: float = 0.0,
) -> tuple[NDArray, NDArray]:
    """Beams and their worth (receivers, 64), as far as any reaches the threshold."""
    found = rule.candidates(link, positions_m, error, MAX_PROBES)
    loss_db = -10 * np.log10(found.share.clip(1e-3))
    hit = expit((1 - loss_db) / _HIT_SCALE_DB)
    everyone = np.arange(len(hit))
    spent = found.beams < 0
    uncovered = found.weight
    beams = np.full((len(hit), MAX_PROBES), -1)
    worth = np.zeros((len(hit), MAX_PROBES))
    for place in range(min(MAX_PROBES, spent.shape[1])):
        chance = np.where(spent, -1, (uncovered[:, None] @ hit)[:, 0])
        column, best = chance.argmax(axis=1), chance.max(axis=1)
        beams[:, place] = np.where(best < 0, -1, found.beams[everyone, column])
        if place == 0:
            worth[:, 0], first_misses = 1, (1 - best).clip(1e-6, 1)
        else:  # A rule errs most where its first beam may well miss, so those lists grow first.
            unforeseen = _UNFORESEEN * first_misses / (place + 1)
            worth[:, place] = (best >= 0) * (best * first_misses**0.5 + unforeseen)
        if (worth[:, place] < threshold).all():
            break
        spent[everyone, column] = True
        uncovered = uncovered * (1 - hit[everyone, :, column])
    return beams, worth
