"""Putting a user's table of beam sweeps and twin in one frame, and in the link's terms."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError, warn
from beamsim.base.reports import LABELS, report
from beamsim.config.labels import LabelConfig
from beamsim.measurement.observations import BaseStation
from beamsim.measurement.set_up import check_set_up
from beamsim.measurement.splits import drive_or_area
from beamsim_datasets.measurements.record import Measurements
from beamsim_datasets.sites.site import Site
from ckm.buildings.footprints import HANDSET_M
from ckm.estimation.set_up import warn_of_misplaced_station
from ckm.geometry.geodesy import has_the_digits_of_degrees
from ckm.geometry.positions import described_point
from ckm.radio.cells import LONE, Cells, mast_and_sector, one_cell
from ckm.radio.link import Link, check_delays
from ckm.radio.survey import Survey
from ckm.twin.checks import check_twin

# Chosen: where the unit of power is unknown, the median best beam is taken to have this SNR.
_TYPICAL_SNR_DB = 20.0


_REACH_M, _REACH_EXTENTS = 2000.0, 5  # Chosen: no millimetre-wave link is longer than both.

Config = TypeVar("Config", bound=LabelConfig)


def prepared(table: Measurements, config: LabelConfig, swept: Link | None = None) -> Measurements:
    """The table with each row's drive or area as `groups`, and powers in the link's milliwatts.

    `swept` stands for the config's swept beams.
    """
    if (table.beams < 0).all():
        raise InputError("`labelled`: no row heard any beam. Check the columns of powers.")
    if swept is not None or config.swept is not None:
        table = _in_swept_numbers(table, swept or config.swept_link())
    table = replace(table, groups=drive_or_area(table))
    if _levels(table) is None:
        return table
    _report_levels(table, config)
    powers = gains_of(table, config) * 10 ** (config.power_dbm / 10)
    table = replace(table, in_dbm=True, per_subcarrier=False)
    return (
        replace(table, powers=powers)
        if table.probed is None
        else replace(table, probed_powers=powers)
    )


def _levels(table: Measurements) -> NDArray | None:
    return table.powers if table.probed is None else table.probed_powers


def _is_absolute(table: Measurements, config: LabelConfig) -> bool:
    """Whether the powers are in dBm, and so far under the transmit power that it can be theirs."""
    if (levels := _levels(table)) is None or not table.in_dbm:
        return False
    return bool(np.nanmax(levels) * _subcarriers(table, config) < 10 ** (config.power_dbm / 10))


def _subcarriers(table: Measurements, config: LabelConfig) -> float:
    """How many times the table's power the whole band carries."""
    return max(1, config.bandwidth_hz / config.subcarrier_spacing_hz) if table.per_subcarrier else 1


def _report_levels(table: Measurements, config: LabelConfig) -> None:
    assumed = (
        f"the median best beam has an SNR of {_TYPICAL_SNR_DB:g} dB, as the levels are not in dBm "
        "under `power_dbm`."
    )
    if _is_absolute(table, config):
        assumed = f"the base station sent {config.power_dbm:g} dBm. `power_dbm` sets that."
    report(LABELS, assumed={"power": assumed})
    if table.per_subcarrier and _is_absolute(table, config):
        assumed = (
            f"RSRP is the power of one subcarrier of {config.subcarrier_spacing_hz / 1e3:g} kHz, "
            f"so {10 * np.log10(_subcarriers(table, config)):.1f} dB is added for all "
            f"{config.bandwidth_hz / 1e6:g} MHz. `subcarrier_spacing_hz` and `bandwidth_hz` set "
            "those."
        )
        report(LABELS, assumed={"rsrp": assumed})


def gain_per_unit(table: Measurements, config: LabelConfig) -> float | None:
    """The gain that a level of 1 is taken for, or None if the levels' own unit is known."""
    if _is_absolute(table, config):
        return None
    powers = _levels(table)
    typical = 1.0 if powers is None else np.median(np.nanmax(powers[table.covered], axis=1))
    return float(10 ** ((_TYPICAL_SNR_DB - config.budget_db) / 10) / typical)


def with_levels_scaled(table: Measurements, factor: float) -> Measurements:
    """The table with its levels times `factor`, and taken for milliwatts in the whole band."""
    name = "powers" if table.probed is None else "probed_powers"
    levels: Any = {name: factor * getattr(table, name)}
    return replace(table, **levels, in_dbm=True, per_subcarrier=False)


