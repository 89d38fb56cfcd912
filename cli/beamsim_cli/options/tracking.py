"""The options of moving users, which `track` and `sweep` share. Some come out as lists."""

import inspect
from dataclasses import fields, replace
from pathlib import Path
from typing import Annotated, Any

from beamsim.config.methods import TRACKERS
from beamsim.config.network import HANDOVER_PARAMETERS
from beamsim.config.tracking import TrackConfig
from beamsim_cli.options import common as o
from beamsim_cli.options.common import option
from beamsim_cli.options.own import with_own_code
from beamsim_cli.options.sources import SiteOptions, Sources, TableOptions, open_sources
from beamsim_cli.options.training import trial_options

TRACKING = "Tracking"


def tracking_options(
    tracker: Annotated[
        str,
        option(TRACKING, "The trackers to compare, or your own as FILE.py:NAME.", metavar="NAME"),
    ] = ",".join(TRACKERS),
    routes: Annotated[
        str,
        option(
            TRACKING,
            "How many routes, or a file of them: a table, GPX, or SUMO's output.",
            metavar="N|FILE",
        ),
    ] = str(TrackConfig.routes),
    speed: Annotated[
        str, option(TRACKING, "The speed along routes that have no times, in m/s.", metavar="X")
    ] = str(TrackConfig.speed),
    seconds: Annotated[
        float | None,
        option(TRACKING, "How long a route lasts. By default 10, or as in its file.", metavar="S"),
    ] = None,
    blockers: Annotated[
        float | None,
        option(
            TRACKING,
            "People who pass each user in a second. By default 0, or 1/3 with --blocker-db.",
            metavar="RATE",
        ),
    ] = None,
    blocker_db: Annotated[
        float | None,
        option(
            TRACKING, "A fixed loss for each blocker, in place of 3GPP's model B.", metavar="DB"
        ),
    ] = None,
    ssb: Annotated[
        str,
        option(
            TRACKING,
            "The wide beams: auto, a corner such as 4x2, area:8, map:8, none, or a file.",
            metavar="BEAMS",
        ),
    ] = str(TrackConfig.ssb),
    ssb_period_ms: Annotated[
        str, option(TRACKING, "How often the wide beams are sent.", metavar="MS")
    ] = f"{TrackConfig.ssb_period_ms:g}",
    ssb_power: Annotated[
        str,
        option(
            TRACKING,
            "A wide beam's power: full, or element to keep each element's power fixed.",
            metavar="NAME",
        ),
    ] = TrackConfig.ssb_power,
    ssb_threshold_db: Annotated[
        float,
        option(
            TRACKING, "A user whose best wide beam has a lower SNR is not served.", metavar="DB"
        ),
    ] = TrackConfig.ssb_threshold_db,
    delay_ms: Annotated[
        float, option(TRACKING, "The time from a report until its beam applies.", metavar="MS")
    ] = TrackConfig.delay_ms,
    report_loss: Annotated[
        float, option(TRACKING, "The chance that a report is lost.", metavar="P")
    ] = TrackConfig.report_loss,
    trained_map: Annotated[
        Path | None,
        option(TRACKING, "A saved map, in place of training one.", "--map", metavar="FILE"),
    ] = None,
    learn: Annotated[
        bool,
        option(
            TRACKING,
            "Let the map learn from the traffic. With --n 0 it starts from nothing.",
            "--learn",
        ),
    ] = False,
    handover: Annotated[
        str | None,
        option(
            TRACKING,
            "In a network, the rules to compare: a3 (the default), ltm, map, or FILE.py:NAME.",
            metavar="RULE",
        ),
    ] = None,
    hysteresis_db: Annotated[
        str | None, option(TRACKING, "How much better a neighbour must be.", metavar="DB")
    ] = None,
    time_to_trigger_ms: Annotated[
        str | None, option(TRACKING, "For how long it must be better.", metavar="MS")
    ] = None,
    filter_coefficient: Annotated[
        str | None, option(TRACKING, "That of the layer-3 filter. 0 is no filter.", metavar="K")
    ] = None,
    scheduling: Annotated[
        str,
        option(
            TRACKING,
            "How a network's users share a cell: proportional-fair, round-robin or FILE.py:NAME.",
            metavar="NAME",
        ),
    ] = TrackConfig.scheduling,
) -> o.Options:
    given = dict(locals())
    given["handover"] = handover and with_own_code("--handover", handover)
    given["scheduling"] = with_own_code("--scheduling", scheduling)
    for name in HANDOVER_PARAMETERS:
        given[name] = o.numbers(f"`{name}`", given[name], float) or [None]
    given["trackers"] = with_own_code("--tracker", given.pop("tracker"))
    are_counts = all(own.strip().removeprefix("-").isdecimal() for own in routes.split(","))
    given["routes"] = o.numbers("--routes", routes, int) if are_counts else [routes]
    given["speed"] = o.numbers("--speed", speed, float)
    given["ssb_period_ms"] = o.numbers("--ssb-period-ms", ssb_period_ms, float)
    given["ssb"] = [ssb] if Path(ssb[:255]).is_file() else ssb.replace(" ", "").split(",")
    return given


