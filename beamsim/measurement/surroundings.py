"""From the options `twin` and `buildings` to what a map is given."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError
from beamsim.base.memo import Memo
from beamsim.base.streams import Stream
from beamsim.config.labels import LabelConfig
from beamsim.measurement.observations import BaseStation, Observations
from beamsim.measurement.preparation import Config, cell_config, station_of, twin_of
from beamsim.measurement.sectors import for_a_lone_cell
from beamsim_datasets.measurements.record import Measurements
from beamsim_datasets.sites.io import load_site
from beamsim_datasets.sites.site import Site
from ckm.anchor.surroundings import Network, Surroundings
from ckm.buildings.footprints import Footprints
from ckm.geometry.geodesy import Origin
from ckm.radio.cells import LONE, Cells, as_cells, as_given, first_cell
from ckm.radio.survey import Survey


def with_surroundings_open(config: Config, labelled: Any, origin: Origin | None = None) -> Config:
    """The same options, with the twin and the buildings themselves in place of their names.

    `labelled` is a site or a table, of one cell or several, or None. `origin` places a street map
    where they have none.
    """
    config = config if labelled is None else for_a_lone_cell(config, labelled)
    if not isinstance(config.twin, Survey | Cells | None):
        config = replace(config, twin=load_site(config.twin))
    if config.buildings is None:
        return config
    known: Any = labelled if labelled is not None else config.twin
    if known is None:
        known = unlabelled_cells(config, origin)
    masts_m = np.array([_mast_m(own, cell_config(config, k)) for k, own in as_cells(known).items()])
    found: Any = config.buildings
    if not isinstance(found, Footprints):
        from beamsim_datasets.raytracing.footprints import read_buildings

        held: list[Any] = [own for own in (labelled, config.twin) if own is not None]
        origin = next(filter(None, (first_cell(own).origin for own in held)), origin)
        if found == "site":
            found = next((own for own in held if isinstance(first_cell(own), Site)), None)
        if found is None:
            raise InputError("`buildings`: no site is read, so none holds footprints. Give a file.")
        found = read_buildings(found, origin, around_m=masts_m)
    return replace(config, buildings=found.in_reach(masts_m))


def _mast_m(labelled: Survey | Measurements, config: LabelConfig) -> NDArray:
    if isinstance(labelled, Survey):
        return labelled.transmitter_m
    station = station_of(labelled, config)
    assert station is not None  # With buildings, a table that has none is refused.
    return station.transmitter_m


def unlabelled_cells(config: LabelConfig, origin: Origin | None) -> Site | Cells[Site]:
    """The base stations that the options give, as sites without a receiver."""
    places = config.base_station
    places = places if isinstance(places, Mapping) else {LONE: places or ()}
    if config.carrier_hz is None or any(len(place) != 3 for place in places.values()):
        raise InputError(
            "`buildings`: without labels, the map needs `base_station` with its height, and "
            "`carrier_hz`. Give both."
        )
    stations = {
        k: BaseStation(_in_metres(at, origin), config.carrier_hz, origin)
        for k, at in places.items()
    }
    return as_given(
        {k: Site(**vars(own.without_receivers())) for k, own in stations.items()}, Cells
    )


def _in_metres(place: tuple[float, ...], origin: Origin | None) -> NDArray:
    """X,Y,Z, or LAT,LON,Z if that lies near the origin."""
    if origin is not None and origin.is_near(place[0], place[1]):
        return np.append(origin.to_metres(place[0], place[1]), place[2])
    return np.array(place, float)


def surroundings_for(config: LabelConfig, seed: int) -> Surroundings:
    """Those of one cell's open options. The seed draws any errors of the buildings."""
    buildings: Any = config.buildings
    if config.building_error:
        rng = np.random.default_rng([seed, Stream.BUILDING_ERRORS])
        buildings = buildings.with_errors(config.building_error, rng)
    return Surroundings(twin_of(config), buildings)


def networks_of(
    observed: Mapping[str, Observations], config: LabelConfig
) -> dict[str, Network | None]:
    """For each cell, the labels of all, where several share buildings."""
    if config.buildings is None or len(observed) < 2:
        return dict.fromkeys(observed)
    surveys: list[Any] = [
        own.survey.followed_by(own.silent) if own.survey and own.silent else own.survey
        for own in observed.values()
    ]
    memo = Memo()
    return {name: Network(tuple(surveys), k, memo) for k, name in enumerate(observed)}
