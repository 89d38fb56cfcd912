"""Inverse multipath fingerprinting (Va et al., 2018): probe the beams that served nearby labels.

The paper ranks beams within fixed bins of position, each with many labels. Here labels are few, so
the bin is the nearest labels, under weights that cross-validation picks.
"""

from numpy.typing import NDArray

from beamsim.searches.brief import Brief, Searcher, keep_strongest
from beamsim.searches.lookup import Lookup
from beamsim.searches.radio import Radio
from ckm.geometry.position_error import displace
from ckm.radio.beam_lists import fill_with_neighbours


def prepare(brief: Brief) -> Searcher:
    observed = brief.labels("fingerprint")
    probes, error_m = brief.probing.probes, brief.probing.position_error_m
    lookup = Lookup(observed, observed.positions_m, error_m, brief.budget_db)
    decay = lookup.validate(displace(observed.positions_m, error_m, brief.rng), probes)[1]

    def search(positions_m: NDArray, radio: Radio) -> tuple[NDArray, NDArray]:
        (beams,) = lookup.beams(positions_m, probes, [decay])
        if brief.link:
            beams = fill_with_neighbours(beams, brief.link)
        return keep_strongest(beams, radio)

    return search
