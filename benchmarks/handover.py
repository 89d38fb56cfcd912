"""The three handover rules on `helsinki`, each with its own best parameters.

Give a transmit power in dBm, by default 10. Every rule tries the same grid on one seed, and keeps
the setting of least cost. That is the fraction of perfect capacity that is lost, where a failure
counts as a further second without service, and a ping-pong as a tenth of one. The settings are then
measured on other seeds. The last row gives the rule `map` labels that have changed places.
"""

import sys
import warnings
from dataclasses import replace
from itertools import product

import numpy as np

import beamsim
from beamsim import EventA3, LowerLayerMobility, MapHandover, TrackConfig
from beamsim.config.network import HANDOVER_PARAMETERS
from beamsim.measurement.metrics import Estimate
from beamsim.tracking.simulation import TrackerResult
from ckm import CellMaps

TUNING_SEED, SEEDS = 100, range(7001, 7006)
RULES = {"a3": EventA3, "ltm": LowerLayerMobility, "map": MapHandover}
GRID = list(product((1, 3, 6), (0, 80, 160, 320), (0, 4)))
USERS = {"Walkers": {"blocker_db": 20}, "Cars": {"speed": 14}}
SHOWN = "throughput_mbps throughput_p5_mbps handovers_per_min failures_per_min ping_pongs_per_min"

site = beamsim.load_site("helsinki")
base = TrackConfig(trackers="filter", routes=60, seconds=20, power_dbm=float([*sys.argv, 10][1]))


def with_setting(rule: str, setting: tuple[int, ...]) -> type:
    return type(
        f"{rule} {setting}", (RULES[rule],), dict(zip(HANDOVER_PARAMETERS, setting, strict=True))
    )


def cost(found: TrackerResult) -> float:
    return (
        1
        - found.fraction_of_perfect
        + (found.failures_per_min + found.ping_pongs_per_min / 10) / 60
    )


def shuffled_maps() -> CellMaps:
    maps = {}
    for name, own in site.items():
        labels = own[own.covered][::20]
        moved = replace(
            labels, positions_m=np.random.default_rng(0).permutation(labels.positions_m)
        )
        with warnings.catch_warnings(action="ignore"):
            maps[name] = beamsim.train_map(moved, "anchor")
    return CellMaps(maps)


def say(title: str, trials: list, less: list | None = None) -> None:
    """The means over the trials, or their paired differences from others."""
    entries = []
    for metric in (*SHOWN.split(), "interruption_ms_per_min"):
        values = [vars(own)[metric] for own in trials]
        found = Estimate.of(np.subtract(values, [vars(own)[metric] for own in less] if less else 0))
        entries.append(f"{found.mean:{'+' if less else ''}.3f}±{found.half_width:.3f} |")
    print(f"| {title} |", *entries, flush=True)


wrong, all_costs = shuffled_maps(), []
for sectors, (users, motion) in product((1, 3), USERS.items()):
    config = replace(base, sectors=sectors, **motion)
    tried = [with_setting(rule, setting) for rule in RULES for setting in GRID]
    tuned = beamsim.track(site, replace(config, handover=tried, seed=TUNING_SEED)).results[:-2]
    all_costs.append(costs := np.reshape([cost(own) for own in tuned], (len(RULES), -1)))
    best = [
        with_setting(rule, GRID[k]) for rule, k in zip(RULES, costs.argmin(axis=1), strict=True)
    ]

    runs = [beamsim.track(site, replace(config, handover=["a3", *best], seed=s)) for s in SEEDS]
    rows = list(zip(*(run.results[:-2] for run in runs), strict=True))
    print(f"{users}, {sectors} sectors: {SHOWN}")
    for trials in rows:
        say(trials[0].handover, trials)
    say("map less the tuned a3", rows[3], rows[1])
    say("map less ltm", rows[3], rows[2])
    misled = replace(config, handover=best[1:], trained_map=wrong)
    pairs = [beamsim.track(site, replace(misled, seed=seed)).results for seed in SEEDS]
    say("a wrong map less ltm", [own[1] for own in pairs], [own[0] for own in pairs])
print(
    "Best on average:", *zip(RULES, (GRID[k] for k in np.mean(all_costs, 0).argmin(1)), strict=True)
)
