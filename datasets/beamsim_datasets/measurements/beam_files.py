"""Beams from a file: complex weights, or gains by angle from a chamber, a solver or a vendor."""

import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError
from beamsim.base.files import PathLike
from beamsim.base.memory import check_memory
from beamsim.base.reports import report
from beamsim_datasets.measurements.planet import is_planet_file, read_planet
from beamsim_datasets.measurements.weight_files import (
    BEAM_COLUMN,
    WEIGHT_COLUMNS,
    numbered_columns,
    weight_matrix,
    weights_of,
)
from beamsim_datasets.tables.header import listed
from beamsim_datasets.tables.reading import read_table
from beamsim_datasets.tables.table import Table
from codebooks.arrays import PlanarArray
from codebooks.patterns import BeamPatterns
from codebooks.weights import BeamWeights

_EXPECTED = "azimuth_deg and gain_0, gain_1, ..., or a row per beam of real_0, imag_0, real_1, ..."

_ANGLE_UNIT = "(_deg(rees)?|_rad(ians)?)?"

_AZIMUTH, _ELEVATION, _ZENITH = (
    f"({names}){_ANGLE_UNIT}" for names in ("azimuth|az|phi|angle", "elevation|el", "zenith|theta")
)

_GAIN = "(gain|power)(_db[im]?)?"

_NUMBERED = r"(?:gain|power|beam)_?(?:db[im]?_?)?(\d{1,6})(?:_db[im]?)?"

PATTERN_COLUMNS = "|".join([_AZIMUTH, _ELEVATION, _ZENITH, BEAM_COLUMN, _GAIN, _NUMBERED])

_DEEPEST_DB = -200  # Chosen: a null such as −999 dB is cut to this, which single precision holds.
_CROWDED_SHARE = 0.3  # Chosen: over half of a narrow beam's linear gains are under 5% of its peak.

# Chosen: a noise floor is a level that the lowest tenth and fifth of all gains share to 0.4 dB, as
# sidelobes and nulls never do. Gains far under it were not measured, and are put 15 dB under it.
_FLOOR_SHARE, _FLOOR_WITHIN, _FLOOR_KEPT = 0.1, 1.1, 0.03


def read_codebook(path: PathLike, array: PlanarArray) -> BeamPatterns | BeamWeights:
    """Read a base station's beams, to use as a `Link`'s `tx`. Beams keep the file's order.

    Parameters
    ----------
    path : str or Path
        Patterns: a table of `azimuth_deg` from the boresight, optionally `elevation_deg` or
        `zenith_deg`, and `gain_0`, `gain_1`, ... (`gain_0_db` if in dB), or `beam` and `gain`.
        Weights: a complex matrix (beams, elements) in a .npy, .npz, .mat or text file, or a table
        of `real_0`, `imag_0`, `real_1`, ... or `phase_0_deg`, ... with a row per beam.
        One antenna's pattern can also be an MSI Planet file.
    array : PlanarArray
        Its bearing and downtilt turn the beams. Weights must have its elements. Patterns that
        never pass 0 dB are relative, and are scaled so that the highest has its array gain.

    Returns
    -------
    BeamPatterns or BeamWeights
        A pattern's noise floor is taken off.

    Raises
    ------
    InputError
        If the file is neither, has gaps or repeats, or does not fit `array`.
    """
    beams = _read(Path(path), array)
    facts = {"beams": f"{beams.kind}, on an array that faces {np.degrees(array.bearing_rad):.4g}°"}
    report(path, counts={"beams": beams.size}, facts=facts)
    return beams


