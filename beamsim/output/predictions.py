"""Predictions as they are exported: the columns of tables, and the arrays of channels."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError
from beamsim.base.memory import check_memory
from ckm.coverage.prediction import Prospects
from ckm.maps.interface import CHUNK_POSITIONS
from ckm.radio.link import Link, described
from ckm.radio.multipath import Multipath, channel, check_arrivals, path_coefficients
from ckm.trained.trained_map import TrainedMap
from codebooks.arrays import PlanarArray
from codebooks.directions import to_angles

_BYTES_PER_COEFFICIENT = 3 * 8  # A complex64, and the two copies that writing a .mat file makes.


def prospects_at(trained: TrainedMap, positions_m: NDArray) -> Prospects | None:
    """None for a map without labels, or from a file of format 1."""
    return None if trained.fitted_outlook is None else trained.outlook(positions_m)


def beam_columns(
    positions_m: NDArray, beams: NDArray, link: Link | None, outside: NDArray
) -> dict[str, NDArray]:
    """Positions and their beams (receivers, top), of which −1 is none.

    A link adds each end's index where the receiver has several beams, the direction in which each
    beam leaves the base station, and the name of the array that the numbers belong to.
    """
    columns = dict(zip(("x_m", "y_m", "z_m"), positions_m.T, strict=True))
    for rank, beam in enumerate(beams.T, 1):
        columns[f"beam_{rank}"] = beam
        if link and link.rx.size > 1:
            ends = np.where(beam < 0, -1, np.divmod(beam, link.rx.size))
            columns[f"tx_beam_{rank}"], columns[f"rx_beam_{rank}"] = ends
    columns["outside"] = outside.astype(int)
    if link:
        for rank, beam in enumerate(beams.T, 1):
            zenith, azimuth = np.degrees(link.directions(beam), dtype=float).round(3)
            columns[f"azimuth_{rank}_deg"], columns[f"zenith_{rank}_deg"] = azimuth, zenith
        columns["array"] = np.full(len(beams), described(link))
    return columns


def coverage_columns(prospects: Prospects | None) -> dict[str, NDArray]:
    """An unbounded end of an interval is left empty."""
    if prospects is None:
        return {}
    low, high = (
        np.where(np.isfinite(end), end, np.nan)
        for end in (prospects.gain_low_db, prospects.gain_high_db)
    )
    return {
        "coverage": prospects.coverage,
        "total_gain_db": prospects.gain_db,
        "gain_low_db": low,
        "gain_high_db": high,
        "indoors": prospects.indoors.astype(int),
    }


def channels(paths: Multipath, link: Link) -> NDArray:
    """H, of shape (receivers, N_tx, N_rx)."""
    tx, rx = link.tx.array, link.rx.array
    return _in_chunks(paths, (tx.size, rx.size), lambda part: channel(part, tx, rx))


def impulse_responses(paths: Multipath, link: Link, *, sionna_order: bool) -> dict[str, NDArray]:
    """One sample of Sionna's `CIRDataset` per receiver.

    In each, `a` is [rx, rx_ant, tx, tx_ant, path, time] and `tau` is [rx, tx, path].
    """
    if paths.delay_s is None:
        raise InputError("`format`: Sionna needs delays, which this map lacks. Use channels.")
    tx, rx = link.tx.array, link.rx.array
    terms = _sionna_coefficients if sionna_order else path_coefficients
    shape = (rx.size, tx.size, paths.gain.shape[1])
    a = _in_chunks(paths, shape, lambda part: terms(part, tx, rx).transpose(0, 3, 2, 1))
    return {
        "a": a[:, None, :, None, :, :, None],
        "tau": paths.delay_s.astype(np.float32)[:, None, None, :],
    }


def _sionna_coefficients(paths: Multipath, tx: PlanarArray, rx: PlanarArray) -> NDArray:
    """α·a_tx·a_rxᵀ (receivers, paths, N_tx, N_rx). Sionna does not conjugate the receiving end."""
    sent = paths.gain[..., None] * _sionna_response(tx, paths.departure)
    if rx == PlanarArray():
        return sent[..., None]
    return sent[..., None] * _sionna_response(rx, check_arrivals(paths.arrival))[..., None, :]


def _sionna_response(array: PlanarArray, directions: NDArray) -> NDArray:
    """Sionna's `PlanarArray` is centred on its position, and numbers its rows from the top."""
    u, v, _ = array.project(directions)
    to_centre = array.spacing_wavelengths * ((array.ny - 1) * u + (array.nz - 1) * v) / 2
    ours = array.response(*to_angles(directions)) * np.exp(-2j * np.pi * to_centre)[..., None]
    return ours.reshape(*u.shape, array.ny, array.nz)[..., ::-1].reshape(ours.shape)


def _in_chunks(
    paths: Multipath, shape: tuple[int, ...], compute: Callable[[Multipath], NDArray]
) -> NDArray:
    needed_bytes = _BYTES_PER_COEFFICIENT * len(paths) * np.prod(shape, dtype=float)
    check_memory(needed_bytes, "Export fewer positions, or lower `antennas`")
    result = np.empty((len(paths), *shape), np.complex64)
    for start in range(0, len(paths), CHUNK_POSITIONS):
        result[start : start + CHUNK_POSITIONS] = compute(paths[start : start + CHUNK_POSITIONS])
    return result
