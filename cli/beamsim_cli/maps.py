"""`beamsim ckm`."""

import sys
from dataclasses import asdict, replace
from pathlib import Path
from typing import Annotated

import typer

import beamsim
import beamsim_datasets
import ckm as maps
from beamsim.base.errors import InputError
from beamsim.config.idle import idle_options
from beamsim_cli import console
from beamsim_cli.options import common as o
from beamsim_cli.options.labels import instrument_options, label_options
from beamsim_cli.options.link import link_options
from beamsim_cli.options.reading import Reading
from beamsim_cli.options.tables import Tables
from beamsim_cli.sources import open_sources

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
@o.grouped(
    reading=Reading,
    tables=Tables,
    instrument=instrument_options,
    labels=label_options,
    link=link_options,
)
def train(
    *,
    site: o.SiteOption = "etoile",
    reading: Reading,
    tables: Tables,
    origin: o.OriginOption = None,
    instrument: o.Options,
    labels: o.Options,
    n: o.Labelled = None,
    ckm: o.Ckm = "auto",
    device: o.Device = "cpu",
    seed: o.Seed = 0,
    link: o.Options,
    out: o.RequiredOut,
    force: o.Force = False,
    as_json: o.Json = False,
) -> None:
    """Learn a map from a site or a table of sweeps: from --n random receivers, or from all."""
    config = beamsim.FitConfig(**instrument, **labels, **link, ckm=ckm, device=device, seed=seed)
    count = None if n is None else o.number("--n", n, int)
    console.check_destination(out, force, holds=".h5")
    # The default site is no label of another place's twin.
    alone = count == 0 and config.twin is not None and site == "etoile"
    sources = open_sources(None if alone else site, config.twin, origin, reading, tables)
    with console.progress_bars() as progress:
        opened = replace(config, twin=sources.twin)
        trained = beamsim.fit_map(sources.labelled, opened, n=count, progress=progress)
    trained.save(out)
    findings, receivers = trained.findings, len(trained.survey)
    if as_json:
        facts = {"ckm": trained.kind, "receivers": receivers, **findings}
        console.print_json({**facts, "cross_validated_capacity": trained.scores})
    else:
        scores = {f"{k}, cross-validated": f"{v:.2f} bit/s/Hz" for k, v in trained.scores.items()}
        console.print_facts({**scores, "map": trained.kind, "receivers": f"{receivers:,}"})
        console.print_findings(findings)
    console.warn_idle(idle_options(config, ["ckm"], table=sources.is_table))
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
