"""`beamsim ckm`."""

import math
import sys
from contextlib import nullcontext
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import beamsim
import ckm as maps
from beamsim.base.errors import InputError
from beamsim.config.methods import MAP_ALONE
from beamsim.config.unused import unused_in_updating, unused_options
from beamsim_cli.commands.exporting import (
    Content,
    Where,
    config_of,
    note_limits_of_beams,
    write_export,
)
from beamsim_cli.options import common as o
from beamsim_cli.options.labels import InstrumentGroup, LabelsGroup, LinkGroup
from beamsim_cli.options.sources import SiteOptions, TableOptions, open_sources
from beamsim_cli.terminal import console
from beamsim_cli.terminal.help import command

if TYPE_CHECKING:
    from beamsim.evaluation.maps import MapScores


app = typer.Typer(
    help="Train, update, query, score and export channel knowledge maps.",
    no_args_is_help=True,
    epilog="Example: beamsim ckm train --n 300 --out map.h5",
)

MapFile = Annotated[Path, typer.Argument(help="A file from `beamsim ckm train`.", metavar="MAP")]

MapCells = Annotated[
    str | None, o.option(o.DATA, "Which cells, where the map holds several.", metavar="ID")
]

Format = Annotated[
    str | None,
    o.option(
        o.OUTPUT,
        "paths, deepmimo, channels, deepmimo-channels, sionna, beams, onnx or heights.",
        "--format",
        metavar="NAME",
    ),
]


