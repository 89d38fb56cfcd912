"""`beamsim site trace`."""

from typing import Annotated

import typer

import beamsim_datasets
from beamsim_cli import console
from beamsim_cli.options import common as o
from beamsim_datasets.recipe import TraceRecipe

app = typer.Typer()
_RECIPE, _TRACING = TraceRecipe(scene="etoile", transmitter_m=(0, 0, 0)), "Tracing"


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