def _read(path: Path, array: PlanarArray) -> BeamPatterns | BeamWeights:
    if is_planet_file(path):
        return read_planet(path, array)
    if (matrix := weight_matrix(path)) is None:
        table = read_table(path, numbers=f"{PATTERN_COLUMNS}|{WEIGHT_COLUMNS}", expected=_EXPECTED)
        report(path, counts={"rows": len(table)}, columns={"read": listed(list(table.columns))})
        has_gains, has_weights = (
            any(re.fullmatch(pattern, name) for name in table.columns)
            for pattern in (f"{_GAIN}|{_NUMBERED}", WEIGHT_COLUMNS)
        )
        if not has_weights or (has_gains and table.find(_AZIMUTH)):
            return patterns_of(table, array)
        matrix = weights_of(table)
    if matrix.shape[1:] == (array.ny, array.nz):
        matrix = matrix.reshape(len(matrix), -1)
    elif matrix.ndim == 2 and matrix.shape[1] != array.size == len(matrix):
        matrix = matrix.T  # A beam per column, as in most papers.
    try:
        return BeamWeights(array, matrix)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def patterns_of(table: Table, array: PlanarArray) -> BeamPatterns:
    """The patterns in a table with a column per beam, or with a row per beam and angle."""
    table = _without_empty_angles(table)
    azimuth, zenith = _angles(table, _AZIMUTH, 360), _angles(table, _ZENITH, 180)
    if azimuth is None:
        raise InputError(f"{table.path}: it has no azimuth. Add azimuth_deg, from the boresight.")
    if zenith is None:
        elevation = _angles(table, _ELEVATION, 90)
        zenith = np.pi / 2 - (np.zeros(len(table)) if elevation is None else elevation)
    table.require(zenith > -1e-6, "the zenith is negative", "Name a height angle elevation_deg")
    azimuths, across = np.unique(_unwrapped(azimuth).round(9), return_inverse=True)
    zeniths, up = np.unique(zenith.round(9), return_inverse=True)
    beams, gains = _gains(table)
    shape = len(azimuths), len(zeniths), int(beams.max()) + 1
    if shape[0] * shape[1] < 2:
        raise InputError(f"{table.path}: it has only one angle. Give a row for each.")
    cells = (across * len(zeniths) + up)[:, None] * shape[2] + beams
    _, first, place = np.unique(cells[:, 0], return_index=True, return_inverse=True)
    seam = azimuth != azimuth[first][place]  # A full turn may hold both -180° and 180°.
    table.require(seam | (first[place] == np.arange(len(table))), "this angle is given twice")
    if len(first) * cells.shape[1] < shape[0] * shape[1] * len(np.unique(beams)):
        raise InputError(
            f"{table.path}: its rows do not fill a grid of {shape[0]:,} azimuths by {shape[1]:,} "
            "elevations for every beam. Add the missing rows, or resample it."
        )
    check_memory(24 * float(np.prod(shape)), f"Number the beams of {table.path} from 0")
    power: NDArray = np.zeros(shape)
    power.flat[cells] = gains
    _fill_gaps(table, azimuths, power)
    if not power.any():
        raise InputError(f"{table.path}: no beam has any gain. Check the export.")
    relative = power.max() <= 1  # No real beam peaks under an isotropic antenna.
    if relative:
        assumed = (
            f"the gains never pass 0 dB, so they are scaled to the gain of {array.size:,} "
            "elements. `antennas` sets that."
        )
        report(table.path, assumed={"scale": assumed})
    power = _without_floor(power)
    return BeamPatterns(
        array, azimuths, zeniths, power * (array.size / power.max() if relative else 1)
    )


def _angles(table: Table, pattern: str, most_deg: float) -> NDArray | None:
    """A column in radians. One that names no unit is in degrees, unless it stays within 2π."""
    if (name := table.find(pattern)) is None:
        return None
    values = table.finite(name)
    if not re.search("_deg|_rad", name) and np.ptp(values) and np.abs(values).max() <= 2 * np.pi:
        raise InputError(
            f"{table.path}: {name} may be in degrees or radians. Name it {name}_deg or {name}_rad."
        )
    if "_deg" in name and _looks_like_radians(values, most_deg):
        raise InputError(
            f"{table.path}: {name} spans only {np.ptp(values):.3g}, as radians would. If they are, "
            "end its title in _rad. If they are degrees, add rows for wider angles."
        )
    angles = values if "_rad" in name else np.radians(values)
    table.require(np.abs(angles) <= np.radians(most_deg) + 1e-3, f"{name} is beyond {most_deg}°")
    return angles.clip(-np.radians(most_deg), np.radians(most_deg))


def _looks_like_radians(values: NDArray, most_deg: float) -> bool:
    """Whether angles span over a radian but stay within the radians' range, in very fine steps."""
    within = np.abs(values).max() <= np.radians(most_deg) + 1e-3
    return bool(within and np.ptp(values) > 1 and np.median(np.diff(np.unique(values))) < 0.4)


