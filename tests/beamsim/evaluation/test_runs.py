from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import beamsim
import dense
from beamsim import InputError, RunConfig
from beamsim.evaluation import trial
from beamsim.evaluation.trial import Trial
from beamsim.measurement.splits import Split
from beamsim.ppi.schemes import META_SCHEMES, SCHEMES
from beamsim.simulator.truth import truth_of
from ckm import AnchorMap, Multipath
from peers import PAPER_SITE, needs_shared
from scenes import mirror_site, street_points

pytestmark = pytest.mark.slow
SMALL = RunConfig(antennas="6x2", n=40, ckm="knn", folds=3, features=30, steps=15, schemes="all")
NEURAL = replace(SMALL, selector="mlp", schemes="all")


@pytest.fixture(scope="module")
def site(town):
    return town[::3]


def beams(site, config, scheme):
    return Trial(truth_of(site, config), config, 0).run(scheme).beams


@pytest.fixture(scope="module")
def compared(site):
    return beamsim.run(site, replace(SMALL, trials=3))


def test_the_figures_are_those_of_a_dense_calculation(site):
    result = beamsim.run(site, replace(SMALL, schemes="cppi", ue_antennas="2x1", probes=2))
    channels = dense.channels(result.labels.site.paths[result.split.scored], (6, 2), (2, 1))
    gains = dense.gains(channels, dense.codebook(6, 2), dense.codebook(2, 1))
    for scheme, outcome in result.outcomes.items():
        got, best = np.take_along_axis(gains, outcome.beams, axis=1).max(axis=1), gains.max(axis=1)
        capacity, perfect = (np.log2(1 + 10**11.4 * gain).mean() for gain in (got, best))
        loss_db, row = 10 * np.log10(best / got), result[scheme]
        assert (row.capacity, row.fraction_of_perfect) == pytest.approx(
            (capacity, capacity / perfect)
        )
        assert row.gain_loss_db == pytest.approx(loss_db.clip(max=100).mean(), abs=1e-6)
        assert (row.top1_accuracy, row.within_1db) == (
            np.mean(loss_db < 1e-7),
            np.mean(loss_db <= 1),
        )


def test_intervals_are_students(site, compared):
    values = [Trial(compared.labels, SMALL, i).run("nearest").values["capacity"] for i in range(3)]
    low, high = stats.ttest_1samp(values, 0).confidence_interval(0.95)
    assert compared["nearest"].capacity_ci95 == pytest.approx((high - low) / 2)


def test_one_seed_gives_one_result_whatever_else_runs(site, compared):
    alone = beamsim.run(site, replace(SMALL, schemes="tuned-cppi", trials=3))["tuned-cppi"]
    assert replace(alone, seconds=0) == replace(compared["tuned-cppi"], seconds=0)
    other = beamsim.run(site, replace(SMALL, schemes="erm", seed=1))
    assert set(other.split.labelled) != set(compared.split.labelled)


@pytest.mark.parametrize(
    "config",
    [
        replace(SMALL, ckm="mlp", schemes="ss,tuned-ppi,tuned-cppi"),
        replace(SMALL, ckm="anchor", probes=2),
        replace(SMALL, ckm="auto", schemes="ckm"),
        replace(NEURAL, holdout=0.3),
    ],
    ids=["mlp", "anchor", "auto", "neural"],
)
def test_scrambling_the_unlabelled_receivers_paths_changes_no_beam(site, config):
    honest = beamsim.run(site, config)
    covered, order = honest.labels.site, np.arange(len(honest.labels))
    others = np.setdiff1d(order, honest.split.labelled)
    order[others] = np.random.default_rng(0).permutation(others)
    scrambled = beamsim.run(replace(covered, paths=covered.paths[order]), config)
    for scheme, outcome in honest.outcomes.items():
        same = np.array_equal(outcome.beams, scrambled.outcomes[scheme].beams)
        assert same == (scheme != "perfect-csi"), scheme


@given(n=st.integers(1, 49), holdout=st.sampled_from([0, 0.01, 0.5]), seed=st.integers(0, 99))
def test_the_sets_of_a_trial_are_disjoint(n, holdout, seed):
    split = Split.draw(100, n, holdout, seed)
    parts = [split.labelled, split.unlabelled, split.scored if holdout else []]
    assert sorted(np.concatenate(parts)) == list(range(100))
    assert len(split.labelled) == n


def test_training_never_sees_where_held_out_receivers_are(site):
    config = replace(SMALL, holdout=0.3, schemes="tuned-cppi")
    first = beamsim.run(site, config)
    covered = first.labels.site
    positions = covered.positions_m.copy()
    positions[first.split.scored[10:]] += 500
    moved = beams(replace(covered, positions_m=positions), config, "tuned-cppi")
    np.testing.assert_array_equal(moved[:10], first.outcomes["tuned-cppi"].beams[:10])


EVERY_SCHEME = [
    {"ridge": 0.05},
    {"features": 9},
    {"length_scale_m": 400},
    {"decision": "likeliest"},
    {"max_unlabelled": 30},
    {"codebook": "dft"},
    {"bearing_rad": 0.5},
]
WITH_TEACHERS = [{"ckm": "anchor"}, {"teacher": "classifier"}]


