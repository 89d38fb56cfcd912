"""`beamsim localize`."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

import beamsim
from beamsim.config.unused import unused_in_localizing
from beamsim_cli.options import common as o
from beamsim_cli.options.sources import Building, Floor, TableOptions
from beamsim_cli.terminal import console
from beamsim_cli.terminal.help import command

app = typer.Typer()


@command(
    app,
    example="beamsim localize --data trainingData.csv --building 2 --floor 1 --scheme all",
    common="--data --building --floor --n --scheme --split --trials --seed --json",
)
def localize(
    *,
    data: Annotated[Path, o.FINGERPRINTS],
    building: Building = None,
    floor: Floor = None,
    tables: TableOptions,
    n: o.Labelled = "100",
    scheme: o.Scheme = o.DEFAULT.schemes[0],
    folds: o.Folds = o.DEFAULT.folds,
    lam: o.Lambda = None,
    features: o.Features = None,
    ridge: o.Ridge = None,
    seed: o.Seed = o.DEFAULT.seed,
    split: Annotated[
        str,
        o.option(
            o.SCORING,
            "random, as in the paper, or position, so that no scored place is trained on.",
            metavar="NAME",
        ),
    ] = "random",
    trials: o.Trials = o.DEFAULT.trials,
    as_json: o.Json = False,
) -> None:
    """Locate devices from Wi-Fi RSSI under each scheme, beside the nearest neighbour.

    --scheme takes a comma-separated list of those up to adaptive-cppi, or all.
    """
    settings: dict[str, Any] = {
        "schemes": scheme,
        "folds": folds,
        "lam": lam,
        "ridge": ridge,
        "seed": seed,
        "split": split,
        "trials": trials,
    }
    settings |= {} if features is None else {"features": features}
    config = beamsim.LocalizeConfig(n=o.only("--n", o.numbers("--n", n, int)), **settings)
    fingerprints = tables.fingerprints(data, building, floor)
    with console.progress_bars() as progress:
        results = beamsim.localize(fingerprints, config, progress=progress)
    console.warn_unused(unused_in_localizing(config))
    if as_json:
        rows = [
            {
                "scheme": name,
                "lambda": None,
                **{k: e.mean for k, e in values.items()},
                "error_m_ci95": values["error_m"].half_width,
            }
            for name, values in results.items()
        ]
        console.print_json(
            {"config": asdict(config), "rows": len(fingerprints.positions_m), "results": rows}
        )
        return
    from beamsim.output.text import with_interval

    columns = {"error_m": "error", "x_error_m": "longitude", "y_error_m": "latitude", "lambda": "λ"}
    table = [
        [name, *(with_interval(values.get(key), 2) for key in columns)]
        for name, values in results.items()
    ]
    caption = f"Mean errors in metres, {len(fingerprints.positions_m):,} rows, {split} split"
    caption += f", ±95% over {trials} trials." if config.trials > 1 else ", one trial."
    console.print_table(["scheme", *columns.values()], table, caption)
