"""What a feedback search believes before its first probe.

A map misplaces the edges of shadows and the directions of paths by a part of its labels' spacing.
So even at an exact position, what it forecasts a little way off is worth a probe.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import check_number
from ckm.link import Link
from ckm.maps import ChannelMap
from ckm.positions import spacing
from ckm.search.particles import Particles, shares

# All three were tuned for capacity on the bundled sites.
_REACH = 1 / 3  # In spacings: the position error that the map's own error is like.
_TRUST = 0.6  # The weight of the forecast at an exact position itself.
_NEARBY = 64  # How many particles the places around it add.


def prior(
    model: ChannelMap, positions_m: NDArray, link: Link, position_error_m: float
) -> Particles:
    """Likeliest first. A position error beyond the map's own covers that too."""
    check_number("position_error_m", position_error_m, 0, 1e6)
    survey = getattr(model, "survey_", None)
    reach_m = 0.0 if survey is None else _REACH * spacing(survey.positions_m[survey.covered])
    if position_error_m >= reach_m:
        return Particles.of_map(model, positions_m, link, position_error_m)
    rows = np.arange(len(positions_m))[:, None]
    here = Particles.of_map(model, positions_m, link, 0, fine=True)
    nearby = Particles.of_map(model, positions_m, link, reach_m)
    trust = _TRUST * (1 - position_error_m / reach_m)
    weight = shares(np.hstack([trust * here.weight, (1 - trust) * nearby.weight]))
    kept = np.argsort(-weight, axis=1)[:, : here.weight.shape[1] + _NEARBY]
    return replace(here.joined(nearby), weight=weight)[rows, kept]
