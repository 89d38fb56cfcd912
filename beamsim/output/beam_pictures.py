"""The pattern of one beam."""

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from codebooks.beams import Beams
from codebooks.directions import to_vectors

_RANGE_DB = 40.0  # Chosen: under the peak.


def draw_pattern(axes: Axes, beams: Beams, beam: int) -> None:
    """Its gain over the site's azimuth and elevation, around the array's bearing.

    Beams that cannot tell elevations apart give a line, as does any on polar axes. It is the cut
    at the elevation of the peak.
    """
    is_polar = axes.name == "polar"
    is_a_cut = is_polar or not beams.chart.extent[1]
    azimuth_deg = np.degrees(beams.array.bearing_rad) + np.linspace(-180, 180, 1441)
    peak_deg = np.degrees(np.arcsin(beams.peaks[beam, 2]))
    elevation_deg = np.array([peak_deg]) if is_a_cut else np.linspace(-90, 90, 181)
    gain_db: NDArray = np.empty((len(elevation_deg), len(azimuth_deg)))
    for row, zenith_rad in enumerate(np.radians(90 - elevation_deg)):
        directions = to_vectors(np.full(len(azimuth_deg), zenith_rad), np.radians(azimuth_deg))
        gain_db[row] = 10 * np.log10(beams.gains(directions, np.array([beam]))[:, 0] + 1e-30)
    gain_db = gain_db.clip(gain_db.max() - _RANGE_DB)
    if is_polar:
        axes.plot(np.radians(azimuth_deg), gain_db[0])
    elif is_a_cut:
        axes.plot(azimuth_deg, gain_db[0])
        axes.set(xlabel="Azimuth (° from +x)", ylabel="Gain (dB)")
    else:
        extent = azimuth_deg[0], azimuth_deg[-1], -90, 90
        image = axes.imshow(gain_db, origin="lower", extent=extent, aspect="auto")
        axes.set(xlabel="Azimuth (° from +x)", ylabel="Elevation (°)")
        axes.grid(visible=False)
        axes.figure.colorbar(image, ax=axes, label="Gain (dB)", shrink=0.8)
