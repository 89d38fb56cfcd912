"""An antenna's pattern in the MSI Planet format, which vendors publish.

The file gives a peak gain, and the loss in dB against it in two cuts. Horizontal angles turn
clockwise from the boresight, as seen from above, and vertical ones turn downward from the horizon.
As in the element of 3GPP TR 38.901, section 7.3, the two losses are added, up to the greatest in
either cut.
"""

import re
from contextlib import closing
from itertools import islice
from pathlib import Path

import numpy as np

from beamsim.base.errors import InputError
from beamsim.base.reports import report
from beamsim_datasets.tables.arrays import array_format
from beamsim_datasets.tables.text import read_lines
from codebooks.arrays import PlanarArray
from codebooks.patterns import BeamPatterns

_DIPOLE_DBI = 2.15  # Derived: the gain of a half-wave dipole, to which dBd refers.
_SAME_PEAK_DB = 3  # Chosen: a little more than that, so that either unit matches.
_CUT = re.compile(r"\s*(HORIZONTAL|VERTICAL)\s+(\d+)\s*", re.IGNORECASE)
_GAIN = re.compile(
    r"\s*GAIN\s+(?:\(?(dB[di])\)?\s+)?([-+]?[\d.,]+)\s*[(\[]?(dB[di])?.*\s*", re.IGNORECASE
)


def is_planet_file(path: Path) -> bool:
    if not path.is_file() or array_format(path):
        return False
    with closing(read_lines(path)) as lines:
        return any(map(_CUT.fullmatch, islice(lines, 50)))


def read_planet(path: Path, array: PlanarArray) -> BeamPatterns:
    gain, lengths = None, {}
    cuts: dict[str, list[tuple[float, float]]] = {}
    for number, line in enumerate(read_lines(path), 1):
        if heading := _CUT.fullmatch(line):
            cuts[name := heading[1].lower()], lengths[name] = [], int(heading[2])
        elif not cuts:
            gain = _GAIN.fullmatch(line) or gain
        elif line.strip(" \t\n\x1a"):
            try:
                angle, loss = (float(cell.replace(",", ".")) for cell in line.split())
            except ValueError:
                raise InputError(
                    f"{path}, line {number}: this is not an angle and a loss. Mend it."
                ) from None
            cuts[name].append((angle, loss))
    if (
        gain is None
        or len(cuts) < 2
        or any(len(cuts[k]) != lengths[k] or not cuts[k] for k in cuts)
    ):
        raise InputError(
            f"{path}: a Planet file needs GAIN, and whole HORIZONTAL and VERTICAL cuts. Copy it "
            "again."
        )

    unit = (gain[1] or gain[3] or "").lower()
    assumed = {
        "turn": (
            "horizontal angles turn clockwise, as the format says. If they do not, give the "
            "pattern as a table with azimuth_deg."
        )
    }
    if not unit:
        assumed["gain"] = "GAIN is in dBd, as the format says. Write dBi after it if it is not."
    report(path, assumed=assumed)
    peak_dbi = float(gain[2].replace(",", ".")) + (0 if unit == "dbi" else _DIPOLE_DBI)
    azimuth_deg, zenith_deg = np.arange(-180.0, 180), np.arange(181.0)
    across, down = np.array(cuts["horizontal"]), np.array(cuts["vertical"])
    ahead_db = np.interp(0, across[:, 0], across[:, 1], period=360)
    at_gain = abs(across[:, 1].max() - peak_dbi) < _SAME_PEAK_DB
    if ahead_db > max(0, np.median(across[:, 1])) and at_gain:
        # Some exports hold gains in place of losses. They peak ahead, at about GAIN.
        for cut in (across, down):
            cut[:, 1] -= cut[:, 1].max()
        report(
            path, assumed={"cuts": "the cuts hold gains, and not losses, since they peak ahead."}
        )
    across_db = np.interp(-azimuth_deg, across[:, 0], across[:, 1], period=360)
    down_db = np.interp(zenith_deg - 90, down[:, 0], down[:, 1], period=360)
    deepest_db = max(np.abs(across_db).max(), np.abs(down_db).max())
    loss_db = np.minimum(np.abs(across_db)[:, None] + np.abs(down_db), deepest_db)
    power = 10 ** ((peak_dbi - loss_db) / 10)
    return BeamPatterns(array, np.radians(azimuth_deg), np.radians(zenith_deg), power[..., None])
