"""Putting a user's table of beam sweeps and twin in one frame, and in the link's terms."""

from dataclasses import replace
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError, warn
from beamsim.config.labels import LabelConfig
from beamsim.measurement.observations import BaseStation
from beamsim.measurement.splits import drive_or_area
from beamsim_datasets.measurements.record import Measurements
from beamsim_datasets.sites.io import load_site
from beamsim_datasets.sites.site import Site
from ckm.radio.survey import Survey
from ckm.twin.checks import check_twin

# Chosen: where the unit of power is unknown, the median best beam is taken to have this SNR.
_TYPICAL_SNR_DB = 20.0

_REACH_M, _REACH_EXTENTS = 2000.0, 5  # Chosen: no millimetre-wave link is longer than both.

Config = TypeVar("Config", bound=LabelConfig)


def prepared(table: Measurements, config: LabelConfig) -> Measurements:
    """The table with each row's drive or area as `groups`, and powers in the link's milliwatts."""
    if (table.beams < 0).all():
        raise InputError("`labelled`: no row heard any beam. Check the columns of powers.")
    table = replace(_in_swept_numbers(table, config), groups=drive_or_area(table))
    if table.powers is None:
        return table
    return replace(
        table, powers=gains_of(table, config) * 10 ** (config.power_dbm / 10), in_dbm=True
    )


def _is_absolute(table: Measurements, config: LabelConfig) -> bool:
    """Whether the powers are in dBm, and so far under the transmit power that it can be theirs."""
    if table.powers is None or not table.in_dbm:
        return False
    return bool(np.nanmax(table.powers) < 10 ** (config.power_dbm / 10))


def gains_of(table: Measurements, config: LabelConfig) -> NDArray:
    """Each beam's channel gain (rows, beams). Of a table of best beams, the others are NaN."""
    powers = table.powers
    if powers is None:
        best = table.beams[:, None] == np.arange(table.beams.max() + 1)
        powers = np.where(best, 1.0, np.nan)
    if _is_absolute(table, config):
        return powers / 10 ** (config.power_dbm / 10)
    typical = np.median(np.nanmax(powers[table.covered], axis=1))
    return powers / typical * 10 ** ((_TYPICAL_SNR_DB - config.budget_db) / 10)


def _in_swept_numbers(table: Measurements, config: LabelConfig) -> Measurements:
    """With `swept`, the table with one column for each of those beams, numbered from 0."""
    if config.swept is None:
        return table
    link = config.swept_link()
    width = int(table.beams.max()) + 1 if table.powers is None else table.powers.shape[1]
    unused = table.powers is None or not (table.powers[:, 0] > 0).any()
    first = table.first_beam or int(width == link.size + 1 and unused and 0 not in table.beams)
    partial = table.powers is None or np.isnan(table.powers).mean() > 0.5
    if width - first > link.size or (width - first < link.size and not partial):
        raise InputError(
            f"`swept`: {link.name} has {link.size:,} beams, but the table has {width - first:,}. "
            "Give the `antennas` and the beams that were swept, or leave `swept` out."
        )
    powers = table.powers
    if powers is not None:
        missing = ((0, 0), (0, link.size + first - width))
        powers = np.pad(powers[:, first:], missing, constant_values=np.nan)
    return replace(table, beams=(table.beams - first).clip(-1), powers=powers, first_beam=0)


def locate_station(given: tuple[float, ...], table: Measurements) -> NDArray:
    """Its x, y, z (3,) in the table's frame. Without a height it gets the receivers'."""
    point, origin = np.array([*given, table.height_m][:3], float), table.origin
    in_range = abs(point[0]) <= 90 and abs(point[1]) <= 360
    if origin is not None and in_range:
        as_degrees = np.append(origin.to_metres(*point[:2]), point[2])
        if len(given) == 2 or origin.is_near(*point[:2]) or _has_the_digits_of_degrees(point):
            point = as_degrees if origin.is_near(*point[:2]) else np.full(3, np.inf)
            return _within_reach(point, table)
    if len(given) == 2:
        raise InputError(
            "`base_station`: two numbers are degrees, but the positions are in metres. Give X,Y,Z "
            "in the table's frame."
        )
    if origin is None and in_range and _has_the_digits_of_degrees(point):
        warning = "`base_station` looks like degrees, but the positions are in metres."
        if _gap_m(point, table) > _extent_m(table):
            raise InputError(f"{warning} Give X,Y,Z in the table's frame, to the centimetre.")
        warn(f"{warning} It was taken as metres.")
    return _within_reach(point, table)


def _has_the_digits_of_degrees(point: NDArray) -> bool:
    """A place needs four decimals of a degree, which in metres would be a tenth of a millimetre."""
    return bool((point[:2] != point[:2].round(2)).all() and (point[:2] != point[:2].round(3)).any())


def _within_reach(point: NDArray, table: Measurements) -> NDArray:
    gap_m = _gap_m(point, table)
    if gap_m > max(_REACH_M, _REACH_EXTENTS * _extent_m(table)):
        how_far = f"{gap_m / 1000:,.1f} km" if np.isfinite(gap_m) else "over 100 km"
        raise InputError(
            f"`base_station` is {how_far} from the nearest position. Give it in the table's own "
            "frame, with latitude before longitude."
        )
    return point


def _gap_m(point: NDArray, table: Measurements) -> float:
    return float(np.linalg.norm(table.positions_m[:, :2] - point[:2], axis=1).min())


def _extent_m(table: Measurements) -> float:
    return float(np.linalg.norm(np.ptp(table.positions_m[:, :2], axis=0)))


def station_of(table: Measurements, config: LabelConfig) -> BaseStation | None:
    """A table's base station, from `base_station` or else from the twin, if either is given."""
    twin = twin_of(config)
    if config.base_station is not None:
        transmitter_m = locate_station(config.base_station, table)
        if twin is not None and len(config.base_station) == 2:
            transmitter_m[2] = twin.transmitter_m[2]
    elif twin is not None:
        transmitter_m = twin.transmitter_m
    elif config.swept is not None:
        raise InputError("`swept`: paths start at the base station. Give it with `base_station`.")
    else:
        return None
    return BaseStation(transmitter_m, origin=table.origin)


def with_twin_open(config: Config) -> Config:
    """The same options, with the twin itself in place of its name."""
    if config.twin is None or isinstance(config.twin, Survey):
        return config
    return replace(config, twin=load_site(config.twin))


def twin_of(config: LabelConfig) -> Survey | None:
    """The twin of options that `with_twin_open` gave."""
    assert config.twin is None or isinstance(config.twin, Survey)
    return config.twin


def matched_to_twin(
    labelled: Site | Measurements | None, config: LabelConfig
) -> Site | Measurements:
    """Labels that were checked against the twin. With none, the twin's base station alone.

    A table without heights gets the twin's.
    """
    if (twin := twin_of(config)) is None:
        if labelled is None:
            raise InputError(
                "`labelled`: there is nothing to learn from. Give labels, or a `twin`."
            )
        return labelled
    if labelled is None:
        return Site(**vars(twin[:0]))
    if isinstance(labelled, Site):
        station = labelled.transmitter_m, labelled.carrier_hz
        check_twin(twin, *station, labelled.positions_m, labelled.origin)
        return labelled
    check_twin(twin, positions_m=labelled.positions_m, origin=labelled.origin)
    if labelled.positions_m[:, 2].any():
        return labelled
    return replace(labelled, positions_m=labelled.positions_m + [0, 0, twin.height_m])  # noqa: RUF005
