"""What a rule from position to beams must offer, and how any rule allows for position errors.

A rule gives votes: beams, each with its chance of being the best. Under a position or heading error
the votes are averaged over the places where the receiver may be, and the ways in which it may face.
The list is then built greedily for expected capacity, in which a beam that overlaps the best one
earns part of its gain.
"""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import h5py
import numpy as np
from numpy.typing import NDArray

from ckm.beam_search.shortlists import CandidateBeams
from ckm.geometry.position_error import EXACT_POSE, PoseError, PositionPrior, in_patches
from ckm.radio.beam_lists import fill_with_neighbours, first_distinct, greedy_cover, heaviest_beams
from ckm.radio.link import Link
from codebooks.directions import rotated

# These are chosen.
_VOTES = 32
# The share of a vote that goes to its own beam, and to each of the beams around it.
_SPREAD = np.array([1, 0.2, 0.2, 0.05, 0.05, 0.03, 0.03, 0.03, 0.03])
_TYPICAL_SNR = 100.0  # A vote has no gain, so a miss is weighed by what it would cost at 20 dB.


class Rule(ABC):
    """A trained rule. `kind` names its class in a selector's file.

    The lists of a rule that is `verbatim` get no beam that it did not name for that position.
    """

    kind: ClassVar[str]
    verbatim: ClassVar[bool] = False

    @abstractmethod
    def beams(self, positions_m: NDArray, top: int) -> NDArray:
        """(receivers, top), best first, with −1 where the rule has nothing more to offer."""

    @abstractmethod
    def write(self, group: h5py.Group) -> None: ...

    @staticmethod
    @abstractmethod
    def read(group: h5py.Group, link: Any) -> "Rule":
        """The rule that `write` stored. `link` is the selector's, or None if it has none."""

    def votes(self, positions_m: NDArray, count: int) -> tuple[NDArray, NDArray]:
        """Up to `count` beams for each position, likeliest first, and their chances.

        By default the chances fall as 1/rank³, which leaves 83% to the first.
        """
        beams = self.beams(positions_m, count)
        chance = (beams >= 0) / np.arange(1, count + 1) ** 3
        return beams, chance / chance.sum(axis=1, keepdims=True)

    def deciding_link(self, link: Link | None) -> Link | None:
        """The link by which votes become beams. With None, the likeliest beams are taken."""
        return link

    def beams_under_error(
        self, link: Link | None, positions_m: NDArray, top: int, error: PoseError
    ) -> NDArray:
        """`beams` for users whose positions and headings have these errors."""

        def choose(rows: NDArray) -> NDArray:
            votes = self._averaged_votes(link, positions_m[rows], error, max(_VOTES, top))
            return beams_from_votes(*votes, self.deciding_link(link), top)

        return in_patches(choose, positions_m)

    def candidates(
        self, link: Link | None, positions_m: NDArray, error: PoseError, count: int
    ) -> CandidateBeams:
        """Up to `count` beams for each position, and how the rule expects them to do."""
        if self.verbatim:
            link, error = None, EXACT_POSE
        aims, weight = self._averaged_votes(link, positions_m, error, count)
        if link is None:
            beams = first_distinct(aims, count)
            return CandidateBeams(beams, aims[:, :, None] == beams[:, None], weight)
        # A vote names some label's beam, and the best one here is often next to it.
        around = fill_with_neighbours(first_distinct(aims.reshape(-1, 1), len(_SPREAD)), link)
        spread = weight.reshape(-1, 1) * _SPREAD * (around >= 0)
        flat = (len(aims), -1)
        aims, weight = heaviest_beams(around.reshape(flat), spread.reshape(flat), count)
        beams = fill_with_neighbours(first_distinct(aims, count), link)
        return CandidateBeams(beams, link.overlap(aims[:, :, None], beams[:, None]), weight)

    def _averaged_votes(
        self, link: Link | None, positions_m: NDArray, error: PoseError, count: int
    ) -> tuple[NDArray, NDArray]:
        where = PositionPrior.around(positions_m, error.position_m)
        beams, chance = self.votes(where.points_m, count)
        weight = chance[where.index] * where.weight[..., None]
        flat = (len(positions_m), -1)
        beams, weight = heaviest_beams(
            beams[where.index].reshape(flat), weight.reshape(flat), count
        )
        if not (error.heading_rad and link and link.steers_receiver):
            return beams, weight
        turns, share = error.headings()
        tx_beam, rx_beam = np.divmod(beams[..., None], link.rx.size)
        turned = tx_beam * link.rx.size + link.rx.pointing(rotated(link.rx.peaks[rx_beam], turns))
        return heaviest_beams(
            turned.reshape(flat), (weight[..., None] * share).reshape(flat), count
        )


def shortlist(
    rule: Rule, link: Link | None, positions_m: NDArray, top: int, error: PoseError = EXACT_POSE
) -> NDArray:
    """The rule's beams, with any gaps filled from around the first where the codebook is known."""
    if rule.verbatim:
        return rule.beams(positions_m, top)
    if error:
        beams = rule.beams_under_error(link, positions_m, top, error)
    else:
        beams = rule.beams(positions_m, top)
    return fill_with_neighbours(beams, link) if link and (beams < 0).any() else beams


def beams_from_votes(beams: NDArray, weight: NDArray, link: Link | None, top: int) -> NDArray:
    """(receivers, top) from votes (receivers, k), which come likeliest first.

    With a link they are picked for their expected capacity, so near misses count.
    """
    if link is None:
        return first_distinct(beams, top)
    capacity = np.log1p(_TYPICAL_SNR * link.overlap(beams[:, :, None], beams[:, None, :]))
    return fill_with_neighbours(greedy_cover(beams, capacity, weight, top), link)
