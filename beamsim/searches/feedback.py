"""Drive the live search, which chooses each probe from what the earlier ones returned."""

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError
from beamsim.searches.brief import Brief, Searcher
from beamsim.searches.radio import Radio
from beamsim.selectors.map_rule import MapRule
from ckm.beam_search.feedback import Search


def prepare(brief: Brief) -> Searcher:
    rule, probing = brief.rule, brief.probing
    if not isinstance(rule, MapRule):
        raise InputError(
            "`search`: feedback needs a map's forecast, which only the scheme ckm has. "
            'Choose that scheme, or use `search="shortlist"`.'
        )

    def search(positions_m: NDArray, radio: Radio) -> tuple[NDArray, NDArray]:
        live = Search(
            rule.model,
            positions_m,
            rule.link,
            position_error_m=probing.position_error_m,
            probe_error_db=probing.probe_error_db,
            stop_within_db=probing.stop_within_db,
        )
        probed = np.full((probing.probes, len(positions_m)), -1)
        for beams in probed:
            beams[:] = live.next_beam()
            if (beams < 0).all():
                break
            live.report(beams, radio.probe(beams[:, None])[:, 0])
        return np.asarray(live.best_beam()), probed.T

    return search