def _looks_linear(values: NDArray) -> bool:
    """Linear sidelobes and nulls crowd just above 0. Levels in dB spread out."""
    values = values[np.isfinite(values)]
    if not len(values) or values.min() < 0:
        return False
    return bool(np.mean((values > 0) & (values < 0.05 * values.max())) > _CROWDED_SHARE)


def _without_empty_angles(table: Table) -> Table:
    """The table less the azimuths at which no gain at all was measured."""
    names = [name for name in table.columns if re.fullmatch(f"{_GAIN}|{_NUMBERED}", name)]
    if not names or (azimuth := table.find(_AZIMUTH)) is None:
        return table
    measured = np.logical_or.reduce([~np.isnan(table.columns[name]) for name in names])
    angles = table.finite(azimuth)
    empty = ~np.isin(angles, angles[measured])
    return table if empty.all() else table.without(empty, "rows of angles without a gain")


def _fill_gaps(table: Table, azimuths: NDArray, power: NDArray) -> None:
    """Interpolate empty gains along the azimuth, in place. A cut without any is dead."""
    gaps = np.isnan(power)
    partly = gaps.any(axis=0) & ~gaps.all(axis=0)
    for zenith, beam in np.argwhere(partly):
        known = ~gaps[:, zenith, beam]
        power[:, zenith, beam] = np.interp(azimuths, azimuths[known], power[known, zenith, beam])
    power[np.isnan(power)] = 0
    if count := gaps[:, partly].sum():
        assumed = (
            f"{count:,} empty gains lie between their neighbours in azimuth. Fill them in to "
            "change that."
        )
        report(table.path, assumed={"gaps": assumed})


def _unwrapped(azimuth: NDArray) -> NDArray:
    """Azimuths that start after their widest gap, so that 270° to 359° lead up to 0°."""
    turned = np.unique((azimuth % (2 * np.pi)).round(9) % round(2 * np.pi, 9))
    start = turned[np.diff(turned, prepend=turned[-1] - 2 * np.pi).round(6).argmax()] - 1e-7
    return (azimuth - start) % (2 * np.pi) + start - 2 * np.pi * (start > np.pi / 2)


def _gains(table: Table) -> tuple[NDArray, NDArray]:
    """Beam numbers and their linear gains, both (rows, k). An empty cell gives NaN."""
    columns = numbered_columns(table, _NUMBERED, gaps=True)
    beam, gain = table.find(BEAM_COLUMN), table.find(_GAIN)
    if columns:
        names = list(columns.values())
        beams = np.tile(list(columns), (len(table), 1))
    elif beam and gain:
        numbers = table.finite(beam)
        whole = (numbers >= 0) & (numbers < 1e6) & (numbers % 1 == 0)
        table.require(whole, f"{beam} is not a whole number from 0 to 999,999")
        names, beams = [gain], numbers.astype(np.int64)[:, None]
    else:
        raise InputError(
            f"{table.path}: it has no gains. Add gain_0, gain_1, ..., or beam and gain."
        )
    gains = np.column_stack([table.columns[name] for name in names])
    in_db = np.array(["db" in name for name in names])
    for name, values in zip(names, gains.T, strict=True):
        if "db" in name:
            table.require(~(values > 100), f"{name} is above 100 dB")
        else:
            table.require(~(values < 0), f"{name} is negative", f"If in dB, name it {name}_db")
            table.require(~np.isinf(values), f"{name} is not finite")
    if in_db.any() and _looks_linear(gains[:, in_db]):
        raise InputError(
            f"{table.path}: {names[in_db.argmax()]} says dB, but the gains are never negative and "
            "crowd just above 0, as linear ones do. If they are linear, drop _db from the titles. "
            "If not, subtract the highest from all."
        )
    gains[in_db & np.isfinite(gains) & (gains < _DEEPEST_DB)] = _DEEPEST_DB
    gains[:, in_db] = 10 ** (gains[:, in_db] / 10)
    return beams, gains


def _without_floor(power: NDArray) -> NDArray:
    """Take off the noise that the measuring receiver added, if it shows."""
    live = power.any(axis=(0, 1))
    floor, above = np.quantile(power[..., live], [_FLOOR_SHARE, 2 * _FLOOR_SHARE])
    if above > _FLOOR_WITHIN * floor or power.max() < 2 * floor:
        return power
    return np.maximum(power - floor, _FLOOR_KEPT * floor) * live
