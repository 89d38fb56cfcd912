"""Choosing a trial's labelled receivers, and measuring them. Training sees only the result."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError
from beamsim.base.streams import Stream
from beamsim.config.labels import SAMPLINGS, LabelConfig
from beamsim.measurement.observations import NO_STATION, Observations
from beamsim.measurement.observe import interpret, newest_paths
from beamsim.measurement.splits import TABLE_HOLDOUT, Split
from beamsim.measurement.surroundings import surroundings_for
from beamsim.planning.placement import choose, guiding_map
from beamsim.simulator.channels import Channels
from ckm.maps.registry import MAPS, map_class
from ckm.radio.survey import Survey


def check_labels(channels: Channels, ckm: object, n: int, *, needs_station: bool) -> None:
    """Refuse before any training what this cell's labels cannot support."""
    if channels.site is not None and ckm in list(MAPS):
        map_class(str(ckm)).check(channels.site)
    if channels.station is None and needs_station:
        raise InputError(NO_STATION)
    if not n and not channels.link:
        raise InputError("`n`: without labels, the table's beams must be known. Give `swept`.")


def draw_split(channels: Channels, n: int, holdout: float, seed: int) -> Split:
    holdout = holdout or (0.0 if channels.groups is None else TABLE_HOLDOUT)
    return Split.draw(len(channels), n, holdout, seed, channels.groups)


def take_labels(
    channels: Channels, split: Split, config: LabelConfig, sampling: str, seed: int
) -> tuple[Split, Observations]:
    """Measure the split's labelled receivers, or as many that `sampling` chooses in their place."""
    noise = np.random.default_rng([seed, Stream.LABEL_ERRORS])
    rows = split.labelled
    allowed = np.union1d(split.labelled, split.unlabelled)
    measured: Any = None

    def take(rows: NDArray) -> None:
        nonlocal measured
        fresh = channels[rows].measured(config, noise)
        measured = fresh if measured is None else measured.followed_by(fresh)

    def survey_of(picks: NDArray) -> Survey:
        take(allowed[picks])
        assert channels.station is not None  # `check_labels` has refused a table without one.
        return newest_paths(measured, channels.station, config, len(picks))

    if not SAMPLINGS[sampling].at_random:
        link = channels.link or replace(config, bearing_rad=0.0).link()
        nothing = channels.station.without_receivers() if channels.station else None
        guide = partial(guiding_map, nothing, surroundings_for(config, seed), seed)
        picks = choose(
            sampling, channels.source.positions_m[allowed], len(rows), survey_of, guide, link, seed
        )
        rows = allowed[picks]
        split = split.with_labelled(allowed[picks])
    if not len(rows):  # The twin or the street map answers alone.
        assert channels.station is not None and channels.link is not None
        return split, Observations.none(channels.station, channels.link)
    take(rows[len(measured or ()) :])
    return split, interpret(
        measured, channels.station, config, own_beams=channels.site is None
    ).heard
