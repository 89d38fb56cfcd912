"""`beamsim fit` and `beamsim select`."""

import sys
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

import beamsim
import beamsim_datasets
from beamsim_cli import console
from beamsim_cli.options import common as o
from beamsim_cli.options.link import link_options
from beamsim_cli.options.reading import Reading
from beamsim_cli.options.training import training_options

app = typer.Typer()


@app.command(
    epilog="Example: beamsim fit --labelled sweeps.csv --unlabelled positions.csv --out selector.h5"
)
@o.grouped(reading=Reading, link=link_options, training=training_options)
def fit(
    *,
    labelled: Annotated[
        str, o.option(o.DATA, "A site with paths, or a table of measured sweeps.", metavar="SITE")
    ],
    unlabelled: Annotated[Path | None, o.option(o.DATA, o.POSITIONS_HELP, metavar="FILE")] = None,
    origin: o.OriginOption = None,
    reading: Reading,
    link: o.Options,
    scheme: o.Scheme = o.DEFAULT.schemes[0],
    training: o.Options,
    cv_folds: Annotated[
        int,
        o.option(
            o.SCORING, "Parts of the labels to estimate quality with. 0 skips it.", metavar="K"
        ),
    ] = 5,
    out: o.RequiredOut,
    force: o.Force = False,
    as_json: o.Json = False,
) -> None:
    """Train a selector on your own labels and positions, and cross-validate it."""
    config, scheme = beamsim.FitConfig(**link, **training), scheme.lower()
    config.check_scheme(scheme)
    console.check_destination(out, force, holds=".h5")

    from beamsim.reports.tables import with_interval
    from beamsim_datasets.measurements import holds_measurements

    place = o.parse_origin(origin)
    known: beamsim_datasets.Site | beamsim_datasets.Measurements
    if holds_measurements(labelled):
        known = beamsim_datasets.read_measurements(labelled, origin=place)
        place = known.origin
    else:
        known = reading.load(labelled)
    others = (
        beamsim_datasets.read_positions(unlabelled, origin=place, height_m=known.height_m)
        if unlabelled
        else None
    )
    with console.progress_bars() as progress:
        selector = beamsim.fit(
            known, others, config, scheme=scheme, cv_folds=cv_folds, origin=place, progress=progress
        )
    selector.save(out)
    facts = {"scheme": scheme, "lambda": selector.lam, "kappa": selector.kappa}
    if as_json:
        quality = {name: asdict(estimate) for name, estimate in selector.quality.items()}
        console.print_json({**facts, "quality": quality, "config": selector.config})
    else:
        tuned = {name: f"{value:.2f}" for name, value in facts.items() if isinstance(value, float)}
        console.print_facts(
            {
                "scheme": scheme,
                **tuned,
                **{k: with_interval(v) for k, v in selector.quality.items()},
            }
        )
        if selector.quality:
            typer.echo(f"Cross-validated in {cv_folds} parts on the labelled data, ±95%.")
    console.note(f"Wrote {out}")


@app.command(epilog="Example: beamsim select selector.h5 positions.csv --top 3")
def select(
    selector: Annotated[
        Path, typer.Argument(help="A file from `beamsim fit`.", metavar="SELECTOR")
    ],
    positions: o.PositionsArgument,
    top: o.Top = 1,
    out: o.Out = None,
    force: o.Force = False,
    as_json: o.Json = False,
) -> None:
    """Give the beams to try at each position, as CSV in the order of the rows."""
    console.check_destination(out, force)

    from beamsim.exports.map_export import beam_columns
    from beamsim_datasets.table import write_rows, write_table

    loaded = beamsim.load_selector(selector)
    points = beamsim_datasets.read_positions(
        positions, origin=loaded.origin, height_m=loaded.height_m
    )
    beams, outside = loaded.select(points, top), loaded.outside(points)
    console.warn_outside(outside)
    columns = beam_columns(points, beams, loaded.link, outside)
    if out:
        write_table(out, columns)
    if as_json:
        console.print_json({"beams": beams.tolist(), "outside": outside.tolist()})
    elif not out:
        write_rows(sys.stdout, columns)
