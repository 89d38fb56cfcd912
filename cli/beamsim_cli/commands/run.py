"""`beamsim run` and `beamsim labels`."""

from pathlib import Path

import typer

import beamsim
from beamsim.config.methods import MAP_ALONE
from beamsim.config.unused import unused_options
from beamsim_cli.options import common as o
from beamsim_cli.options.labels import InstrumentGroup, LabelsGroup, LinkGroup
from beamsim_cli.options.own import with_own_code
from beamsim_cli.options.sources import SiteOptions, TableOptions, open_sources
from beamsim_cli.options.training import SchemeGroup, TrainingGroup, TrialGroup
from beamsim_cli.terminal import console
from beamsim_cli.terminal.advice import suggest_anchor_map
from beamsim_cli.terminal.help import command

app = typer.Typer()
_ALONE = "That capacity is with the other cells silent. `beamsim run` adds their interference."


@command(
    app,
    example="beamsim run --antennas 20x10 --n 300 --scheme erm,tuned-cppi --trials 5",
    common="--site --antennas --n --scheme --ckm --buildings --measurement --probes --search "
    "--position-error --trials --seed --report --json",
)
def run(
    *,
    site: o.SiteOption = "etoile",
    reading: SiteOptions,
    tables: TableOptions,
    origin: o.OriginOption = None,
    instrument: InstrumentGroup,
    labels: LabelsGroup,
    link: LinkGroup,
    schemes: SchemeGroup,
    trial: TrialGroup,
    training: TrainingGroup,
    report: o.Report = False,
    out: o.Out = None,
    force: o.Force = False,
    as_json: o.Json = False,
) -> None:
    """Label a few receivers, learn to choose beams, and score the choice at the others.

    --scheme takes a comma-separated list, or all. It also takes the conventional searches: \
exhaustive, hierarchical, fingerprint and set-b. --scheme and --ckm take your own as \
FILE.py:NAME. docs/glossary.md explains every name and column.
    """
    single = {
        name: o.only(f"`{name}`", v) if isinstance(v, list) else v for name, v in trial.items()
    }
    schemes["schemes"] = with_own_code("--scheme", schemes["schemes"])
    training["ckm"] = o.only("--ckm", with_own_code("--ckm", training["ckm"]))
    config = beamsim.RunConfig(**instrument, **labels, **link, **schemes, **single, **training)
    folder = out or (Path("report") if report else None)
    console.check_destination(folder, force, folder=True)
    sources = open_sources(site, config.twin, origin, reading, tables, buildings=config.buildings)
    assert sources.labelled is not None
    with console.progress_bars() as progress:
        result = beamsim.run(sources.labelled, sources.opened(config), progress=progress)
    if folder:
        beamsim.write_run_report(result, folder)
    if as_json:
        console.print_json(result.to_dict())
    else:
        _print(result)
    console.warn_unused(
        unused_options(config, result.outcomes, table=sources.is_table, rsrp=sources.is_rsrp)
    )
    console.warn_unused(sources.unused_origin(origin))
    if folder:
        console.wrote(folder / "report.html")


def _print(result: "beamsim.RunResult") -> None:
    from beamsim.output.text import run_heading, run_tables

    console.say_what_was_read()
    typer.echo("\n".join(run_heading(result)))
    for table in run_tables(result):
        typer.echo()
        console.print_table(**vars(table))
    console.print_findings(result.findings)
    if MAP_ALONE in result.outcomes and not result.config.has_surroundings:
        suggest_anchor_map([result.config.ckm], whole_command=True)


@command(
    app,
    example="beamsim labels --antennas 20x10 --out labels.csv",
    common="--site --antennas --codebook --bearing --out --force --json",
)
def labels(
    *,
    site: o.SiteOption = "etoile",
    reading: SiteOptions,
    link: LinkGroup,
    out: o.Out = None,
    force: o.Force = False,
    as_json: o.Json = False,
) -> None:
    """Find each receiver's best beam, and the capacity that it gives."""
    config = beamsim.LinkConfig(**link)
    console.check_table_destination(out, force)
    from beamsim.simulator.truth import uncovered_count

    whole = reading.load(site)
    found = beamsim.label(whole, config)
    if out:
        found.save(out)
    facts = {
        "receivers": len(found),
        "uncovered": uncovered_count(whole, found),
        "beams": max(own.beam_count for own in found.cells.values()),
        "distinct_beams": len(set(zip(found.cell.tolist(), found.beams.tolist(), strict=True))),
        "capacity": float(found.capacity.mean()),
    }
    served = {}
    if len(found.cells) > 1:
        served = {name: int((found.cell == index).sum()) for index, name in enumerate(found.cells)}
    if as_json:
        cells = {"cells": served, "cells_caveat": _ALONE} if served else {}
        console.print_json({**facts, **cells, "config": {"site": whole.name, **config.to_dict()}})
        return
    best = {f"best in cell {name}": f"{count:,} receivers" for name, count in served.items()}
    console.print_facts({**facts, "capacity": f"{facts['capacity']:.4f} bit/s/Hz", **best})
    if served:
        typer.echo(_ALONE)
