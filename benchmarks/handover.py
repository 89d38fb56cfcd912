"""The three handover rules on `helsinki`, each with its own best parameters.

Give a transmit power in dBm, by default 10. Every rule tries the same grid on one seed, without
sectors, and keeps the setting of least cost over walkers and cars. That is the fraction of perfect
capacity that is lost, where a failure counts as a further second without service, and a ping-pong
as a tenth of one. The settings are then measured on other seeds. The last row gives the rule `map`
labels that have changed places, and compares it with `ltm` at the same setting.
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
GRID = [*product((1, 3, 6), (0, 80, 160, 320), (0, 4)), (2, 320, 4)]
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


tried = [with_setting(rule, setting) for rule in RULES for setting in GRID]
tuning = replace(base, handover=tried, seed=TUNING_SEED)
costs = [
    [cost(own) for own in beamsim.track(site, replace(tuning, **motion)).entrants]
    for motion in USERS.values()
]
settings = [GRID[k] for k in np.mean(costs, axis=0).reshape(len(RULES), -1).argmin(axis=1)]
print("The best settings:", *zip(RULES, settings, strict=True), flush=True)
best = [with_setting(*own) for own in zip(RULES, settings, strict=True)]
mapless = [] if settings[1] == settings[2] else [with_setting("ltm", settings[2])]

wrong = shuffled_maps()
for sectors, (users, motion) in product((1, 3), USERS.items()):
    config = replace(base, sectors=sectors, handover=["a3", *best, *mapless], **motion)
    runs = [beamsim.track(site, replace(config, seed=seed)) for seed in SEEDS]
    rows = list(zip(*(run.entrants for run in runs), strict=True))
    print(f"{users}, {sectors} sectors: {SHOWN}")
    for trials in rows[:4]:
        say(trials[0].handover, trials)
    say("map less the tuned a3", rows[3], rows[1])
    say("map less ltm", rows[3], rows[2])
    misled = replace(config, handover=best[2:], trained_map=wrong)
    wrongly = [beamsim.track(site, replace(misled, seed=seed)).results[0] for seed in SEEDS]
    say("a wrong map less ltm", wrongly, rows[4 if mapless else 2])
