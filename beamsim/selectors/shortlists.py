"""Any rule's shortlists, for positions that may be off."""

import numpy as np
from numpy.typing import NDArray

from beamsim.selectors.map_rule import MapRule
from beamsim.selectors.rules import Rule
from beamsim.selectors.votes import serving
from ckm.beam_search.shortlists import CandidateBeams, map_candidates, shortlist_beams
from ckm.geometry.position_error import PositionPrior, in_patches
from ckm.radio.beam_lists import fill_with_neighbours, first_distinct, heaviest_beams
from ckm.radio.link import Link

_VOTES = 32
_SPREAD = np.array([1, 0.2, 0.2, 0.05, 0.05, 0.03, 0.03, 0.03, 0.03])  # Nearest neighbours first.


def shortlist(
    rule: Rule, link: Link | None, positions_m: NDArray, top: int, position_error_m: float = 0.0
) -> NDArray:
    """The rule's beams, with any gaps filled from around the first where the codebook is known.

    With a mean `position_error_m`, they are chosen for all the places where a receiver may be.
    """

    def choose(rows: NDArray) -> NDArray:
        votes = _votes(rule, positions_m[rows], position_error_m, max(_VOTES, top))
        return serving(*votes, getattr(rule, "link", link), top)

    if not position_error_m:
        beams = rule.beams(positions_m, top)
    elif isinstance(rule, MapRule):
        beams = shortlist_beams(rule.model, positions_m, rule.link, top, position_error_m)
    else:
        beams = in_patches(choose, positions_m)
    return fill_with_neighbours(beams, link) if link and (beams < 0).any() else beams


def contenders(
    rule: Rule, link: Link | None, positions_m: NDArray, position_error_m: float, count: int
) -> CandidateBeams:
    """Up to `count` beams for each position, and how the rule expects them to fare."""
    if isinstance(rule, MapRule):
        return map_candidates(rule.model, positions_m, rule.link, position_error_m, count)
    aims, weight = _votes(rule, positions_m, position_error_m, count)
    if link is None:
        beams = first_distinct(aims, count)
        return CandidateBeams(beams, aims[:, :, None] == beams[:, None], weight)
    # A vote names some label's beam, and the best one here is often next to it.
    around = fill_with_neighbours(first_distinct(aims.reshape(-1, 1), len(_SPREAD)), link)
    spread = weight.reshape(-1, 1) * _SPREAD * (around >= 0)
    aims, weight = heaviest_beams(
        around.reshape(len(aims), -1), spread.reshape(len(aims), -1), count
    )
    beams = fill_with_neighbours(first_distinct(aims, count), link)
    return CandidateBeams(beams, link.overlap(aims[:, :, None], beams[:, None]), weight)


def _votes(
    rule: Rule, positions_m: NDArray, position_error_m: float, count: int
) -> tuple[NDArray, NDArray]:
    """The `count` beams that are likeliest to be best over a receiver's whereabouts."""
    where = PositionPrior.around(positions_m, position_error_m)
    if hasattr(rule, "votes"):
        beams, chance = rule.votes(where.points_m, count)
    else:  # The rule gives only an order. Chances that fall as 1/rank³ leave 83% to its first.
        beams = rule.beams(where.points_m, count)
        chance = (beams >= 0) / np.arange(1, count + 1) ** 3
        chance /= chance.sum(axis=1, keepdims=True)
    weight = chance[where.index] * where.weight[..., None]
    flat = (len(positions_m), -1)
    return heaviest_beams(beams[where.index].reshape(flat), weight.reshape(flat), count)
