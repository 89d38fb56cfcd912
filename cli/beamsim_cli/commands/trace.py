"""`beamsim site trace`."""

import math
from dataclasses import astuple
from typing import Annotated

import typer

import beamsim_datasets
from beamsim_cli.options import common as o
from beamsim_cli.terminal import console
from beamsim_cli.terminal.help import command
from beamsim_datasets.raytracing.recipe import TraceRecipe

app = typer.Typer()
_RECIPE, _TRACING = TraceRecipe(scene="etoile", transmitter_m=(0, 0, 0)), "Tracing"
_SAME_TOWN_DEG = 0.1  # 11 km as degrees. As metres it would be a coincidence to 10 cm.


@command(
    app,
    example="beamsim site trace munich --position 8.5,21,27 --grid 4 --out munich.h5",
    common="--position --origin --carrier-ghz --radius --grid --height --depth --rays "
    "--map-error --out --force",
)
def trace(
    *,
    scene: Annotated[
        str,
        typer.Argument(
            help="A street map (.osm, .pbf, .geojson), a Mitsuba XML file, or a Sionna RT scene.",
            metavar="SCENE",
        ),
    ],
    position: Annotated[
        str,
        o.option(
            _TRACING,
            "The base station, in metres. It is LAT,LON,Z if that lies by --origin, or if a "
            "street map has no --origin.",
            metavar="X,Y,Z",
        ),
    ],
    origin: o.OriginOption = None,
    carrier_ghz: o.CarrierGhz = _RECIPE.carrier_hz / 1e9,
    radius: Annotated[
        float,
        o.option(_TRACING, "Receivers lie this near the base station in x and y.", metavar="M"),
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
        int, o.option(_TRACING, "Rays launched from the base station.", metavar="N")
    ] = _RECIPE.rays,
    max_paths: Annotated[
        int, o.option(_TRACING, "The strongest paths to keep.", metavar="N")
    ] = _RECIPE.max_paths,
    batch: Annotated[
        int, o.option(_TRACING, "How many receivers to trace between two saves.", metavar="N")
    ] = _RECIPE.batch,
    ray_seed: Annotated[
        int, o.option(_TRACING, "The seed of the tracer's sampling.", metavar="N")
    ] = _RECIPE.seed,
    map_error: Annotated[
        bool,
        o.option(
            _TRACING,
            "Shift, turn, stretch or drop each building, as a rough map would.",
            "--map-error",
        ),
    ] = False,
    map_seed: Annotated[
        int, o.option(_TRACING, "The seed of --map-error.", metavar="N")
    ] = _RECIPE.map_seed,
    out: o.RequiredOut,
    force: o.Force = False,
) -> None:
    """Trace a scene's outdoor points with Sionna RT (the trace extra). The same command resumes."""
    transmitter_m, frame = _base_station(scene, position, o.parse_origin(origin))
    recipe = TraceRecipe(
        scene=scene,
        transmitter_m=transmitter_m,  # type: ignore[arg-type]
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
        origin=frame,
        map_error=map_error,
        map_seed=map_seed,
    )
    console.check_destination(out, force)
    with console.progress_bars() as progress:
        traced = beamsim_datasets.trace_site(recipe, out, progress=progress)
    console.note(
        f"Wrote {out}: {len(traced):,} outdoor points, {traced.covered.sum():,} with a path"
    )
    for topic in ("buildings", "heights", "map error"):
        if topic in traced.metadata:
            console.note(f"{topic.capitalize()}: {traced.metadata[topic]}")


def _base_station(
    scene: str, position: str, origin: "beamsim_datasets.Origin | None"
) -> tuple[tuple[float, ...], "beamsim_datasets.Origin | None"]:
    """The position in metres, and the origin that it counts from."""
    from beamsim_datasets.raytracing.street_file import street_format

    given = tuple(o.numbers("--position", position, float))
    if len(given) != 3 or not (abs(given[0]) <= 90 and abs(given[1]) <= 180):
        return given, origin
    latitude, longitude, z = given
    if origin is None:
        if not street_format(scene):
            return given, None
        origin = beamsim_datasets.Origin(latitude, longitude)
    if math.dist(given[:2], astuple(origin)) > _SAME_TOWN_DEG:
        return given, origin
    x, y = origin.to_metres(latitude, longitude).round(3).tolist()
    console.note(f"--position is taken as LAT,LON,Z: x = {x:g} m, y = {y:g} m")
    return (x, y, z), origin
