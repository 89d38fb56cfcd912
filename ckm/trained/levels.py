"""How a map's levels became gains, which the map remembers for the rows that come later."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ckm.radio.link import Link
from codebooks.patterns import BeamPatterns

_SCALED_PEAK = 2.0  # Chosen: a real array's beams gain far more than these 3 dB.

RELATIVE = {"gains": "relative: only their differences are known"}
"""The entry of a map's or a site's metadata whose gains are on no known scale."""


def is_relative(metadata: Mapping[str, str]) -> bool:
    return metadata.get("gains", "").startswith("relative")


@dataclass(frozen=True)
class LevelScale:
    """The options by which levels in dBm were read.

    Levels in any other unit were multiplied by `gain_per_unit`.
    """

    power_dbm: float
    bandwidth_hz: float
    subcarrier_spacing_hz: float
    gain_per_unit: float | None = None


def has_learnt_beams(link: Link) -> bool:
    """Whether its beams are patterns that peak at 0 dB, so that a path's gain includes theirs."""
    if not isinstance(beams := link.tx, BeamPatterns):
        return False
    peaks = beams.gains(beams.peaks[:, None], np.arange(beams.size)[:, None])
    return bool(peaks.max() < _SCALED_PEAK)
