"""A user's table of beam sweeps in the link's terms: its beam numbers and its gains."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError
from beamsim.config.labels import LabelConfig
from beamsim.measurement.splits import drive_or_area
from beamsim_datasets.measurements.record import Measurements

# Chosen: where the unit of power is unknown, the median best beam is taken to have this SNR.
_TYPICAL_SNR_DB = 20.0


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
