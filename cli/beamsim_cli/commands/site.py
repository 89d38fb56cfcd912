"""`beamsim site`."""

import math
import warnings
from dataclasses import asdict, astuple, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import beamsim_datasets
from beamsim.base.errors import InputError
from beamsim_cli.options import common as o
from beamsim_cli.options.sources import SiteOptions
from beamsim_cli.terminal import console
from beamsim_cli.terminal.help import command
from beamsim_datasets.raytracing.recipe import TraceRecipe

if TYPE_CHECKING:
    from beamsim_datasets.sites.checks import SiteSummary

app = typer.Typer(
    help="Inspect, convert and trace sites.",
    no_args_is_help=True,
    epilog="Example: beamsim site info etoile",
)

_RECIPE = TraceRecipe(scene="etoile", transmitter_m=(0, 0, 0))
_TRACING = "Tracing"

_SAME_TOWN_DEG = 0.1  # 11 km as degrees. As metres it would be a coincidence to 10 cm.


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
    from ckm.radio.cells import Cells, members_of

    each = [beamsim_datasets.summarise(own) for own in members_of(loaded)]
    # Loading runs the same checks, so leave out the warnings that would be repeated.
    said = [str(w.message) for w in caught]
    repeated = tuple(text for summary in each for text in summary.warnings)
    others = [text for text in said if not text.endswith(repeated)]
    each[0] = replace(each[0], warnings=[*others, *each[0].warnings])
    if plot:
        from beamsim.output.site_pictures import save_coverage

        save_coverage(loaded, plot)
    held = Cells(dict(zip(loaded, each, strict=True))) if isinstance(loaded, Cells) else each[0]
    console.print_each_cell(held, asdict if as_json else None, _print)
    for warning in (text for summary in each for text in summary.warnings):
        console.note(f"Warning: {warning}")


def _print(summary: "SiteSummary") -> None:
    extent = zip("xyz", summary.lowest_m, summary.highest_m, strict=True)
    console.print_facts(
        {
            "site": summary.name,
            "receivers": f"{summary.receivers:,} with a path, {summary.uncovered:,} without",
            "paths": f"{summary.paths:,}",
            "transmitter": "({:.1f}, {:.1f}, {:.1f}) m".format(*summary.transmitter_m),
            "extent": ", ".join(f"{axis} {low:.1f} to {high:.1f} m" for axis, low, high in extent),
            "carrier": f"{summary.carrier_hz / 1e9:g} GHz" if summary.carrier_hz else "unknown",
            "line of sight": f"{summary.line_of_sight_share:.1%} of those with a path",
            "path gain": "least {:.1f}, median {:.1f}, greatest {:.1f} dB".format(*summary.gain_db),
            "quantities": ", ".join(summary.quantities),
            **summary.metadata,
        }
    )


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
    console.wrote(out)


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
        list[str],
        o.option(
            _TRACING,
            "The base station, in metres. It is LAT,LON,Z if that lies by --origin, or if a "
            "street map has no --origin. Repeat the option for several masts.",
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
    transmitter_m, frame = _base_station(scene, position[0], o.parse_origin(origin))
    others_m = tuple(_base_station(scene, text, frame)[0] for text in position[1:])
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
        other_masts_m=others_m,  # type: ignore[arg-type]
    )
    console.check_destination(out, force)
    with console.progress_bars() as progress:
        traced = beamsim_datasets.trace_site(recipe, out, progress=progress)
    from ckm.radio.cells import members_of

    first, *others = sites = members_of(traced)
    covered = ", ".join(f"{site.covered.sum():,}" for site in sites)
    cells = f" from the {len(sites)} masts" if others else ""
    console.wrote(f"{out}: {len(first):,} outdoor points, {covered} with a path{cells}")
    for topic in ("buildings", "heights", "map error"):
        if topic in first.metadata:
            console.note(f"{topic.capitalize()}: {first.metadata[topic]}")


def _base_station(
    scene: str, position: str, origin: "beamsim_datasets.Origin | None"
) -> tuple[tuple[float, ...], "beamsim_datasets.Origin | None"]:
    """The position in metres, and the origin that it counts from."""
    from beamsim_datasets.raytracing.street_file import street_format
    from ckm.geometry.geodesy import has_the_digits_of_degrees

    given = tuple(o.numbers("--position", position, float))
    if len(given) == 3 and origin is not None:
        as_given, swapped = (
            math.dist(point, astuple(origin)) for point in (given[:2], given[1::-1])
        )
        if swapped < _SAME_TOWN_DEG < as_given:
            raise InputError(
                f"--position: {position} may be metres, or degrees with the longitude first. For "
                "degrees, give the latitude first. For metres, move it by a step of 0.2 m."
            )
    if len(given) != 3 or not (abs(given[0]) <= 90 and abs(given[1]) <= 180):
        return given, origin
    latitude, longitude, z = given
    if origin is None:
        if not street_format(scene):
            return given, None
        origin = beamsim_datasets.Origin(latitude, longitude)
    if math.dist(given[:2], astuple(origin)) > _SAME_TOWN_DEG:
        if has_the_digits_of_degrees(given):
            console.note(
                "Warning: --position has the digits of degrees, but is not by --origin. It was "
                "taken as metres."
            )
        return given, origin
    x, y = origin.to_metres(latitude, longitude).round(3).tolist()
    console.note(f"--position is taken as LAT,LON,Z: x = {x:g} m, y = {y:g} m")
    return (x, y, z), origin
