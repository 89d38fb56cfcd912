"""The tracker's filter against the feedback search, at first contact with a user.

Both get the same map, positions and radio, and choose one probe after another. The tracker has no
wide beams here. Give the number of trials, by default 20, which take a few minutes.
"""

import sys

import numpy as np

import beamsim
from beamsim.measurement.metrics import Estimate
from beamsim.simulator.radio import SimulatedRadio
from ckm.geometry.position_error import displace

ERROR_DB, POSITION_ERROR_M, RECEIVERS, PROBES = 2.0, 2.0, 400, (2, 4, 8)
site, config = beamsim.load_site("etoile"), beamsim.LinkConfig()
whole = beamsim.label(site, config)


def searched(trained, stated_m, radio, offset_db=None):
    search = trained.search(
        stated_m, config, position_error_m=POSITION_ERROR_M, offset_db=offset_db
    )
    while True:
        beams = search.next_beam()
        search.report(beams, radio.probe(beams[:, None])[:, 0])
        yield search.best_beam()


def tracked(trained, stated_m, radio, step_s):
    """With a `step_s`, each probe has a period of its own."""
    options = {"position_error_m": POSITION_ERROR_M, "probe_error_db": ERROR_DB}
    tracker = beamsim.Tracker(config, trained, users=len(stated_m), ssb="none", **options)
    tracker.advance(time_s := 0.0, stated_m)
    while True:
        beams = tracker.next_beams(1)
        tracker.report(beams, radio.probe(beams))
        yield tracker.best_beam()
        if step_s:
            tracker.advance(time_s := time_s + step_s, stated_m)


METHODS = {
    "The search, told the offset": lambda *given: searched(*given, offset_db=0),
    "The search": searched,
    "The tracker, in one period": lambda *given: tracked(*given, step_s=0),
    "The tracker, a probe every 5 ms": lambda *given: tracked(*given, step_s=0.005),
}
shares = {(name, count): [] for name in METHODS for count in PROBES}
for seed in range(7001, 7001 + int(sys.argv[1] if sys.argv[1:] else 20)):
    labelling = beamsim.FitConfig(ckm="anchor", measurement="sweep", seed=seed)
    trained, rng = beamsim.fit_map(site, labelling, n=300), np.random.default_rng(seed)
    truth = whole[rng.choice(len(whole), RECEIVERS, replace=False)]
    stated_m = displace(truth.positions_m, POSITION_ERROR_M, rng)
    for name, method in METHODS.items():
        radio = SimulatedRadio(truth.first, ERROR_DB, np.random.default_rng([seed, 1]))
        for count, beams in zip(
            range(1, max(PROBES) + 1), method(trained, stated_m, radio), strict=False
        ):
            if count in PROBES:
                capacity = truth.capacity_of(truth.received(beams[:, None])).mean()
                shares[name, count].append(capacity / truth.capacity.mean())
for name in METHODS:
    found = (Estimate.of(shares[name, count]) for count in PROBES)
    each = (f"{e.mean:.3f}±{e.half_width:.3f} with {k}" for e, k in zip(found, PROBES, strict=True))
    print(f"{name}: {', '.join(each)} probes.")