def gains_of(table: Measurements, config: LabelConfig) -> NDArray:
    """Each beam's channel gain (rows, beams). Of a table of best beams, the others are NaN.

    Of a tracker's log, they are the gains of the beams in `probed`.
    """
    powers = _levels(table)
    if powers is None:
        best = table.beams[:, None] == np.arange(table.beams.max() + 1)
        powers = np.where(best, 1.0, np.nan)
    if (factor := gain_per_unit(table, config)) is not None:
        return powers * factor
    return powers * _subcarriers(table, config) / 10 ** (config.power_dbm / 10)


def _in_swept_numbers(table: Measurements, link: Link) -> Measurements:
    """The table with one column for each of the swept beams, numbered from 0."""
    named = table.beams if table.probed is None else table.probed
    width = int(named.max()) + 1 if table.powers is None else table.powers.shape[1]
    unused = table.powers is None or not (table.powers[:, 0] > 0).any()
    first = table.first_beam or int(width == link.size + 1 and unused and 0 not in named)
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
    probed = None if table.probed is None else (table.probed - first).clip(-1)
    beams = (table.beams - first).clip(-1)
    return replace(table, beams=beams, powers=powers, first_beam=0, probed=probed)


def locate_station(given: tuple[float, ...], table: Measurements) -> NDArray:
    """Its x, y, z (3,) in the table's frame. Without a height it gets the receivers'."""
    point = np.array([*given, table.height_m][:3], float)
    origin = table.origin
    in_range = abs(point[0]) <= 90 and abs(point[1]) <= 360
    if origin is not None and in_range:
        as_degrees = np.append(origin.to_metres(*point[:2]), point[2])
        if len(given) == 2 or origin.is_near(*point[:2]) or has_the_digits_of_degrees(point):
            point = as_degrees if origin.is_near(*point[:2]) else np.full(3, np.inf)
            return _within_reach(point, table)
    if len(given) == 2:
        raise InputError(
            "`base_station`: two numbers are degrees, but the positions are in metres. Give X,Y,Z "
            "in the table's frame."
        )
    if origin is None and in_range and has_the_digits_of_degrees(point):
        unclear = "`base_station` looks like degrees, but the positions are in metres."
        if _gap_m(point, table) > _extent_m(table):
            raise InputError(f"{unclear} Give X,Y,Z in the table's frame, to the centimetre.")
        report(LABELS, assumed={"metres": f"{unclear} It was taken as metres."})
    return _within_reach(point, table)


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


def place_of(config: LabelConfig, cell: str | None) -> tuple[float, ...] | None:
    """The option `base_station`, of this cell if it names several."""
    if not isinstance(places := config.base_station, Mapping):
        return places
    if cell is not None and cell not in places:
        cell = mast_and_sector(cell, config.sectors)[0]
    if cell is None or cell not in places:
        raise InputError(
            f"`base_station` names the cells {', '.join(places)}, but these rows are of "
            f"{f'cell {cell}' if cell else 'no named cell'}. Give their own base station."
        )
    return places[cell]


def station_of(table: Measurements, config: LabelConfig) -> BaseStation | None:
    """A table's base station, from `base_station` or else from the twin, if either is given."""
    if not table.has_positions and (config.twin is not None or config.base_station is not None):
        raise InputError("`labelled`: it has no positions, so no map can be learnt. Add them.")
    twin = twin_of(config)
    cell = {"cell": table.cell} if table.cell else {}
    if (place := place_of(config, table.cell)) is not None:
        transmitter_m = locate_station(place, table)
        if len(place) == 2:
            if twin is None:
                return BaseStation(
                    transmitter_m, config.carrier_hz, table.origin, cell, height_unknown=True
                )
            transmitter_m[2] = twin.transmitter_m[2]
    elif twin is not None:
        transmitter_m = twin.transmitter_m
    elif config.swept is not None:
        raise InputError("`swept`: paths start at the base station. Give it with `base_station`.")
    elif config.buildings is not None:
        raise InputError(
            "`buildings`: paths start at the base station. Give it with `base_station`."
        )
    else:
        return None
    return BaseStation(transmitter_m, config.carrier_hz, table.origin, cell)


def twin_of(config: LabelConfig) -> Survey | None:
    """The twin of options that `surroundings.with_surroundings_open` gave."""
    twin: Any = config.twin
    return one_cell(twin, "twin")


