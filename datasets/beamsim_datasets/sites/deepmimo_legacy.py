"""DeepMIMO v2 and v3 scenario folders."""

import re
from itertools import pairwise
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError, warn
from beamsim_datasets.sites.reader import (
    Reader,
    ReadOptions,
    complex_gain,
    name_of,
    parameters_file,
)
from beamsim_datasets.sites.site import Site
from beamsim_datasets.tables.arrays import read_arrays, read_numbers
from ckm.radio.multipath import UNKNOWN_INTERACTIONS, Multipath

_V2_FILE = re.compile(r"(.+)\.(\d+)\.CIR\.mat")
_V3_FILE = re.compile(r"BS(\d+)_UE_(\d+)-(\d+)\.mat")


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
    # DeepMIMO takes a station by its row, and the numbers restart in each set of transmitters.
    numbered = len(np.unique(stations[:, 0])) == len(stations) and int(station) in stations[:, 0]
    own = stations[stations[:, 0] == int(station)] if numbered else stations[int(station) - 1 :]
    if not len(own):
        raise InputError(
            f"{folder / name}.TX_Loc.mat: base station {station} is missing. Copy it again."
        )
    rows = np.column_stack([cir[:, 1:], doa[:, 1:3], dod[:, 1:3]])
    positions = _locations(folder / f"{name}.Loc.mat", "Loc_array_full", 4)[:, 1:4]
    parameters = parameters_file(folder, f"{name}.params.mat")
    return _site(folder, parameters, "DeepMIMO v2", positions, own[0, 1:4], counts, rows, options)


def read_v3(folder: Path, options: ReadOptions) -> Site:
    matches = _matches(folder, _V3_FILE)
    station = options.choose_transmitter(folder, (match[1] for match in matches))
    parts = sorted((m for m in matches if m[1] == station), key=lambda match: int(match[2]))
    files = [folder / match[0] for match in parts]
    for earlier, later in pairwise(parts):
        if int(later[2]) < int(earlier[3]):
            raise InputError(f"{folder}: {earlier[0]} and {later[0]} overlap. Remove one.")
    channels = "channels_VV" if _holds(files[0], "channels_VV") else "channels"
    users = [user for file in files for user in _v3_users(file, channels)]
    positions = np.vstack([_locations(file, "rx_locs", 3)[:, :3] for file in files])
    transmitter = _v3_transmitter(files[0], int(station))
    counts = np.array([len(user) for user in users])
    rows = np.vstack([np.empty((0, 8)), *users])
    source = "DeepMIMO v3" if channels == "channels" else "DeepMIMO v3, vertical polarisation (VV)"
    parameters = parameters_file(folder, "params.mat")
    return _site(
        folder, parameters, source, positions, transmitter, counts, rows, options, int(parts[-1][3])
    )


def _v3_transmitter(file: Path, station: int) -> NDArray:
    """Early scenarios have no tx_loc, but list the base stations as receivers of each other."""
    between = file.with_name(f"BS{station}_BS.mat")
    for source in (file, between):
        if source.exists() and _holds(source, "tx_loc"):
            return read_numbers(source, "tx_loc").ravel()[:3]
    if between.exists():
        stations = _locations(between, "rx_locs", 3)
        itself = stations[(stations[:, 3:4] == 0).any(axis=1)]  # The fourth column is the distance.
        if len(found := itself if len(itself) == 1 else stations[station - 1 :]):
            return found[0, :3]
    raise InputError(f"{file}: it has no tx_loc, nor is the station in {between.name}. Copy that.")


def _holds(file: Path, name: str) -> bool:
    return name in read_arrays(file, name)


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


def _v3_users(file: Path, name: str) -> list[NDArray]:
    """Each user's (paths, 8) values."""
    try:
        cells = read_arrays(file, name)[name].ravel()
        users = [np.asarray(cell["p"][0, 0], float) for cell in cells]
        return [
            user[:8].T.reshape(user.shape[1], 8) if user.size else np.empty((0, 8))
            for user in users
        ]
    except InputError:
        raise
    except (KeyError, ValueError, IndexError, TypeError) as error:
        raise InputError(f"{file}: it has no channels{{u}}.p of 8 rows. Copy it again.") from error


def _declared_users(grids: NDArray | None) -> float:
    """Each grid is its first row, its last row, and the users in a row."""
    if grids is None or grids.dtype.kind not in "iuf" or grids.shape[1:] != (3,):
        return 0
    first, last, across = np.nan_to_num(grids.astype(float)).clip(0, 1e9).T
    return float(np.sum((last - first + 1) * across))


def _site(
    folder: Path,
    parameters: Path,
    source: str,
    positions_m: NDArray,
    transmitter_m: NDArray,
    counts: NDArray,
    rows: NDArray,
    options: ReadOptions,
    last_user: int = 0,
) -> Site:
    """`rows`: phase, delay, dBm, arrival then departure azimuth and zenith, and any LoS flag."""
    names = "transmit_power|carrier_freq|user_grids"
    stored = read_arrays(parameters, names) if parameters.exists() else {}
    declared = max(last_user, _declared_users(stored.get("user_grids")))
    if declared > len(positions_m):
        warn(
            f"{folder}: it holds {len(positions_m):,} of the {declared:,.0f} receivers that the "
            "scenario declares. Copy the missing files."
        )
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
        name=name_of(folder),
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


V2_READER = Reader(lambda path: bool(_matches(path, _V2_FILE)), read_v2)
V3_READER = Reader(lambda path: bool(_matches(path, _V3_FILE)), read_v3)
