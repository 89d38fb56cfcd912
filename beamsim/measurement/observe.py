"""From a site or a table of beam sweeps to observations.

Simulated beam sweeps take the same way as a user's own, so a simulation tests what users run.
"""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError
from beamsim.base.reports import LABELS, report, report_left_out
from beamsim.base.streams import Stream
from beamsim.config.labels import LabelConfig
from beamsim.config.link import NO_BEARING
from beamsim.measurement.instruments import measure
from beamsim.measurement.observations import BaseStation, Observations
from beamsim.measurement.preparation import (
    Config,
    gain_per_unit,
    gains_of,
    locate_station,
    place_of,
    prepared,
    station_of,
    twin_of,
    with_levels_scaled,
)
from beamsim.measurement.set_up import estimate_height
from beamsim_datasets.measurements.record import Measurements
from beamsim_datasets.sites.site import Site
from ckm.estimation.beam_patterns import learn_beams
from ckm.estimation.logs import ProbeLog, survey_from_log
from ckm.estimation.survey import survey_from_sweeps
from ckm.radio.accuracy import Accuracy
from ckm.radio.cells import Cells, first_cell
from ckm.radio.forecast import Forecast
from ckm.radio.link import DEFAULT_LINK, Link
from ckm.radio.multipath import Multipath, with_turned_receivers
from ckm.radio.survey import Survey
from ckm.trained.levels import RELATIVE, has_learnt_beams
from ckm.trained.trained_map import TrainedMap
from ckm.twin.boresight import fit_boresight
from codebooks.kronecker import Codebook

_MOST_LEARNT_BEAMS = 256  # Chosen: up to so many, each report's best beam can serve as a label.


def observe(labelled: Site | Measurements, config: LabelConfig, seed: int = 0) -> Observations:
    """Measure a site as `config` says, or take a table as it is."""
    if isinstance(labelled, Site) and not len(labelled):
        return Observations.none(BaseStation.of(labelled), config.link())
    check_source(labelled, config)
    if isinstance(labelled, Measurements):
        observed = interpret(prepared(labelled, config), station_of(labelled, config), config)
    else:
        measured = measure(labelled, config, np.random.default_rng([seed, Stream.LABEL_ERRORS]))
        observed = interpret(measured, BaseStation.of(labelled), config)
    silent = int((observed.beams < 0).sum())
    report(LABELS, counts={"labels": len(observed) - silent})
    report_left_out(LABELS, "places where nothing was heard (used only for coverage)", silent)
    return observed


def interpret(
    measured: Site | Measurements,
    station: BaseStation | None,
    config: LabelConfig,
    *,
    own_beams: bool = False,
) -> Observations:
    """Find the paths and the best beams in what `measure` or `prepared` gave.

    With `own_beams`, the choice is among the swept beams, whatever the config's codebook.
    """
    if isinstance(measured, Site):
        survey = _with_stated_errors(measured, config)
        return _of_paths(survey, config.link(), coherent=not measured.accuracy.stated())
    if measured.probed is not None and station is not None and config.swept is not None:
        return _of_log(measured, station, config)
    if measured.probed is not None:
        if station is not None and measured.beams.max() > _MOST_LEARNT_BEAMS:
            raise InputError(
                "`swept`: a tracker's log tries too few beams to learn their patterns from. Name "
                "its narrow beams, such as angular:4, and give `antennas`."
            )
        best_beams = replace(measured, probed=None, probed_powers=None)
        return replace(
            interpret(best_beams, station, config, own_beams=own_beams), from_traffic=True
        )
    return replace(_of_sweeps(measured, station, config, own_beams), groups=measured.groups)


def newest_paths(
    measured: Site | Measurements, station: BaseStation, config: LabelConfig, count: int
) -> Survey:
    """The paths of the last `count` rows alone. All rows tell of the noise and the beams."""
    if isinstance(measured, Site):
        return _with_stated_errors(measured[-count:], config)
    return _fit_sweeps(measured, station, config, slice(-count, None))[0]


def with_random_headings(
    observed: Observations, error_rad: float, rng: np.random.Generator
) -> Observations:
    """The labels as users would find them whose headings have this error."""
    survey, link = observed.survey, observed.link
    if not error_rad or survey is None or link is None or not link.steers_receiver:
        return observed
    paths = with_turned_receivers(survey.paths, rng.normal(0, error_rad, len(survey)))
    turned = _of_paths(replace(survey, paths=paths), link, coherent=observed.coherent)
    return replace(turned, groups=observed.groups)


def check_source(labelled: Site | Measurements | Cells[Any], config: LabelConfig) -> None:
    """Refuse options that are meant for the other kind of labels."""
    if isinstance(first_cell(labelled), Site):
        foreign = ["base_station"] if config.instrument.sweeps else ["base_station", "swept"]
        cause = "describes a table of sweeps, and this is a site with paths"
    else:
        foreign = ["measurement", "label_errors", "paths_kept"]
        cause = "simulates labels on a site, and these were measured"
    for name in set(foreign) & set(config.changed()):
        raise InputError(f"`{name}` {cause}. Leave it out.")