def checked_labels(
    labelled: Site | Measurements | None, config: LabelConfig
) -> Site | Measurements:
    """Labels that were checked against the twin and the set-up, with heights in their frame.

    With none, the twin's base station alone. `surroundings.unlabelled_cells` gives any other.
    """
    twin, labelled = twin_of(config), one_cell(labelled, "data")
    if labelled is None:
        if twin is None:
            raise InputError(
                "`labelled`: there is nothing to learn from. Give labels, `buildings` or a `twin`."
            )
        return Site(**vars(twin[:0]))
    if isinstance(labelled, Site):
        if twin is not None:
            station = labelled.transmitter_m, labelled.carrier_hz
            check_twin(twin, *station, labelled.positions_m, labelled.origin)
        if config.carrier_hz not in (None, labelled.carrier_hz):
            raise InputError("`carrier_hz` is for a table of sweeps. Give a site's to load_site.")
        check_delays(replace(config, bearing_rad=0.0).link(), labelled.paths, labelled.name)
        warn_of_misplaced_station(labelled)
        return labelled
    if twin is not None:
        check_twin(twin, positions_m=labelled.positions_m, origin=labelled.origin)
    table = _with_heights(labelled, config)
    if (mast := station_of(table, config)) is not None:
        place = described_point(mast.transmitter_m[: 2 if mast.height_unknown else 3])
        report(LABELS, facts={"base station": f"{place} m"})
        if config.base_station is None:
            report(
                LABELS,
                assumed={
                    "base station": "the base station is the twin's. `base_station` states it."
                },
            )
        check_set_up(prepared(table, config), mast, config)
    return table


def _with_heights(table: Measurements, config: LabelConfig) -> Measurements:
    """A table without heights gets the twin's, or among buildings a handset's.

    So does one whose heights count from the sea.
    """
    twin, heights_m = twin_of(config), table.positions_m[:, 2]
    height_m = HANDSET_M if twin is None else twin.height_m
    if config.has_surroundings and not heights_m.any():
        like = "" if twin is None else ", as the twin's are"
        said = f"the receivers are {height_m:g} m high{like}. A column z_m changes it."
        report(LABELS, assumed={"z": said})
        return replace(table, positions_m=table.positions_m + np.array([0, 0, height_m]))
    if not table.heights_from_sea or (station := station_of(table, config)) is None:
        return table
    if station.height_unknown or table.height_m <= station.transmitter_m[2] + HANDSET_M:
        return table
    warn(
        f"The receivers' heights are {table.height_m - station.transmitter_m[2]:,.0f} m above the "
        "base station's, so they were taken to count from the sea, and were replaced by "
        f"{height_m:g} m. If they are in the site's frame, name their column z_m."
    )
    level_m = np.column_stack([table.positions_m[:, :2], np.full(len(table), height_m)])
    return replace(table, positions_m=level_m, heights_from_sea=False)


def cell_config(config: Config, name: str) -> Config:
    """The options of one cell of a network, with its own link, twin and base station."""
    if name == LONE:
        return config
    twin = config.twin
    (mast, sector) = mast_and_sector(name, config.sectors)
    if isinstance(twin, Cells) and {name, mast} & set(twin):
        twin = twin[name if name in twin else mast]
    elif twin is not None and (sector is None or isinstance(twin, Cells)):
        raise InputError(f"`twin` has no cell {name}. Give a twin with the labels' own cells.")
    if isinstance(config.base_station, tuple) and sector is None:
        raise InputError(
            "`base_station` is one place, for several cells. Name each one's place, as in "
            '"A=0,0,10;B=200,0,12".'
        )
    return replace(config.of_cell(name), twin=twin, base_station=place_of(config, name))


def shared_gain_per_unit(cells: Cells[Any], config: LabelConfig) -> float | None:
    """`gain_per_unit` for the logs of several cells together, at the first cell's power."""
    config = config.of_cell()
    tables = [table for table in cells.values() if isinstance(table, Measurements)]
    levels = [own[table.covered] for table in tables if (own := _levels(table)) is not None]
    if len(levels) < 2 or all(_is_absolute(table, config) for table in tables):
        return None
    typical = np.median(np.concatenate([np.nanmax(own, axis=1) for own in levels]))
    return float(10 ** ((_TYPICAL_SNR_DB - config.budget_db) / 10) / typical)


def in_one_unit(cells: Cells[Any], config: LabelConfig) -> Cells[Any]:
    """Sites as they are, and logs with levels that can be compared from cell to cell.

    Where the unit of power is unknown, `gains_of` would otherwise scale each cell by itself.
    """
    if (factor := shared_gain_per_unit(cells, config)) is None:
        return cells
    scale = factor * 10 ** (config.of_cell().power_dbm / 10)
    assumed = (
        f"the levels were scaled so that the median best beam has {_TYPICAL_SNR_DB:g} dB of SNR."
    )
    report(LABELS, assumed={"power": assumed})

    return Cells({name: with_levels_scaled(table, scale) for name, table in cells.items()})
