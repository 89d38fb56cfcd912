"""What a site holds, and checks of its lines of sight that catch wrong units and conventions.

At the distance d, a line of sight has the delay d/c, the gain |α| = c/(4πfd) of free space, and the
phase −2πf·delay. It leaves and arrives along the straight line. docs/sites.md lists the checks. All
tolerances here are chosen.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from beamsim.base.errors import InputError, warn
from beamsim.base.tabular import Tabular
from beamsim_datasets.sites.line_of_sight import (
    MAD_TO_DEVIATION,
    LineOfSight,
    angle_between,
    sample,
)
from beamsim_datasets.sites.site import Site, covered_part
from ckm.radio.cells import one_cell
from ckm.radio.multipath import SPEED_OF_LIGHT_M_S
from ckm.radio.survey import Survey
from codebooks.directions import to_angles, to_vectors

PREDICTED = "predicted by"
"""How the source of a map's export starts. Its errors are the map's, and are not checked."""

_NEAR_FIELD_M = 1.0
_LOWEST_CARRIER_HZ = 1e8
_OXYGEN_DB_PER_M, _OXYGEN_FROM_HZ = 0.02, 5e10  # Its line at 60 GHz absorbs about 15 dB/km.
_TRACED_ABOVE_DB, _MEASURED_ABOVE_DB, _BELOW_DB = 1.0, 5.0, 6.0

_EXACT_RAD = np.radians(1)

_NOISIEST_RAD = {"departure": np.radians(10), "arrival": np.radians(40)}
"""Medians that noise does not reach: about four times a handset's, its heading included."""

_HALF, _QUARTER = np.pi, np.pi / 2

_CORRECTIONS: dict[str, Callable[[NDArray, NDArray], tuple[NDArray, NDArray]]] = {
    "azimuths are compass bearings, or x and y are swapped": lambda z, a: (z, _QUARTER - a),
    "azimuths turn clockwise": lambda z, a: (z, -a),
    "zeniths are elevations": lambda z, a: (_QUARTER - z, a),
    "zeniths are downtilts": lambda z, a: (_QUARTER + z, a),
    "zeniths are from −z": lambda z, a: (_HALF - z, a),
    "they point the other way": lambda z, a: (_HALF - z, a + _HALF),
    "they are radians": lambda z, a: (np.degrees(z), np.degrees(a)),
    "zenith and azimuth are swapped": lambda z, a: (a, z),
}


def check(site: Site, where: object) -> Site:
    """Refuse what is impossible, and warn of what is unlikely. `where` names the source."""
    if _is_predicted(site):
        return site
    receivers, _ = np.nonzero(site.paths.power > 1)
    distance_m = np.linalg.norm(site.positions_m[receivers] - site.transmitter_m, axis=1)
    if (distance_m > _NEAR_FIELD_M).any():
        raise InputError(
            f"{where}: it has path gains of up to {10 * np.log10(site.paths.power.max()):+.1f} dB, "
            "but no path gives more than was sent. Give gains in dB, not losses or linear powers."
        )
    for message in physics_warnings(site):
        warn(f"{where}: {message}")
    return site


def physics_warnings(site: Site) -> list[str]:
    """What speaks against the site's conventions, in a sample of its receivers."""
    if not site.covered.any() or _is_predicted(site):
        return []
    part = sample(site)
    sight = LineOfSight.of(part)
    found = [
        *angle_warnings(part, sight),
        *_delay_warnings(part, sight),
        *_phase_warnings(part, sight),
    ]
    if antennas := site.metadata.get("antennas"):
        return [
            *found,
            f"The gains include the traced antennas ({antennas}), to which beamsim adds its own. "
            "Trace with isotropic ones.",
        ]
    return [*found, *_gain_warnings(part, sight)]


def free_space_hz(sight: LineOfSight) -> float:
    """The carrier at which the direct paths have the gain of free space, |α| = c/(4πfd)."""
    return SPEED_OF_LIGHT_M_S / (4 * np.pi * 10 ** (np.median(sight.level_db[sight.direct]) / 20))


def phase_fit(survey: Survey, sight: LineOfSight, sign: int) -> float:
    """How well direct paths have the phase sign·2πfτ, up to a half turn: 1 at best, 0 by chance."""
    assert survey.carrier_hz is not None and survey.paths.delay_s is not None
    travel = 2 * np.pi * survey.carrier_hz * survey.paths.delay_s[sight.by_delay]
    return float(np.mean(np.cos(2 * (np.angle(survey.paths.gain[sight.by_delay]) - sign * travel))))


