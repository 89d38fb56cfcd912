"""`beamsim track` and `beamsim dataset`."""

from pathlib import Path
from typing import Annotated

import typer

import beamsim
from beamsim.config.tracking import TrackConfig
from beamsim.config.unused import unused_in_dataset, unused_in_tracking
from beamsim.studies.axes import TRACK_AXES
from beamsim_cli.options import common as o
from beamsim_cli.options.labels import LabelsGroup, LinkGroup, instrument_options
from beamsim_cli.options.sources import SiteOptions, TableOptions
from beamsim_cli.options.tracking import (
    MapGroup,
    TrackingGroup,
    TrackTrialGroup,
    is_network,
    open_for_tracking,
)
from beamsim_cli.terminal import console
from beamsim_cli.terminal.help import command

app = typer.Typer()
_instrument_options = o.with_defaults(instrument_options, measurement=TrackConfig.measurement)


@command(
    app,
    example="beamsim track --speed 14 --ssb 4x2 --tracker filter,map --report",
    common="--site --antennas --tracker --routes --speed --blockers --ssb --period-ms --probes "
    "--handover --n --trials --seed --report --json",
)
def track(
    *,
    site: o.SiteOption = "etoile",
    reading: SiteOptions,
    tables: TableOptions,
    origin: o.OriginOption = None,
    tracking: TrackingGroup,
    trial: TrackTrialGroup,
    mapping: MapGroup,
    instrument: Annotated[o.Options, _instrument_options],
    labels: LabelsGroup,
    link: LinkGroup,
    log: Annotated[
        Path | None,
        o.option(o.OUTPUT, "Write the base station's log of the last tracker.", metavar="FILE"),
    ] = None,
    report: o.Report = False,
    out: o.Out = None,
    force: o.Force = False,
    as_json: o.Json = False,
) -> None:
    """Follow moving users as a 5G base station does, and compare trackers.

    Several cells or --sectors make a network, with interference, scheduling and handovers. \
If --site is a table of beam sweeps in order, its drives are replayed.
    """
    config = _config({**instrument, **labels, **link, **trial, **mapping, **tracking})
    folder = out or (Path("report") if report else None)
    console.check_destination(folder, force, folder=True)
    if folder and config.learn:
        console.check_destination(folder / "map.h5", force=True)
    console.check_table_destination(log, force)
    sources, opened = open_for_tracking(config, site, origin, reading, tables)
    assert sources.labelled is not None
    with console.progress_bars() as progress:
        result = beamsim.track(sources.labelled, opened, log=log, progress=progress)
    if folder:
        beamsim.write_track_report(result, folder)
    if as_json:
        console.print_json(result.to_dict())
    else:
        _print(result)
    console.warn_unused(
        unused_in_tracking([opened], table=sources.is_table, network=is_network(sources, config))
    )
    if isinstance(config.routes, int):
        console.warn_unused(sources.unused_origin(origin))
    if log:
        console.wrote(log)
        if not sources.is_table:
            beams = " and ".join(dict.fromkeys(own.link.name for own in result.cells))
            console.note(f"Its narrow beams are {beams}, which --swept must name.")
    if folder:
        console.wrote(folder / "report.html")


@command(
    app,
    example="beamsim dataset --antennas 16x4 --oversampling 1 --set-b 1/4 --out beams.npz",
    common="--site --antennas --oversampling --set-b --ssb --routes --seconds --speed --blockers "
    "--period-ms --seed --out --force",
)
def dataset(
    *,
    site: o.SiteOption = "etoile",
    reading: SiteOptions,
    tables: TableOptions,
    origin: o.OriginOption = None,
    tracking: TrackingGroup,
    trial: TrackTrialGroup,
    mapping: MapGroup,
    instrument: Annotated[o.Options, _instrument_options],
    labels: LabelsGroup,
    link: LinkGroup,
    out: o.RequiredOut,
    force: o.Force = False,
    as_json: o.Json = False,
) -> None:
    """Write what a model learns from: the measured Set B and the true Set A along users' routes.

    The routes and the radio are those of `beamsim track`, and Set A is the codebook.
    """
    config = _config({**instrument, **labels, **link, **trial, **mapping, **tracking})
    console.check_destination(out, force, holds=".npz")
    sources, opened = open_for_tracking(config, site, origin, reading, tables)
    assert sources.labelled is not None
    with console.progress_bars() as progress:
        about = beamsim.write_dataset(sources.labelled, opened, out, progress=progress)
    if as_json:
        console.print_json(about)
    else:
        console.print_facts({name: str(shape) for name, shape in about["shapes"].items()})
    console.warn_unused(unused_in_dataset(opened))
    if isinstance(config.routes, int):
        console.warn_unused(sources.unused_origin(origin))
    console.wrote(out)


def _config(settings: o.Options) -> TrackConfig:
    for name in TRACK_AXES:
        if isinstance(settings[name], list) and name != "handover":
            settings[name] = o.only(f"`{name}`", settings[name])
    return TrackConfig(**settings)


def _print(result: "beamsim.TrackResult") -> None:
    from beamsim.output.track_text import track_heading, track_tables

    console.say_what_was_read()
    typer.echo("\n".join(track_heading(result)))
    for table in track_tables(result):
        typer.echo()
        console.print_table(**vars(table))
