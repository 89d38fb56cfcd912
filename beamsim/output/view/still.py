"""One layer of an overview as a picture, with matplotlib."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from beamsim.output.site_pictures import draw_buildings, draw_cells, draw_station, plan_view
from beamsim.output.view.overview import LAYERS, Overview, positions_of


def draw_layer(axes: Axes, overview: Overview, name: str) -> None:
    """Any layer of the places."""
    layer, plan_m = LAYERS[name], positions_of(overview.places)
    values = overview.places[layer.column]
    masts_m: Any = {own.name: own.position_m for own in overview.cells}
    if name == "cell":
        is_served = np.isfinite(values)
        draw_cells(axes, plan_m[is_served], masts_m, values[is_served].astype(int))
    else:
        low, high = overview.span(layer)
        plan_view(axes, plan_m, None, values, layer.scale, cmap=layer.colours, vmin=low, vmax=high)
        for number, mast_m in enumerate(filter(None, masts_m.values())):
            draw_station(axes, mast_m, None if number else "Base station")
    if overview.buildings is not None:
        draw_buildings(axes, [ring for rings in overview.buildings.rings() for ring in rings])
    if len(overview.labels.get("x_m", ())):
        marks: Any = {"s": 7, "color": "#D55E00", "edgecolors": "white", "linewidths": 0.4}
        axes.scatter(*positions_of(overview.labels).T, label="Label", **marks)
