from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import norm

from beamsim import FitConfig, fit_map
from beamsim.base.errors import InputError
from beamsim.deployment.fitting import sample_receivers
from beamsim.evaluation.maps import evaluate_map
from ckm import load_map, train_map
from ckm.coverage.intervals import Interval
from ckm.coverage.places import Outdoors
from scenes import mirror_site, street_points

pytestmark = pytest.mark.slow


def grid(step_x, step_y):
    x, y = np.meshgrid(np.arange(0, 100.0, step_x), np.arange(0, 100.0, step_y))
    return np.column_stack([x.ravel(), y.ravel(), np.full(x.size, 1.5)])


def in_building(positions, margin=0.0):
    return (np.abs(positions[:, :2] - [40, 60]) < 15 + margin).all(axis=1)


@pytest.mark.parametrize("noise_db", [0, 2])
def test_intervals_find_the_quantiles_of_the_noiseless_gain(noise_db):
    rng = np.random.default_rng(0)
    deviation = rng.uniform(2, 8, 4000)
    labels = 3 + rng.normal(size=4000) * np.hypot(deviation, noise_db)
    features = np.column_stack([np.ones(4000), deviation])
    fitted = Interval.fit(features, labels, np.full(4000, 3), np.full(4000, noise_db))
    low, high = fitted.ends(features, np.full(4000, 3))
    held = norm.cdf(high, 3, deviation) - norm.cdf(low, 3, deviation)
    assert held.mean() == pytest.approx(0.9, abs=0.012)
    assert held.min() > 0.82  # One width for all would hold 73% where the deviation is greatest.


def test_unseen_receivers_of_the_bundled_site(etoile):
    scores = [
        evaluate_map(train_map(sample_receivers(etoile, 300, seed), "knn"), etoile[seed::50])
        for seed in range(4)
    ]
    assert 0.87 <= np.mean([s.interval_coverage for s in scores]) <= 0.93
    for s in scores:
        assert s.coverage_brier < 0.7 * s.outage_share * (1 - s.outage_share)


def test_what_a_sweep_cannot_hear_counts_as_outage(etoile):
    configs = [FitConfig(ckm="anchor", measurement="sweep", seed=seed) for seed in range(4)]
    scores = [evaluate_map(fit_map(etoile, config, n=300), etoile[::50]) for config in configs]
    assert min(s.outage_share for s in scores) > 2 * np.mean(~etoile.covered)
    assert np.mean([s.interval_coverage for s in scores]) == pytest.approx(0.9, abs=0.04)


def test_coverage_is_low_where_the_predicted_gain_is_far_under_the_noise(etoile):
    trained = train_map(sample_receivers(etoile, 300, 0), "knn")
    prospects = trained.outlook(etoile.positions_m[::20])
    weak, strong = prospects.gain_db < -150, prospects.gain_db > -115
    assert prospects.coverage[weak].mean() < 0.15 < 0.9 < prospects.coverage[strong].mean()
    assert prospects.path_chance[weak].mean() > 0.5


def test_silent_receivers_are_drawn_in_proportion(etoile):
    drawn = sample_receivers(etoile, 300, 5)
    assert drawn.covered.sum() == 300
    assert drawn.covered.mean() == pytest.approx(etoile.covered.mean(), abs=0.002)


def test_a_shadow_is_learnt_from_those_that_heard_nothing(tmp_path):
    site = mirror_site(street_points(150, 0))
    lit = site.positions_m[:, :1] < 60
    site = replace(site, paths=replace(site.paths, gain=site.paths.gain * lit))
    trained, asked = train_map(site, "knn", places_m=street_points(900, 2)), street_points(200, 1)
    prospects = trained.outlook(asked)
    assert prospects.coverage[(asked[:, 0] < 50) & ~prospects.indoors].min() > 0.8
    shadow = prospects.coverage[asked[:, 0] > 70]
    assert shadow.max() < 0.5 and shadow.mean() < 0.05
    assert (prospects.gain_low_db <= prospects.gain_db + 1e-9).all()
    trained.save(tmp_path / "map.h5")
    np.testing.assert_equal(vars(load_map(tmp_path / "map.h5").outlook(asked)), vars(prospects))


@pytest.mark.parametrize("n", [1, 8, 9])
def test_too_few_labels_bound_nothing(n):
    prospects = train_map(mirror_site(street_points(n, 0)), "knn").outlook(street_points(1, 0) + 5)
    assert np.isfinite(prospects.gain_high_db).all() == (n == 9)
    assert prospects.likely.all()


@pytest.mark.parametrize(
    "points", [grid(2, 2), grid(1, 5), np.random.default_rng(0).uniform(0, [98, 95, 2], (4000, 3))]
)
def test_a_gap_among_the_places_is_indoors(points):
    places, asked = Outdoors.around(points[~in_building(points)]), grid(0.9, 0.9)
    assert places.excludes(asked[in_building(asked, -4)]).all()
    assert places.excludes(asked[~in_building(asked, 5) & (asked[:, 1] < 95)]).mean() < 0.02
    assert not places.excludes(np.array([[400.0, 60, 1.5], [40, 60, 80]])).any()


def test_only_a_whole_grid_serves_as_its_own_places():
    site = mirror_site(grid(4, 4)[~in_building(grid(4, 4))])
    assert train_map(site, "knn").outlook([[40, 60, 1.5]]).coverage == 0
    assert not train_map(site[::7], "knn").outlook([[40, 60, 1.5]]).indoors


def test_a_map_of_format_1_says_that_it_knows_no_outage():
    old = load_map(Path(__file__).parents[2] / "samples/v1/map-knn.h5")
    with pytest.raises(InputError, match="of format 1"):
        old.outlook(street_points(3, 1))
    assert evaluate_map(old, mirror_site(street_points(9, 1))).interval_coverage is None
