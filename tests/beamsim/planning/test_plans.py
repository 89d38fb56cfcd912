"""Where plans and samplings put their labels."""

import subprocess
import sys
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import KDTree
from sklearn.cluster import KMeans

from beamsim.base.errors import InputError
from beamsim.config.labels import SAMPLINGS
from beamsim.planning.placement import choose, expected_regret, guiding_map
from beamsim.planning.plans import plan
from ckm import Link
from ckm.anchor.surroundings import Surroundings
from ckm.radio.forecast import Forecast
from codebooks import Codebook, PlanarArray
from scenes import END, LEFT, RIGHT, mirror_site, street_points

LINK = Link(Codebook(PlanarArray(20, 10)))
STREET_M = street_points(1200, seed=0)
FAR = STREET_M @ END[0] > 62


@pytest.fixture(scope="module")
def patchy():
    """The near half has line of sight. In the far half either wall may be the one heard."""
    site = mirror_site(STREET_M, [(), (LEFT,), (RIGHT,)])
    left = np.random.default_rng(0).random(len(site)) < 0.5
    heard = np.column_stack([~FAR, FAR & left, FAR & ~left])
    return replace(site, paths=replace(site.paths, gain=site.paths.gain * heard))


def test_spread_covers_as_well_as_scikit_learns_k_means():
    ours = (KDTree(plan(STREET_M, 25).positions_m).query(STREET_M)[0] ** 2).sum()
    assert ours < 1.15 * KMeans(25, n_init=3, random_state=0).fit(STREET_M).inertia_


def test_a_plan_keeps_away_from_what_is_measured():
    assert FAR[plan(STREET_M, 10, labelled=STREET_M[~FAR][::5]).rows].all()


@given(st.integers(1, 30), st.integers(0, 99), st.floats(0, 1))
def test_no_position_is_planned_twice_or_again(count, seed, share):
    points = np.random.default_rng(seed).integers(0, 5, (count, 2)).astype(float)
    measured = points[:1] + (count == 1)
    free = {*map(tuple, points)} - {*map(tuple, measured)}
    if n := round(share * len(free)):
        chosen = {*map(tuple, plan(points, n, labelled=measured, seed=seed).positions_m[:, :2])}
        assert len(chosen) == n and chosen <= free
    with pytest.raises(InputError, match=f"more than the {len(free)} different"):
        plan(points, len(free) + 1, labelled=measured)


def test_regret_is_half_the_gap_between_two_equally_likely_paths():
    link = Link(Codebook(PlanarArray(4, 1), kind="dft", oversampling=1), budget_db=20)
    apart = np.array([[[1, 0, 0], [np.sqrt(0.75), 0.5, 0]]] * 2)  # Each in the other's null.
    visible = np.array([np.eye(2), np.ones((2, 2))], bool)
    forecast = Forecast(np.ones((2, 2)), apart, None, visible, np.ones((2, 2)))
    np.testing.assert_allclose(expected_regret(forecast, link), [np.log2(401) / 2, 0], atol=1e-4)


def test_guided_goes_where_the_map_is_unsure(patchy):
    assert 0.4 < FAR[plan(STREET_M, 40, sampling="spread").rows].mean() < 0.6
    assert FAR[plan(None, 40, twin=patchy).rows].mean() > 0.75
    assert FAR[plan(STREET_M, 40, labelled=patchy[::12]).rows].mean() > 0.75


@pytest.mark.parametrize("with_twin", [False, True])
def test_rounds_pay_once_for_each_row_that_they_see(patchy, with_twin):
    paid = []

    def measure(rows):
        paid.extend(rows)
        return patchy[rows]

    guide = partial(guiding_map, patchy[:0], Surroundings(patchy if with_twin else None), 0)
    rows = choose("guided", STREET_M, 60, measure, guide, LINK, 0)
    assert len(set(rows)) == 60 and FAR[rows[20:]].mean() > 0.6
    assert paid and paid == rows[: len(paid)].tolist()


@pytest.mark.parametrize("sampling", SAMPLINGS)
@pytest.mark.parametrize("n", [0, 1, 2, 9])
def test_samplings_cope_with_few_labels_that_hear_nothing(patchy, sampling, n):
    deaf = replace(patchy, paths=replace(patchy.paths, gain=0 * patchy.paths.gain))
    guide = partial(guiding_map, deaf[:0], Surroundings(), 0)
    assert len(set(choose(sampling, STREET_M[:9], n, deaf.__getitem__, guide, LINK, 0))) == n


def test_only_a_random_plan_has_a_probability_and_no_caveat():
    plans = [plan(STREET_M[:8], 2, sampling="random", seed=seed) for seed in range(400)]
    assert (plans[0].probability, plans[0].caveat) == (0.25, None)
    np.testing.assert_allclose(
        np.bincount(np.hstack([p.rows for p in plans])) / 400, 0.25, atol=0.07
    )
    spread = plan(STREET_M[:8], 2)
    assert spread.probability is None and "rectifier is biased" in spread.caveat


def test_a_plan_says_what_it_lacks():
    with pytest.raises(InputError, match="guided follows a map"):
        plan(STREET_M, 5, sampling="guided")
    with pytest.raises(InputError, match="nothing to choose among"):
        plan(None, 5)


def test_the_names_need_no_numpy():
    code = "import sys, beamsim.config.labels; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
