"""What a beam search must offer, and what it may know.

A search is a function from a `SearchContext` to a `Searcher`. The first call learns whatever it
needs from the labels. The searcher is then called for each batch of receivers, and learns about
them only through its `Radio`. `beamsim.config.methods` holds the table of searches.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError
from beamsim.config.probing import SearchOptions
from beamsim.measurement.instruments import received_snr
from beamsim.measurement.observations import Observations
from beamsim.selectors.rules import Rule
from ckm.geometry.position_error import PoseError
from ckm.radio.beam_lists import pick
from ckm.radio.link import Link


class Radio(Protocol):
    """Measures beams at some receivers, and counts the probes.

    Answers are levels in dB of signal plus noise over the noise. A `link` stands for other beams
    than the context's own, and may be given only where `SearchContext.any_beam` is True.
    """

    def probe(self, beams: NDArray, link: Link | None = None) -> NDArray:
        """The levels of each receiver's own beams (receivers, k). A −1 is free, and gives −∞."""

    def broadcast(self, beams: NDArray, link: Link | None = None) -> NDArray:
        """The levels (receivers, k) of beams (k,) that are sent once for all receivers."""


Searcher = Callable[[NDArray, Radio], tuple[NDArray, NDArray]]
"""From stated positions (receivers, 3) and their radio to the beam kept (receivers,), and the
beams (receivers, k) that were in the running, padded with −1."""

RANKED = 5
"""How many beams every method ranks, for top-K accuracy."""


@dataclass(frozen=True, eq=False, kw_only=True)
class SearchContext:
    """What a search may know beforehand.

    Attributes
    ----------
    observed : Observations
        The labels.
    probing : SearchOptions
    rule : Rule or None
        The trained rule. A conventional search has none.
    threshold : float or None
        Where shortlists are cut, if they vary in length.
    link : Link or None
        The beams, if they are known.
    size : int
        The number of beams to choose from.
    budget_db : float
    noise_dbm : float
        The noise in one subcarrier, which turns a level into RSRP.
    any_beam : bool
        Whether the radio can also form other beams, which a table of beam sweeps cannot.
    rng : numpy.random.Generator
    """

    observed: Observations
    probing: SearchOptions
    rule: Rule | None
    threshold: float | None
    link: Link | None
    size: int
    budget_db: float
    any_beam: bool
    rng: np.random.Generator
    noise_dbm: float = 0.0

    @property
    def pose_error(self) -> PoseError:
        """The errors of the stated positions and headings."""
        return PoseError(self.probing.position_error_m, self.probing.heading_error_rad)

    def labels(self, search: str) -> Observations:
        """The labels that heard something, for a search that learns from them."""
        heard = self.observed.heard
        if not len(heard):
            raise InputError(f"{search} learns from labels, and none heard anything. Raise `n`.")
        return heard


def keep_strongest(beams: NDArray, radio: Radio) -> tuple[NDArray, NDArray]:
    """Probe `beams` (receivers, k) through the `radio`, and keep the one that seemed best.

    A lone beam is just used. The result is what a `Searcher` returns.
    """
    choice = (beams >= 0).sum(axis=1, keepdims=True) > 1
    levels = radio.probe(np.where(choice, beams, -1))
    return pick(beams, levels.argmax(axis=1)[:, None])[:, 0], beams


def level_db(
    gain: NDArray, budget_db: float, error_db: float | None, rng: np.random.Generator
) -> NDArray:
    """What a probe of a beam with this gain reads."""
    snr = 10 ** (budget_db / 10) * gain
    if error_db is None:
        return 10 / np.log(10) * np.log1p(snr)
    return 10 * np.log10(received_snr(snr, error_db, rng))
