"""DeepMIMO v4 scenario folders, read without the DeepMIMO package."""

import json
import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError, warn
from beamsim_datasets.sites.checks import phase_fit
from beamsim_datasets.sites.line_of_sight import LineOfSight, sample
from beamsim_datasets.sites.reader import (
    Reader,
    ReadOptions,
    complex_gain,
    name_of,
    parameters_file,
    phase_from_delay,
    user_sets,
)
from beamsim_datasets.sites.site import Site
from beamsim_datasets.tables.arrays import read_numbers
from ckm.geometry.geodesy import Origin
from ckm.radio.multipath import UNKNOWN_INTERACTIONS, Multipath

ANGLES = {  # DeepMIMO's "el" is the zenith.
    "aod_el": "departure_zenith_rad",
    "aod_az": "departure_azimuth_rad",
    "aoa_el": "arrival_zenith_rad",
    "aoa_az": "arrival_azimuth_rad",
}
OWN_CODES = "beamsim_inter"
"""The codes that a site really had, beside an `inter` in which the unknown ones were filled in."""

_POWER_FILE = re.compile(r"power(_t(\d+)_tx(\d+)_r(\d+)\.(?:npz|npy|mat))")


@dataclass(frozen=True)
class Parameters:
    """`declared` is each receiving set's size, and `own` what beamsim noted when it wrote them."""

    carrier_hz: float
    tracer: str
    transmitting: set[int]
    declared: dict[int, int]
    own: dict[str, str]
    origin: Origin | None

    @staticmethod
    def read(file: Path) -> "Parameters":
        try:
            stored = json.loads(file.read_bytes())
            sets = stored["txrx_sets"].values()
            origin = stored.get("beamsim_origin")
            return Parameters(
                float(stored["rt_params"]["frequency"]),
                str(stored["rt_params"].get("raytracer_name")).lower(),
                {int(s["id"]) for s in sets if s["is_tx"]},
                {int(s["id"]): int(s.get("num_points", 0)) for s in sets if s.get("is_rx")},
                {str(key): str(value) for key, value in stored.get("beamsim", {}).items()},
                Origin(*origin) if origin else None,
            )
        except (OSError, ValueError, KeyError, TypeError, AttributeError, OverflowError) as error:
            raise InputError(
                f"{file}: missing, or without rt_params.frequency and txrx_sets. Copy it again."
            ) from error


def recognises(path: Path) -> bool:
    return any(_POWER_FILE.fullmatch(file.name) for file in path.glob("power_*"))


def read(folder: Path, options: ReadOptions) -> Site:
    stated = Parameters.read(parameters_file(folder, "params.json"))
    found = [
        m for file in sorted(folder.glob("power_*")) if (m := _POWER_FILE.fullmatch(file.name))
    ]
    several = {match[2] for match in found if int(match[3])}
    names = [f"{int(m[2])}.{int(m[3])}" if m[2] in several else str(int(m[2])) for m in found]
    chosen = options.choose_transmitter(folder, names)
    endings = {int(m[4]): m[1] for m, name in zip(found, names, strict=True) if name == chosen}
    positions = {rx: _read_positions(folder, "rx_pos", ending) for rx, ending in endings.items()}
    sizes = {rx: len(points) for rx, points in positions.items()}
    users = user_sets(sizes, stated.transmitting, int(chosen.partition(".")[0]))
    declared = sum(
        n for rx, n in stated.declared.items() if rx in users or rx not in stated.transmitting
    )
    if declared > (held := sum(sizes[rx] for rx in users)):
        warn(
            f"{folder}: it holds {held:,} of the {declared:,} receivers that params.json declares. "
            "Copy the missing files."
        )
    # DeepMIMO's InSite converter stores received powers as gains, which they are only at 0 dBm.
    power_dbm, own = options.traced_power_dbm or 0.0, dict(stated.own)
    site = Site(
        name=own.pop("name", name_of(folder)),
        positions_m=np.vstack([positions[rx] for rx in users]),
        transmitter_m=_read_positions(folder, "tx_pos", endings[users[0]])[0],
        paths=Multipath.concatenate([_read_paths(folder, endings[rx], power_dbm) for rx in users]),
        carrier_hz=stated.carrier_hz,
        origin=stated.origin,
        metadata={"source": "DeepMIMO v4", **own},
    )
    if site.covered.any() and not stated.own:
        site = _with_travel_phase(_with_zeniths(site, stated.tracer), folder, stated.tracer)
    return replace(site, carrier_hz=options.carrier(folder, stated.carrier_hz))


