"""What a radio reports when it probes a beam, or sweeps them all."""

import numpy as np
from numpy.typing import NDArray

from ckm.radio.link import Link
from ckm.radio.multipath import Multipath

TONES = 127
"""The subcarriers of a 5G synchronisation signal, over which a beam's power is averaged."""

SWEEP_STEP_DB = 1.0
"""The step in which 5G reports a received power."""


def received_snr(
    snr: NDArray, error_db: float, rng: np.random.Generator, step_db: float = 0
) -> NDArray:
    """The power that is reported for each true `snr`, both linear and in units of the noise.

    The mean of |s + n|² over T tones is a noncentral χ² with 2T degrees of freedom and
    noncentrality 2T·snr, over 2T. So a beam that carries nothing reads about 1. A Gaussian error
    of `error_db` follows, and rounding to `step_db` if that is not 0.
    """
    power = rng.noncentral_chisquare(2 * TONES, 2 * TONES * np.asarray(snr, float)) / (2 * TONES)
    level_db = 10 * np.log10(power) + error_db * rng.standard_normal(np.shape(power))
    if step_db:
        level_db = step_db * np.rint(level_db / step_db)
    return 10 ** (level_db / 10)


def sweep_powers(
    paths: Multipath, swept: Link, error_db: float, rng: np.random.Generator
) -> NDArray:
    """(receivers, beams): the reported power of every beam, in units of channel gain."""
    budget = 10 ** (swept.budget_db / 10)
    return received_snr(budget * swept.sweep(paths), error_db, rng, SWEEP_STEP_DB) / budget
