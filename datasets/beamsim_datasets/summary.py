"""What a site holds, and whether its line-of-sight paths agree with physics."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError
from beamsim_datasets.site import Site
from ckm.multipath import SPEED_OF_LIGHT_M_S

_ANGLE_TOLERANCE_DEG = 1.0
_GAIN_TOLERANCE_DB = 6.0  # Leaves room for a dipole at each end.


@dataclass(frozen=True)
class SiteSummary:
    """`receivers` counts those with a path. `gain_db` is their least, median and greatest gain."""

    name: str
    receivers: int
    uncovered: int
    paths: int
    transmitter_m: list[float]
    lowest_m: list[float]
    highest_m: list[float]
    carrier_hz: float | None
    line_of_sight_share: float
    gain_db: list[float]
    quantities: list[str]
    metadata: dict[str, str]
    warnings: list[str]


def check_covered(site: Site) -> None:
    if not site.covered.any():
        raise InputError(
            f"{site.name}: no receiver has a path. Choose another site or transmitter."
        )


def covered_part(site: Site) -> Site:
    """The receivers that have a path. The others have no best beam, and are left out."""
    check_covered(site)
    return site if site.covered.all() else site[site.covered]


def summarise(site: Site) -> SiteSummary:
    covered = covered_part(site)
    receiver, path = _line_of_sight(covered)
    gain_db = 10 * np.log10(covered.paths.power.sum(axis=1))
    return SiteSummary(
        name=site.name,
        receivers=len(covered),
        uncovered=len(site) - len(covered),
        paths=int(site.paths.counts.sum()),
        transmitter_m=site.transmitter_m.tolist(),
        lowest_m=np.nanmin(site.positions_m, axis=0).tolist(),
        highest_m=np.nanmax(site.positions_m, axis=0).tolist(),
        carrier_hz=site.carrier_hz,
        line_of_sight_share=len(receiver) / len(covered),
        gain_db=np.quantile(gain_db, [0, 0.5, 1]).tolist(),
        quantities=list(site.paths.arrays()),
        metadata=dict(site.metadata),
        warnings=list(_check(covered, receiver, path)) if len(receiver) else [],
    )


def _line_of_sight(site: Site) -> tuple[NDArray, NDArray]:
    """By interaction code, else by delay. Angles are the last resort, as they are under test."""
    paths, offset = site.paths, site.positions_m - site.transmitter_m
    distance = np.linalg.norm(offset, axis=1, keepdims=True)
    if paths.interactions is not None:
        miss = np.where(paths.interactions == 0, 0.0, np.inf)
    elif paths.delay_s is not None:
        miss = np.abs(paths.delay_s * SPEED_OF_LIGHT_M_S - distance) / 1e-4
    else:
        miss = (
            np.linalg.norm(paths.departure * distance[..., None] - offset[:, None], axis=2) / 1e-3
        )
    miss = np.where(paths.present, miss, np.inf)
    receiver = np.flatnonzero(miss.min(axis=1) < distance[:, 0])
    return receiver, miss[receiver].argmin(axis=1)


def _check(site: Site, receiver: NDArray, path: NDArray) -> Iterator[str]:
    paths, offset = site.paths, site.positions_m[receiver] - site.transmitter_m
    distance = np.linalg.norm(offset, axis=1)
    ends = {"departure": (paths.departure, 1), "arrival": (paths.arrival, -1)}
    for name, (directions, sign) in ends.items():
        if directions is None:
            continue
        cosine = sign * np.sum(directions[receiver, path] * offset, axis=1) / distance
        miss_deg = np.quantile(np.degrees(np.arccos(cosine.clip(-1, 1))), 0.75)
        if miss_deg > _ANGLE_TOLERANCE_DEG:
            yield (
                f"Line-of-sight {name} angles miss the geometry by {miss_deg:.0f}°. Check that "
                "zenith is from +z, azimuth from +x toward +y, and that arrivals point back along "
                "the path."
            )
    if paths.delay_s is not None:
        ratio = np.median(paths.delay_s[receiver, path] * SPEED_OF_LIGHT_M_S / distance)
        if abs(ratio - 1) > 0.01:
            yield f"Line-of-sight delays are {ratio:.3g} times distance/c. Check their unit."
    at_one_metre = np.median(np.abs(paths.gain[receiver, path]) * distance)
    free_space_hz = SPEED_OF_LIGHT_M_S / (4 * np.pi * at_one_metre)
    if site.carrier_hz is None:
        yield (
            "The carrier is unknown, so gains are unchecked; they match free space at "
            f"{free_space_hz / 1e9:.3g} GHz. Give it with `carrier_hz`."
        )
    elif abs(excess_db := 20 * np.log10(site.carrier_hz / free_space_hz)) > _GAIN_TOLERANCE_DB:
        yield (
            f"Line-of-sight gains are {excess_db:+.1f} dB from free-space loss. Check "
            "`traced_power_dbm`, the carrier, and that the traced antennas were isotropic."
        )
