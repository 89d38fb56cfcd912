"""`beamsim site`."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

import beamsim_datasets
from beamsim_cli import console
from beamsim_cli import options as o
from beamsim_datasets.recipe import TraceRecipe

app = typer.Typer(
    help="Inspect, convert and trace sites.",
    no_args_is_help=True,
    epilog="Example: beamsim site info etoile",
)
_RECIPE, _TRACING = TraceRecipe(scene="etoile", transmitter_m=(0, 0, 0)), "Tracing"


@app.command(epilog="Example: beamsim site info etoile --plot coverage.png")
@o.grouped(reading=o.Reading)
def info(
    *,
    site: o.SiteArgument = "etoile",
    reading: o.Reading,
    plot: Annotated[
        Path | None,
        o.option(o.OUTPUT, "Draw the coverage into a .png, .pdf or .svg.", metavar="FILE"),
    ] = None,
    force: o.Force = False,
    as_json: o.Json = False,
) -> None:
    """Show what a site holds, and check its line-of-sight paths against physics."""
    console.check_destination(plot, force)
    loaded = reading.load(site)
    summary = beamsim_datasets.summarise(loaded)
    if plot:
        from beamsim.reports.site_pictures import save_coverage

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


@app.command(epilog="Example: beamsim site convert my_project --transmitter 1 --out site.h5")
@o.grouped(reading=o.Reading)
def convert(
    *, site: o.SiteArgument, reading: o.Reading, out: o.RequiredOut, force: o.Force = False
) -> None:
    """Write a site in another format.

    The name decides: a site file (.h5), a path table (.csv, .npz, .mat), or with no ending a \
DeepMIMO v4 folder.
    """
    console.check_destination(out, force, folder=not out.suffix)
    beamsim_datasets.save_site(reading.load(site), out)
    console.note(f"Wrote {out}")


@app.command(
    epilog="Example: beamsim site trace munich --position 8.5,21,27 --grid 4 --out munich.h5"
)
def trace(
    *,
    scene: Annotated[
        str,
        typer.Argument(help="A built-in Sionna RT scene, or a Mitsuba XML file.", metavar="SCENE"),
    ],
    position: Annotated[str, o.option(_TRACING, "The base station, in metres.", metavar="X,Y,Z")],
    carrier_ghz: o.CarrierGhz = _RECIPE.carrier_hz / 1e9,
    radius: Annotated[
        float,
        o.option(_TRACING, "Receivers lie within this distance of it in x and y.", metavar="M"),
    ] = _RECIPE.radius_m,
    grid: o.Grid = _RECIPE.spacing_m,
    height: o.Height = _RECIPE.height_m,
    ground: Annotated[
        str | None,
        o.option(
            _TRACING, "The object that receivers stand on. By default the largest.", metavar="NAME"
        ),
    ] = None,
    depth: Annotated[
        int, o.option(_TRACING, "The most interactions on a path.", metavar="N")
    ] = _RECIPE.depth,
    diffraction: Annotated[
        bool, o.option(_TRACING, "Trace diffraction at wedges and edges.")
    ] = _RECIPE.diffraction,
    refraction: Annotated[
        bool, o.option(_TRACING, "Trace paths through walls.")
    ] = _RECIPE.refraction,
    rays: Annotated[
        int, o.option(_TRACING, "Rays launched per batch.", metavar="N")
    ] = _RECIPE.rays,
    max_paths: Annotated[
        int, o.option(_TRACING, "The strongest paths to keep.", metavar="N")
    ] = _RECIPE.max_paths,
    batch: Annotated[
        int, o.option(_TRACING, "Receivers traced at once.", metavar="N")
    ] = _RECIPE.batch,
    ray_seed: Annotated[
        int, o.option(_TRACING, "The seed of the tracer's sampling.", metavar="N")
    ] = _RECIPE.seed,
    out: o.RequiredOut,
    force: o.Force = False,
) -> None:
    """Trace a scene's outdoor points with Sionna RT (the trace extra). The same command resumes."""
    recipe = TraceRecipe(
        scene=scene,
        transmitter_m=tuple(o.numbers("--position", position, float)),  # type: ignore[arg-type]
        carrier_hz=(carrier_ghz or 0) * 1e9,
        radius_m=radius,
        spacing_m=grid or 0,
        height_m=height or 0,
        ground=ground,
        depth=depth,
        diffraction=diffraction,
        refraction=refraction,
        rays=rays,
        max_paths=max_paths,
        batch=batch,
        seed=ray_seed,
    )
    console.check_destination(out, force)
    with console.progress_bars() as progress:
        traced = beamsim_datasets.trace_site(recipe, out, progress=progress)
    console.note(
        f"Wrote {out}: {len(traced):,} outdoor points, {traced.covered.sum():,} with a path"
    )
