"""Channels as arrays, in beamsim's convention and in those of Sionna and DeepMIMO.

Each function takes the paths of one or more cells at the same receivers, and their links, which
differ at most in how they face. docs/exports.md lists the arrays and the conventions.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError, warn
from beamsim.base.memory import check_memory
from beamsim_datasets.tables.arrays import ChunkedArray
from ckm.radio.link import Link
from ckm.radio.multipath import Multipath, channel, check_arrivals, path_coefficients
from ckm.radio.wideband import tone_offsets_hz, turns
from codebooks.arrays import PlanarArray
from codebooks.directions import to_angles

Arrays = dict[str, NDArray | ChunkedArray]
OfCell = Callable[[Multipath, PlanarArray], NDArray]

_BYTES_PER_COEFFICIENT = 3 * 16  # While one receiver's channel is computed.


def channel_bytes(receivers: int, cells: int, link: Link) -> int:
    """The size of one array of channels. A receiver's own must fit in memory."""
    each = cells * link.tx.array.size * link.rx.array.size * link.subcarriers
    check_memory(_BYTES_PER_COEFFICIENT * each, "Lower `antennas` or `subcarriers`")
    return receivers * each * np.dtype(np.complex64).itemsize


def own_channels(cells: Sequence[Multipath], links: Sequence[Link]) -> Arrays:
    """H (receivers, cells, N_tx, N_rx, tones), without the axis of a lone cell or a lone tone."""
    link, rx = links[0], links[0].rx.array
    if link.bandwidth_hz is None:
        return {"channel": _by_cell(cells, links, lambda paths, tx: channel(paths, tx, rx))}
    offsets_hz = tone_offsets_hz(link.subcarriers, link.bandwidth_hz)

    def of_cell(paths: Multipath, tx: PlanarArray) -> NDArray:
        return _on_tones(path_coefficients(paths, tx, rx), paths, offsets_hz)

    return {"channel": _by_cell(cells, links, of_cell), "tone_offsets_hz": offsets_hz}


def deepmimo_channels(
    cells: Sequence[Multipath], links: Sequence[Link], bandwidth_hz: float
) -> Arrays:
    """What DeepMIMO computes with every subcarrier selected: (receivers, cells, N_rx, N_tx, tones).

    Its tones count up from the carrier and share the power. It drops the paths that are longer
    than a symbol, numbers elements along y first, and does not conjugate the receiving end.
    """
    rx, tones = links[0].rx.array, links[0].subcarriers
    offsets_hz, symbol_s = np.arange(tones) * bandwidth_hz / tones, tones / bandwidth_hz
    kept = [replace(own, gain=own.gain * (_delays_s(own) < symbol_s)) for own in cells]
    before, after = (sum(own.counts.sum() for own in each) for each in (cells, kept))
    if before and not after:
        raise InputError(
            f"`subcarriers`: DeepMIMO drops the paths that take {symbol_s * 1e9:,.0f} ns or more, "
            "and here they all do. Raise it, such as to DeepMIMO's own 512."
        )
    if after < before:
        warn(
            f"DeepMIMO drops the paths that take {symbol_s * 1e9:,.0f} ns or more, which are "
            f"{before - after:,} of {before:,} here. Raise `subcarriers` to keep them."
        )

    def response(array: PlanarArray, directions: NDArray) -> NDArray:
        ours = array.response(*to_angles(directions))
        return ours.reshape(*ours.shape[:2], array.ny, array.nz).swapaxes(2, 3).reshape(ours.shape)

    def of_cell(paths: Multipath, tx: PlanarArray) -> NDArray:
        terms = _coefficients(paths, tx, rx, response).swapaxes(2, 3)
        return _on_tones(terms, paths, offsets_hz) / np.sqrt(tones)

    return {"channel": _by_cell(kept, links, of_cell), "tone_offsets_hz": offsets_hz}


