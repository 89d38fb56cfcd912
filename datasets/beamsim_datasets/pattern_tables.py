"""A table of beams' gains by angle, as an anechoic chamber or a solver writes it."""

import re

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError
from beamsim.base.memory import check_memory
from beamsim_datasets.table import Table
from codebooks.arrays import PlanarArray
from codebooks.patterns import BeamPatterns

_UNIT = "(_deg(rees)?|_rad(ians)?)?"
_AZIMUTH, _ELEVATION, _ZENITH = (
    f"({names}){_UNIT}" for names in ("azimuth|az|phi|angle", "elevation|el", "zenith|theta")
)
_BEAM = "beam(_index|_id)?"
_GAIN = "(gain|power)(_db[im]?)?"
_NUMBERED = r"(?:gain|power|beam)_?(?:db[im]?_?)?(\d{1,6})(?:_db[im]?)?"
PATTERN_COLUMNS = "|".join([_AZIMUTH, _ELEVATION, _ZENITH, _BEAM, _GAIN, _NUMBERED])

_FLOOR_SHARE = 0.1  # A floor is a level that the lowest tenth and fifth of all gains share,
_FLOOR_WITHIN = 1.1  # to 0.4 dB, as sidelobes and nulls never do.
_FLOOR_KEPT = 0.03  # Gains much under the floor were not measured. They are put 15 dB under it.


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