def _is_predicted(site: Site) -> bool:
    return str(site.metadata.get("source")).startswith(PREDICTED)


def _delay_warnings(survey: Survey, sight: LineOfSight) -> Iterator[str]:
    receiver, path = np.nonzero(sight.by_direction)
    if survey.paths.delay_s is None or len(receiver) < (1 if sight.coded else 3):
        return
    distance_m = np.linalg.norm(sight.offset_m[receiver], axis=1)
    length_m = survey.paths.delay_s[receiver, path] * SPEED_OF_LIGHT_M_S
    ratio = np.median(length_m / distance_m)
    late_m = length_m - distance_m
    if sight.coded:
        wrong = abs(ratio - 1) > 0.01 and abs(np.median(late_m)) > _spread(late_m) * (
            1 + 8 / len(late_m)
        )
    else:  # A path may leave toward its receiver and still be longer, by a wall behind it.
        agree = sight.direct.sum() > len(receiver) / 4 and (ratio > 0.1 or len(receiver) < 10)
        wrong = not (agree or 0.75 < ratio < 1.75)
    if wrong:
        yield (
            f"Line-of-sight delays are {ratio:.3g} times distance/c. Check their unit and that of "
            "the positions, and that they count from the transmission."
        )


def _phase_warnings(survey: Survey, sight: LineOfSight) -> Iterator[str]:
    measured = survey.accuracy.stated() or not sight.traced
    if measured or survey.carrier_hz is None or sight.by_delay.sum() < 3:
        return
    faults = {0: "leave out the travel time", 1: "turn the wrong way with the travel time"}
    for sign, fault in faults.items():
        if phase_fit(survey, sight, sign) > 0.99 and phase_fit(survey, sight, -1) < 0.9:
            yield (
                f"Line-of-sight phases {fault}, so paths add up wrongly. Give phases that include "
                "−2π·carrier·delay."
            )
            return


def _gain_warnings(survey: Survey, sight: LineOfSight) -> Iterator[str]:
    receiver, path = np.nonzero(sight.direct)
    sure = sight.coded or sight.traced
    if len(receiver) < (1 if sure else 3):
        return
    if survey.carrier_hz is None:
        if (implied_hz := free_space_hz(sight)) < _LOWEST_CARRIER_HZ:
            yield (
                f"Line-of-sight gains are those of free space at {implied_hz / 1e6:.3g} MHz. Check "
                "that they are not normalised, and give `carrier_hz`."
            )
        return
    offset_m = sight.offset_m[receiver]
    distance_m = np.linalg.norm(offset_m, axis=1)
    at_one_metre_db = 20 * np.log10(SPEED_OF_LIGHT_M_S / (4 * np.pi * survey.carrier_hz))
    excess_db = sight.level_db[receiver, path] - at_one_metre_db
    noise_db = _noise(excess_db, offset_m / distance_m[:, None])
    absorbed_db = _OXYGEN_DB_PER_M * distance_m * (survey.carrier_hz > _OXYGEN_FROM_HZ)
    low, high = np.quantile(excess_db + absorbed_db, [0.1, 0.9])
    above_db = (_TRACED_ABOVE_DB if sight.traced else _MEASURED_ABOVE_DB) + 3 * noise_db
    # Without codes, a few weak paths may be ones that only graze a roof.
    plenty = sight.coded or len(receiver) > max(2 if sure else 10, len(survey) / 6)
    least, middle, most = np.quantile(excess_db, [0.1, 0.5, 0.9])
    patterned = sight.coded and low < -_BELOW_DB - 2 * noise_db and high - low > _BELOW_DB
    if most > above_db or patterned or (plenty and high < -_BELOW_DB):
        span = f"{middle:+.1f}" if most - least < 3 else f"{least:+.1f} to {most:+.1f}"
        yield (
            f"Line-of-sight gains are {span} dB from free-space loss. Check the transmit power "
            "(`traced_power_dbm`), the carrier, and that the antennas were isotropic."
        )


def _noise(values: NDArray, directions: NDArray) -> float:
    """The deviation between paths of like direction, which an antenna's pattern does not cause."""
    if len(values) < 2:
        return 0.0
    nearest = KDTree(directions).query(directions, 2)[1]
    steps = np.abs(values[nearest[:, 0]] - values[nearest[:, 1]])
    return float(MAD_TO_DEVIATION * np.median(steps) / np.sqrt(2))


