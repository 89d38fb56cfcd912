"""Beams from a file: measured patterns by angle, or complex weights."""

import re
from contextlib import closing
from itertools import islice
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError
from beamsim.base.files import PathLike
from beamsim_datasets.arrays import array_format, read_arrays
from beamsim_datasets.pattern_tables import PATTERN_COLUMNS, numbered_columns, patterns_of
from beamsim_datasets.table import Table, read_table
from beamsim_datasets.text import read_lines
from codebooks.arrays import PlanarArray
from codebooks.patterns import BeamPatterns
from codebooks.weights import BeamWeights

_REAL, _IMAGINARY = r"(?:real|re)_?(\d{1,7})", r"(?:imag|im)_?(\d{1,7})"
_WEIGHT_NAMES = "weights?|codebook|beams|w|f"
_EXPECTED = "azimuth_deg and gain_0, gain_1, ..., or a row per beam of real_0, imag_0, real_1, ..."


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
