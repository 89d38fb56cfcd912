"""`beamsim plan` picking 300 of 400,000 candidates. The target is a minute and 2 GB."""

import tempfile
from pathlib import Path

import numpy as np

from _measure import BEAMSIM, process
from beamsim_datasets import load_site, save_site
from beamsim_datasets.tables.writing import write_table

CANDIDATES, TARGET_S, TARGET_GB = 400_000, 60, 2

site, rng = load_site("etoile"), np.random.default_rng(0)
site = site[site.covered]
plan_m = rng.choice(site.positions_m[:, :2], CANDIDATES) + rng.uniform(-1, 1, (CANDIDATES, 2))
with tempfile.TemporaryDirectory() as scratch:
    table, earlier, out = (str(Path(scratch, name)) for name in ("all.csv", "done.h5", "plan.csv"))
    write_table(table, {"id": np.arange(CANDIDATES), "x_m": plan_m[:, 0], "y_m": plan_m[:, 1]})
    save_site(site[rng.choice(len(site), 300, replace=False)], earlier)
    guides = ("--twin", "etoile-twin", "--labelled", earlier)
    for name, options in {"spread": (), "guided by a twin and 300 labels": guides}.items():
        run = process(*BEAMSIM, "plan", table, "--n", "300", *options, "--out", out, "--force")
        print(
            f"{name}: {run.seconds:.1f} s and {run.peak_gb:.2f} GB, or "
            f"{run.seconds / TARGET_S:.2f} and {run.peak_gb / TARGET_GB:.2f} of the target."
        )
