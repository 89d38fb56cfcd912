"""`beamsim measure` and `beamsim examples`: files like a user's own, made from a site."""

from pathlib import Path

import typer

import beamsim
from beamsim.base.errors import InputError
from beamsim_cli.options import common as o
from beamsim_cli.options.labels import InstrumentGroup, LinkGroup
from beamsim_cli.options.sources import SiteOptions, TableOptions
from beamsim_cli.terminal import console
from beamsim_cli.terminal.help import command

app = typer.Typer()


@command(
    app,
    example="beamsim measure --measurement sweep --n 300 --out walk.csv",
    common="--site --positions --n --measurement --swept --antennas --seed --out --force",
)
def measure(
    *,
    site: o.SiteOption = "etoile",
    reading: SiteOptions,
    positions: o.PositionsOption = None,
    tables: TableOptions,
    n: o.Labelled = None,
    instrument: InstrumentGroup,
    link: LinkGroup,
    seed: o.Seed = 0,
    out: o.RequiredOut,
    force: o.Force = False,
) -> None:
    """Write what a radio would measure on a site: nearest to --positions, at --n, or everywhere."""
    config = beamsim.FitConfig(**instrument, **link, seed=seed)
    if positions and n is not None:
        raise InputError("--positions and --n both say where to measure. Give only one.")
    count = None if n is None else o.number("--n", n, int)
    console.check_destination(out, force, folder=not (out.suffix or config.instrument.sweeps))

    from beamsim.config.unused import unused_in_measuring
    from beamsim.deployment.fitting import sample_receivers
    from beamsim.measurement.instruments import nearest_receivers, save_measured

    truth = reading.load_one(site)
    if positions:
        truth = nearest_receivers(truth, tables.positions(positions, truth.origin, truth.height_m))
    else:
        tables.refuse_unused()
        truth = sample_receivers(truth, count, seed)
    save_measured(beamsim.measure(truth, config, seed), out)
    console.warn_unused(unused_in_measuring(config, drawn=count is not None))
    console.wrote(f"{out}: {len(truth):,} receivers")


@command(app, example="beamsim examples")
def examples(out: o.Out = None, force: o.Force = False) -> None:
    """Write the files that the manual's examples read, by default into this folder."""
    from beamsim.output.examples import EXAMPLES

    files = {name: (out or Path()) / name for name in EXAMPLES}
    console.check_destination(out, force=True, folder=True)
    for path in files.values():
        console.check_destination(path, force)
    site = SiteOptions().load_one("etoile")
    for name, write in EXAMPLES.items():
        write(site, files[name])
    console.note(f"Wrote {', '.join(map(str, files.values()))}")
