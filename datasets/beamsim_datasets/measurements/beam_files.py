"""Beams from a file: complex weights, or gains by angle from an anechoic chamber or a solver."""

import re
from contextlib import closing
from itertools import islice
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError
from beamsim.base.files import PathLike
from beamsim.base.memory import check_memory
from beamsim_datasets.tables.arrays import array_format, read_arrays
from beamsim_datasets.tables.reading import read_table
from beamsim_datasets.tables.table import Table
from beamsim_datasets.tables.text import read_lines
from codebooks.arrays import PlanarArray
from codebooks.patterns import BeamPatterns
from codebooks.weights import BeamWeights

_REAL, _IMAGINARY = r"(?:real|re)_?(\d{1,7})", r"(?:imag|im)_?(\d{1,7})"
_WEIGHT_NAMES = "weights?|codebook|beams|w|f"
_EXPECTED = "azimuth_deg and gain_0, gain_1, ..., or a row per beam of real_0, imag_0, real_1, ..."

_ANGLE_UNIT = "(_deg(rees)?|_rad(ians)?)?"

_AZIMUTH, _ELEVATION, _ZENITH = (
    f"({names}){_ANGLE_UNIT}" for names in ("azimuth|az|phi|angle", "elevation|el", "zenith|theta")
)

_BEAM = "beam(_index|_id)?"

_GAIN = "(gain|power)(_db[im]?)?"

_NUMBERED = r"(?:gain|power|beam)_?(?:db[im]?_?)?(\d{1,6})(?:_db[im]?)?"

PATTERN_COLUMNS = "|".join([_AZIMUTH, _ELEVATION, _ZENITH, _BEAM, _GAIN, _NUMBERED])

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
        of `real_0`, `imag_0`, `real_1`, ... with a row per beam.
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
    file = Path(path)
    matrix = _matrix(file)
    if matrix is None:
        numbers = f"{PATTERN_COLUMNS}|{_REAL}|{_IMAGINARY}"
        table = read_table(file, numbers=numbers, expected=_EXPECTED)
        if not any(re.fullmatch(f"{_REAL}|{_IMAGINARY}", name) for name in table.columns):
            return patterns_of(table, array)
        matrix = _from_parts(table)
    if matrix.shape[1:] == (array.ny, array.nz):
        matrix = matrix.reshape(len(matrix), -1)
    elif matrix.ndim == 2 and matrix.shape[1] != array.size == len(matrix):
        matrix = matrix.T  # A beam per column, as in most papers.
    try:
        return BeamWeights(array, matrix)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def _matrix(path: Path) -> NDArray | None:
    """The weights, unless the file is a table."""
    if not path.is_file():
        raise InputError(f"{path}: no such file. Give a file of patterns or weights.")
    if array_format(path) is None:
        return _text_matrix(path)
    arrays = read_arrays(path, ".*")
    if not arrays or any(re.match("az|phi", name, re.IGNORECASE) for name in arrays):
        return None
    found = {k: v for k, v in arrays.items() if v.ndim > 1 and v.size > 1 and not v.dtype.names}
    named = [v for k, v in found.items() if re.fullmatch(_WEIGHT_NAMES, k, re.IGNORECASE)]
    if len(matrices := named or list(found.values())) != 1:
        raise InputError(
            f"{path}: it holds {len(matrices)} matrices. Save one (beams, elements), as weights."
        )
    (matrix,) = matrices
    signs = matrix.dtype.kind in "biuf" and len(np.unique(np.abs(matrix[matrix != 0]))) <= 1
    if matrix.dtype.kind != "c" and not signs:
        raise InputError(
            f"{path}: its matrix is not complex. Save weights as complex numbers, not as phases, "
            "or patterns as a table with azimuth_deg."
        )
    return matrix


def _text_matrix(path: Path) -> NDArray | None:
    """Rows of numbers such as 0.5-0.5j or 0.5-0.5i, as NumPy and MATLAB write them."""
    with closing(read_lines(path)) as lines:
        data = ((n, line) for n, line in enumerate(lines, 1) if line.strip()[:1] not in ("", "#"))
        first = list(islice(data, 1))
        if not first or not re.fullmatch(
            r'[-+.,;()"\d\seEij]*\d[ij][-+.,;()"\d\seEij]*', first[0][1]
        ):
            return None
        rows: list[list[complex]] = []
        for number, line in (*first, *data):
            cells = re.findall(r'[^,;\s"]+', line.replace("+-", "-").replace("i", "j"))
            try:
                rows.append([complex(cell) for cell in cells])
            except ValueError:
                rows.append([])
            if not rows[-1] or len(rows[-1]) != len(rows[0]):
                raise InputError(
                    f"{path}, line {number}: this is not a full row of complex numbers. Write one "
                    "per element, like 0.5-0.5j."
                )
    return np.array(rows)


