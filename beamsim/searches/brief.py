"""What a search may know beforehand, and what it is."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError
from beamsim.config.probing import Probing
from beamsim.measuring.observations import Observations
from beamsim.searches.radio import Radio
from beamsim.selectors.rules import Rule
from ckm.radio.beam_lists import pick
from ckm.radio.link import Link

Searcher = Callable[[NDArray, Radio], tuple[NDArray, NDArray]]
"""From stated positions (receivers, 3) and their radio to the beam kept (receivers,), and the
beams (receivers, k) that were in the running, padded with −1."""

RANKED = 5
"""How many beams a search without a list of its own ranks, for top-K accuracy."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Brief:
    """The labels and the options, and of the radio only what its owner would know.

    `size` is the number of beams to choose from. With `any_beam` the radio can also form others,
    which a table of measured sweeps cannot. `threshold` makes shortlists vary in length.
    """

    observed: Observations
    probing: Probing
    rule: Rule | None
    threshold: float | None
    link: Link | None
    size: int
    budget_db: float
    any_beam: bool
    rng: np.random.Generator

    def labels(self, search: str) -> Observations:
        """Those that heard something, for a search that learns from them."""
        heard = self.observed.heard
        if not len(heard):
            raise InputError(f"{search} learns from labels, and none heard anything. Raise `n`.")
        return heard


def keep_strongest(beams: NDArray, radio: Radio) -> tuple[NDArray, NDArray]:
    """Probe lists (receivers, k) and keep the beam that seemed best. A lone beam is just used."""
    choice = (beams >= 0).sum(axis=1, keepdims=True) > 1
    levels = radio.probe(np.where(choice, beams, -1))
    return pick(beams, levels.argmax(axis=1)[:, None])[:, 0], beams
