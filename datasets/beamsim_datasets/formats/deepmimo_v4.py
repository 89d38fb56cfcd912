"""DeepMIMO v4 scenario folders, read and written without the DeepMIMO package."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError
from beamsim.base.files import atomic_path
from beamsim_datasets.arrays import read_numbers
from beamsim_datasets.formats.options import ReadOptions, complex_gain
from beamsim_datasets.site import Site
from ckm.multipath import UNKNOWN_INTERACTIONS, Multipath

_POWER_FILE = re.compile(r"power(_t(\d+)_tx(\d+)_r(\d+)\.(?:npz|npy|mat))")
_ANGLES = {  # DeepMIMO's "el" is the zenith.
    "aod_el": "departure_zenith_rad",
    "aod_az": "departure_azimuth_rad",
    "aoa_el": "arrival_zenith_rad",
    "aoa_az": "arrival_azimuth_rad",
}


def recognises(path: Path) -> bool:
    return any(_POWER_FILE.fullmatch(file.name) for file in path.glob("power_*"))


def read(folder: Path, options: ReadOptions) -> Site:
    carrier_hz, transmitting_sets, own = _read_parameters(folder / "params.json")
    found = [
        m for file in sorted(folder.glob("power_*")) if (m := _POWER_FILE.fullmatch(file.name))
    ]
    several = {match[2] for match in found if int(match[3])}
    names = [f"{int(m[2])}.{int(m[3])}" if m[2] in several else str(int(m[2])) for m in found]
    chosen = options.choose_transmitter(folder, names)
    by_set = {int(m[4]): m[1] for m, name in zip(found, names, strict=True) if name == chosen}
    # Base stations that also receive are not users.
    endings = [e for rx, e in by_set.items() if rx not in transmitting_sets] or [*by_set.values()]
    return Site(
        name=own.pop("name", folder.absolute().name),
        positions_m=np.vstack([_read_positions(folder, "rx_pos", ending) for ending in endings]),
        transmitter_m=_read_positions(folder, "tx_pos", endings[0])[0],
        paths=Multipath.concatenate([_read_paths(folder, ending) for ending in endings]),
        carrier_hz=options.carrier(folder, carrier_hz),
        metadata={"source": "DeepMIMO v4", **own},
    )


def write(site: Site, folder: Path) -> None:
    paths = site.paths
    if site.carrier_hz is None:
        raise InputError(f"{folder}: DeepMIMO needs the carrier. Give it with `carrier_hz`.")
    if paths.delay_s is None or paths.arrival_zenith_rad is None:
        raise InputError(
            f"{folder}: DeepMIMO needs delays and arrival angles. Choose another format."
        )
    if folder.is_dir() and any(not _is_ours(file) for file in folder.iterdir()):
        raise InputError(f"{folder}: it holds files of another origin. Choose a new folder.")
    paths = paths.strongest()  # DeepMIMO keeps the first paths when it trims.
    with np.errstate(divide="ignore"):
        per_path = {"power": 10 * np.log10(paths.power), "phase": np.angle(paths.gain, deg=True)}
    per_path |= {key: np.degrees(getattr(paths, name)) for key, name in _ANGLES.items()}
    per_path["delay"] = paths.arrays()["delay_s"]
    arrays = {k: np.where(paths.present, v, np.nan).astype(np.float32) for k, v in per_path.items()}
    codes = paths.arrays().get("interactions", UNKNOWN_INTERACTIONS)
    arrays["inter"] = np.where(paths.present, codes, np.nan)
    arrays["inter_pos"] = np.full((*paths.gain.shape, 1, 3), np.nan, np.float32)
    arrays |= {"rx_pos": site.positions_m, "tx_pos": site.transmitter_m[None]}
    with atomic_path(folder) as draft:
        draft.mkdir()
        for key, values in arrays.items():
            np.savez_compressed(draft / f"{key}_t000_tx000_r001.npz", **{key: values})  # type: ignore[arg-type]
        (draft / "params.json").write_text(json.dumps(_parameters(site), indent=2))


def _is_ours(file: Path) -> bool:
    if file.name == "params.json":
        return bool(_read_parameters(file)[2])
    return file.name.endswith("_t000_tx000_r001.npz")


def _parameters(site: Site) -> dict[str, Any]:
    sets = {
        f"txrx_set_{number}": {
            "id": number,
            "name": name,
            "is_tx": number == 0,
            "is_rx": number == 1,
            "num_points": points,
        }
        for number, (name, points) in enumerate([("base station", 1), ("receivers", len(site))])
    }
    return {
        "version": "4.0.0",
        "rt_params": {"frequency": site.carrier_hz},
        "scene": {"num_scenes": 1},
        "materials": {},
        "txrx_sets": sets,
        "beamsim": {**site.metadata, "name": site.name},
    }


def _read_parameters(file: Path) -> tuple[float, set[int], dict[str, str]]:
    """The carrier, the ids of the sets that transmit, and what beamsim noted when it wrote them."""
    try:
        stored = json.loads(file.read_bytes())
        transmitting = {int(s["id"]) for s in stored["txrx_sets"].values() if s["is_tx"]}
        own = {str(key): str(value) for key, value in stored.get("beamsim", {}).items()}
        return float(stored["rt_params"]["frequency"]), transmitting, own
    except (OSError, ValueError, KeyError, TypeError, AttributeError, OverflowError) as error:
        raise InputError(
            f"{file}: missing, or without rt_params.frequency and txrx_sets. Copy it again."
        ) from error


def _read_positions(folder: Path, key: str, ending: str) -> NDArray:
    values = np.atleast_2d(read_numbers(folder / f"{key}{ending}", key))
    if values.shape[1:] != (3,) or not len(values):
        raise InputError(
            f"{folder / key}{ending}: shape {values.shape} is not rows of x, y, z. Copy it again."
        )
    return values


def _read_paths(folder: Path, ending: str) -> Multipath:
    power = read_numbers(folder / f"power{ending}", "power")

    def load(key: str) -> NDArray:
        values = read_numbers(folder / f"{key}{ending}", key)
        if values.shape != power.shape:
            raise InputError(
                f"{folder / key}{ending}: its shape is {values.shape} but power's is "
                f"{power.shape}. Export the scenario again."
            )
        return values

    codes = load("inter") if (folder / f"inter{ending}").exists() else np.full(power.shape, np.nan)
    known = (codes >= 0) & (codes < 1e18)
    return Multipath(
        gain=complex_gain(power, np.radians(load("phase"))),
        delay_s=load("delay"),
        interactions=np.where(known, codes, UNKNOWN_INTERACTIONS) if known.any() else None,
        **{name: np.radians(load(key)) for key, name in _ANGLES.items()},
    )
