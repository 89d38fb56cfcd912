"""Exact search for the best pair of beams: Y = argmax |uᴴHw|².

A beam is a ramp along y times a ramp along z. After the transform along z, the energy left in a
codebook row bounds the gain of every beam in that row. The row with most energy is searched
first, and only rows whose bound reaches its best gain are searched after it. The same holds for a
sum of powers over several channels, such as the tones of a band.
"""

from functools import lru_cache
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError
from codebooks.kronecker import Codebook

_TIE = 1 - 1e-10  # Gains this close differ by rounding alone.
_CHUNK_BYTES = 32_000_000


def bytes_per_channel(tx: Codebook, rx: Codebook) -> int:
    """The working memory that the search needs for one channel."""
    antennas = rx.array.size
    return 16 * tx.rows * (tx.array.ny * antennas + antennas**2 + rx.size)


def chunk_size(tx: Codebook, rx: Codebook, tones: int = 1) -> int:
    """How many receivers the search takes at once."""
    return max(1, _CHUNK_BYTES // (tones * bytes_per_channel(tx, rx)))


def best_pairs(channels: NDArray, tx: Codebook, rx: Codebook) -> tuple[NDArray, NDArray]:
    """The best pair of beams for each channel, exactly.

    Parameters
    ----------
    channels : complex array (receivers, N_tx, N_rx) or (receivers, tones, N_tx, N_rx)
    tx, rx : Codebook
        The base station's beams and the receiver's.

    Returns
    -------
    pairs : ndarray (receivers,)
        tx_beam·rx.size + rx_beam. Ties go to the lowest index.
    gains : ndarray (receivers,)
        Their |uᴴHw|², summed over any tones.

    Raises
    ------
    InputError
        If the channels' shape is not that of the arrays.
    """
    if channels.ndim not in (3, 4) or channels.shape[-2:] != (tx.array.size, rx.array.size):
        raise InputError(
            f"channels has shape {channels.shape}. "
            f"Give (receivers, {tx.array.size}, {rx.array.size}) for these codebooks."
        )
    pairs, gains = np.zeros(len(channels), np.int64), np.zeros(len(channels))
    channels = channels if channels.ndim == 4 else channels[:, None]
    step = chunk_size(tx, rx, channels.shape[1])
    for start in range(0, len(channels), step):
        chunk = slice(start, start + step)
        pairs[chunk], gains[chunk] = _search(channels[chunk], tx, rx)
    return pairs, gains


@lru_cache(maxsize=2)
def _transforms(tx: Codebook, rx: Codebook) -> tuple[NDArray, NDArray, NDArray]:
    """Conjugate beams along z (rows, Nz) and y (rows, columns, Ny), and receive beams."""
    array = tx.array
    u, v = (cosine.reshape(tx.columns, tx.rows) for cosine in tx.cosines)
    along_z = array.phase_ramp(-v[0], array.nz) / np.sqrt(array.nz)
    along_y = array.phase_ramp(-u.T, array.ny) / np.sqrt(array.ny)
    return np.ascontiguousarray(along_z), np.ascontiguousarray(along_y), rx.weights()


def _search(channels: NDArray, tx: Codebook, rx: Codebook) -> tuple[NDArray, NDArray]:
    along_z, along_y, combiners = _transforms(tx, rx)
    (count, tones), ny, nz, antennas = channels.shape[:2], tx.array.ny, tx.array.nz, rx.array.size
    by_z = channels.reshape(count * tones, ny, nz, antennas).transpose(2, 0, 3, 1).reshape(nz, -1)
    lines = (along_z @ by_z).reshape(tx.rows, count * tones, antennas, ny)
    bound = _row_energy(lines, combiners).reshape(tx.rows, count, tones, -1).sum(axis=2)
    lines = lines.reshape(tx.rows, count, tones, antennas, ny)

    def search_rows(row: NDArray, receiver: NDArray, combiner: NDArray) -> tuple[NDArray, NDArray]:
        """The best gain and pair in each of these rows, which come in rising order."""
        line = lines[row, receiver]
        line = (line if antennas == 1 else combiners[combiner, None, None] @ line)[:, :, 0]
        peak, column = np.empty(len(row)), np.empty(len(row), np.int64)
        for start, stop in pairwise([*np.flatnonzero(np.diff(row, prepend=-1)), len(row)]):
            for at in range(start, stop, count):
                part = slice(at, min(stop, at + count))
                size = np.abs(along_y[row[start]] @ line[part].reshape(-1, ny).T)
                if tones > 1:
                    size = np.linalg.norm(size.reshape(tx.columns, -1, tones), axis=2)
                peak[part] = size.max(axis=0)
                column[part] = (size >= peak[part] * _TIE).argmax(axis=0)
        return peak**2, (column * tx.rows + row) * rx.size + combiner

    first_row = bound.max(axis=2).argmax(axis=0)
    receiver = np.argsort(first_row)
    row = first_row[receiver]
    first = row, receiver, bound[row, receiver].argmax(axis=1)
    best, pairs = np.empty(count), np.empty(count, np.int64)
    best[receiver], pairs[receiver] = search_rows(*first)

    bound[first] = 0
    rest = np.nonzero(bound > best[:, None] * _TIE**2)
    (peak, pair) = search_rows(*rest)
    receiver = rest[1]
    before = best.copy()
    np.maximum.at(best, receiver, peak)
    pairs[before < best * _TIE] = tx.size * rx.size
    tied = peak >= best[receiver] * _TIE
    np.minimum.at(pairs, receiver[tied], pair[tied])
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
