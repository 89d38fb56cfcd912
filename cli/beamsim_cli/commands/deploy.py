"""`beamsim fit` and `beamsim select`."""

import math
import sys
from dataclasses import asdict, replace
from pathlib import Path
from typing import Annotated

import typer

import beamsim
from beamsim.config.methods import METHODS
from beamsim.config.unused import unused_options
from beamsim_cli.options import common as o
from beamsim_cli.options.labels import InstrumentGroup, LabelsGroup, LinkGroup
from beamsim_cli.options.sources import SiteOptions, TableOptions, open_sources
from beamsim_cli.options.training import TrainingGroup
from beamsim_cli.terminal import console
from beamsim_cli.terminal.advice import suggest_anchor_map
from beamsim_cli.terminal.help import command

app = typer.Typer()


@command(
    app,
    example="beamsim fit --labelled sweeps.csv --unlabelled positions.csv --out selector.h5",
    common="--labelled --unlabelled --base-station --swept --twin --antennas --bearing --scheme "
    "--ckm --out --force --json",
)
def fit(
    *,
    labelled: o.LabelledData = None,
    unlabelled: o.PositionsOption = None,
    origin: o.OriginOption = None,
    reading: SiteOptions,
    tables: TableOptions,
    instrument: InstrumentGroup,
    labels: LabelsGroup,
    link: LinkGroup,
    scheme: o.Scheme = o.DEFAULT.schemes[0],
    training: TrainingGroup,
    cv_folds: Annotated[
        int,
        o.option(
            o.SCORING,
            "Folds of the cross-validation that estimates quality. 0 skips it.",
            metavar="K",
        ),
    ] = 5,
    out: o.RequiredOut,
    force: o.Force = False,
    as_json: o.Json = False,
) -> None:
    """Train a selector on your own labels and positions, and cross-validate it."""
    config, scheme = beamsim.FitConfig(**instrument, **labels, **link, **training), scheme.lower()
    config.check_scheme(scheme)
    console.check_destination(out, force, holds=".h5")

    from beamsim.output.text import with_interval

    sources = open_sources(
        labelled, config.twin, origin, reading, tables, other_table=bool(unlabelled)
    )
    others = None
    if unlabelled:
        others = tables.positions(
            unlabelled, sources.origin, sources.height_m, second=sources.is_table
        )
    with console.progress_bars() as progress:
        selector = beamsim.fit(
            sources.labelled,
            others,
            replace(config, twin=sources.twin),
            scheme=scheme,
            cv_folds=cv_folds,
            origin=sources.origin,
            progress=progress,
        )
    selector.save(out)
    scheme = selector.scheme
    facts = {"scheme": scheme, "lambda": selector.lam, "kappa": selector.kappa}
    if as_json:
        quality = {name: asdict(estimate) for name, estimate in selector.quality.items()}
        console.print_json(
            {**facts, **selector.findings, "quality": quality, "config": selector.config}
        )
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
            typer.echo("Cross-validated against the labels as they were measured, ±95%.")
        console.print_findings(selector.findings)
        if config.uses_map(scheme) and selector.link is not None:
            suggest_anchor_map([config.ckm])
    unused = unused_options(config, [scheme], table=sources.is_table, rsrp=sources.is_rsrp)
    if unlabelled and METHODS[scheme].kind == "reference":
        unused["unlabelled"] = f"{scheme} learns from the labels alone"
    console.warn_unused(unused)
    console.wrote(out)


@command(app, example="beamsim select selector.h5 positions.csv --top 3")
def select(
    *,
    selector: Annotated[
        Path, typer.Argument(help="A file from `beamsim fit`.", metavar="SELECTOR")
    ],
    positions: o.PositionsArgument,
    tables: TableOptions,
    position_error: o.PositionError = "0",
    heading_error: o.HeadingError = 0.0,
    top: o.Top = 1,
    out: o.Out = None,
    force: o.Force = False,
    as_json: o.Json = False,
) -> None:
    """Give the beams to try at each position, beside the columns of its row."""
    error_m = o.number("--position-error", position_error, float)
    console.check_table_destination(out, force)

    from beamsim.output.predictions import beam_columns
    from beamsim_datasets.tables.writing import write_rows, write_table

    loaded = beamsim.load_selector(selector)
    places = tables.places(positions, loaded.origin, loaded.height_m)
    points = places.positions_m
    beams = loaded.select(
        points, top, position_error_m=error_m, heading_error_rad=math.radians(heading_error)
    )
    outside = loaded.outside(points)
    console.warn_outside(loaded.area, points)
    if heading_error and not (loaded.link and loaded.link.steers_receiver):
        console.warn_unused({"heading_error_rad": "the receiver has only one antenna"})
    console.say_what_was_read()
    columns = places.join(beam_columns(points, beams, loaded.link, outside))
    if out:
        write_table(out, columns)
    if as_json:
        console.print_json({"beams": beams.tolist(), "outside": outside.tolist()})
    elif not out:
        write_rows(sys.stdout, columns)
