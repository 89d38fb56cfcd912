"""From bundles back to a forecast, and two forecasts as one."""

import numpy as np
from numpy.typing import NDArray

from ckm.anchor.scenarios import independent
from ckm.forecast import Forecast
from ckm.twin.bundles import Bundles


def as_scenarios(paths: Bundles) -> Forecast:
    """Bundles appear independently, as the anchor map's families do."""
    power = (10 ** (paths.level_db / 10)).astype(np.float32)
    return Forecast(power, paths.departure, paths.arrival, *independent(paths.chance))


def mix(first: Forecast, second: Forecast, share: NDArray) -> Forecast:
    """The scenarios of both, of which the first's weigh `share` (receivers, 1)."""
    (rows, scenarios, paths), more = first.visible.shape, second.visible.shape
    visible = np.zeros((rows, scenarios + more[1], paths + more[2]), bool)
    visible[:, :scenarios, :paths], visible[:, scenarios:, paths:] = first.visible, second.visible
    weights = [
        part * f.weight / f.weight.sum(axis=1, keepdims=True).clip(1e-30)
        for f, part in ((first, share), (second, 1 - share))
    ]
    arrivals = [f.arrival for f in (first, second) if f.arrival is not None]
    return Forecast(
        power=np.hstack([first.power, second.power]),
        departure=np.hstack([first.departure, second.departure]),
        arrival=np.hstack(arrivals) if len(arrivals) == 2 else None,
        visible=visible,
        weight=np.hstack(weights),
    )