def _spread(values: NDArray) -> float:
    return float(MAD_TO_DEVIATION * np.median(np.abs(values - np.median(values))))


def angle_warnings(survey: Survey, sight: LineOfSight) -> Iterator[str]:
    """The paths tested are those whose code, or else delay and gain, say line of sight."""
    paths, (receiver, path) = survey.paths, np.nonzero(sight.by_delay)
    sure = sight.coded or sight.traced
    if len(receiver) < (1 if sure else 5):
        return
    ends = {
        "departure": (paths.departure_zenith_rad, paths.departure_azimuth_rad, 1),
        "arrival": (paths.arrival_zenith_rad, paths.arrival_azimuth_rad, -1),
    }
    for end, (zenith, azimuth, sign) in ends.items():
        if zenith is None or azimuth is None:
            continue
        toward_m = sign * sight.offset_m[receiver]
        angles = zenith[receiver, path], azimuth[receiver, path]
        # Where line of sight is a guess, the better quarter of the guesses decides.
        share = 0.5 if sure else 0.25
        miss = np.quantile(_misses(*angles, toward_m), share)
        slack = np.arctan2(sight.ranging_m or 0, np.median(np.linalg.norm(toward_m, axis=1)))
        if miss < _EXACT_RAD + slack:
            continue
        mended = {cause: mend(*angles) for cause, mend in _CORRECTIONS.items()}
        if len(receiver) >= 5 and (sure or sight.ranging_m is not None):
            turn = np.angle(np.mean(np.exp(1j * (angles[1] - to_angles(toward_m)[1]))))
            mended[f"azimuths are turned by {np.degrees(turn):.0f}°"] = angles[0], angles[1] - turn
        misses = {k: np.quantile(_misses(*v, toward_m), share) for k, v in mended.items()}
        cause = min(misses, key=misses.__getitem__)
        explained = misses[cause] < miss / 3
        if explained or (sure and miss > _NOISIEST_RAD[end] + 3 * slack):
            yield (
                f"Line-of-sight {end} angles miss the geometry by {np.degrees(miss):.0f}°"
                f"{f', as if {cause}' if explained else ''}. Give zenith from +z and azimuth from "
                "+x toward +y, with arrivals pointing back along the path."
            )


def _misses(zenith_rad: NDArray, azimuth_rad: NDArray, toward_m: NDArray) -> NDArray:
    return angle_between(to_vectors(zenith_rad, azimuth_rad), toward_m)


@dataclass(frozen=True, repr=False)
class SiteSummary(Tabular):
    """What a site holds.

    Attributes
    ----------
    name : str
    receivers, uncovered, paths : int
        The receivers with a path, those without, and all their paths.
    transmitter_m, lowest_m, highest_m : [x, y, z]
        The base station, and the corners of the box around the receivers.
    carrier_hz : float or None
    line_of_sight_share : float
        Of the receivers with a path.
    gain_db : [least, median, greatest]
        Of their total path gains.
    quantities : list of str
        The fields of `Multipath` that are known.
    metadata : dict of str to str
    warnings : list of str
        What the checks against physics found.
    """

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

    def __repr__(self) -> str:
        return f"<SiteSummary: {self.name}, {len(self.warnings)} warnings>"


def summarise(site: Site) -> SiteSummary:
    """Count what a site holds, and check it against physics.

    Parameters
    ----------
    site : Site

    Returns
    -------
    SiteSummary

    Raises
    ------
    InputError
        If no receiver has a path.
    """
    site = one_cell(site, "site")
    covered = covered_part(site)
    sight, found = LineOfSight.of(covered), physics_warnings(site)
    if site.carrier_hz is None and sight.direct.any():
        found.append(
            "The carrier is unknown, so gains are unchecked; they match free space at "
            f"{free_space_hz(sight) / 1e9:.3g} GHz. Give it with `carrier_hz`."
        )
    in_sight = sight.by_delay if sight.traced else sight.direct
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
        line_of_sight_share=float(in_sight.any(axis=1).mean()),
        gain_db=np.quantile(gain_db, [0, 0.5, 1]).tolist(),
        quantities=list(site.paths.arrays()),
        metadata=dict(site.metadata),
        warnings=found,
    )
