"""Searches against a truth: what they find, what they may see, and what they pay."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from beamsim import FitConfig, InputError, InputWarning, LinkConfig
from beamsim.config.probing import SearchOptions
from beamsim.evaluation.searches import Found, list_measures, simulate
from beamsim.measurement.metrics import gain_metrics
from beamsim.measurement.observations import Observations
from beamsim.measurement.observe import observe
from beamsim.selectors.hit_rate import calibrate, covering_lists
from beamsim.selectors.references import LocationRule, MapRule, NearestRule
from beamsim.selectors.rules import shortlist
from beamsim.simulator.airtime import Airtime
from beamsim.simulator.channels import TableChannels
from beamsim.simulator.period import Period
from beamsim.simulator.radio import SimulatedRadio
from beamsim.simulator.tally import Tally
from beamsim.simulator.truth import Truth, truth_of
from beamsim_datasets import Measurements
from ckm import AnchorMap, KnnMap
from ckm.geometry.position_error import PoseError, displace
from scenes import mirror_site, random_paths, street_points

CONFIG = FitConfig(antennas="16x4")
LINK = CONFIG.link()


@pytest.fixture(scope="module")
def truth(town):
    return truth_of(town, CONFIG)[np.s_[1::2]]


@pytest.fixture(scope="module")
def observed(town):
    return observe(town[town.covered][::2], CONFIG)


@pytest.fixture(scope="module")
def rule(observed):
    return MapRule(AnchorMap().fit(observed.survey), LINK)


def search(name, truth, observed=None, rule=None, threshold=None, **options):
    probing = SearchOptions(**options)
    stated_m = displace(truth.positions_m, probing.position_error_m, np.random.default_rng(0))
    return simulate(name, truth.first, stated_m, observed, probing, rule=rule, threshold=threshold)


def swept(positions_m, powers, link, budget_db):
    table = Measurements(positions_m, powers.argmax(axis=1), powers)
    return Truth.lone(TableChannels(table, powers, None, link, budget_db))


def score(truth, beams):
    gain = truth.received(beams).max(axis=1)
    return {"capacity": truth.capacity_of(gain), **gain_metrics(gain, truth.gains)}


def tallied(truth, found, probing):
    period, tally = Period.standing(truth, truth.positions_m), Tally(len(truth))
    tally.follow(np.arange(len(truth)), Airtime(probing))
    tally.add(period, found.choice(truth.cell), period.service(truth.cell, found.beam))
    means = {name: estimate and estimate.mean for name, estimate in tally.estimates().items()}
    return means | list_measures(truth, truth.cell, found)


def fraction(truth, found):
    return score(truth, found.beam[:, None])["capacity"].mean() / truth.capacity.mean()


def test_the_options_load_without_numpy():
    code = "import sys, beamsim.config.probing; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert "beamsim.config.probing" in loaded.split() and "numpy" not in loaded.split()


def test_a_radio_counts_what_it_measures():
    powers = np.tile([0.0, 1000.0], (4000, 1))
    channels = swept(np.zeros((4000, 3)), powers, None, 0.0).first
    radio = SimulatedRadio(channels, 2, np.random.default_rng(0))
    levels = radio.broadcast(np.arange(2))
    np.testing.assert_allclose(levels.mean(axis=0), [0, 30], atol=0.15)
    np.testing.assert_allclose(levels.std(axis=0), 2, atol=0.1)
    assert np.isneginf(radio.probe(np.tile([1, -1, 0], (4000, 1)))[:, 1]).all()
    assert radio.shared_probes == 2 and (radio.own_probes == 2).all()


def test_measures_by_hand():
    powers = np.array([[15.0, 3, 1, 0], [15, 3, 1, 0]])
    truth = swept(np.zeros((2, 3)), powers, None, 0.0)
    listed = np.array([[0, -1, -1, -1], [1, 2, 3, 0]])
    found = Found(np.array([0, 1]), listed, np.array([0, 4]), np.array([1, 1]))
    probing = SearchOptions(probe_us=100, period_ms=2, users=3)
    measures = tallied(truth, found, probing)
    # Each waits for 1 shared probe, its own 0 or 4, and 2 × 2 of the other users'.
    assert measures["effective_rate"] == pytest.approx((4 * (1 - 5 / 20) + 2 * (1 - 9 / 20)) / 2)
    assert measures["probes"] == 3
    assert (measures["top3_accuracy"], measures["top5_accuracy"]) == (0.5, 1)
    assert measures["loss_p50_db"] == pytest.approx(10 * np.log10(5) / 2, abs=0.005)
    assert tallied(truth, found, replace(probing, users=99))["effective_rate"] == 0


def test_a_common_error_is_shared_by_a_users_probes(truth):
    strong = truth[truth.gains > np.quantile(truth.gains, 0.6)]
    probing = SearchOptions(probe_error_db=2, common_error_db=np.sqrt(4 - 0.25))
    radio = SimulatedRadio.under(probing, strong.first, np.random.default_rng(0))
    read_db = np.hstack([radio.probe(strong.beams[:, None]) for _ in range(20)])
    error_db = read_db - 10 * np.log10(strong.gains[:, None]) - strong.budget_db
    assert error_db.std() == pytest.approx(2, rel=0.15)
    assert error_db.std(axis=1, ddof=1).mean() == pytest.approx(0.5, rel=0.1)


def test_top_five_counts_five_beams_however_few_were_probed(truth, observed, rule):
    one, five = (
        tallied(truth, search("shortlist", truth, observed, rule, probes=k), SearchOptions())
        for k in (1, 5)
    )
    assert one["top5_accuracy"] == pytest.approx(five["top5_accuracy"], abs=0.01)
    assert one["top5_accuracy"] > one["top1_accuracy"] + 0.1


def test_receivers_under_the_noise_do_not_count_as_served(truth):
    values = tallied(truth, search("exhaustive", truth, probe_error_db=2), SearchOptions())
    assert values["served_share"] == np.mean(10 * np.log10(truth.gains) > -truth.budget_db)
    assert values["served_loss_p90_db"] < 4 < 20 < values["loss_p90_db"]


def test_exact_probes_keep_the_best_of_a_list_and_one_beam_is_free(truth, observed, rule):
    found = search("shortlist", truth, observed, rule, probes=3)
    np.testing.assert_array_equal(found.listed, rule.beams(truth.positions_m, 3))
    kept, best = truth.received(found.beam[:, None]), truth.received(found.listed).max(axis=1)
    np.testing.assert_allclose(kept[:, 0], best)
    assert (found.own_probes == 3).all() and not found.shared_probes.any()
    assert not search("shortlist", truth, observed, rule).own_probes.any()
    noisy = search("shortlist", truth, observed, rule, probes=3, probe_error_db=6)
    assert fraction(truth, noisy) < fraction(truth, found)


def test_feedback_beats_the_shortlist_and_pays_for_what_it_asks(truth, observed, rule):
    options = {"probes": 2, "probe_error_db": 2, "position_error_m": 10}
    found = search("feedback", truth, observed, rule, **options)
    listed = search("shortlist", truth, observed, rule, **options)
    assert fraction(truth, found) > fraction(truth, listed) and (found.own_probes == 2).all()
    early = search("feedback", truth, observed, rule, probes=6, stop_within_db=0.5)
    np.testing.assert_array_equal(early.own_probes, (early.listed >= 0).sum(axis=1))
    assert early.own_probes.min() == 1 and early.own_probes.max() > 3
    with pytest.raises(InputError, match="needs a map's forecast"):
        search("feedback", truth, observed, NearestRule.learn(observed, None))


def test_feedback_sees_no_beam_but_those_it_probed(truth, observed, rule):
    few = truth[np.arange(40)]
    powers = LINK.sweep(few.site.paths)
    table = swept(few.positions_m, powers, LINK, LINK.budget_db)
    found = search("feedback", table, observed, rule, probes=3)
    probed = (np.arange(LINK.size) == found.listed[..., None]).any(axis=1)
    spoilt = Truth.lone(replace(table.first, powers=np.where(probed, powers, powers[::-1])))
    again = search("feedback", spoilt, observed, rule, probes=3)
    np.testing.assert_array_equal(again.beam, found.beam)


@pytest.mark.parametrize("name", ["hierarchical", "exhaustive"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"antennas": "64x1", "codebook": "dft"},
        {"antennas": "7x9", "bearing_rad": 1.0, "downtilt_rad": 0.2, "spacing_wavelengths": 0.4},
        {"antennas": "8x4", "ue_antennas": "4x2", "codebook": "dft", "oversampling": 2},
        {"antennas": "16x8", "codebook": "dft", "oversampling": 1},
    ],
    ids=str,
)
def test_sweeps_find_the_best_beam_of_a_single_path(name, options):
    site = replace(mirror_site(street_points(100, 0), [()]), paths=random_paths(100, 1, 0))
    truth = truth_of(site, FitConfig(**options))
    assert score(truth, search(name, truth).beam[:, None])["top1_accuracy"].all()


def test_exhaustive_is_nearly_perfect_and_shares_its_sweep(truth):
    found, noisy = search("exhaustive", truth), search("exhaustive", truth, probe_error_db=2)
    assert fraction(truth, found) > 0.99 and fraction(truth, noisy) > 0.93
    assert (noisy.shared_probes == 64).all() and (noisy.own_probes == 4).all()


@pytest.mark.slow
def test_learning_searches_gain_from_probes_and_beat_the_nearest_label(truth, observed):
    nearest = search("shortlist", truth, observed, NearestRule.learn(observed, None), probes=3)
    found = search("fingerprint", truth, observed, probes=3)
    assert fraction(truth, found) > fraction(truth, nearest)
    few, many = (search("set-b", truth, observed, probes=k) for k in (2, 16))
    assert fraction(truth, many) > max(0.85, fraction(truth, few))
    assert (many.shared_probes == 16).all() and not many.own_probes.any()


def test_on_measured_sweeps_in_an_unknown_codebook():
    link = LinkConfig(antennas="16x1", codebook="dft", oversampling=2).link()
    site = mirror_site(street_points(400, 1), [()])
    table = swept(site.positions_m, link.sweep(site.paths), None, link.budget_db)
    known, truth = table[np.arange(200)], table[np.arange(200, 400)]
    observed = Observations(
        positions_m=known.positions_m, beams=known.beams, powers=known.first.powers
    )
    np.testing.assert_array_equal(search("exhaustive", truth).beam, truth.beams)
    for name in ("fingerprint", "set-b"):
        assert fraction(truth, search(name, truth, observed, probes=4)) > 0.96
    with pytest.raises(InputError, match="wide beams"):
        search("hierarchical", truth)


@pytest.mark.parametrize("kind", [NearestRule, LocationRule])
def test_other_rules_allow_for_position_error(kind):
    observed = observe(mirror_site(street_points(400, 2), [()]), CONFIG)
    truth, rule = (
        truth_of(mirror_site(street_points(300, 3), [()]), CONFIG),
        kind.learn(observed, None),
    )
    stated_m = displace(truth.positions_m, 10, np.random.default_rng(0))
    plain, allowing = (
        score(truth, shortlist(rule, LINK, stated_m, 4, PoseError(error_m)))["gain_loss_db"].mean()
        for error_m in (0, 10)
    )
    assert allowing < 0.7 * plain


@pytest.mark.parametrize(
    ("learn", "coverage", "error_m"),
    [
        (lambda known: MapRule(KnnMap().fit(known.survey), LINK), 0.8, 0),
        (lambda known: NearestRule.learn(known, None), 0.7, 10),
    ],
    ids=["map", "nearest"],
)
def test_lists_cover_unseen_receivers_as_promised(truth, observed, learn, coverage, error_m):
    rows = np.arange(len(observed))
    folds = [rows[k::8] for k in range(8)]
    threshold = calibrate(
        observed,
        folds,
        lambda out: learn(observed[np.delete(rows, out)]),
        coverage,
        PoseError(error_m),
    )
    found = search(
        "shortlist", truth, observed, learn(observed), threshold, position_error_m=error_m
    )
    # Two samples of about 470 each: the standard error is 0.03.
    covered = score(truth, found.beam[:, None])["within_1db"].mean()
    assert covered == pytest.approx(coverage, abs=0.06)
    lengths = (found.listed >= 0).sum(axis=1)
    assert lengths.min() >= 1 and len(set(lengths)) > 3


def test_coverage_that_the_labels_cannot_give():
    positions = street_points(19, 4)
    observed = Observations(positions_m=positions, beams=np.arange(19))
    rows = np.arange(19)

    def train_without(out):
        return NearestRule.learn(observed[np.delete(rows, out)], None)

    with pytest.raises(InputError, match="at least 99 labelled receivers, and there are 19"):
        calibrate(observed, rows[:, None], train_without, 0.99)
    with pytest.warns(InputWarning, match="cover 0% of the labels"):
        threshold = calibrate(observed, rows[:, None], train_without, 0.95)
    lists = covering_lists(train_without([]), None, positions, threshold)
    assert ((lists >= 0).sum(axis=1) == 19).all()
