"""DeepMIMO v2 and v3 scenario folders."""

import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError
from beamsim_datasets.arrays import read_arrays, read_numbers
from beamsim_datasets.formats.options import ReadOptions, complex_gain
from beamsim_datasets.site import Site
from ckm.multipath import UNKNOWN_INTERACTIONS, Multipath

_V2_FILE = re.compile(r"(.+)\.(\d+)\.CIR\.mat")
_V3_FILE = re.compile(r"BS(\d+)_UE_(\d+)-(\d+)\.mat")


def recognises_v2(path: Path) -> bool:
    return bool(_matches(path, _V2_FILE))


def recognises_v3(path: Path) -> bool:
    return bool(_matches(path, _V3_FILE))


def read_v2(folder: Path, options: ReadOptions) -> Site:
    names = {match[2]: match[1] for match in _matches(folder, _V2_FILE)}
    station = options.choose_transmitter(folder, names)
    name = names[station]
    (counts, cir), (dod_counts, dod), (doa_counts, doa) = (
        _unpack_stream(folder / f"{name}.{station}.{kind}.mat", f"{kind}_array_full")
        for kind in ("CIR", "DoD", "DoA")
    )
    if not (np.array_equal(counts, dod_counts) and np.array_equal(counts, doa_counts)):
        raise InputError(
            f"{folder}: the CIR, DoD and DoA files list different paths. Copy them again."
        )
    stations = _locations(folder / f"{name}.TX_Loc.mat", "TX_Loc_array_full", 4)
    own = stations[stations[:, 0] == int(station)]
    if not len(own):
        raise InputError(
            f"{folder / name}.TX_Loc.mat: base station {station} is missing. Copy it again."
        )
    rows = np.column_stack([cir[:, 1:], doa[:, 1:3], dod[:, 1:3]])
    positions = _locations(folder / f"{name}.Loc.mat", "Loc_array_full", 4)[:, 1:4]
    parameters = folder / f"{name}.params.mat"
    return _site(parameters, "DeepMIMO v2", positions, own[0, 1:4], counts, rows, options)


def read_v3(folder: Path, options: ReadOptions) -> Site:
    matches = _matches(folder, _V3_FILE)
    station = options.choose_transmitter(folder, (match[1] for match in matches))
    parts = sorted((m for m in matches if m[1] == station), key=lambda match: int(match[2]))
    files = [folder / match[0] for match in parts]
    users = [user for file in files for user in _v3_users(file)]
    positions = np.vstack([_locations(file, "rx_locs", 3)[:, :3] for file in files])
    transmitter = read_numbers(files[0], "tx_loc").ravel()[:3]
    counts, rows = np.array([len(user) for user in users]), np.vstack([np.empty((0, 8)), *users])
    return _site(
        folder / "params.mat", "DeepMIMO v3", positions, transmitter, counts, rows, options
    )


def _matches(folder: Path, pattern: re.Pattern[str]) -> list[re.Match[str]]:
    names = sorted(file.name for file in folder.glob("*.mat"))
    return [match for name in names if (match := pattern.fullmatch(name))]


def _locations(file: Path, name: str, columns: int) -> NDArray:
    values = read_numbers(file, name)
    if values.ndim != 2 or values.shape[1] < columns:
        raise InputError(
            f"{file}: {name} has shape {values.shape}, not rows of positions. Copy it again."
        )
    return values


def _unpack_stream(file: Path, name: str) -> tuple[NDArray, NDArray]:
    """Path counts and (paths, 4) values from: users, then index, count and values per user."""
    stream = read_numbers(file, name).ravel()
    is_value, counts, at = np.zeros(len(stream), bool), [], 1
    while at + 2 <= len(stream) and 0 <= stream[at + 1] <= len(stream):
        counts.append(int(stream[at + 1]))
        is_value[at + 2 : at + 2 + 4 * counts[-1]] = True
        at += 2 + 4 * counts[-1]
    if at != len(stream) or stream[0] != len(counts):
        raise InputError(f"{file}: the data breaks off near user {len(counts)}. Copy it again.")
    return np.array(counts, np.int64), stream[is_value].reshape(-1, 4)


def _v3_users(file: Path) -> list[NDArray]:
    """Each user's (paths, 8) values."""
    try:
        cells = read_arrays(file, "channels")["channels"].ravel()
        users = [np.asarray(cell["p"][0, 0], float) for cell in cells]
        return [
            user[:8].T.reshape(user.shape[1], 8) if user.size else np.empty((0, 8))
            for user in users
        ]
    except InputError:
        raise
    except (KeyError, ValueError, IndexError, TypeError) as error:
        raise InputError(f"{file}: it has no channels{{u}}.p of 8 rows. Copy it again.") from error


def _site(
    parameters: Path,
    source: str,
    positions_m: NDArray,
    transmitter_m: NDArray,
    counts: NDArray,
    rows: NDArray,
    options: ReadOptions,
) -> Site:
    """`rows`: phase, delay, dBm, arrival then departure azimuth and zenith, and any LoS flag."""
    folder = parameters.parent
    stored = read_arrays(parameters, "transmit_power|carrier_freq") if parameters.exists() else {}
    stated = {
        k: float(v.item()) for k, v in stored.items() if v.size == 1 and v.dtype.kind in "iuf"
    }
    power_dbm = options.power_dbm(folder, stated.get("transmit_power"))
    angles = np.radians(rows.T[3:7])
    flags = (
        {"interactions": np.where(rows[:, 7] == 1, 0, UNKNOWN_INTERACTIONS)}
        if rows.shape[1] > 7
        else {}
    )
    return Site(
        name=folder.absolute().name,
        positions_m=positions_m,
        transmitter_m=transmitter_m,
        paths=Multipath.from_rows(
            counts,
            gain=complex_gain(rows[:, 2] - power_dbm, np.radians(rows[:, 0])),
            delay_s=rows[:, 1],
            arrival_azimuth_rad=angles[0],
            arrival_zenith_rad=angles[1],
            departure_azimuth_rad=angles[2],
            departure_zenith_rad=angles[3],
            **flags,
        ),
        carrier_hz=options.carrier(folder, stated.get("carrier_freq")),
        metadata={"source": source},
    )
