"""`beamsim track`."""

from pathlib import Path
from typing import Annotated

import typer

import beamsim
from beamsim.config.tracking import TrackConfig
from beamsim.config.unused import unused_in_tracking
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
    settings = {**instrument, **labels, **link, **trial, **mapping, **tracking}
    for name in TRACK_AXES:
        if isinstance(settings[name], list) and name != "handover":
            settings[name] = o.only(f"`{name}`", settings[name])
    config = TrackConfig(**settings)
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
            console.note(
                f"Its narrow beams are {result.cells[0].link.name}, which --swept must name."
            )
    if folder:
        console.wrote(folder / "report.html")


def _print(result: "beamsim.TrackResult") -> None:
    from beamsim.output.track_text import track_heading, track_tables

    console.say_what_was_read()
    typer.echo("\n".join(track_heading(result)))
    for table in track_tables(result):
        typer.echo()
        console.print_table(**vars(table))
