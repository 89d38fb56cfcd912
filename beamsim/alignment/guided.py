"""The two searches that a trained rule guides."""

import numpy as np
from numpy.typing import NDArray

from beamsim.alignment.interface import Radio, SearchContext, Searcher, keep_strongest
from beamsim.base.errors import InputError
from beamsim.selectors.hit_rate import covering_lists
from beamsim.selectors.references import MapRule
from beamsim.selectors.rules import shortlist
from ckm.beam_search.feedback import Search

_CALIBRATED_DB = 4.0  # Chosen: a smaller common error is like the map's own error of gain.


def probe_shortlist(context: SearchContext) -> Searcher:
    """Probe the rule's list, and keep the beam that seemed best."""
    rule, link, error = context.rule, context.link, context.pose_error
    assert rule is not None

    def search(positions_m: NDArray, radio: Radio) -> tuple[NDArray, NDArray]:
        if context.threshold is None:
            beams = shortlist(rule, link, positions_m, context.probing.probes, error)
        else:
            beams = covering_lists(rule, link, positions_m, context.threshold, error)
        return keep_strongest(beams, radio)

    return search


def feedback(context: SearchContext) -> Searcher:
    """Drive `ckm.Search`, which chooses each probe from what the earlier ones returned."""
    rule, probing = context.rule, context.probing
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
            heading_error_rad=probing.heading_error_rad,
            probe_error_db=probing.errors_db[0],
            offset_db=0 if probing.errors_db[1] <= _CALIBRATED_DB else None,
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
