"""From a site or a table of beam sweeps to observations.

Simulated beam sweeps take the same way as a user's own, so a simulation tests what users run.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError
from beamsim.base.reports import LABELS, report, report_left_out
from beamsim.config.labels import LabelConfig
from beamsim.config.link import NO_BEARING
from beamsim.measurement.instruments import measure
from beamsim.measurement.observations import BaseStation, Observations
from beamsim.measurement.preparation import gains_of, prepared, station_of, twin_of
from beamsim.measurement.set_up import estimate_height
from beamsim_datasets.measurements.record import Measurements
from beamsim_datasets.sites.site import Site
from ckm.estimation.beam_patterns import learn_beams
from ckm.estimation.survey import survey_from_sweeps
from ckm.radio.accuracy import Accuracy
from ckm.radio.forecast import Forecast
from ckm.radio.link import Link
from ckm.radio.multipath import Multipath, with_turned_receivers
from ckm.radio.survey import Survey
from ckm.twin.boresight import fit_boresight


def observe(labelled: Site | Measurements, config: LabelConfig, seed: int = 0) -> Observations:
    """Measure a site as `config` says, or take a table as it is."""
    if isinstance(labelled, Site) and not len(labelled):
        return Observations.none(BaseStation.of(labelled), config.link())
    check_source(labelled, config)
    if isinstance(labelled, Measurements):
        observed = interpret(prepared(labelled, config), station_of(labelled, config), config)
    else:
        measured = measure(labelled, config, np.random.default_rng([seed, 11]))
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


def check_source(labelled: Site | Measurements, config: LabelConfig) -> None:
    """Refuse options that are meant for the other kind of labels."""
    if isinstance(labelled, Site):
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
    gains = np.pad(gains, ((0, 0), (0, swept.size - gains.shape[1])), constant_values=np.nan)
    found = survey_from_sweeps(table.positions_m, station.transmitter_m, gains, swept, rows)
    groups = None if table.groups is None else table.groups[rows]
    survey = replace(
        found, accuracy=config.instrument.accuracy, groups=groups, **station.survey_fields()
    )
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
