"""Exact search for the best pair of beams: Y = argmax |uᴴHw|².

A beam is a ramp along y times a ramp along z. After the transform along z, the energy left in a
codebook row bounds the gain of every beam in that row. The row with most energy is searched
first, and only rows whose bound reaches its best gain are searched after it.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from codebooks.errors import InputError
from codebooks.kronecker import Codebook

_TIE = 1 - 1e-10  # Gains this close differ by rounding alone.
_CHUNK_BYTES = 16_000_000


def bytes_per_channel(tx: Codebook, rx: Codebook) -> int:
    """The working memory that the search needs for one channel."""
    antennas = rx.array.size
    return 16 * tx.rows * (tx.array.ny * antennas + antennas**2 + rx.size)


def chunk_size(tx: Codebook, rx: Codebook) -> int:
    """How many channels the search takes at once."""
    return max(4, _CHUNK_BYTES // bytes_per_channel(tx, rx))


def best_pairs(channels: NDArray, tx: Codebook, rx: Codebook) -> tuple[NDArray, NDArray]:
    """The best pair (receivers,) and its gain |uᴴHw|² for channels (receivers, N_tx, N_rx).

    A pair's index is tx_beam·rx.size + rx_beam. Ties go to the lowest index.
    """
    if channels.shape[1:] != (tx.array.size, rx.array.size):
        raise InputError(
            f"channels has shape {channels.shape}. "
            f"Give (receivers, {tx.array.size}, {rx.array.size}) for these codebooks."
        )
    pairs, gains = np.zeros(len(channels), np.int64), np.zeros(len(channels))
    step = chunk_size(tx, rx)
    for start in range(0, len(channels), step):
        chunk = slice(start, start + step)
        pairs[chunk], gains[chunk] = _search(channels[chunk], tx, rx)
    return pairs, gains


@lru_cache(maxsize=2)
def _transforms(tx: Codebook, rx: Codebook) -> tuple[NDArray, NDArray, NDArray]:
    """Conjugate beams along z (rows, Nz) and y (rows, Ny, columns), and receive beams."""
    array = tx.array
    u, v = (cosine.reshape(tx.columns, tx.rows) for cosine in tx.cosines)
    along_z = array.phase_ramp(-v[0], array.nz) / np.sqrt(array.nz)
    along_y = array.phase_ramp(-u.T, array.ny).transpose(0, 2, 1) / np.sqrt(array.ny)
    return np.ascontiguousarray(along_z), np.ascontiguousarray(along_y), rx.weights()


def _search(channels: NDArray, tx: Codebook, rx: Codebook) -> tuple[NDArray, NDArray]:
    along_z, along_y, combiners = _transforms(tx, rx)
    count, ny, nz, antennas = len(channels), tx.array.ny, tx.array.nz, rx.array.size
    by_z = channels.reshape(count, ny, nz, antennas).transpose(2, 0, 3, 1).reshape(nz, -1)
    lines = (along_z @ by_z).reshape(tx.rows, count, antennas, ny)
    bound = _row_energy(lines, combiners)

    def row_gains(row: int, receiver: NDArray, combiner: NDArray) -> NDArray:
        line = lines[row, receiver]
        line = line[:, 0] if antennas == 1 else (combiners[combiner, None] @ line)[:, 0]
        output = line @ along_y[row]
        return output.real**2 + output.imag**2

    def peaks(row: NDArray, receiver: NDArray, combiner: NDArray) -> NDArray:
        result = np.empty(len(row))
        for value in np.unique(row):
            group = np.flatnonzero(row == value)
            result[group] = row_gains(value, receiver[group], combiner[group]).max(axis=1)
        return result

    everyone = np.arange(count)
    first_row = bound.max(axis=2).argmax(axis=0)
    best = peaks(first_row, everyone, bound[first_row, everyone].argmax(axis=1))
    row, receiver, combiner = np.nonzero(bound > best[:, None] * _TIE**2)
    peak = peaks(row, receiver, combiner)
    np.maximum.at(best, receiver, peak)

    pairs = np.where(best > 0, tx.size * rx.size, 0)
    tied = peak >= best[receiver] * _TIE
    row, receiver, combiner = row[tied], receiver[tied], combiner[tied]
    for value in np.unique(row):
        who, beam = receiver[row == value], combiner[row == value]
        column = (row_gains(value, who, beam) >= best[who, None] * _TIE**2).argmax(axis=1)
        np.minimum.at(pairs, who, (column * tx.rows + value) * rx.size + beam)
    return pairs, best


def _row_energy(lines: NDArray, combiners: NDArray) -> NDArray:
    """‖line·w‖² (rows, receivers, receive beams) for lines (rows, receivers, N_rx, Ny)."""
    if lines.shape[2] == 1:
        parts = lines.view(float)
        return np.einsum("lrak,lrak->lra", parts, parts)
    gram = (lines @ lines.conj().swapaxes(-1, -2)).reshape(-1, lines.shape[2] ** 2)
    outer = np.ascontiguousarray(combiners.conj()[:, :, None] * combiners[:, None, :])
    energy = gram.view(float) @ outer.reshape(len(combiners), -1).view(float).T
    return energy.reshape(*lines.shape[:2], -1)
