from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import KDTree
from sklearn.cluster import KMeans
from sklearn.kernel_approximation import Nystroem

import beamsim
from beamsim.ppi.data import Data, NamedClasses
from beamsim.ppi.schemes import Weights
from beamsim.ppi.softmax import Objective, SoftmaxLoss, softmax_lambda
from beamsim.selectors.features import RbfFeatures, cluster_centres
from beamsim.training import classifiers as pooling
from beamsim.training.classifiers import Pools

pytestmark = pytest.mark.slow


def square(count, seed=0):
    return np.random.default_rng(seed).uniform(0, 100, (count, 2))


@pytest.fixture(scope="module")
def pooled():
    points = square(30_000)
    return points, Pools.of(points, 400)


def test_a_few_thousand_positions_are_not_pooled():
    assert Pools.of(square(6000), 400) is None
    assert Pools.of(square(12_000), 1000) is None


def test_every_position_is_in_one_small_pool(pooled):
    points, pools = pooled
    assert sorted(pools.rows) == list(range(len(points)))
    assert np.ptp(pools.sizes) == 1
    centres = pools.centres(points)
    np.testing.assert_allclose(pools.sizes @ centres, points.sum(axis=0))
    offsets = points[pools.rows] - np.repeat(centres, pools.sizes, axis=0)
    assert np.linalg.norm(offsets, axis=1).mean() < 100 / np.sqrt(len(centres))


@given(teachers=st.integers(1, 30))
def test_teachers_share_out_the_members_of_each_pool(pooled, teachers):
    _, pools = pooled
    members, pool_of = pools.members(teachers), np.empty(len(pools.rows), int)
    pool_of[pools.rows] = np.repeat(np.arange(len(pools.sizes)), pools.sizes)
    assert len(members) == teachers
    assert (pool_of[members] == np.arange(len(pools.sizes))[:, None]).all()
    assert len(np.unique(members)) == np.minimum(pools.sizes, members[:, 0].size).sum()


@pytest.mark.parametrize("scale_m", [6.0, 60.0])
def test_pools_have_the_loss_and_gradient_of_their_rows_repeated(scale_m):
    rng, points = np.random.default_rng(0), square(7000)
    pools = Pools.of(points, 200)
    features = RbfFeatures.fit(cluster_centres(points, 200, 0), scale_m, None)
    x, pseudo = features(pools.centres(points)), rng.integers(9, size=(2, len(pools.sizes), 3))
    y, held_out = rng.integers(9, size=(2, 150))
    data = Data(features(square(150, 1)), y, x, pseudo, held_out, sizes=pools.sizes)
    votes = np.repeat(np.hstack(pseudo).T, pools.sizes, axis=1)
    rows = replace(data, x_unlabelled=np.repeat(x, pools.sizes, axis=0), pseudo=votes, sizes=None)
    assert data.unlabelled_count == rows.unlabelled_count == len(points)

    theta = torch.tensor(rng.normal(size=(200, 10)), dtype=torch.float32)
    ours, dense = (
        Objective(d, Weights.powered(0.6), NamedClasses.of(d, 12), 1e-4) for d in (data, rows)
    )
    assert ours(theta)[0] == pytest.approx(dense(theta)[0], rel=1e-3)
    assert (ours(theta)[1] - dense(theta)[1]).norm() < 0.01 * dense(theta)[1].norm()
    np.testing.assert_allclose(ours.curvature(theta), dense.curvature(theta), rtol=0.02)


def test_lambda_from_the_features_that_reach_each_area_is_that_from_all():
    rng, points, labelled = np.random.default_rng(0), square(7000), square(200, 1)
    pools = Pools.of(points, 200, merge=False)
    features = RbfFeatures.fit(cluster_centres(points, 200, 0), 6.0, None)
    points = pools.centres(points)

    def stripes(where, error_m):
        return (where[:, 0] + rng.normal(0, error_m, len(where))).clip(0, 99).astype(int) // 10

    pseudo, held_out = stripes(points, 3)[None, :, None], stripes(labelled, 3)
    data = Data(
        features(labelled),
        stripes(labelled, 0),
        features(points),
        pseudo,
        held_out,
        sizes=pools.sizes,
    )
    pilot = SoftmaxLoss(10, 1e-4).minimise(data, Weights.powered(1))
    local, dense = (
        softmax_lambda(
            d, NamedClasses.of(d, 10), pilot.coef, 1e-4, ratio=0.03, seed=0, device="cpu"
        )
        for d in (data, replace(data, sizes=None))
    )
    assert 0.05 < dense < 0.95
    assert local != dense
    assert local == pytest.approx(dense, rel=0.01)


def test_the_features_are_scikit_learns():
    landmarks, points = square(40), square(100, 1)
    theirs = Nystroem(gamma=0.5 / 9**2, n_components=40, random_state=0).fit(landmarks)
    ours = RbfFeatures.fit(landmarks, 0, 9)
    np.testing.assert_allclose(ours(points), theirs.transform(points), atol=1e-6)


def test_the_centres_cluster_as_well_as_scikit_learns():
    points = np.vstack([square(2000), square(2000, 1) / 10])
    ours = np.sum(KDTree(cluster_centres(points, 100, 0)).query(points)[0] ** 2)
    assert ours < 1.05 * KMeans(100, n_init=1, random_state=0).fit(points).inertia_
    assert len(cluster_centres(np.tile(points[:7], (50, 1)), 100, 0)) == 7


@pytest.mark.parametrize(
    "options",
    [
        {"ckm": "anchor", "schemes": "ss,tuned-ppi,tuned-cppi,adaptive-cppi", "bootstrap": 2},
        {"ckm": "mlp", "schemes": "cppi"},
        {"teacher": "classifier", "schemes": "cppi", "steps": 40},
    ],
)
def test_a_pooled_run_scores_as_one_on_every_row(etoile, monkeypatch, options):
    config = beamsim.RunConfig(antennas="4x2", n=100, folds=3, features=30, **options)
    plain = beamsim.run(etoile[::25], config, references=False)
    monkeypatch.setattr(pooling, "_LEAST_POOLS", 512)
    pooled = beamsim.run(etoile[::25], config, references=False)
    for ours, theirs in zip(pooled.results, plain.results, strict=True):
        assert 0 < abs(ours.fraction_of_perfect - theirs.fraction_of_perfect) < 0.03
