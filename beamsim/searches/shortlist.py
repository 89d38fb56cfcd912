"""Probe a rule's list, and keep the beam that seemed best."""

from numpy.typing import NDArray

from beamsim.searches.brief import Brief, Searcher, keep_strongest
from beamsim.searches.radio import Radio
from beamsim.selectors.coverage import covering_lists
from beamsim.selectors.shortlists import shortlist


def prepare(brief: Brief) -> Searcher:
    rule, link, error_m = brief.rule, brief.link, brief.probing.position_error_m
    assert rule is not None

    def search(positions_m: NDArray, radio: Radio) -> tuple[NDArray, NDArray]:
        if brief.threshold is None:
            beams = shortlist(rule, link, positions_m, brief.probing.probes, error_m)
        else:
            beams = covering_lists(rule, link, positions_m, brief.threshold, error_m)
        return keep_strongest(beams, radio)

    return search
