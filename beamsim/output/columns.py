"""The columns of tables of predictions, with one row for each position."""

import numpy as np
from numpy.typing import NDArray

from ckm.coverage.prediction import Prospects
from ckm.radio.link import Link
from ckm.trained.trained_map import TrainedMap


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


def described(link: Link) -> str:
    """The link's name, and whatever else sets where its beams point."""
    array, parts = link.tx.array, [link.name]
    angles = {"bearing": array.bearing_rad, "downtilt": array.downtilt_rad}
    parts += [f"{name} {np.degrees(angle):.4g}" for name, angle in angles.items() if angle]
    parts += [f"spacing {array.spacing_wavelengths:g}"] if array.spacing_wavelengths != 0.5 else []
    parts += [array.pattern] if array.pattern != "isotropic" else []
    return " ".join(parts)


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
