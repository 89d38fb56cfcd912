"""Opening a configured twin, and putting labels in its frame."""

from dataclasses import replace
from typing import TypeVar

from beamsim.base.errors import InputError
from beamsim.config.labels import LabelConfig
from beamsim_datasets.measurements.record import Measurements
from beamsim_datasets.sites.io import load_site
from beamsim_datasets.sites.site import Site
from ckm.radio.survey import Survey
from ckm.twin.checks import check_twin

Config = TypeVar("Config", bound=LabelConfig)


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