@command(
    app,
    example="beamsim ckm train --n 300 --out map.h5",
    common="--site --n --ckm --base-station --swept --buildings --twin --measurement "
    "--antennas --bearing --out --force --json",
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
    """Learn a map from a site, beam sweeps or a tracker's log, using --n random rows or all."""
    training: o.Options = {"ckm": ckm, "folds": folds, "device": device, "seed": seed}
    config = beamsim.FitConfig(**instrument, **labels, **link, **training)
    count = None if n is None else o.number("--n", n, int)
    console.check_destination(out, force, holds=".h5")
    # The default site is no label of another place's twin or street map.
    elsewhere = config.twin is not None or (config.buildings not in (None, "site"))
    alone = (
        elsewhere and not o.was_given("site") and (count == 0 or config.base_station is not None)
    )
    sources = open_sources(
        None if alone else site, config.twin, origin, reading, tables, buildings=config.buildings
    )
    with console.progress_bars() as progress:
        opened = sources.opened(config)
        trained = beamsim.fit_map(
            sources.labelled, opened, n=count, origin=sources.origin, progress=progress
        )
    trained.save(out)
    console.print_each_cell(trained, _as_json if as_json else None, _print)
    console.warn_unused(
        unused_options(config, [MAP_ALONE], table=sources.is_table, rsrp=sources.is_rsrp)
    )
    console.wrote(out)


def _as_json(trained: "maps.TrainedMap") -> o.Options:
    facts = {"ckm": trained.kind, "receivers": len(trained.survey), **trained.findings}
    return {**facts, "cross_validated_capacity": trained.scores}


def _print(trained: "maps.TrainedMap") -> None:
    scores = {f"{k}, cross-validated": f"{v:.2f} bit/s/Hz" for k, v in trained.scores.items()}
    console.print_facts({**scores, "map": trained.kind, "receivers": f"{len(trained.survey):,}"})
    console.print_findings(trained.findings)


@command(
    app,
    example="beamsim ckm update map.h5 --site log.csv",
    common="--site --swept --antennas --power-dbm --transmitter --out --force --json",
)
def update(
    *,
    map_file: MapFile,
    site: Annotated[str, o.option(o.DATA, o.SITE_HELP, metavar="SITE")],
    reading: SiteOptions,
    tables: TableOptions,
    instrument: InstrumentGroup,
    labels: LabelsGroup,
    seed: o.Seed = 0,
    link: LinkGroup,
    out: o.Out = None,
    force: o.Force = False,
    as_json: o.Json = False,
) -> None:
    """Add a new log, new beam sweeps or new paths to a map, in its own file or in --out.

    The base station is the map's. So are the beams and the transmit power, unless options \
describe others.
    """
    config = beamsim.FitConfig(**instrument, **labels, **link, seed=seed)
    console.check_destination(out, force, holds=".h5")
    from beamsim.base.files import exclusively
    from ckm.radio.cells import Cells, first_cell

    def say_so() -> None:
        console.note(f"Waiting for another update of {map_file} to finish.")

    is_table = tables.holds_measurements(site)
    in_place = out is None and map_file.is_file()
    with exclusively(map_file, say_so) if in_place else nullcontext():
        trained = maps.load_map(map_file)
        if is_table:
            rows = _rows_for(trained, site, reading, tables)
        else:
            tables.refuse_unused()
            rows = reading.load(site)
        updated = beamsim.update_map(trained, rows, config, stated=_stated_levels())
        updated.save(out or map_file)
    pairs: Any = (trained, updated)
    if isinstance(trained, Cells) and isinstance(updated, Cells):
        pairs = Cells({name: (trained[name], updated[name]) for name in trained})
    console.print_each_cell(pairs, _growth if as_json else None, _print_growth)
    own = first_cell(rows)
    kinds = {"rsrp": own.per_subcarrier, "is_log": own.probed is not None} if is_table else {}
    console.warn_unused(unused_in_updating(config, table=is_table, **kinds))
    console.wrote(out or map_file)


def _stated_levels() -> list[str]:
    """The options of levels that were typed, and so outrank the map's own."""
    flags = {
        "power_dbm": "power_dbm",
        "bandwidth_hz": "bandwidth_mhz",
        "subcarrier_spacing_hz": "subcarrier_khz",
    }
    return [name for name, flag in flags.items() if o.was_given(flag)]


def _rows_for(trained: Any, log: str, reading: SiteOptions, tables: TableOptions) -> Any:
    """A log's rows of the map's cells, in the map's frame."""
    from ckm.radio.cells import ALL, Cells, first_cell

    first = first_cell(trained)
    cell = reading.transmitter
    named = tables.names_cells(log)
    if cell is None and named:
        cell = ALL if isinstance(trained, Cells) else first.metadata.get("cell")
    replace(reading, transmitter=None).refuse_unused()
    rows: Any = tables.measurements(log, first.survey.origin, cell if named else None)
    if cell is None or named:
        return rows
    if not isinstance(trained, Cells):
        raise InputError("--transmitter: neither the log nor the map has cells. Drop it.")
    return replace(rows, cell=cell)


def _growth(pair: "tuple[maps.TrainedMap, maps.TrainedMap]") -> o.Options:
    old, new = pair
    return {
        "ckm": new.kind,
        "receivers": len(new.survey),
        "before": len(old.survey),
        **(asdict(new.last_update) if new.last_update else {}),
        **new.findings,
    }


def _print_growth(pair: "tuple[maps.TrainedMap, maps.TrainedMap]") -> None:
    old, new = pair
    sizes = f"{len(new.survey):,}, where it had {len(old.survey):,}"
    facts = {"map": new.kind, "receivers": sizes}
    if done := new.last_update:
        if done.repeated:
            facts["repeated"] = f"{done.repeated:,} labels were in the map already"
        if done.left_out:
            facts["left out"] = (
                f"{done.left_out:,} labels of trips that contradict the map. If the site has "
                "changed, more trips will show it"
            )
        if done.offset_db:
            facts["levels"] = f"moved by {done.offset_db:+g} dB, to suit the map's"
        if done.changed:
            areas = (
                "x {:g} to {:g} m, y {:g} to {:g} m".format(*area["x_m"], *area["y_m"])
                for area in done.changed
            )
            facts["site changed"] = (
                f"at {'; '.join(areas)}. {done.outdated:,} older labels were dropped"
            )
    console.print_facts(facts)
    console.print_findings(new.findings)


@command(
    app,
    example="beamsim ckm predict map.h5 positions.csv --antennas 32x8 --top 3",
    common="--antennas --bearing --top --position-error --format --out --force",
)
def predict(
    *,
    map_file: MapFile,
    positions: o.PositionsArgument,
    transmitter: MapCells = None,
    tables: TableOptions,
    origin: o.OriginOption = None,
    link: LinkGroup,
    kind: Format = "beams",
    content: Content,
    out: o.Out = None,
    force: o.Force = False,
) -> None:
    """Give the best beams, the chance of coverage and an interval for the gain at each position.

    The table is printed as CSV. It, or paths or channels, can be written to --out.
    """
    where = Where(positions, tables, origin)
    if out is not None:
        write_export(map_file, transmitter, where, link, kind, content, out, force)
        return
    if kind != "beams":
        raise InputError(f"--out: only beams can be printed, not {kind}. Name a file.")
    if content.everywhere:
        raise InputError("--everywhere is for paths: a table has every position's beams. Drop it.")
    config, error_m = config_of(link), content.position_error_m
    from beamsim.output.predictions import beam_table
    from beamsim_datasets.tables.writing import write_rows
    from ckm.geometry.position_error import PoseError

    trained = maps.load_map(map_file, transmitter=transmitter)
    places = where.places(trained)
    error = PoseError(error_m, math.radians(content.heading_error))
    console.say_what_was_read()
    write_rows(sys.stdout, beam_table(trained, places, config, content.top, error))
    if error.heading_rad and not (config and config.of_cell().link().steers_receiver):
        console.warn_unused({"heading_error_rad": "the receiver has only one antenna"})
    note_limits_of_beams(trained, config)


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
    tables: TableOptions,
    link: LinkGroup,
    probes: o.Probes = "1",
    as_json: o.Json = False,
) -> None:
    """Score a map on the site's receivers that it was not trained on, or on a tracker's log."""
    config = config_of(link)
    count = o.only("--probes", o.numbers("--probes", probes, int))
    from beamsim.output.predictions import link_for
    from ckm.radio.cells import Cells, one_cell, some_cells

    held = maps.load_map(map_file)
    if of_several := isinstance(held, Cells):
        held = some_cells(held, reading.transmitter, map_file)
    trained = one_cell(held, "map")
    if tables.holds_measurements(site):
        for_the_map = of_several and not tables.names_cells(site)
        cell = None if for_the_map else reading.transmitter
        truth: Any = tables.measurements(site, trained.survey.origin, cell)
        if one_cell(truth, "site").probed is None:
            raise InputError(
                f"--site: {site} holds sweeps, but a map is scored on paths or a tracker's log. To "
                f"score one on held-out sweeps, use: beamsim run --site {site} --scheme ckm"
            )
        replace(reading, transmitter=None).refuse_unused()
    else:
        tables.refuse_unused()
        truth = reading.load(site)
    used: Any = config if tables.holds_measurements(site) else link_for(trained, config)
    scores = beamsim.evaluate_map(trained, truth, used, probes=count, stated=_stated_levels())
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
            "perfect is": f"the best beam of {scores.compared_with}",
            "beams": f"{scores.top1_accuracy:.0%} best, {scores.within_1db:.0%} within 1 dB",
            **_coverage_facts(scores),
        }
    )


