"""What a wrong map, or wrong positions, cost the tracker map against the tracker filter."""

import warnings
from dataclasses import replace

import numpy as np

import beamsim
from beamsim.measurement.metrics import Estimate

SEEDS = range(7001, 7005)

site = beamsim.load_site("etoile")
labels = site[site.covered][::128]
# The labels change places at random, so every path is real but none is where the map says.
shuffled_m = np.random.default_rng(0).permutation(labels.positions_m)
with warnings.catch_warnings(action="ignore"):
    wrong = beamsim.train_map(replace(labels, positions_m=shuffled_m), "anchor")

for users in ({"blocker_db": 20}, {"speed": 14}):
    for name, fault in {
        "a wrong map": {"trained_map": wrong},
        "60 m of error": {"position_error_m": 60},
    }.items():
        config = beamsim.TrackConfig(trackers="filter,map", ssb="4x2", **users, **fault)
        results = [beamsim.track(site, replace(config, seed=seed)) for seed in SEEDS]
        cost = Estimate.of([r["map"].shortfall - r["filter"].shortfall for r in results])
        print(
            f"{users}, {name}: map loses {cost.mean:+.4f} ± {cost.half_width:.4f} more.", flush=True
        )
