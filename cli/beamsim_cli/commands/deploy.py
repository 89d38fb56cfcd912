"""`beamsim fit` and `beamsim select`."""

import math
import sys
from dataclasses import asdict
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
    common="--labelled --unlabelled --base-station --swept --buildings --twin --antennas "
    "--bearing --scheme --ckm --out --force --json",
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
    config = beamsim.FitConfig(**instrument, **labels, **link, **training)
    scheme = scheme.lower()
    config.check_scheme(scheme)
    console.check_destination(out, force, holds=".h5")

    from ckm.radio.cells import first_cell

    sources = open_sources(
        labelled,
        config.twin,
        origin,
        reading,
        tables,
        other_table=bool(unlabelled),
        buildings=config.buildings,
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
            sources.opened(config),
            scheme=scheme,
            cv_folds=cv_folds,
            origin=sources.origin,
            progress=progress,
        )
    selector.save(out)
    scheme = first_cell(selector).scheme
    console.print_each_cell(selector, _as_json if as_json else None, _print)
    learnt_a_map = labelled and config.uses_map(scheme) and first_cell(selector).link is not None
    if learnt_a_map and not as_json and not config.has_surroundings:
        suggest_anchor_map([config.ckm])
    unused = unused_options(config, [scheme], table=sources.is_table, rsrp=sources.is_rsrp)
    if unlabelled and METHODS[scheme].kind == "reference":
        unused["unlabelled"] = f"{scheme} learns from the labels alone"
    console.warn_unused(unused)
    console.wrote(out)


def _as_json(selector: "beamsim.Selector") -> o.Options:
    facts = {"scheme": selector.scheme, "lambda": selector.lam, "kappa": selector.kappa}
    quality = {name: asdict(estimate) for name, estimate in selector.quality.items()}
    return {**facts, **selector.findings, "quality": quality, "config": selector.config}


def _print(selector: "beamsim.Selector") -> None:
    from beamsim.output.text import with_interval

    weights = {"lambda": selector.lam, "kappa": selector.kappa}
    tuned = {name: f"{value:.2f}" for name, value in weights.items() if isinstance(value, float)}
    quality = {name: with_interval(estimate) for name, estimate in selector.quality.items()}
    console.print_facts({"scheme": selector.scheme, **tuned, **quality})
    if selector.quality:
        typer.echo("Cross-validated against the labels as they were measured, ±95%.")
    console.print_findings(selector.findings)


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
    """Give the beams to try at each position, and its cell if there are several."""
    error_m = o.number("--position-error", position_error, float)
    console.check_table_destination(out, force)

    from beamsim.output.predictions import selected_columns
    from beamsim_datasets.tables.writing import write_rows, write_table
    from ckm.geometry.positions import Area
    from ckm.radio.cells import members_of

    loaded = beamsim.load_selector(selector)
    first, *_ = each = members_of(loaded)
    places = tables.places(positions, first.origin, first.height_m)
    errors = {"position_error_m": error_m, "heading_error_rad": math.radians(heading_error)}
    chosen, beams = selected_columns(loaded, places.positions_m, top, **errors)
    console.warn_outside(Area.holding([own.area for own in each]), places.positions_m)
    if heading_error and not (first.link and first.link.steers_receiver):
        console.warn_unused({"heading_error_rad": "the receiver has only one antenna"})
    console.say_what_was_read()
    columns = places.join(chosen)
    if out:
        write_table(out, columns)
    if as_json:
        cells = {"cells": chosen["cell"].tolist()} if "cell" in chosen else {}
        outside = chosen["outside"].astype(bool).tolist()
        console.print_json({**cells, "beams": beams.tolist(), "outside": outside})
    elif not out:
        write_rows(sys.stdout, columns)
