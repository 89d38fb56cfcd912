"""Fit the tracker's parameters, and print them as the values of ckm/tracking/fitted.json.

Give the number of steps, and then one or more sites. Each step draws a radio, wide beams and a kind
of user at random, so that the constants suit them all. One step in six is a made-up road past a
mast, with a line array, two probes and no wide beams.

The method is simultaneous perturbation (Spall, IEEE Trans. Automatic Control 37, 1992). It moves
the logarithms of all constants at once, and compares the two directions on the same users.
"""

import json
import sys
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

import beamsim
from beamsim.base.memo import Memo
from beamsim.tracking.groups import Group, Scene, scene_of
from beamsim.tracking.trial import TrackTrial
from ckm.tracking.parameters import FITTED, FilterParameters
from codebooks import Codebook, PlanarArray

NAMES = list(vars(FITTED))
SHARES = {"missed_detection", "same_height", "residual_clutter", "readiness"}
SHARES |= {"rate_decay", "unreported"}
NUDGE, FIRST_STEP, PAIRS = 0.2, 0.35, 3
TRACKERS = [("filter", None), ("map", None), ("map", "4x2"), ("map", "map:8"), ("filter", "area:8")]
RADIOS = [{}, {}, {}, {"antennas": "8x8", "power_dbm": 20}, {"period_ms": 80, "seconds": 5}]


class Recording:
    """A scene whose first trial is worked out once, and can then be run many times."""

    def __init__(self, scene: Scene, config: beamsim.TrackConfig) -> None:
        self.name, self.size, self.is_network = scene.name, scene.size, scene.is_network
        groups = scene.groups(config, config.seed, Memo())
        self._groups = [(group, list(group.periods)) for group in groups]

    def groups(self, *ignored: object, **how: bool) -> Iterator[Group]:
        return (replace(group, periods=iter(periods)) for group, periods in self._groups)


def road(rng: np.random.Generator) -> beamsim.Measurements:
    """Sweeps of 64 beams, ten times a second, from cars that pass 15 m from the mast."""
    beams, drives = Codebook(PlanarArray(16, 1)), []
    for drive in range(60):
        speed_m_s = rng.uniform(3, 13) + np.cumsum(rng.normal(0, 0.15, 40))
        y_m = rng.choice([-1, 1]) * (0.1 * np.cumsum(speed_m_s) - rng.uniform(8, 16))
        drives.append(np.column_stack([np.full(40, 15), y_m, 0 * y_m, np.full(40, drive)]))
    positions_m, drive = np.split(np.vstack(drives), [3], axis=1)
    range_m = np.linalg.norm(positions_m, axis=1, keepdims=True)
    gain = beams.gains((positions_m / range_m)[:, None], np.arange(beams.size))[:, 0] / 16
    peak_db = rng.uniform(6, 16) - 20 * np.log10(range_m / 15) + rng.normal(0, 0.7, range_m.shape)
    powers = (1 + 10 ** (peak_db / 10) * gain) * 10 ** (rng.normal(0, 0.04, gain.shape))
    errors_m = rng.normal(0, rng.uniform(0.2, 2), (60, 3)) * [1, 1, 0]
    fixes_m = positions_m + errors_m.repeat(40, axis=0)
    return beamsim.Measurements(fixes_m, powers.argmax(axis=1), powers, groups=drive[:, 0])


def draw(scenes: list[Scene], rng: np.random.Generator) -> tuple[Recording, beamsim.TrackConfig]:
    tracker, ssb = TRACKERS[rng.integers(len(TRACKERS))]
    config = beamsim.TrackConfig(trackers=tracker, seed=int(rng.integers(1000)))
    if rng.random() < 1 / 6:
        config = replace(config, probes=2, period_ms=100, base_station=(0, 0, 0))
        return Recording(scene_of(road(rng), config), config), config
    users = [{"blocker_db": 20}, {"speed": 14}][rng.integers(2)]
    config = replace(config, ssb=ssb, **users, **RADIOS[rng.integers(len(RADIOS))])
    return Recording(scenes[rng.integers(len(scenes))], config), config


def values_of(logs: np.ndarray) -> dict[str, float]:
    values = zip(NAMES, np.exp(logs).tolist(), strict=True)
    return {name: min(value, 0.95) if name in SHARES else value for name, value in values}


def log_loss(logs: np.ndarray, scene: Recording, config: beamsim.TrackConfig) -> float:
    class Trying(beamsim.Tracker):  # The recording holds a map only if its tracker uses one.
        _parameters = FilterParameters(**values_of(logs))

        def __init__(self, link, trained_map, **options):
            super().__init__(link, trained_map if config.trackers == ("map",) else None, **options)

    found = TrackTrial(scene, replace(config, trackers=[Trying]), 0).run(Memo())["Trying"]
    return float(np.log(max(found["shortfall"].mean, 0) + 0.005))


if len(sys.argv) < 3:
    print("fit_tracker.py: skipped. Give the number of steps, and the sites.")
    sys.exit()

steps, rng = int(sys.argv[1]), np.random.default_rng(int(sys.argv[1]))
scenes = [scene_of(beamsim.load_site(site), beamsim.TrackConfig()) for site in sys.argv[2:]]
logs = np.log(list(vars(FITTED).values()))
# Small chances may be off by orders of magnitude, and so move further.
reach = np.where(logs < np.log(0.11), 2.5, 1.0)
for step in range(steps):
    scene, config = draw(scenes, rng)
    for _ in range(PAIRS):
        nudge = reach * NUDGE * rng.choice([-1, 1], len(logs))
        rise = log_loss(logs + nudge, scene, config) - log_loss(logs - nudge, scene, config)
        logs -= FIRST_STEP * (1 - 0.7 * step / steps) * np.clip(rise, -0.3, 0.3) * nudge / NUDGE / 2
    rounded = {name: float(f"{value:.3g}") for name, value in values_of(logs).items()}
    print(f"Step {step + 1}:", json.dumps(rounded), flush=True)
