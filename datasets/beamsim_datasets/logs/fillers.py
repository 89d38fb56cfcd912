"""The values that loggers write for "not reported"."""

import warnings
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputWarning

_GAP_DB = 20
"""Readings vary smoothly, so a value this far from all others is no reading."""

_HIGH_CODES_FROM, _LOW_CODES_TO = 99, -150  # As 99, 100, 127, 255; and -200, -999, -32768.
_MOST_CODES = 3
_FLOORS_TO_DB = -100
_HEAP_RATIO, _HEAP_COUNT = 5, 10


def without_fillers(path: Path, levels_db: NDArray, *, in_dbm: bool) -> NDArray:
    """Levels (samples, columns) with NaN for every filler.

    A filler is a whole number that lies apart from the readings, or a 0 or a floor that is far
    commoner than any reading. Those that only their count gives away are warned of.
    """
    levels = np.where(np.isneginf(levels_db), np.nan, levels_db)
    values, counts = np.unique(levels[np.isfinite(levels)], return_counts=True)
    high, low = _codes(values, _HIGH_CODES_FROM), -_codes(-values[::-1], -_LOW_CODES_TO)
    codes = [*high, *low]
    real = ~np.isin(values, codes)
    values, counts = values[real], counts[real]
    doubtful = []
    if len(values) > 1 and not len(high) and values[-1] >= -1 and values[-1] % 1 == 0:
        zero, apart = values[-1] in (0, -1), values[-1] - values[-2] >= _GAP_DB
        if apart and (in_dbm or (zero and not _is_normalised(levels))):
            codes.append(values[-1])
        elif zero and _is_heap(counts, -1) and not _is_normalised(levels):
            doubtful.append(values[-1])
    if len(values) > 1 and not codes:
        mode = counts.argmax()
        for i in {0, int(mode)}:
            if values[i] <= _FLOORS_TO_DB and values[i] % 1 == 0 and _is_heap(counts, i):
                doubtful.append(values[i])
    for value in doubtful:
        warnings.warn(
            f"{path}: {value:g} is far commoner than any other level, and was taken for not "
            "reported. Leave such cells empty to say so.",
            InputWarning,
            stacklevel=4,
        )
    levels[np.isin(levels, [*codes, *doubtful])] = np.nan
    return levels


def _codes(ascending: NDArray, least: float) -> NDArray:
    """The few whole values from `least` up, if a gap parts them from all the others."""
    for count in range(min(_MOST_CODES, len(ascending) - 1), 0, -1):
        codes, reading = ascending[-count:], ascending[-count - 1]
        whole = (codes % 1 == 0) | (codes >= 999)  # Such as 999.9.
        if codes[0] >= max(least, reading + _GAP_DB) and whole.all():
            return codes
    return ascending[:0]


def _is_heap(counts: NDArray, index: int) -> bool:
    """Whether a value is far commoner than any other but the commonest, which may be a filler."""
    others = np.sort(np.delete(counts, index))
    return len(others) > 2 and counts[index] >= max(_HEAP_COUNT, _HEAP_RATIO * others[-2])


def _is_normalised(levels: NDArray) -> bool:
    """Whether 0 dB is each sample's strongest level, but for a few ties."""
    zeros = (levels == 0).sum(axis=1)[~np.isnan(levels).all(axis=1)]
    return bool(zeros.min() == 1 and zeros.mean() < 1.5)
