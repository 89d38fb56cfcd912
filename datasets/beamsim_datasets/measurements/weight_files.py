"""Beams from a file of weights: a complex matrix, or a table of their parts or phases."""

import re
from contextlib import closing
from itertools import islice
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError, warn
from beamsim.base.reports import report
from beamsim_datasets.tables.arrays import array_format, read_arrays
from beamsim_datasets.tables.table import Table
from beamsim_datasets.tables.text import read_lines

_REAL, _IMAGINARY = r"(?:real|re)_?(\d{1,7})", r"(?:imag|im)_?(\d{1,7})"
_PHASE = r"(?:phase|ant|antenna|elem|element)_?(?:deg_?|rad_?)?(\d{1,7})(?:_phase)?(?:_deg|_rad)?"
_AMPLITUDE = r"(?:amp|amplitude|mag|magnitude)_?(?:db_?)?(\d{1,7})(?:_db|_lin(?:ear)?)?"
BEAM_COLUMN = "beam(_index|_id)?"
WEIGHT_COLUMNS = "|".join([_REAL, _IMAGINARY, _PHASE, _AMPLITUDE])
_WEIGHT_NAMES = "weights?|codebook|beams|w|f"


def weight_matrix(path: Path) -> NDArray | None:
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
    # Real weights are 0 and ±c. But 0 and 180, or 0 and π, are the phases of one-bit shifters.
    sizes = np.unique(np.abs(matrix[matrix != 0])) if matrix.dtype.kind in "biuf" else np.zeros(0)
    signs = len(sizes) == 1 and not np.isclose(sizes[0], [180, np.pi], atol=0.01).any()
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
        if first and re.fullmatch(r"[-+.,;\d\seE]+", first[0][1]):
            raise InputError(
                f"{path}: it holds real numbers without titles, which may be phases or gains. Add "
                "the titles phase_0_deg, phase_1_deg, ... or azimuth_deg, gain_0, ..."
            )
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


def weights_of(table: Table) -> NDArray:
    """(beams, elements), from real and imaginary parts, or from phases and any amplitudes."""
    table = _in_order_of_beams(table)
    real, imaginary, phase, amplitude = (
        numbered_columns(table, part) for part in (_REAL, _IMAGINARY, _PHASE, _AMPLITUDE)
    )
    if real.keys() != imaginary.keys():
        raise InputError(f"{table.path}: its real and imag columns differ. Give both per element.")
    if real:
        return _values(table, real) + 1j * _values(table, imaginary)
    if not phase or (amplitude and amplitude.keys() != phase.keys()):
        raise InputError(
            f"{table.path}: its amplitude and phase columns differ. Give both per element."
        )
    return (_amplitudes(table, amplitude) if amplitude else 1) * np.exp(1j * _radians(table, phase))


def _in_order_of_beams(table: Table) -> Table:
    """The rows by their beams' numbers, if a column gives those."""
    if (name := table.find(BEAM_COLUMN)) is None or not np.isfinite(table.columns[name]).all():
        return table
    table = table[np.argsort(table.columns[name], kind="stable")]
    numbers = table.columns[name]
    if numbers[0] not in (0, 1) or (np.diff(numbers) != 1).any():
        warn(
            f"{table.path}: {name} does not count up from 0 or 1. The beams were sorted by it, and "
            f"are numbered 0 to {len(table) - 1} here."
        )
    return table


def _amplitudes(table: Table, columns: dict[int, str]) -> NDArray:
    values = _values(table, columns)
    name = next(iter(columns.values()))
    if "db" in name:
        return 10 ** (values / 20)
    if values.max() <= 0:
        raise InputError(
            f"{table.path}: {name} and the others are never positive, as in dB. If they are in dB, "
            "end their titles in _db."
        )
    return values


def _values(table: Table, columns: dict[int, str]) -> NDArray:
    return np.column_stack([table.finite(name) for name in columns.values()])


def _radians(table: Table, columns: dict[int, str]) -> NDArray:
    """Phases whose titles name no unit are degrees, unless they are too small for that."""
    phases = _values(table, columns)
    name = next(iter(columns.values()))
    largest, whole = np.abs(phases).max(), not (phases % 1).any()
    if "deg" in name and not whole and 1 < largest <= 2 * np.pi + 1e-3:
        raise InputError(
            f"{table.path}: {name} and the others stay within 2π, as radians would. If they are, "
            "end their titles in _rad."
        )
    # Unwrapped radians grow along the array, but by less than 2π from one element to the next.
    if "rad" in name and 90 <= largest <= 360 and np.median(np.abs(np.diff(phases))) > 2 * np.pi:
        raise InputError(
            f"{table.path}: {name} and the others reach {largest:.0f}, as degrees would. If they "
            "are, end their titles in _deg."
        )
    if "deg" in name or "rad" in name:
        return phases if "rad" in name else np.radians(phases)
    if (whole and 0 < largest < 90) or (not whole and 2 * np.pi + 1e-3 < largest < 90):
        other = "a phase shifter's codes" if whole else "radians"
        raise InputError(
            f"{table.path}: {name} and the others may be degrees or {other}. Give phases, with "
            "titles that end in _deg or _rad."
        )
    unit = "degrees" if largest >= 90 else "radians"
    assumed = (
        f"the columns are the elements' phases in {unit}. Titles that end in _deg or _rad say so."
    )
    report(table.path, assumed={"phases": assumed})
    return np.radians(phases) if unit == "degrees" else phases


def numbered_columns(table: Table, pattern: str, *, gaps: bool = False) -> dict[int, str]:
    """The columns that match a pattern whose one group is a number, by that number.

    Numbers may be missing only with `gaps`.
    """
    found = sorted(
        (int(m[1]), m[0]) for name in table.columns if (m := re.fullmatch(pattern, name))
    )
    numbers = [number for number, _ in found]
    in_order = numbers in (list(range(len(found))), list(range(1, len(found) + 1)))
    if not in_order and not (gaps and len(set(numbers)) == len(numbers)):
        raise InputError(
            f"{table.path}: columns like {found[0][1]} are missing or repeated. Number them from "
            "0 or 1."
        )
    return dict(found)