@pytest.mark.parametrize("scheme", SCHEMES)
def test_every_option_takes_effect_under_every_scheme(site, scheme):
    """adaptive-cppi has κ fixed, as it may otherwise choose to ignore its teachers."""
    config = replace(SMALL, kappa=0.1)
    options = EVERY_SCHEME + WITH_TEACHERS * (scheme != "erm")
    options += [{"folds": 5}] * scheme.endswith("cppi")
    options += [{"lam": 0.01}] * (SCHEMES[scheme].lam is None)
    options += [{"bootstrap": 2}] * (scheme == "tuned-cppi")
    options += [{"kappa": 1}] * (scheme == "adaptive-cppi")
    usual = beams(site, config, scheme)
    for option in options:
        assert not np.array_equal(beams(site, replace(config, **option), scheme), usual), option


@pytest.mark.parametrize("scheme", ["ss", "ppi", "tuned-ppi", "cppi", "tuned-cppi", *META_SCHEMES])
def test_neural_options_take_effect(site, scheme):
    config = replace(NEURAL, lam=0.8)
    options = [{"steps": 25}, {"max_unlabelled": 30}]
    options += [{"ramp": "quadratic"}] * scheme.endswith("ppi")
    options += [{"teacher": "ckm", "schemes": scheme}] * (scheme in SCHEMES)
    usual = beams(site, config, scheme)
    for option in options:
        assert not np.array_equal(beams(site, replace(config, **option), scheme), usual), option


def test_neural_selectors_learn_a_street():
    street = mirror_site(street_points(400, 0), [()])
    config = replace(NEURAL, n=100, steps=80, power_dbm=-20, antennas="16x4")
    result = beamsim.run(street, config)
    for scheme in ("erm", "ss", "cppi", "tuned-cppi", *META_SCHEMES):
        assert result[scheme].within_1db > result["nearest"].within_1db + 0.1, scheme


def test_tuned_cppi_with_lambda_fixed_at_its_ends_is_erm_and_cppi(site, compared):
    for lam, scheme in ((0, "erm"), (1, "cppi")):
        fixed = beams(site, replace(SMALL, lam=lam), "tuned-cppi")
        np.testing.assert_array_equal(fixed, compared.outcomes[scheme].beams)


def test_more_probes_gain_and_position_error_loses(site, compared):
    probed = beamsim.run(site, replace(SMALL, trials=3, probes=4))
    lost = beamsim.run(site, replace(SMALL, trials=3, position_error_m=80))
    for scheme in set(compared.outcomes) - {"perfect-csi"}:
        assert lost[scheme].capacity < compared[scheme].capacity < probed[scheme].capacity
        assert all(len(set(row)) == 4 for row in probed.outcomes[scheme].beams)


def test_position_error_is_rayleigh_with_the_given_mean(town, monkeypatch):
    asked, simulate = [], trial.simulate
    monkeypatch.setattr(trial, "simulate", lambda *a, **k: asked.append(a[2]) or simulate(*a, **k))
    config = replace(SMALL, schemes="nearest", position_error_m=5)
    result = beamsim.run(town, config, references=False)
    error = asked[0] - result.labels.positions_m[result.split.scored]
    assert not error[:, 2].any()
    rayleigh = stats.rayleigh(scale=5 / stats.rayleigh.mean())
    assert stats.kstest(np.linalg.norm(error, axis=1), rayleigh.cdf).pvalue > 0.01


class Mirrored:
    """A user's map, and a wrong one: it swaps left and right."""

    def fit(self, survey):
        self.inner = AnchorMap().fit(survey)
        return self

    def predict(self, positions_m):
        paths = self.inner.predict(positions_m)
        return Multipath.from_vectors(paths.gain, paths.departure * [1, -1, 1])


def test_the_adaptive_scheme_is_safe_with_a_wrong_map_and_gains_from_a_good_one(town):
    config = RunConfig(antennas="10x4", n=100, features=100, schemes="erm,ss,adaptive-cppi")
    wrong, good = (beamsim.run(town, replace(config, ckm=ckm)) for ckm in (Mirrored(), "anchor"))
    assert wrong["ss"].fraction_of_perfect < wrong["erm"].fraction_of_perfect - 0.2
    assert wrong["adaptive-cppi"].fraction_of_perfect > wrong["erm"].fraction_of_perfect - 0.01
    assert good["adaptive-cppi"].fraction_of_perfect > good["erm"].fraction_of_perfect + 0.03
    assert wrong.to_dict()["config"]["ckm"] == "Mirrored"


def test_the_anchor_map_does_without_delays(site):
    bare = replace(site, paths=replace(site.paths, delay_s=None))
    result = beamsim.run(bare, replace(SMALL, ckm="anchor", schemes="ckm"))
    assert result["ckm"].capacity > result["nearest"].capacity


def test_a_request_that_cannot_fit_is_refused_with_the_estimate(etoile):
    with pytest.raises(InputError, match=r"about [\d,.]+ GB.*Lower `antennas`"):
        beamsim.run(etoile, RunConfig(antennas="1024x1024", ue_antennas="64x64"))


@pytest.mark.parametrize(
    ("site_name", "one", "eight"),
    [("etoile", 0.87, 0.96), pytest.param(PAPER_SITE, 0.91, 0.98, marks=needs_shared, id="paper")],
)
def test_the_anchor_map_on_real_sites(site_name, one, eight):
    for probes, least in ((1, one), (8, eight)):
        config = RunConfig(schemes="ckm", ckm="anchor", probes=probes, trials=3, holdout=0.2)
        assert beamsim.run(site_name, config, references=False)["ckm"].fraction_of_perfect > least
