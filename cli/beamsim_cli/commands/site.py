"""`beamsim site`."""

import warnings
from dataclasses import asdict, replace
from pathlib import Path
from typing import Annotated

import typer

import beamsim_datasets
from beamsim_cli.options import common as o
from beamsim_cli.options.sources import SiteOptions
from beamsim_cli.terminal import console
from beamsim_cli.terminal.help import command

app = typer.Typer(
    help="Inspect, convert and trace sites.",
    no_args_is_help=True,
    epilog="Example: beamsim site info etoile",
)


@command(app, example="beamsim site info etoile --plot coverage.png")
def info(
    *,
    site: o.SiteArgument = "etoile",
    reading: SiteOptions,
    plot: Annotated[
        Path | None,
        o.option(o.OUTPUT, "Draw the coverage into a .png, .pdf or .svg.", metavar="FILE"),
    ] = None,
    force: o.Force = False,
    as_json: o.Json = False,
) -> None:
    """Show what a site holds, and check its line-of-sight paths against physics."""
    console.check_destination(plot, force)
    with warnings.catch_warnings(record=True) as caught:
        loaded = reading.load(site)
    summary = beamsim_datasets.summarise(loaded)
    # Loading runs the same checks, so leave out the warnings that would be repeated.
    said = [str(w.message) for w in caught]
    others = [text for text in said if not text.endswith(tuple(summary.warnings))]
    summary = replace(summary, warnings=[*others, *summary.warnings])
    if plot:
        from beamsim.output.site_pictures import save_coverage

        save_coverage(loaded, plot)
    if as_json:
        console.print_json(asdict(summary))
    else:
        extent = zip("xyz", summary.lowest_m, summary.highest_m, strict=True)
        console.print_facts(
            {
                "site": summary.name,
                "receivers": f"{summary.receivers:,} with a path, {summary.uncovered:,} without",
                "paths": f"{summary.paths:,}",
                "transmitter": "({:.1f}, {:.1f}, {:.1f}) m".format(*summary.transmitter_m),
                "extent": ", ".join(
                    f"{axis} {low:.1f} to {high:.1f} m" for axis, low, high in extent
                ),
                "carrier": f"{summary.carrier_hz / 1e9:g} GHz" if summary.carrier_hz else "unknown",
                "line of sight": f"{summary.line_of_sight_share:.1%} of those with a path",
                "path gain": "least {:.1f}, median {:.1f}, greatest {:.1f} dB".format(
                    *summary.gain_db
                ),
                "quantities": ", ".join(summary.quantities),
                **summary.metadata,
            }
        )
    for warning in summary.warnings:
        console.note(f"Warning: {warning}")


@command(app, example="beamsim site convert my_project --transmitter 1 --out site.h5")
def convert(
    *, site: o.SiteArgument, reading: SiteOptions, out: o.RequiredOut, force: o.Force = False
) -> None:
    """Write a site in another format.

    The name decides: a site file (.h5), a path table (.csv, .xlsx, .parquet, .npz, .mat), or \
with no ending a DeepMIMO v4 folder.
    """
    console.check_destination(out, force, folder=not out.suffix)
    beamsim_datasets.save_site(reading.load(site), out)
    console.note(f"Wrote {out}")