def _with_stated_errors(survey: Survey, config: LabelConfig) -> Survey:
    return replace(survey, accuracy=survey.accuracy | (config.stated_errors or Accuracy()))


def _of_paths(survey: Survey, link: Link, *, coherent: bool) -> Observations:
    """Find each receiver's best beam. Without phases it is the one that collects the most power."""
    link.check_search_fits()
    if coherent:
        beams = link.best_beams(survey.paths)[0]
    else:
        beams = np.where(survey.covered, Forecast.certain(survey.paths).beams(link)[:, 0], -1)
    return Observations(
        positions_m=survey.positions_m, beams=beams, link=link, survey=survey, coherent=coherent
    )


def log_survey(
    table: Measurements, station: BaseStation, swept: Link, config: LabelConfig
) -> Survey:
    """The labels of a tracker's log that `prepared` gave, whose narrow beams are `swept`."""
    assert table.probed is not None and table.groups is not None
    gains = gains_of(table, config)
    log = ProbeLog(table.positions_m, table.groups, table.probed, gains, table.times_s)
    survey = replace(survey_from_log(log, station.transmitter_m, swept), **station.survey_fields())
    if not len(survey):
        raise InputError(
            "`labelled`: no report of the log stands clear of the noise. Log more trips."
        )
    return _with_stated_errors(survey, config)


def check_map_frame(table: Measurements, trained: TrainedMap) -> None:
    """Refuse a table whose degrees were projected around another origin than the map's."""
    origin = trained.survey.origin
    if table.origin is not None and table.origin != origin:
        fix = "Give x_m and y_m" if origin is None else "Read it with the map's origin"
        raise InputError(f"`labelled`: its degrees are not placed in the map's frame. {fix}.")


def labels_for_map(table: Measurements, trained: TrainedMap, config: LabelConfig) -> Survey:
    """A table's paths. The base station, and any beams that `config` leaves open, are the map's."""
    own = trained.survey
    check_map_frame(table, trained)
    if not table.positions_m[:, 2].any() or table.heights_from_sea:
        level_m = np.column_stack([table.positions_m[:, :2], np.full(len(table), trained.height_m)])
        table = replace(table, positions_m=level_m, heights_from_sea=False)
    station = replace(BaseStation.of(own), metadata={"cell": table.cell} if table.cell else {})
    if (place := place_of(config, table.cell)) is not None:
        given_m = locate_station(place, table)
        given_m[2] = given_m[2] if len(place) == 3 else own.transmitter_m[2]
        station = replace(station, transmitter_m=given_m)

    swept = _swept_for_map(trained, config, is_log=table.probed is not None)
    table, is_known = _in_the_maps_unit(table, trained, config)
    if not is_known or has_learnt_beams(swept):
        station = replace(station, metadata={**station.metadata, **RELATIVE})
    # Areas stand in for drives in folds, but they are no trips that could be wrong as a whole.
    drives = None if table.groups is None else np.unique(table.groups, return_inverse=True)[1]
    table = prepared(table, config, swept)
    if table.probed is not None:
        trips = table.groups if drives is None else drives
        return log_survey(replace(table, groups=trips), station, swept, config)
    found = survey_from_sweeps(
        table.positions_m, station.transmitter_m, _all_gains(table, config, swept), swept
    )
    survey = replace(found, groups=drives, times_s=table.times_s, **station.survey_fields())
    return _with_stated_errors(survey, config)


def with_the_maps_levels(
    config: Config, trained: TrainedMap, stated: Collection[str] = ()
) -> Config:
    """The options, with the map's own power and band where they are at their defaults.

    Those in `stated` stay as they are. A map that records only its link budget is taken to have
    differed from the default by its power.
    """
    if trained.levels is not None:
        own = {k: v for k, v in vars(trained.levels).items() if k != "gain_per_unit"}
    elif trained.link is not None and "bandwidth_hz" not in (*config.changed(), *stated):
        own = {"power_dbm": LabelConfig.power_dbm + trained.link.budget_db - DEFAULT_LINK.budget_db}
    else:
        return config
    taken: Any = {k: v for k, v in own.items() if k not in (*config.changed(), *stated)}
    return replace(config, **taken)


def _in_the_maps_unit(
    table: Measurements, trained: TrainedMap, config: LabelConfig
) -> tuple[Measurements, bool]:
    """Scale levels of no known unit as the map's own were. The flag says if the unit is known."""
    if gain_per_unit(table, config) is None:
        return table, True
    factor = trained.levels.gain_per_unit if trained.levels else None
    if factor is None or (table.powers is None and table.probed is None):
        return table, False
    report(LABELS, assumed={"unit": "the levels are in the unit of those that trained the map."})
    return with_levels_scaled(table, factor * 10 ** (config.power_dbm / 10)), False