def impulse_responses(
    cells: Sequence[Multipath], links: Sequence[Link], *, sionna_order: bool
) -> Arrays:
    """One sample of Sionna's `CIRDataset` per receiver, in which each cell is a transmitter.

    In each, `a` is [rx, rx_ant, tx, tx_ant, path, time] and `tau` is [rx, tx, path]. A wideband
    link adds `cfr`, which is [rx, rx_ant, tx, tx_ant, time, tone].
    """
    link, rx, cells = links[0], links[0].rx.array, of_one_width(cells)

    def terms(paths: Multipath, tx: PlanarArray) -> NDArray:
        """(receivers, paths, N_rx, N_tx)."""
        if sionna_order:
            return _coefficients(paths, tx, rx, _sionna_response).swapaxes(2, 3)
        return path_coefficients(paths, tx, rx).swapaxes(2, 3)

    def samples(of_cell: OfCell) -> ChunkedArray:
        return _chunked(
            len(cells[0]), lambda rows: np.stack(_each(cells, links, of_cell, rows), 2)[:, None]
        )

    arrays: Arrays = {
        "a": samples(lambda paths, tx: np.moveaxis(terms(paths, tx), 1, -1)[..., None]),
        "tau": np.stack([_delays_s(own) for own in cells], 1)[:, None].astype(np.float32),
    }
    if link.bandwidth_hz is not None:
        arrays["tone_offsets_hz"] = offsets_hz = tone_offsets_hz(
            link.subcarriers, link.bandwidth_hz
        )
        arrays["cfr"] = samples(
            lambda own, tx: _on_tones(terms(own, tx), own, offsets_hz)[..., None, :]
        )
    return arrays


def of_one_width(cells: Sequence[Multipath]) -> list[Multipath]:
    """The same paths, padded so that every cell has as many."""
    joined, count = Multipath.concatenate(cells), len(cells[0])
    return [joined[start : start + count] for start in range(0, len(joined), count)]


def _delays_s(paths: Multipath) -> NDArray:
    if paths.delay_s is None:
        raise InputError("`format`: it needs delays, which this map lacks. Use channels.")
    return paths.delay_s


def _on_tones(terms: NDArray, paths: Multipath, offsets_hz: NDArray) -> NDArray:
    """The sum (receivers, m, n, tones) of the paths' terms (receivers, paths, m, n)."""
    flat = terms.reshape(*terms.shape[:2], -1).swapaxes(1, 2)
    return (flat @ turns(_delays_s(paths), offsets_hz)).reshape(len(terms), *terms.shape[2:], -1)


def _coefficients(
    paths: Multipath,
    tx: PlanarArray,
    rx: PlanarArray,
    response: Callable[[PlanarArray, NDArray], NDArray],
) -> NDArray:
    """α·a_tx·a_rxᵀ (receivers, paths, N_tx, N_rx). Neither tool conjugates the receiving end."""
    sent = paths.gain[..., None] * response(tx, paths.departure)
    if rx == PlanarArray():
        return sent[..., None]
    return sent[..., None] * response(rx, check_arrivals(paths.arrival))[..., None, :]


def _sionna_response(array: PlanarArray, directions: NDArray) -> NDArray:
    """Sionna's `PlanarArray` is centred on its position, and numbers its rows from the top."""
    u, v, _ = array.project(directions)
    to_centre = array.spacing_wavelengths * ((array.ny - 1) * u + (array.nz - 1) * v) / 2
    ours = array.response(*to_angles(directions)) * np.exp(-2j * np.pi * to_centre)[..., None]
    return ours.reshape(*u.shape, array.ny, array.nz)[..., ::-1].reshape(ours.shape)


def _by_cell(cells: Sequence[Multipath], links: Sequence[Link], of_cell: OfCell) -> ChunkedArray:
    """With several cells, the second axis is theirs."""
    if len(cells) == 1:
        return _chunked(len(cells[0]), lambda rows: _each(cells, links, of_cell, rows)[0])
    return _chunked(len(cells[0]), lambda rows: np.stack(_each(cells, links, of_cell, rows), 1))


def _each(
    cells: Sequence[Multipath], links: Sequence[Link], of_cell: OfCell, rows: slice
) -> list[NDArray]:
    return [of_cell(own[rows], link.tx.array) for own, link in zip(cells, links, strict=True)]


def _chunked(receivers: int, rows: Callable[[slice], NDArray]) -> ChunkedArray:
    return ChunkedArray((receivers, *rows(slice(1)).shape[1:]), rows)
