"""`beamsim ckm`."""

import sys
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

import beamsim
import beamsim_datasets
import ckm as maps
from beamsim.base.errors import InputError
from beamsim_cli import console
from beamsim_cli.options import common as o
from beamsim_cli.options.link import link_options
from beamsim_cli.options.reading import Reading

app = typer.Typer(
    help="Train, query, score and export channel knowledge maps.",
    no_args_is_help=True,
    epilog="Example: beamsim ckm train --n 300 --out map.h5",
)

MapFile = Annotated[Path, typer.Argument(help="A file from `beamsim ckm train`.", metavar="MAP")]
Format = Annotated[
    str | None,
    o.option(o.OUTPUT, "paths, deepmimo, channels, beams or onnx.", "--format", metavar="NAME"),
]


@app.command(epilog="Example: beamsim ckm train --n 300 --out map.h5")
@o.grouped(reading=Reading, link=link_options)
def train(
    *,
    site: o.SiteOption = "etoile",
    reading: Reading,
    n: o.Labelled = None,
    ckm: o.Ckm = "auto",
    device: o.Device = "cpu",
    seed: o.Seed = 0,
    link: o.Options,
    out: o.RequiredOut,
    force: o.Force = False,
    as_json: o.Json = False,
) -> None:
    """Learn a map from --n random receivers, or from all. The link only serves to compare maps."""
    config = beamsim.FitConfig(**link, ckm=ckm, device=device, seed=seed)
    count = o.only("--n", o.numbers("--n", n, int)) if n else None
    console.check_destination(out, force, holds=".h5")

    from beamsim.base.threads import check_device
    from beamsim.scoring.map_evaluation import sample_receivers

    check_device(device)
    survey = sample_receivers(reading.load(site), count, seed)
    with console.progress_bars() as progress:
        trained = maps.train_map(
            survey, ckm, link=config.link(), seed=seed, device=device, progress=progress
        )
    trained.save(out)
    if as_json:
        console.print_json(
            {
                "ckm": trained.kind,
                "receivers": len(survey),
                "cross_validated_capacity": trained.scores,
            }
        )
    else:
        scores = {
            f"{kind}, cross-validated": f"{score:.2f} bit/s/Hz"
            for kind, score in trained.scores.items()
        }
        console.print_facts({**scores, "map": trained.kind, "receivers": f"{len(survey):,}"})
    console.note(f"Wrote {out}")


@app.command(epilog="Example: beamsim ckm predict map.h5 positions.csv --antennas 32x8 --top 3")
@o.grouped(link=link_options)
def predict(
    *,
    map_file: MapFile,
    positions: o.PositionsArgument,
    origin: o.OriginOption = None,
    link: o.Options,
    kind: Format = "beams",
    top: o.Top = 1,
    out: o.Out = None,
    force: o.Force = False,
) -> None:
    """Give the best beams at each position as CSV, or write paths or channels to --out."""
    if out is not None:
        _export(map_file, out, force, kind, link, top, positions=positions, origin=origin)
        return
    if kind != "beams":
        raise InputError(f"--out: only beams can be printed, not {kind}. Name a file.")
    from beamsim.exports.map_export import beam_columns
    from beamsim_datasets.table import write_rows

    radio, trained = beamsim.LinkConfig(**link).link(), maps.load_map(map_file)
    points = beamsim_datasets.read_positions(
        positions, origin=o.parse_origin(origin), height_m=trained.survey.height_m
    )
    console.warn_outside(outside := trained.outside(points))
    write_rows(sys.stdout, beam_columns(points, trained.beams(points, radio, top), radio, outside))


@app.command("eval", epilog="Example: beamsim ckm eval map.h5 --site etoile --probes 4")
@o.grouped(reading=Reading, link=link_options)
def evaluate(
    *,
    map_file: MapFile,
    site: o.SiteOption = "etoile",
    reading: Reading,
    link: o.Options,
    probes: o.Probes = "1",
    as_json: o.Json = False,
) -> None:
    """Score a map on the site's receivers that it was not trained on."""
    config = beamsim.LinkConfig(**link)
    count = o.only("--probes", o.numbers("--probes", probes, int))
    scores = beamsim.evaluate_map(maps.load_map(map_file), reading.load(site), config, probes=count)
    if as_json:
        console.print_json(asdict(scores))
        return
    errors = {
        "gain error": (scores.gain_error_db, " dB"),
        "departure error": (scores.departure_error_deg, "°"),
        "arrival error": (scores.arrival_error_deg, "°"),
    }
    console.print_facts(
        {
            "receivers": f"{scores.receivers:,} not trained on, "
            f"{scores.outside:,} outside the training area",
            **{
                name: f"median {e[0]:.1f}{unit}, 90% within {e[1]:.1f}{unit}"
                for name, (e, unit) in errors.items()
                if e
            },
            "capacity": f"{scores.capacity:.2f} bit/s/Hz, "
            f"{scores.fraction_of_perfect:.3f} of perfect",
            "beams": f"{scores.top1_accuracy:.0%} best, {scores.within_1db:.0%} within 1 dB",
        }
    )


@app.command(epilog="Example: beamsim ckm export map.h5 --grid 4 --out paths.mat")
@o.grouped(link=link_options)
def export(
    *,
    map_file: MapFile,
    positions: Annotated[Path | None, o.option(o.DATA, o.POSITIONS_HELP, metavar="FILE")] = None,
    origin: o.OriginOption = None,
    grid: o.Grid = None,
    height: o.Height = None,
    link: o.Options,
    kind: Format = None,
    top: o.Top = 1,
    out: o.RequiredOut,
    force: o.Force = False,
) -> None:
    """Write the map's predictions, at --positions or on a --grid, for other tools.

    Without --format the name decides: paths in .csv, .npz, .mat or .h5, a picture of beams in \
.png or .pdf, the network in .onnx, and a DeepMIMO v4 folder with no ending.
    """
    if positions and grid is not None:
        raise InputError("--grid and --positions both say where to predict. Give only one.")
    _export(
        map_file,
        out,
        force,
        kind,
        link,
        top,
        positions=positions,
        origin=origin,
        grid=grid,
        height=height,
    )


def _export(
    map_file: Path,
    out: Path,
    force: bool,
    kind: str | None,
    link: o.Options,
    top: int,
    *,
    positions: Path | None,
    origin: str | None,
    grid: float | None = None,
    height: float | None = None,
) -> None:
    radio = beamsim.LinkConfig(**link).link()

    from beamsim.exports.map_export import format_for, grid_positions

    kind = format_for(out, kind)
    console.check_destination(out, force, folder=kind == "deepmimo")
    trained, points = maps.load_map(map_file), None
    if grid is not None:
        points = grid_positions(trained, grid, height)
    elif positions:
        height_m = trained.survey.height_m if height is None else height
        points = beamsim_datasets.read_positions(
            positions, origin=o.parse_origin(origin), height_m=height_m
        )
    if points is not None:
        console.warn_outside(trained.outside(points))
    beamsim.export_map(trained, out, points, format=kind, link=radio, top=top)
    console.note(f"Wrote {out}")
