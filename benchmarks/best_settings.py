"""Each tracker at its own best probes, wide beams and SSB period, for 1 user and for 16.

The settings are chosen on one seed, and the table is measured on another. The number of users sets
only the cost of probes. Every SSB period divides the 160 ms between reports, so a report always
uses a fresh burst, and the SSB period too sets only a cost. So one simulation for each pair of wide
beams and probes serves for all of them. This takes about half an hour.
"""

import sys
from dataclasses import replace
from itertools import product

import numpy as np

import beamsim
from beamsim.config.methods import TRACKERS
from beamsim.config.tracking import SSB_PERIODS_MS
from beamsim.simulator.airtime import Airtime, burst_share

SCENES = {"Walkers": {"blocker_db": 20}, "Cars": {"speed": 14}}
WIDE_BEAMS = ("4x2", "8x4", "12x5", "area:8", "area:32", "area:64")
PROBES = (4, 8, 16, 32)
USERS = (1, 16)
CHOOSING, MEASURING = {"seed": 100, "trials": 2}, {"seed": 7001, "trials": 6}


def best_settings(site, scene):
    """For each tracker and number of users, the config with the highest effective rate."""
    best = {}
    for ssb, probes in product(WIDE_BEAMS, PROBES):
        # The tracker exhaustive takes as many probes as it needs, so it runs only once.
        trackers = [name for name in TRACKERS if name != "exhaustive" or probes == PROBES[0]]
        config = beamsim.TrackConfig(trackers=trackers, ssb=ssb, probes=probes, **scene, **CHOOSING)
        result = beamsim.track(site, config)
        for name, users, period_ms in product(trackers, USERS, SSB_PERIODS_MS):
            option = replace(config, trackers=name, users=users, ssb_period_ms=period_ms)
            shared = config.link().tx.array.size if name == "exhaustive" else 0
            wide_share = burst_share(result.wide_beams, config.subcarrier_spacing_hz, period_ms)
            own, active = np.array([result[name].probes - shared]), np.array([True])
            cost = Airtime(option, wide_share=wide_share).overhead(own, shared, active).item()
            rate = result[name].fraction_of_perfect * (1 - cost)
            if rate > best.get((users, name), (0,))[0]:
                best[users, name] = rate, option
    return {key: option for key, (_, option) in best.items()}


site = beamsim.load_site("etoile")
for title in sys.argv[1:] or SCENES:
    settings = best_settings(site, SCENES[title])
    for users, name in product(USERS, TRACKERS):
        config = replace(settings[users, name], **MEASURING)
        found = beamsim.track(site, config)[name]
        print(
            f"{title}, {users} users, {name}: {found.effective_fraction:.3f}"
            f"±{found.effective_fraction_ci95:.3f} with {config.ssb} every "
            f"{config.ssb_period_ms} ms and {found.probes:.0f} probes",
            flush=True,
        )
