"""A data set against its true channels alone, and an environment's step against `track`."""

import sys
import tempfile
from pathlib import Path

import gymnasium

import beamsim
import beamsim.gym
from _measure import compare, process, timed

SET_UP = """
import beamsim
config = beamsim.TrackConfig(
    trackers="filter", antennas="16x4", oversampling=1, set_b="1/4", routes=1000, seconds=160
)
"""
CHANNELS = """
import numpy as np
from beamsim.base.memo import Memo
from beamsim.tracking.groups import scene_of
for group in scene_of(beamsim.load_site("etoile"), config).groups(config, 0, Memo(), scored=False):
    for period in group.periods:
        period.at_report.first.received(np.arange(64))
"""


def play(env: gymnasium.Env) -> int:
    (seen, _), is_over, steps = env.reset(seed=0), False, 0
    policy = env.unwrapped.policy()
    while not is_over:
        (seen, _, _, is_over, _), steps = env.step(policy(seen)), steps + 1
    return steps


for name, site, more in (
    ("BeamTracking", "etoile", {"two_steps": True}),
    ("Handover", "helsinki", {}),
):
    site = beamsim.load_site(site)
    for routes in (1, 100):
        config = beamsim.TrackConfig(trackers="filter", routes=routes, seconds=20, speed=14)
        theirs_s = timed(lambda s=site, c=config: beamsim.track(s, c), 2)[0]
        ours_s, steps = timed(
            lambda n=name, s=site, c=config, m=more: play(
                gymnasium.make(f"beamsim/{n}-v0", site=s, config=c, **m)
            )
        )
        compare(f"{name} with {routes} users, in {steps} steps", ours_s, "track", theirs_s)

with tempfile.TemporaryDirectory() as folder:
    writing = f"beamsim.write_dataset('etoile', config, {str(Path(folder, 'beams.npz'))!r})"
    ours, theirs = (process(sys.executable, "-c", SET_UP + work) for work in (writing, CHANNELS))
compare("A million samples of 64 beams", ours.seconds, "Their true channels", theirs.seconds)
print(f"Writing them takes {ours.peak_gb:.2f} GB.")
