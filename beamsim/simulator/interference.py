"""Interference between cells that share a carrier.

A cell sends one beam at a time, and its neighbours' users hear that very beam:

    SINR_u = S_u / (1 + Σ_{c ≠ cell(u)} I_uc),

where S_u and I_uc are SNRs through the receive beam that u has chosen for its own cell. On several
tones, interference counts with its mean over them.

In a run, each other cell serves a random user of its own. In tracking, its scheduler says whom
(`beamsim.tracking.network`).
"""

import numpy as np
from numpy.typing import NDArray

from beamsim.simulator.channels import PathChannels
from beamsim.simulator.truth import Truth

_DRAWS = 8  # Chosen: for each receiver. The mean over 1,000 of them is then good to 0.02 bit/s/Hz.


def among_random_users(
    truth: Truth, cell: NDArray, beam: NDArray, snr: NDArray, rng: np.random.Generator
) -> NDArray:
    """The capacity (receivers,) of each one's cell and beam, which give it this `snr`."""
    interference = np.zeros((len(truth), _DRAWS))
    for index, channels in enumerate(truth.cells.values()):
        if not len(own := beam[cell == index]):
            continue
        receive_beams = channels.link.rx.size if isinstance(channels, PathChannels) else 1
        sent = rng.choice(own, interference.shape) // receive_beams
        gain = channels.received(sent * receive_beams + beam[:, None] % receive_beams)
        interference += (cell != index)[:, None] * 10 ** (channels.budget_db / 10) * gain
    flat = np.log2(1 + snr[:, None] / (1 + interference)).mean(axis=1)
    return over_tones(truth, cell, beam, snr, flat)


def over_tones(truth: Truth, cell: NDArray, beam: NDArray, snr: NDArray, flat: NDArray) -> NDArray:
    """The capacity (receivers,) over the tones, given what it would be if the band were `flat`.

    The signal is weakened by as much as the interference costs. A beam of −1 stays flat.
    """
    capacity = flat.copy()
    for index, channels in enumerate(truth.cells.values()):
        if isinstance(channels, PathChannels) and channels.link.subcarriers > 1:
            rows = np.flatnonzero((cell == index) & (beam >= 0) & (snr > 0))
            if len(rows):
                own = channels[rows].weakened(np.expm1(np.log(2) * flat[rows]) / snr[rows])
                capacity[rows] = own.capacity_with(beam[rows], own.received(beam[rows, None])[:, 0])
    return capacity
