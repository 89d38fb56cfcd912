"""`beamsim view`."""

from dataclasses import replace
from typing import Annotated, Any

import typer

import beamsim
from beamsim_cli.commands.exporting import config_of, note_limits_of_beams
from beamsim_cli.options import common as o
from beamsim_cli.options.labels import LinkGroup
from beamsim_cli.options.sources import SiteOptions
from beamsim_cli.terminal import console
from beamsim_cli.terminal.help import command

app = typer.Typer()


@command(
    app,
    example="beamsim view etoile --out etoile.html",
    common="--antennas --bearing --grid --transmitter --out --force",
)
def view(
    *,
    file: Annotated[
        str, typer.Argument(help="A site, a map, or the folder of a report.", metavar="FILE")
    ],
    reading: SiteOptions,
    link: LinkGroup,
    grid: o.Grid = None,
    out: o.RequiredOut,
    force: o.Force = False,
) -> None:
    """Write one interactive page, which works offline.

    A site or a map has layers, and shows the paths and beams of the place that you point at. The \
report of `track` plays its users along their routes.
    """
    config = config_of(link)
    console.check_destination(out, force, holds=".html")
    from beamsim.output.view.page import kind_of_file

    kind = kind_of_file(file)
    source: Any = file
    if kind == "site":
        source = reading.load(file)
    elif kind == "map":
        replace(reading, transmitter=None).refuse_unused()
        source = beamsim.load_map(file, transmitter=reading.transmitter)
    else:
        reading.refuse_unused()
    with console.progress_bars() as progress:
        beamsim.write_view(source, out, link=config, spacing_m=grid, progress=progress)
    if kind == "map":
        note_limits_of_beams(source, config)
    console.wrote(out)
