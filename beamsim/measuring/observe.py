"""From a site or a table of sweeps to observations. Simulated sweeps are read as a user's are."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError
from beamsim.config.labels import LabelConfig
from beamsim.measuring.measure import measure
from beamsim.measuring.observations import Observations
from beamsim.measuring.tables import gains_of, prepared, station_of
from beamsim_datasets.logs.record import Measurements
from beamsim_datasets.site import Site
from ckm.estimation.beam_patterns import learn_beams
from ckm.estimation.survey import survey_from_sweeps
from ckm.radio.accuracy import Accuracy
from ckm.radio.forecast import Forecast
from ckm.radio.link import Link
from ckm.radio.multipath import Multipath
from ckm.radio.survey import Survey
from ckm.twin.boresight import fit_boresight


def observe(labelled: Site | Measurements, config: LabelConfig, seed: int = 0) -> Observations:
    """Measure a site as `config` says, or take a table as it is."""
    if not len(labelled):
        assert isinstance(labelled, Site)  # A table has rows.
        return Observations.none(labelled, config.link())
    check_source(labelled, config)
    if isinstance(labelled, Site):
        return interpret(
            measure(labelled, config, np.random.default_rng([seed, 11])), labelled, config
        )
    return interpret(prepared(labelled, config), station_of(labelled, config), config)


def interpret(
    measured: Site | Measurements,
    site: Site | None,
    config: LabelConfig,
    *,
    own_beams: bool = False,
) -> Observations:
    """What `measure` or `prepared` gave. Of `site`, only the base station is used.

    With `own_beams`, the choice is among the swept beams whatever the codebook.
    """
    if isinstance(measured, Site):
        return _of_paths(measured, config.link(), config, coherent=not measured.accuracy.stated())
    station = None if site is None else replace(site[:0], accuracy=config.instrument.accuracy)
    return replace(_of_sweeps(measured, station, config, own_beams), groups=measured.groups)


def check_source(labelled: Site | Measurements, config: LabelConfig) -> None:
    """Refuse options that are meant for the other kind of labels."""
    if isinstance(labelled, Site):
        foreign = ["base_station"] + ["swept"] * (not config.instrument.sweeps)
        cause = "describes a table of sweeps, and this is a site with paths"
    else:
        foreign = ["measurement", "label_errors", "paths_kept"]
        cause = "simulates labels on a site, and these were measured"
    for name in set(foreign) & set(config.changed()):
        raise InputError(f"`{name}` {cause}. Leave it out.")


def _of_paths(survey: Survey, link: Link, config: LabelConfig, *, coherent: bool) -> Observations:
    """Without phases, the best beam is the one that collects the most power."""
    survey = replace(survey, accuracy=survey.accuracy | (config.stated_errors or Accuracy()))
    link.check_search_fits()
    if coherent:
        beams = link.best_beams(survey.paths)[0]
    else:
        beams = np.where(survey.covered, Forecast.certain(survey.paths).beams(link)[:, 0], -1)
    return Observations(
        positions_m=survey.positions_m, beams=beams, link=link, survey=survey, coherent=coherent
    )


def _of_sweeps(
    table: Measurements, station: Site | None, config: LabelConfig, own_beams: bool
) -> Observations:
    """Swept beams that `config` does not describe are learnt."""
    known = config.swept is not None or config.instrument.sweeps
    powers = None if table.powers is None else gains_of(table, config)
    if config.bearing_rad is None and not known:
        config.link()  # Which explains that there is nothing to fit a bearing to.
    if station is None:
        return Observations(positions_m=table.positions_m, beams=table.beams, powers=powers)
    gains = gains_of(table, config) if powers is None else powers
    if not known:
        swept = chosen = Link(
            learn_beams(table.positions_m, station.transmitter_m, gains), budget_db=config.budget_db
        )
    else:
        if config.bearing_rad is None:
            config = replace(config, bearing_rad=_boresight(table, gains, station, config))
        swept = config.swept_link()
        chosen = swept if own_beams else config.link()
    missing = ((0, 0), (0, swept.size - gains.shape[1]))
    gains = np.pad(gains, missing, constant_values=np.nan)
    found = survey_from_sweeps(table.positions_m, station.transmitter_m, gains, swept)
    survey = replace(
        station,
        positions_m=found.positions_m,
        paths=found.paths,
        mirror_axis=found.mirror_axis,
        accuracy=found.accuracy | station.accuracy,
        receiver_ids=None,
    )
    observed = _of_paths(survey, chosen, config, coherent=False)
    if chosen != swept:
        return observed
    return replace(observed, beams=np.where(survey.covered, table.beams, -1), powers=powers)


def _boresight(table: Measurements, gains: NDArray, station: Site, config: LabelConfig) -> float:
    """Without a twin, every receiver is guessed to be in sight."""
    guess = config.twin
    if not isinstance(guess, Survey):
        sight = (table.positions_m - station.transmitter_m)[:, None]
        paths = Multipath.from_vectors(np.ones((len(table), 1)), sight, -sight)
        guess = replace(station, positions_m=table.positions_m, paths=paths)
    return fit_boresight(guess, table.positions_m, gains, config.swept_link())
