"""Measured sweeps in an unknown codebook: 30% of the drives are scored, and the others labelled.

Give the folder that holds DeepSense 6G's scenario1.csv.gz to scenario3.csv.gz, with a drive column.
"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

import beamsim
from beamsim_datasets import read_measurements

STATIONS = {
    "scenario1": (33.42034722, -111.92915278),
    "scenario2": (33.42034722, -111.92915278),
    "scenario3": (33.41820833, -111.92610278),
}
FIRST_SEED, TRIALS = 1000, 10

if len(sys.argv) != 2:
    print("deepsense_drives.py: skipped. Give the folder of the three scenarios.")
    sys.exit()


def shuffled(table):
    order = np.random.default_rng(FIRST_SEED).permutation(table.powers.shape[1])
    return replace(table, powers=table.powers[:, order], beams=np.argsort(order)[table.beams])


tables = {name: read_measurements(Path(sys.argv[1]) / f"{name}.csv.gz") for name in STATIONS}
cases = [(10, "as logged", "nearest,ckm,erm,adaptive-cppi"), (50, "as logged", "nearest,ckm")]
cases += [(n, "shuffled", "ckm") for n in (10, 50)]

for n, numbering, schemes in cases:
    losses = {scheme: [] for scheme in schemes.split(",")}
    for name, table in tables.items():
        config = beamsim.RunConfig(
            n=n,
            schemes=schemes,
            ckm="anchor",
            base_station=STATIONS[name],
            holdout=0.3,
            trials=TRIALS,
            seed=FIRST_SEED,
        )
        result = beamsim.run(
            shuffled(table) if numbering == "shuffled" else table, config, references=False
        )
        for scheme, values in losses.items():
            values.append(result[scheme].gain_loss_db)
    for scheme, values in losses.items():
        each = ", ".join(f"{value:.2f}" for value in values)
        print(
            f"n = {n}, beams {numbering}, {scheme}: {np.mean(values):.2f} dB ({each}).", flush=True
        )
