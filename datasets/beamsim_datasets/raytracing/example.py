"""An invented street map, small enough to trace in seconds."""

import json

import numpy as np

from ckm.geometry.geodesy import Origin

EXAMPLE_ORIGIN = Origin(48.0, 11.0)
# West, south, east and north in metres; the width of the wings around a courtyard; the tags.
_BLOCKS: tuple[tuple[tuple[int, ...], int | None, dict[str, str]], ...] = (
    ((-70, 10, -10, 60), 14, {"height": "18"}),
    ((10, 10, 40, 35), None, {"height": "80 ft"}),
    ((50, 10, 75, 65), None, {"building:levels": "5"}),
    ((10, 45, 40, 70), None, {"height": "12 m"}),
    ((-75, -35, -45, -10), None, {"building:levels": "3"}),
    ((-35, -65, -10, -10), None, {"height": "21"}),
    ((-75, -70, -45, -45), None, {}),
    ((25, -70, 70, -35), None, {"height": "30"}),
)


def example_streets() -> str:
    """Eight buildings around a crossing at `EXAMPLE_ORIGIN`, as GeoJSON."""

    def ring(west: float, south: float, east: float, north: float) -> list[list[float]]:
        corners = [(west, south), (east, south), (east, north), (west, north), (west, south)]
        return EXAMPLE_ORIGIN.to_degrees(*np.transpose(corners))[:, ::-1].round(7).tolist()

    features = []
    for (west, south, east, north), wing, tags in _BLOCKS:
        rings = [ring(west, south, east, north)]
        if wing:
            rings.append(ring(west + wing, south + wing, east - wing, north - wing)[::-1])
        features.append(
            {
                "type": "Feature",
                "properties": {"building": "yes", **tags},
                "geometry": {"type": "Polygon", "coordinates": rings},
            }
        )
    return json.dumps({"type": "FeatureCollection", "features": features}) + "\n"
