"""`beamsim ckm`."""

from dataclasses import asdict, replace
from typing import TYPE_CHECKING

import typer

import beamsim
import ckm as maps
from beamsim.base.errors import InputError
from beamsim.config.methods import MAP_ALONE
from beamsim.config.unused import unused_options
from beamsim_cli.commands.map_exports import MapFile, config_of, export, predict
from beamsim_cli.options import common as o
from beamsim_cli.options.labels import InstrumentGroup, LabelsGroup
from beamsim_cli.options.link import LinkGroup
from beamsim_cli.options.sources import SiteOptions, TableOptions, open_sources
from beamsim_cli.terminal import console
from beamsim_cli.terminal.help import command

if TYPE_CHECKING:
    from beamsim.evaluation.maps import MapScores


app = typer.Typer(
    help="Train, query, score and export channel knowledge maps.",
    no_args_is_help=True,
    epilog="Example: beamsim ckm train --n 300 --out map.h5",
)


@command(
    app,
    example="beamsim ckm train --n 300 --out map.h5",
    common="--site --n --ckm --base-station --swept --twin --measurement --antennas --bearing "
    "--out --force --json",
)
def train(
    *,
    site: o.SiteOption = "etoile",
    reading: SiteOptions,
    tables: TableOptions,
    origin: o.OriginOption = None,
    instrument: InstrumentGroup,
    labels: LabelsGroup,
    n: o.Labelled = None,
    ckm: o.Ckm = "auto",
    folds: o.Folds = o.DEFAULT.folds,
    device: o.Device = "cpu",
    seed: o.Seed = 0,
    link: LinkGroup,
    out: o.RequiredOut,
    force: o.Force = False,
    as_json: o.Json = False,
) -> None:
    """Learn a map from a site or a table of beam sweeps, using --n random receivers or all."""
    training: o.Options = {"ckm": ckm, "folds": folds, "device": device, "seed": seed}
    config = beamsim.FitConfig(**instrument, **labels, **link, **training)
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
    console.warn_unused(unused_options(config, [MAP_ALONE], table=sources.is_table))
    console.note(f"Wrote {out}")


command(
    app,
    example="beamsim ckm predict map.h5 positions.csv --antennas 32x8 --top 3",
    common="--antennas --bearing --top --position-error --format --out --force",
)(predict)


@command(
    app,
    "eval",
    example="beamsim ckm eval map.h5 --site etoile --probes 4",
    common="--site --antennas --probes --json",
)
def evaluate(
    *,
    map_file: MapFile,
    site: o.SiteOption = "etoile",
    reading: SiteOptions,
    link: LinkGroup,
    probes: o.Probes = "1",
    as_json: o.Json = False,
) -> None:
    """Score a map on the site's receivers that it was not trained on."""
    config = config_of(link)
    count = o.only("--probes", o.numbers("--probes", probes, int))
    if TableOptions().holds_measurements(site):
        raise InputError(
            f"--site: {site} holds sweeps, but a map is scored on paths. To score one on "
            f"held-out sweeps, use: beamsim run --site {site} --scheme ckm"
        )

    from beamsim.output.map_export import link_for

    trained = maps.load_map(map_file)
    scores = beamsim.evaluate_map(
        trained, reading.load(site), link_for(trained, config), probes=count
    )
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
            **_coverage_facts(scores),
        }
    )


def _coverage_facts(scores: "MapScores") -> dict[str, str]:
    if scores.outage_share is None:
        return {"outage": "unknown: the map has no labels, or its file is of format 1"}
    facts = {
        "outage": f"{scores.outage_share:.1%} hear nothing; {scores.coverage_accuracy:.1%} "
        f"foreseen rightly, Brier score {scores.coverage_brier:.3f}"
    }
    if scores.interval_width_db is not None:
        facts["90% gain intervals"] = (
            f"hold {scores.interval_coverage:.1%}, median width {scores.interval_width_db:.1f} dB"
        )
    return facts


command(
    app,
    example="beamsim ckm export map.h5 --grid 4 --out paths.mat",
    common="--positions --grid --height --format --antennas --top --everywhere --out --force",
)(export)
