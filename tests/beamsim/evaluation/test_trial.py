"""A trial that shares work with another gives what it would give alone, whatever differs."""

from dataclasses import fields, replace

import numpy as np
import pytest

import beamsim
from beamsim import Accuracy, FitConfig, RunConfig
from beamsim.base.memo import Memo
from beamsim.evaluation.trial import Trial
from beamsim.simulator.truth import truth_of
from ckm import MlpMap
from towns import UNKNOWN

pytestmark = pytest.mark.slow
BASE = {"antennas": "4x2", "ckm": "knn", "n": 40, "folds": 2, "features": 12, "probes": 2}
HANDSET = {"measurement": "handset", "ckm": "anchor"}
NEURAL = {"selector": "mlp", "steps": 4}
WALLS = {"buildings": UNKNOWN, "ckm": "anchor", "schemes": "ckm", "n": 0}
FEEDBACK = {"search": "feedback", "probes": 4}
TABLE = {"base_station": (60, 130, 30), "swept": "dft:1", "antennas": "8x4"}

# For each option: another value, and the other options under which that makes a difference.
OTHER = {
    "antennas": ("6x2", {}),
    "ue_antennas": ("2x1", {}),
    "codebook": ("dft", {}),
    "oversampling": (2, {}),
    "spacing_wavelengths": (0.8, {}),
    "bearing_rad": (1.0, {}),
    "downtilt_rad": (0.4, {}),
    "pattern": ("tr38901", {}),
    "power_dbm": (-5, {}),
    "bandwidth_hz": (1e9, {}),
    "noise_dbm_per_hz": (-160, {}),
    "subcarriers": (8, {}),
    "measurement": ("sounder", {}),
    "label_errors": (Accuracy(position_m=20), {}),
    "paths_kept": (1, {}),
    "stated_errors": (Accuracy(departure_rad=0.3), HANDSET),
    "base_station": ((90, 100, 30), TABLE),
    "swept": ("dft:2", {"measurement": "sweep"}),
    "twin": ("the town", {}),
    "buildings": (UNKNOWN.moved(np.tile([60.0, 130, 0], (8, 1))), WALLS),
    "building_error": (1.0, WALLS),
    "ckm": ("anchor", {}),
    "selector": ("mlp", {"steps": 4}),
    "teacher": ("classifier", {"steps": 4}),
    "decision": ("likeliest", {}),
    "folds": (3, {}),
    "bootstrap": (2, {}),
    "lam": (0.9, {}),
    "kappa": (0.5, {"schemes": "adaptive-cppi"}),
    "features": (5, {}),
    "length_scale_m": (500, {}),
    "ridge": (1.0, {}),
    "steps": (9, NEURAL),
    "ramp": ("quadratic", NEURAL),
    "max_unlabelled": (20, {}),
    "coverage": (0.5, {"probes": 1, "coverage": 0.3}),
    "seed": (1, {}),
    "preset": ("paper", {}),
    "probes": (3, {}),
    "probe_error_db": (9, {}),
    "position_error_m": (30, {}),
    "stop_within_db": (6, FEEDBACK),
    "probe_us": (900, {}),
    "period_ms": (1, {}),
    "users": (30, {}),
    "sectors": (2, {}),
    "set_b": (4, {"schemes": "best-of-b"}),
    "reported": (1, {"schemes": "best-of-b"}),
    "heading_error_rad": (1.0, {"ue_antennas": "4x1"}),
    "common_error_db": (8.9, {"probe_error_db": 9}),
    "subcarrier_spacing_hz": (15e3, TABLE),
    "n": (50, {}),
    "holdout": (0.5, {}),
    "sampling": ("guided", {}),
    "search": ("feedback", {}),
}


def scores(source, config, memo=None):
    trial = Trial(truth_of(source, config), config, 0, memo)
    return [trial.run(scheme).values | {"seconds": 0} for scheme in config.schemes]


def test_every_option_that_a_trial_reads_is_tried():
    assert {field.name for field in fields(RunConfig)} - set(OTHER) == {
        "schemes",
        "trials",
        "device",
        "carrier_hz",  # A site has its own, and tests/cli gives a table one.
    }


@pytest.mark.parametrize("option", OTHER)
def test_a_shared_trial_equals_that_trial_alone(option, town):
    value, context = OTHER[option]
    source = town[::3]
    if context is TABLE:
        source = beamsim.measure(source, FitConfig(measurement="sweep", antennas="8x4"))
        source = replace(source, powers=source.powers / 1e3, per_subcarrier=True)
    first = RunConfig(**{**BASE, "schemes": "tuned-cppi,ckm", **context})
    second, memo = replace(first, **{option: town if option == "twin" else value}), Memo()
    before, shared = scores(source, first, memo), scores(source, second, memo)
    assert shared == scores(source, second)
    assert shared != before


def test_a_network_is_not_trained_only_to_be_asked_for_findings(town, monkeypatch):
    sizes, learn = [], MlpMap.learn
    monkeypatch.setattr(MlpMap, "learn", lambda m, s: sizes.append(len(s)) or learn(m, s))
    config = FitConfig(antennas="4x2", folds=2, features=8)
    beamsim.fit(town[::40], town.positions_m[::9], config, scheme="cppi", cv_folds=0)
    assert sizes == [2]