def _with_zeniths(site: Site, tracer: str) -> Site:
    """DeepMIMO's AODT converter writes elevations, and arrivals in the direction of travel."""
    paths, aodt = site.paths, "aerial" in tracer
    angles = {name: paths.arrays()[name] for name in ANGLES.values()}
    vertical = np.stack([angles[name][paths.present] for name in angles if "zenith" in name])
    if vertical.max() > np.pi / 2 + 1e-6 or not (aodt or vertical.min() < -1e-6):
        return site
    angles |= {name: np.pi / 2 - angles[name] for name in angles if "zenith" in name}
    site = _noting(site, replace(paths, **angles), "angles", "converted from elevations")
    part = sample(site)
    receiver, path = np.nonzero(LineOfSight.of(part).by_delay)
    assert part.paths.arrival is not None
    onward = np.sum(part.paths.arrival * part.paths.departure, axis=-1)[receiver, path]
    if np.median(onward) > 0 if len(onward) else aodt:
        angles["arrival_zenith_rad"] = np.pi - angles["arrival_zenith_rad"]
        angles["arrival_azimuth_rad"] = angles["arrival_azimuth_rad"] + np.pi
    return replace(site, paths=replace(paths, **angles))


def _with_travel_phase(site: Site, folder: Path, tracer: str) -> Site:
    """DeepMIMO 4.0.5 stores Sionna's `a`, which lacks exp(−j2πfτ). Direct paths show if it does."""
    part = sample(site)
    sight = LineOfSight.of(part)
    if direct := sight.by_delay.sum():
        without, with_it = (phase_fit(part, sight, sign) for sign in (0, -1))
        lacking = without > max(0.99, with_it) and (
            "sionna" in tracer or (direct >= 3 and with_it < 0.9)
        )
    elif lacking := "sionna" in tracer:
        warn(
            f"{folder}: DeepMIMO leaves the travel time out of Sionna's phases, so it was added. "
            "Trace a line-of-sight path too, by which that can be checked."
        )
    if not lacking:
        return site
    assert site.paths.delay_s is not None and site.carrier_hz is not None
    gain = site.paths.gain * np.exp(1j * phase_from_delay(site.paths.delay_s, site.carrier_hz))
    return _noting(site, replace(site.paths, gain=gain), "phases", "the travel time was added")


def _noting(site: Site, paths: Multipath, topic: str, note: str) -> Site:
    return replace(site, paths=paths, metadata={**site.metadata, topic: note})


def _read_positions(folder: Path, key: str, ending: str) -> NDArray:
    values = np.atleast_2d(read_numbers(folder / f"{key}{ending}", key))
    if values.shape[1:] != (3,) or not len(values):
        raise InputError(
            f"{folder / key}{ending}: shape {values.shape} is not rows of x, y, z. Copy it again."
        )
    return values


def _read_paths(folder: Path, ending: str, power_dbm: float) -> Multipath:
    power = read_numbers(folder / f"power{ending}", "power")

    def load(key: str) -> NDArray:
        values = read_numbers(folder / f"{key}{ending}", key)
        if values.shape != power.shape:
            raise InputError(
                f"{folder / key}{ending}: its shape is {values.shape} but power's is "
                f"{power.shape}. Export the scenario again."
            )
        return values

    stored = [key for key in (OWN_CODES, "inter") if (folder / f"{key}{ending}").exists()]
    codes = load(stored[0]) if stored else np.full(power.shape, np.nan)
    known = (codes >= 0) & (codes < 1e18)
    return Multipath(
        gain=complex_gain(power - power_dbm, np.radians(load("phase"))),
        delay_s=load("delay"),
        interactions=np.where(known, codes, UNKNOWN_INTERACTIONS) if known.any() else None,
        **{name: np.radians(load(key)) for key, name in ANGLES.items()},
    )


READER = Reader(recognises, read)