def _coverage_facts(scores: "MapScores") -> dict[str, str]:
    if scores.outage_share is None:
        return {"outage": "unknown for a log, a map without labels, or a file of format 1"}
    facts = {
        "outage": f"{scores.outage_share:.1%} hear nothing; {scores.coverage_accuracy:.1%} "
        f"foreseen rightly, Brier score {scores.coverage_brier:.3f}"
    }
    if scores.interval_width_db is not None:
        facts["90% gain intervals"] = (
            f"hold {scores.interval_coverage:.1%}, median width {scores.interval_width_db:.1f} dB"
        )
    return facts


@command(
    app,
    example="beamsim ckm export map.h5 --grid 4 --out paths.mat",
    common="--positions --grid --height --format --antennas --top --everywhere --out --force",
)
def export(
    *,
    map_file: MapFile,
    transmitter: MapCells = None,
    positions: o.PositionsOption = None,
    routes: Annotated[
        Path | None,
        o.option(o.DATA, "A table of timed positions, GPX, or SUMO's output.", metavar="FILE"),
    ] = None,
    period_ms: Annotated[
        float | None,
        o.option(
            o.DATA, "The time between instants of --routes. By default the file's.", metavar="MS"
        ),
    ] = None,
    speed: Annotated[
        float | None,
        o.option(o.DATA, "The speed along routes that have no times, in m/s.", metavar="X"),
    ] = None,
    tables: TableOptions,
    origin: o.OriginOption = None,
    grid: o.Grid = None,
    height: o.Height = None,
    link: LinkGroup,
    carrier_ghz: o.CarrierGhz = None,
    kind: Format = None,
    content: Content,
    out: o.RequiredOut,
    force: o.Force = False,
) -> None:
    """Write the map's predictions, at --positions, on a --grid or along --routes.

    Without --format the name decides: paths in a table or .h5, a picture of beams in .png or \
.pdf, a graph in .onnx, the buildings' heights in .geojson, and a DeepMIMO v4 folder with no \
ending. With --top a table has beams.
    """
    where = Where(positions, tables, origin, grid, height, routes, period_ms, speed)
    write_export(map_file, transmitter, where, link, kind, content, out, force, carrier_ghz)
