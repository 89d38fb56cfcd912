from dataclasses import replace

import numpy as np
import pytest

import beamsim
from beamsim import FitConfig, InputError, label, load_selector
from beamsim_datasets import Measurements, Origin, read_measurements
from ckm.trained.training import rank_maps
from peers import SHARED, needs_shared

SMALL = FitConfig(antennas="6x2", ckm="anchor", folds=3, features=40, steps=20)


def road(count, seed):
    """Beam j serves the stretch of road from x = 10j, and its neighbours hear a little."""
    positions = np.random.default_rng(seed).uniform([0, 0, 1], [80, 5, 1], (count, 3))
    powers = np.exp(-(((positions[:, :1] - 5) / 10 - np.arange(8)) ** 2))
    return Measurements(positions, powers.argmax(axis=1), powers)


@pytest.mark.parametrize(
    ("scheme", "options"),
    [
        ("tuned-cppi", {}),
        ("erm", {"decision": "likeliest", "ue_antennas": "2x1"}),
        ("mcppi", {"selector": "mlp"}),
        ("ckm", {}),
        ("nearest", {}),
        ("location", {"bearing_rad": 1.0}),
    ],
)
def test_a_saved_selector_answers_the_same(town, tmp_path, scheme, options):
    config, asked = replace(SMALL, **options), town.positions_m[1::4]
    selector = beamsim.fit(town[::16], asked, config, scheme=scheme, cv_folds=2)
    selector.save(tmp_path / "selector.h5")
    loaded = load_selector(tmp_path / "selector.h5")
    np.testing.assert_array_equal(loaded.select(asked, 3), selector.select(asked, 3))
    np.testing.assert_array_equal(loaded.select(asked[:, :2]), selector.select(asked))
    assert (loaded.quality, loaded.lam, loaded.link) == (
        selector.quality,
        selector.lam,
        config.link(),
    )


def test_the_cross_validated_quality_foretells_the_true_one(town):
    truth = label(town[1::4], SMALL)
    selector = beamsim.fit(town[::4], truth.positions_m, SMALL, scheme="ss")
    capacity = truth.capacity_of(truth.received(selector.select(truth.positions_m)))
    estimate = selector.quality["fraction_of_perfect"]
    assert estimate.half_width < 0.06
    assert capacity.mean() / truth.capacity.mean() == pytest.approx(
        estimate.mean, abs=1.5 * estimate.half_width
    )


def test_cross_validation_is_not_fooled_by_memory():
    noise = replace(road(200, 0), powers=None, beams=np.random.default_rng(1).integers(8, size=200))
    assert beamsim.fit(noise, scheme="nearest").quality["top1_accuracy"].mean < 0.25


@pytest.mark.parametrize("scheme", ["erm", "ss", "ppi", "tuned-cppi", "adaptive-cppi"])
def test_measured_sweeps_train_with_classifier_teachers(scheme):
    unseen, config = road(300, 1), replace(SMALL, steps=60)
    selector = beamsim.fit(road(120, 0), unseen.positions_m, config, scheme=scheme, cv_folds=0)
    assert np.mean(selector.select(unseen.positions_m)[:, 0] == unseen.beams) > 0.8


def test_a_selector_with_an_origin_takes_degrees():
    selector = beamsim.fit(replace(road(200, 0), origin=Origin(0, 10)), scheme="nearest")
    east_deg = np.array([15, 65]) / 111_319.5
    assert selector.select([[0, 10 + d] for d in east_deg], degrees=True).tolist() == [[1], [6]]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"scheme": "cppi"}, "needs unlabelled"),
        ({"scheme": "ckm"}, "`base_station`: a map of sweeps needs it"),
        ({"scheme": "perfect-csi"}, "Choose another"),
        ({"unlabelled_m": [[5e5, 5e6]]}, "frame and units"),
        ({"unlabelled_m": [[np.nan, 1]]}, "not finite"),
    ],
)
def test_bad_requests_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        beamsim.fit(road(50, 0), **arguments)


@needs_shared
def test_deepsense_beats_the_published_nearest_neighbours():
    sweeps = read_measurements(SHARED / "deepsense" / "scenario1.csv")
    order = np.random.default_rng(0).permutation(len(sweeps))  # The published split is shuffled.
    known, asked = sweeps[order[:1453]], sweeps[order[1453:]]
    selector = beamsim.fit(known, config=FitConfig(selector="mlp"), scheme="erm", cv_folds=0)
    assert np.mean(selector.select(asked.positions_m)[:, 0] == asked.beams) > 0.495


@pytest.mark.parametrize("seed", range(3))
def test_fit_and_fit_map_choose_the_same_map_by_the_same_scores(town, seed, monkeypatch):
    ranked, labelled = [], town[seed::60]
    monkeypatch.setattr(
        "beamsim.training.teachers.rank_maps", lambda *a: ranked.append(rank_maps(*a)) or ranked[0]
    )
    config = beamsim.FitConfig(
        ckm="auto", antennas="4x2", folds=3, measurement="handset", seed=seed
    )
    labelled = labelled[labelled.covered]
    selector = beamsim.fit(labelled, config=config, scheme="ckm", cv_folds=0)
    trained = beamsim.fit_map(labelled, config)
    assert (ranked, type(selector.rule.model)) == ([trained.scores], type(trained.model))
