"""`beamsim plan`."""

import textwrap
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import beamsim
from beamsim.base.errors import InputError, check_choice, check_count
from beamsim.config.labels import SAMPLINGS
from beamsim_cli.options import common as o
from beamsim_cli.options.labels import LabelsGroup, LinkGroup, Swept
from beamsim_cli.options.sources import SiteOptions, Sources, TableOptions, open_sources
from beamsim_cli.terminal import console
from beamsim_cli.terminal.help import command

if TYPE_CHECKING:
    from beamsim.planning.plans import Plan
    from beamsim_datasets.tables.positions import Places


app = typer.Typer()


@command(
    app,
    example="beamsim plan --twin etoile-twin --n 100 --out plan.csv",
    common="--n --buildings --twin --labelled --base-station --swept --sampling --antennas "
    "--origin --out --force",
)
def plan(
    candidates: Annotated[
        Path | None,
        typer.Argument(
            help="A table of positions where you could measure. By default, the twin's, or a "
            "grid between the buildings.",
            metavar="[CANDIDATES]",
        ),
    ] = None,
    *,
    n: Annotated[int, o.option(o.LABELS, o.LABELLED_HELP, "--n", metavar="N")],
    sampling: Annotated[str | None, o.SAMPLING] = None,
    labelled: o.LabelledData = None,
    origin: o.OriginOption = None,
    reading: SiteOptions,
    tables: TableOptions,
    labels: LabelsGroup,
    swept: Swept = None,
    link: LinkGroup,
    seed: o.Seed = 0,
    out: o.RequiredOut,
    force: o.Force = False,
    as_json: o.Json = False,
) -> None:
    """Say where to measure next: --n positions, away from those already --labelled.

    --sampling defaults to guided, if there is a map to follow. --out names the table, and a \
.geojson and a .png go beside it.
    """
    config = beamsim.FitConfig(**labels, swept=swept, **link, seed=seed)
    check_count("n", n)
    if sampling is not None:
        check_choice("sampling", sampling, SAMPLINGS)
    if candidates is None and not config.has_surroundings:
        raise InputError(
            "There is nothing to choose among. Give a table of positions, --buildings or --twin."
        )
    stem = out.with_name(Path(out.name.removesuffix(".gz")).stem or "plan")
    geojson, picture = Path(f"{stem}.geojson"), Path(f"{stem}.png")
    for path in (out, picture):
        console.check_destination(path, force)

    from beamsim.measurement.surroundings import surroundings_for
    from beamsim.output.plan_files import plan_columns, save_picture, write_geojson
    from beamsim_datasets.tables.positions import Places
    from beamsim_datasets.tables.writing import check_table_name, write_table
    from ckm.radio.cells import one_cell

    check_table_name(out)
    sources = open_sources(
        labelled,
        config.twin,
        origin,
        reading,
        tables,
        other_table=candidates is not None,
        buildings=config.buildings,
    )
    one_cell(sources.labelled, "data")
    one_cell(sources.twin, "twin")
    config = sources.opened(config)
    around = surroundings_for(config, config.seed)
    (earlier, link) = _earlier(sources, config)
    if candidates is None:
        station: Any = earlier if around.twin is None else around.twin
        places = Places(around.places_m(station.transmitter_m), sources.origin)
    else:
        places = _places(candidates, sources, tables)
    if places.origin is not None:
        console.check_destination(geojson, force)
    given: Any = {"twin": around.twin, "buildings": around.buildings, "link": link or config}
    chosen = beamsim.plan(
        places.positions_m, n, labelled=earlier, sampling=sampling, seed=seed, **given
    )
    _warn_of_unused(chosen, sources, config)

    columns = plan_columns(chosen, places)
    credit = None if sources.twin is None else sources.twin.metadata.get("credit")
    rings = () if sources.twin is None else sources.twin.buildings
    if around.buildings is not None:
        credit = credit or around.buildings.credit
        rings = [ring for own in around.buildings.rings() for ring in own]
    written = [out, picture]
    write_table(out, columns)
    save_picture(picture, chosen, credit, rings)
    if places.origin is None:
        console.note(f"{geojson} was not written: GeoJSON needs degrees. Give --origin LAT,LON.")
    else:
        write_geojson(geojson, chosen, places.origin, columns, credit)
        written.append(geojson)
    _report(chosen, as_json)
    console.wrote(", ".join(map(str, written)))


def _places(candidates: Path, sources: Sources, tables: TableOptions) -> "Places":
    from beamsim.output.plan_files import own_origin
    from beamsim_datasets.tables.header import MissingColumnError
    from ckm.geometry.columns import POSITION_ROLES

    origin = sources.origin
    if origin is None and sources.labelled is None and sources.twin is None:
        origin = own_origin(candidates, tables.roles, tables.crs)
    if sources.is_table:  # The columns that were named may be those of the sweeps alone.
        roles = [f"{role}={name}" for role, name in tables.roles.items() if role in POSITION_ROLES]
        with suppress(MissingColumnError):
            named = replace(tables, columns=",".join(roles) or None)
            return named.places(candidates, origin, sources.height_m)
        tables = replace(tables, columns=None)
    return tables.places(candidates, origin, sources.height_m)


def _earlier(sources: Sources, config: "beamsim.FitConfig") -> tuple[Any, Any]:
    """The earlier measurements and their link. Buildings alone get a survey with no receiver."""
    from beamsim.measurement.observe import observe
    from beamsim.measurement.preparation import checked_labels
    from beamsim.measurement.surroundings import unlabelled_cells
    from ckm.radio.cells import one_cell

    if sources.labelled is not None:
        observed = observe(checked_labels(sources.labelled, config), config)
        return observed.survey or observed.positions_m, observed.link
    if config.buildings is not None and config.twin is None:
        return one_cell(unlabelled_cells(config, sources.origin), "base station"), None
    return None, None


def _warn_of_unused(chosen: "Plan", sources: Sources, config: "beamsim.FitConfig") -> None:
    given, unused = set(config.changed()) - {"seed", "twin"}, {}
    if not SAMPLINGS[chosen.sampling].rounds:
        unused = dict.fromkeys(given, f"a {chosen.sampling} plan uses positions alone")
    elif sources.labelled is None:
        of_labels = given & {"base_station", "swept", "stated_errors"}
        of_labels -= {"base_station"} if config.twin is None else set()
        unused = dict.fromkeys(of_labels, "no earlier measurements are given")
    if "subcarriers" in given:
        unused["subcarriers"] = "a plan follows the paths' powers on any tones"
    if "subcarrier_spacing_hz" in given and not sources.is_rsrp:
        unused["subcarrier_spacing_hz"] = "no log of RSRP is read"
    console.warn_unused(dict(sorted(unused.items())))


def _report(chosen: "Plan", as_json: bool) -> None:
    facts = {
        "sampling": chosen.sampling,
        "chosen": len(chosen.rows),
        "candidates": len(chosen.candidates_m),
        "measured": len(chosen.measured_m),
        "probability": chosen.probability,
        "twin_trust": chosen.twin_trust,
    }
    found = {"buildings": chosen.buildings} if chosen.buildings else {}
    if as_json:
        console.print_json(
            {**facts, **found, "caveat": chosen.caveat, "rows": chosen.rows.tolist()}
        )
        return
    known = {name.replace("_", " "): value for name, value in facts.items() if value is not None}
    console.print_facts({k: f"{v:.3g}" if isinstance(v, float) else v for k, v in known.items()})
    console.print_findings(found)
    if chosen.caveat:
        typer.echo(textwrap.fill(chosen.caveat, 80))