def _from_parts(table: Table) -> NDArray:
    real, imaginary = (numbered_columns(table, part) for part in (_REAL, _IMAGINARY))
    if real.keys() != imaginary.keys():
        raise InputError(f"{table.path}: its real and imag columns differ. Give both per element.")
    return np.column_stack([table.finite(real[i]) + 1j * table.finite(imaginary[i]) for i in real])


def patterns_of(table: Table, array: PlanarArray) -> BeamPatterns:
    """The patterns in a table with a column per beam, or with a row per beam and angle."""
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
    if not power.any():
        raise InputError(f"{table.path}: no beam has any gain. Check the export.")
    relative = power.max() <= 1  # No real beam peaks under an isotropic antenna.
    power = _without_floor(power)
    return BeamPatterns(
        array, azimuths, zeniths, power * (array.size / power.max() if relative else 1)
    )


def numbered_columns(table: Table, pattern: str) -> dict[int, str]:
    """The columns that match a pattern whose one group is a number, by that number."""
    found = sorted(
        (int(m[1]), m[0]) for name in table.columns if (m := re.fullmatch(pattern, name))
    )
    numbers = [number for number, _ in found]
    if numbers not in (list(range(len(found))), list(range(1, len(found) + 1))):
        raise InputError(
            f"{table.path}: columns like {found[0][1]} are missing or repeated. Number them from "
            "0 or 1."
        )
    return dict(found)


def _angles(table: Table, pattern: str, most_deg: float) -> NDArray | None:
    """A column in radians. One that names no unit is in degrees, unless it stays within 2π."""
    if (name := table.find(pattern)) is None:
        return None
    values = table.finite(name)
    if not re.search("_deg|_rad", name) and np.ptp(values) and np.abs(values).max() <= 2 * np.pi:
        raise InputError(
            f"{table.path}: {name} may be in degrees or radians. Name it {name}_deg or {name}_rad."
        )
    angles = values if "_rad" in name else np.radians(values)
    table.require(np.abs(angles) <= np.radians(most_deg) + 1e-3, f"{name} is beyond {most_deg}°")
    return angles.clip(-np.radians(most_deg), np.radians(most_deg))


def _unwrapped(azimuth: NDArray) -> NDArray:
    """Azimuths that start after their widest gap, so that 270° to 359° lead up to 0°."""
    turned = np.unique((azimuth % (2 * np.pi)).round(9) % round(2 * np.pi, 9))
    start = turned[np.diff(turned, prepend=turned[-1] - 2 * np.pi).round(6).argmax()] - 1e-7
    return (azimuth - start) % (2 * np.pi) + start - 2 * np.pi * (start > np.pi / 2)


def _gains(table: Table) -> tuple[NDArray, NDArray]:
    """Beam numbers and their linear gains, both (rows, k). An empty column is a dead beam."""
    columns = numbered_columns(table, _NUMBERED)
    beam, gain = table.find(_BEAM), table.find(_GAIN)
    if columns:
        names, beams = list(columns.values()), np.tile(list(columns), (len(table), 1))
    elif beam and gain:
        numbers = table.finite(beam)
        whole = (numbers >= 0) & (numbers < 1e6) & (numbers % 1 == 0)
        table.require(whole, f"{beam} is not a whole number from 0 to 999,999")
        names, beams = [gain], numbers.astype(np.int64)[:, None]
    else:
        raise InputError(
            f"{table.path}: it has no gains. Add gain_0, gain_1, ..., or beam and gain."
        )
    gains = np.zeros(beams.shape)
    for i, name in enumerate(names):
        values = table.columns[name]
        if np.isnan(values).all():
            continue
        if "db" in name:
            table.require(values <= 100, f"{name} is empty or above 100 dB")
            gains[:, i] = 10 ** (values / 10)
        else:
            table.require(~(values < 0), f"{name} is negative", f"If in dB, name it {name}_db")
            gains[:, i] = table.finite(name)
    return beams, gains


def _without_floor(power: NDArray) -> NDArray:
    """Take off the noise that the measuring receiver added, if it shows."""
    live = power.any(axis=(0, 1))
    floor, above = np.quantile(power[..., live], [_FLOOR_SHARE, 2 * _FLOOR_SHARE])
    if above > _FLOOR_WITHIN * floor or power.max() < 2 * floor:
        return power
    return np.maximum(power - floor, _FLOOR_KEPT * floor) * live
