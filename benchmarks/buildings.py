"""What a street map is worth: the tables of docs/results.md, for any sites.

Give sites that hold footprints, by default the three bundled cities. Heights are unknown, and the
footprints' errors are drawn anew in each trial. The first row has no street map. The last has the
true one shifted by 3 m, in another direction in each trial.
"""

import sys
from dataclasses import replace
from functools import cache
from importlib import import_module

import numpy as np
from loky import get_reusable_executor

import beamsim
from beamsim import Truth
from beamsim.evaluation.trial import Trial
from beamsim.measurement.metrics import Estimate
from ckm import Footprints

SEED, TRIALS, SCORED = 7001, 10, 1500
COLUMNS = ("exact", 0), ("exact", 30), ("exact", 300), ("sweep", 30), ("sweep", 300)
ROWS = {"None": None, "True": 0, "Error 0.33": 0.33, "Error 1": 1, "Shifted by 3 m": "shifted"}


@cache
def opened(name: str) -> tuple[Truth, Footprints]:
    site = beamsim.load_site(name)
    return beamsim.label(site), beamsim.read_buildings(site)


def fraction(name: str, row: object, measurement: str, n: int, trial: int) -> float:
    """The fraction of perfect capacity. Without a label or a street map, beams point at users."""
    (truth, drawn), scheme = opened(name), "location" if row is None and not n else "ckm"
    config = beamsim.RunConfig(schemes=scheme, ckm="anchor", measurement=measurement, n=n or 30)
    config = replace(config, seed=SEED, holdout=min(SCORED / len(truth), 0.5))
    if row == "shifted":
        angle = 2 * np.pi * (trial + 0.5) / TRIALS
        poses = np.tile([3 * np.cos(angle), 3 * np.sin(angle), 0], (len(drawn), 1))
        config = replace(config, n=n, buildings=drawn.moved(poses))
    elif row is not None:
        config = replace(config, n=n, buildings=drawn, building_error=row)
    return Trial(truth, config, trial).run(scheme).values["fraction_of_perfect"]


if __name__ == "__main__":
    work = import_module("buildings").fraction  # By its module's name, so that workers keep sites.
    pool = get_reusable_executor(env={"OMP_NUM_THREADS": "1"})
    for name in sys.argv[1:] or ("etoile", "helsinki", "newyork"):
        print(f"| {name} |", *(f"{n} {measurement} |" for measurement, n in COLUMNS))
        for title, row in ROWS.items():
            columns = [own if row != "shifted" or own[1] == 300 else None for own in COLUMNS]
            jobs = [
                own and [pool.submit(work, name, row, *own, k) for k in range(TRIALS)]
                for own in columns
            ]
            found = [own and Estimate.of([job.result() for job in own]) for own in jobs]
            entries = (f"{own.mean:.3f}±{own.half_width:.3f} |" if own else "|" for own in found)
            print(f"| {title} |", *entries, flush=True)