def map_options(
    ckm: o.Ckm = str(TrackConfig.ckm),
    folds: o.Folds = TrackConfig.folds,
    device: o.Device = TrackConfig.device,
    seed: o.Seed = TrackConfig.seed,
) -> o.Options:
    """The part of `training_options` that tracking reads."""
    return {"ckm": with_own_code("--ckm", ckm), "folds": folds, "device": device, "seed": seed}


_TRIAL_DEFAULTS = {
    "position_error": f"{TrackConfig.position_error_m:g}",
    "period_ms": f"{TrackConfig.period_ms:g}",
    "probes": str(TrackConfig.probes),
    "probe_error_db": TrackConfig.probe_error_db,
}
_trial_options = o.with_defaults(trial_options, **_TRIAL_DEFAULTS)
TrackingGroup = Annotated[o.Options, tracking_options]
MapGroup = Annotated[o.Options, map_options]
TrackTrialGroup = Annotated[o.Options, _trial_options]


def asks_for_tracking() -> bool:
    """Whether the running command was given an option of moving users."""
    return any(map(o.was_given, inspect.signature(tracking_options).parameters))


def as_track_settings(settings: o.Options) -> o.Options:
    """Those of `sweep`'s settings that tracking takes, less the defaults that are `run`'s."""
    others = (name for name in ("measurement", "ckm", *_TRIAL_DEFAULTS) if not o.was_given(name))
    unset = {name.replace("position_error", "position_error_m") for name in others}
    known = {field.name for field in fields(TrackConfig)} - unset
    return {name: value for name, value in settings.items() if name in known}


def open_for_tracking(
    config: TrackConfig, site: str, origin: str | None, reading: SiteOptions, tables: TableOptions
) -> tuple[Sources, TrackConfig]:
    """The site or the drives, and the config with its surroundings and its routes read."""
    from ckm import load_map
    from ckm.radio.cells import Cells, first_cell, some_cells

    routes: Any = config.routes
    from_file = isinstance(routes, str)
    maps_origin = None
    if isinstance(config.trained_map, str | Path):
        held = load_map(config.trained_map)
        if isinstance(held, Cells) and config.sectors == 1:
            held = some_cells(held, reading.transmitter, config.trained_map)
        config = replace(config, trained_map=held)
        maps_origin = first_cell(held).survey.origin
    sources = open_sources(
        site,
        config.twin,
        origin,
        reading,
        tables,
        other_table=from_file,
        buildings=config.buildings,
        maps_origin=maps_origin,
        needs_positions=False,
    )
    if from_file and not sources.is_table:
        routes = tables.trips(routes, sources.origin, config.speed)
    return sources, replace(sources.opened(config), routes=routes)


def is_network(sources: Sources, config: TrackConfig) -> bool:
    from ckm.radio.cells import as_cells

    return len(as_cells(sources.labelled)) * config.sectors > 1
