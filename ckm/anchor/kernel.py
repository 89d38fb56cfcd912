"""The forecast from shallow labels, in which each nearby one is a scenario.

Labels that tried few beams, as a tracker does, crowd along trips. Their paths then link up into
clusters that span whole streets, and a cluster no longer says which of its paths reaches a
position. So the forecast also asks those labels directly,
by kernel regression (Nadaraya, 1964; Watson, 1964). Scenario k holds the paths of label k, carried
to the position by their anchors, and has the weight

    w_k = (across_k² + (ALONG_DISCOUNT·along_k)² + b²)^(−p).

`along` and `across` are the label's distances along its strongest path's arrival, and across that.
Within b, the errors of the fixes hide which of two labels is nearer.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ckm.anchor.index import AnchorIndex
from ckm.geometry.rays import ALONG_DISCOUNT, dot, unit
from ckm.radio.forecast import Forecast

# Fitted by hand on logs in Paris and San Francisco. A b of 2 to 4 m, a p of 1 to 2 and a share of
# 0.5 to 1 all did about as well.
_BLUR_M, _POWER = 3.0, 1.25  # The b and p above.
_SHARE = 0.6  # Of the whole forecast, where all the nearby labels are shallow.
_PATHS = 3  # A shallow label has no more.


def kernel_forecast(
    index: AnchorIndex, positions_m: NDArray, neighbours: NDArray, carrier_hz: float = 0.0
) -> tuple[Forecast, NDArray]:
    """The forecast, and the share (receivers, 1) that it deserves beside that of the clusters.

    Positions are relative to the base station. `neighbours` is (receivers, K).
    """
    anchors, (receivers, count) = index.anchors, neighbours.shape
    paths = index.paths_of(neighbours)[..., :_PATHS]
    # The neighbours take turns among the samples of their anchors, which averages over those too.
    rays = paths * anchors.samples + np.arange(count)[:, None] % anchors.samples
    own_paths = np.eye(count, dtype=bool).repeat(paths.shape[2], axis=1)
    visible = own_paths & (paths > 0).reshape(receivers, 1, -1)
    even = np.ones(neighbours.shape, np.float32)
    forecast = anchors.forecast(rays.reshape(receivers, -1), positions_m, visible, even, carrier_hz)
    assert forecast.arrival is not None

    offset_m = anchors.positions_m[neighbours, :2] - positions_m[:, None, :2]
    along_m = dot(unit(forecast.arrival[:, :: paths.shape[2], :2])[0], offset_m)
    squared_m = dot(offset_m, offset_m) - (1 - ALONG_DISCOUNT**2) * along_m**2
    weight = (squared_m + _BLUR_M**2) ** -_POWER
    of_shallow = weight * anchors.shallow[neighbours]
    share = _SHARE * of_shallow.sum(axis=1, keepdims=True) / weight.sum(axis=1, keepdims=True)
    return replace(forecast, weight=of_shallow.astype(np.float32)), share.astype(np.float32)