def _swept_for_map(trained: TrainedMap, config: LabelConfig, *, is_log: bool) -> Link:
    """Where the options do not describe the array, it is the one that the map was trained with."""
    own, stated = trained.link, config.link()
    # Stating the map's own array again describes no other beams.
    defaults = (DEFAULT_LINK, Link(Codebook(own.tx.array))) if own else ()
    if own is None or not any((stated.tx, stated.rx) == (d.tx, d.rx) for d in defaults):
        own = stated
    if config.swept is not None or (isinstance(own.tx, Codebook) and not is_log):
        swept = config.swept_link()
        if isinstance(swept.tx, Codebook) and isinstance(own.tx, Codebook):
            swept = replace(swept, tx=replace(swept.tx, array=own.tx.array))
        own = swept
    if config.swept is None:
        report(LABELS, assumed={"swept": f"the beams are {own.name}. `swept` names others."})
    return replace(own, budget_db=config.budget_db)


def _all_gains(table: Measurements, config: LabelConfig, swept: Link) -> NDArray:
    gains = gains_of(table, config)
    return np.pad(gains, ((0, 0), (0, swept.size - gains.shape[1])), constant_values=np.nan)


def _of_log(table: Measurements, station: BaseStation, config: LabelConfig) -> Observations:
    if config.bearing_rad is None:
        raise InputError(NO_BEARING)
    if station.height_unknown:
        height_m = estimate_height(table, station, config)
        station = replace(station, transmitter_m=np.append(station.transmitter_m[:2], height_m))
    survey = log_survey(table, station, config.swept_link(), config)
    link = config.link()
    if link.steers_receiver:
        raise InputError("`ue_antennas`: a base station's log has no receive beams. Leave it out.")
    return replace(_of_paths(survey, link, coherent=False), groups=survey.groups, from_traffic=True)


def _of_sweeps(
    table: Measurements, station: BaseStation | None, config: LabelConfig, own_beams: bool
) -> Observations:
    powers = None if table.powers is None else gains_of(table, config)
    if config.bearing_rad is None and not _knows_beams(config):
        raise InputError(NO_BEARING)
    if station is None:
        return Observations(positions_m=table.positions_m, beams=table.beams, powers=powers)
    survey, swept = _fit_sweeps(table, station, config)
    bearing_rad, chosen = swept.tx.array.bearing_rad, swept
    if _knows_beams(config) and not own_beams:
        chosen = replace(config, bearing_rad=bearing_rad).link()
    observed = _of_paths(survey, chosen, coherent=False)
    if config.bearing_rad is None:
        observed = replace(observed, fitted_bearing_rad=bearing_rad)
    if chosen != swept:
        return observed
    return replace(observed, beams=np.where(survey.covered, table.beams, -1), powers=powers)


def _knows_beams(config: LabelConfig) -> bool:
    return config.swept is not None or config.instrument.sweeps


def _fit_sweeps(
    table: Measurements, station: BaseStation, config: LabelConfig, rows: slice = slice(None)
) -> tuple[Survey, Link]:
    """The paths of some rows, and the swept beams. Beams that are not described are learnt."""
    gains = gains_of(table, config)
    if station.height_unknown:
        height_m = estimate_height(table, station, config)
        station = replace(station, transmitter_m=np.append(station.transmitter_m[:2], height_m))
    if not _knows_beams(config):
        learnt = learn_beams(table.positions_m, station.transmitter_m, gains)
        swept = Link(learnt, budget_db=config.budget_db)
    elif config.bearing_rad is None:
        swept = replace(config, bearing_rad=_boresight(table, gains, station, config)).swept_link()
    else:
        swept = config.swept_link()
    gains = _all_gains(table, config, swept)
    found = survey_from_sweeps(table.positions_m, station.transmitter_m, gains, swept, rows)
    tags: Any = {"groups": table[rows].groups, "times_s": table[rows].times_s}
    survey = replace(found, accuracy=config.instrument.accuracy, **tags, **station.survey_fields())
    return _with_stated_errors(survey, config), swept


def _boresight(
    table: Measurements, gains: NDArray, station: BaseStation, config: LabelConfig
) -> float:
    """Fit the array's bearing. Without a twin, every receiver is taken to be in line of sight."""
    if (twin := twin_of(config)) is None:
        sight = (table.positions_m - station.transmitter_m)[:, None]
        paths = Multipath.from_vectors(np.ones((len(table), 1)), sight, -sight)
        twin = Survey(positions_m=table.positions_m, paths=paths, **station.survey_fields())
    return fit_boresight(twin, table.positions_m, gains, config.swept_link())
