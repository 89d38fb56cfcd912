"""A user's table of sweeps, put in the link's terms: its beam numbers, its gains, its frame."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError
from beamsim.config.labels import LabelConfig
from beamsim.measuring.splits import near_twins
from beamsim.measuring.station import locate_station
from beamsim_datasets.logs.record import Measurements
from beamsim_datasets.site import Site
from ckm.radio.multipath import Multipath
from ckm.radio.survey import Survey

_TYPICAL_SNR_DB = 20.0  # What the median best beam is taken to give, where the unit is unknown.


def prepared(table: Measurements, config: LabelConfig) -> Measurements:
    """The table with `groups` that number near twins, and powers in the link's milliwatts."""
    if (table.beams < 0).all():
        raise InputError("`labelled`: no row heard any beam. Check the columns of powers.")
    table = replace(_in_swept_numbers(table, config), groups=near_twins(table))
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
    typical = np.median(np.nanmax(powers[table.beams >= 0], axis=1))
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


def station_of(table: Measurements, config: LabelConfig) -> Site | None:
    """A site with no receivers, from `base_station` or else from the twin, if either is given."""
    twin = config.twin if isinstance(config.twin, Survey) else None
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
    nothing = np.zeros((0, 1))
    return Site(
        name="sweeps",
        positions_m=np.zeros((0, 3)),
        transmitter_m=transmitter_m,
        paths=Multipath(nothing, nothing, nothing),
        origin=table.origin,
    )
