"""`beamsim run` and `beamsim labels`."""

from pathlib import Path
from typing import Annotated

import typer

import beamsim
from beamsim_cli import console
from beamsim_cli.options import common as o
from beamsim_cli.options.link import link_options
from beamsim_cli.options.reading import Reading
from beamsim_cli.options.training import training_options
from beamsim_cli.options.trials import trial_options

app = typer.Typer()


@app.command(
    epilog="Example: beamsim run --antennas 20x10 --n 300 --scheme erm,tuned-cppi --trials 5"
)
@o.grouped(reading=Reading, link=link_options, trial=trial_options, training=training_options)
def run(
    *,
    site: o.SiteOption = "etoile",
    reading: Reading,
    link: o.Options,
    trial: o.Options,
    training: o.Options,
    report: Annotated[
        bool,
        o.option(o.OUTPUT, "Write pictures and a page to --out, by default ./report.", "--report"),
    ] = False,
    out: o.Out = None,
    force: o.Force = False,
    as_json: o.Json = False,
) -> None:
    """Train beam selectors on a site, and score them beside the references."""
    for name, flag in (
        ("n", "--n"),
        ("probes", "--probes"),
        ("position_error_m", "--position-error"),
    ):
        trial[name] = o.only(flag, trial[name])
    config = beamsim.RunConfig(**link, **trial, **training)
    folder = out or (Path("report") if report else None)
    console.check_destination(folder, force, folder=True)
    with console.progress_bars() as progress:
        result = beamsim.run(reading.load(site), config, progress=progress)
    if as_json:
        console.print_json(result.to_dict())
    else:
        from beamsim.reports.tables import run_table

        typer.echo(
            f"{result.labels.site.name}: {len(result.labels):,} receivers, "
            f"and {result.uncovered:,} without a path left out."
        )
        typer.echo(
            f"{config.antennas}, {result.labels.link.size:,} beams, n = {config.n}, "
            f"{config.ckm} map, {config.selector} selector.\n"
        )
        console.print_table(**vars(run_table(result)))
    if folder:
        beamsim.write_run_report(result, folder)
        console.note(f"Wrote {folder / 'report.html'}")


@app.command(epilog="Example: beamsim labels --antennas 20x10 --out labels.csv")
@o.grouped(reading=Reading, link=link_options)
def labels(
    *,
    site: o.SiteOption = "etoile",
    reading: Reading,
    link: o.Options,
    out: o.Out = None,
    force: o.Force = False,
    as_json: o.Json = False,
) -> None:
    """Find each receiver's best beam, and the capacity with perfect CSI."""
    config = beamsim.LinkConfig(**link)
    console.check_destination(out, force)
    whole = reading.load(site)
    found = beamsim.label(whole, config)
    if out:
        found.save(out)
    facts = {
        "receivers": len(found),
        "uncovered": len(whole) - len(found),
        "beams": found.link.size,
        "distinct_beams": len(set(found.beams.tolist())),
        "capacity": float(found.capacity.mean()),
    }
    if as_json:
        console.print_json({**facts, "config": {"site": whole.name, **config.to_dict()}})
    else:
        console.print_facts({**facts, "capacity": f"{facts['capacity']:.4f} bit/s/Hz"})
