"""Heights and poses from labels, in a town whose truth is known."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest

import beamsim
from beamsim import InputError, InputWarning
from ckm import AnchorMap, Footprints, load_map, train_map
from ckm.anchor.surroundings import Network
from ckm.buildings.association import CourseMatches, propagate
from ckm.buildings.footprints import MOST_WALLS
from ckm.buildings.heights import HeightEvidence, HeightModel
from ckm.maps.interface import predict_beams
from ckm.trained.trained_map import heights_of
from towns import HEIGHTS, KNOWN, MAST, UNKNOWN, brute_force, outdoor_points, ring

LOW = HEIGHTS < 17  # Paths pass over these, so labels can bound them from both sides.
NO_BUILDINGS = np.zeros(0, int), HeightEvidence.none().of_buildings


@pytest.fixture(scope="module")
def labels():
    return brute_force(outdoor_points(250, 0))


@pytest.fixture(scope="module")
def truth():
    return beamsim.label(brute_force(outdoor_points(400, 1)))


def fraction(model, truth):
    beams = predict_beams(model, truth.positions_m, truth.link)
    return truth.capacity_of(truth.received(beams)).mean() / truth.capacity.mean()


def test_the_tree_gives_the_posterior_of_a_dense_sum():
    model = HeightModel(UNKNOWN[np.arange(8) < 2], MAST[None], 22.0)
    walls, of_walls = np.array([0, 1, 5]), np.random.default_rng(0).normal(0, 2, (3, 80))
    posterior = model.posterior(HeightEvidence(walls, of_walls, *NO_BUILDINGS))

    given_building, likelihood = model._walls_given_building, np.exp(of_walls)
    first, second = (model._table[rows] for rows in model._rows)
    up = likelihood @ given_building.T
    joint = np.einsum("ls,lsa,lsb,a,b->ab", np.exp(model._log_prior), first, second, up[1], up[2])
    of_wall = (joint.sum(axis=1) @ given_building) * likelihood[0]
    np.testing.assert_allclose(
        posterior.lower()[0, 1:], of_wall.cumsum()[:64] / of_wall.sum(), atol=1e-6
    )
    of_second = (up[0] @ joint) / (up[0] @ joint).sum()
    np.testing.assert_allclose(posterior.buildings()[1], of_second, atol=1e-9)


def test_a_missing_path_blames_the_wall_that_nothing_else_vouches_for():
    """One path passed over wall 0. Another, which also had to pass over wall 4, was not there."""
    conditions = np.array([[[0, 12, -1], [-1, 0, 0]], [[0, 13, -1], [4, 13, -1]]], float)
    pair = np.zeros(1, int)
    matches = CourseMatches(conditions, np.full(2, 0.95), pair, pair, np.array([1e4]))
    model = HeightModel(UNKNOWN, MAST[None], 22.0)
    evidence, chance = propagate(model, matches, *NO_BUILDINGS)
    before, after = (
        model.posterior(e).lower()[[0, 4], 37] for e in (HeightEvidence.none(), evidence)
    )
    assert chance > 0.99 and after[0] > max(0.8, 2 * before[0]) and after[1] < before[1]


@pytest.mark.parametrize(("measurement", "within_m"), [("exact", 1.0), ("sweep", 2.5)])
def test_labels_give_the_heights(labels, truth, measurement, within_m):
    config = beamsim.FitConfig(buildings="site", measurement=measurement)
    trained = beamsim.fit_map(labels, config)
    found, prior = trained.heights, beamsim.fit_map(labels, config, n=0).heights
    assert np.abs(found.height_m - HEIGHTS)[LOW].max() < within_m
    assert ((found.high_m - found.low_m) < (prior.high_m - prior.low_m) / 2)[LOW].all()
    assert (found.height_m[HEIGHTS > 25] > 15).all()
    assert fraction(trained.model, truth) > 0.95


def test_stated_heights_are_a_prior_that_labels_can_overturn(labels):
    wrong = replace(
        KNOWN, height_m=np.where(HEIGHTS == 9, 20, HEIGHTS), height_error_m=HEIGHTS / 16
    )
    before, after = (
        heights_of(m) for m in AnchorMap(buildings=wrong).fit_copies([labels[:0], labels])
    )
    np.testing.assert_allclose(before.height_m, wrong.height_m, rtol=0.08)
    np.testing.assert_allclose(after.height_m, HEIGHTS, rtol=0.12)


def test_a_common_offset_is_found(labels, truth):
    model = AnchorMap(buildings=UNKNOWN.moved(np.tile([3.0, -4.0, 0], (8, 1)))).fit(labels)
    np.testing.assert_allclose(model.town_.described()["offset_m"], [3, -4], atol=0.15)
    assert fraction(model, truth) > fraction(AnchorMap(buildings=UNKNOWN).fit(labels), truth) - 0.01


def test_walls_that_are_out_of_place_are_moved_back(labels):
    poses = np.random.default_rng(0).normal(0, [1.5, 1.5, 0.035], (8, 3))
    model = AnchorMap(buildings=UNKNOWN.moved(poses)).fit(labels)
    assert np.abs(model.town_.poses.total + poses)[:, 2].mean() < np.abs(poses[:, 2]).mean() / 4
    assert np.abs(model.town_.poses.total + poses)[LOW, :2].mean() < 0.4


def test_a_building_that_is_gone_and_one_that_is_new(labels, truth):
    rings = [*UNKNOWN.rings()[1:], [ring((0, 35), (16, 30), 0)]]
    model = AnchorMap(buildings=Footprints.of_rings(rings, "stale")).fit(labels)
    assert heights_of(model).height_m[-1] < 2
    assert fraction(model, truth) > fraction(AnchorMap().fit(labels), truth) - 0.01


def test_another_towns_street_map_is_set_aside_with_a_warning(labels, truth):
    boxes = [[ring((x, y), (22, 15), 37)] for x, y in product(range(-85, 90, 34), repeat=2)]
    with pytest.warns(InputWarning, match="of another town"):
        trained = train_map(labels, buildings=Footprints.of_rings(boxes, "elsewhere"))
    assert trained.findings["buildings"]["trust"] < 0.01
    assert fraction(trained.model, truth) == fraction(AnchorMap().fit(labels), truth)


def test_cells_share_one_set_of_heights(labels, tmp_path):
    other = brute_force(labels.positions_m, np.array([-55.0, -55.0, 24.0]))
    few = labels[labels.covered][:3]
    maps = beamsim.fit_map(
        beamsim.Cells({"a": few, "b": other}), beamsim.FitConfig(buildings="site")
    )
    np.testing.assert_array_equal(maps["a"].heights.height_m, maps["b"].heights.height_m)
    alone = beamsim.fit_map(few, beamsim.FitConfig(buildings="site"))
    shared_m, own_m = (np.abs(m.heights.height_m - HEIGHTS)[LOW].mean() for m in (maps["a"], alone))
    assert shared_m < min(1.5, own_m / 2)

    maps.save(tmp_path / "maps.h5")  # An update of one cell still has the other's labels.
    updated = load_map(tmp_path / "maps.h5", transmitter="a").updated(labels[labels.covered][3:6])
    assert np.abs(updated.heights.height_m - HEIGHTS)[LOW].mean() < 1.5


def test_a_place_that_one_cell_holds_out_is_held_out_of_all(labels):
    cells = Network((labels[:20], labels[10:40]), 0).with_own(labels[:15])
    np.testing.assert_array_equal(cells[1].positions_m, labels.positions_m[np.r_[10:15, 20:40]])


def test_a_saved_map_answers_alike_and_learns_on(labels, truth, tmp_path):
    trained = train_map(labels[:12], buildings=UNKNOWN, seed=3)
    trained.save(tmp_path / "map.h5")
    loaded = load_map(tmp_path / "map.h5")
    answers = (own.beams(truth.positions_m, truth.link, 3) for own in (trained, loaded))
    np.testing.assert_array_equal(*answers)
    assert loaded.findings == trained.findings
    assert np.abs(loaded.updated(labels[12:]).heights.height_m - HEIGHTS)[LOW].max() < 1


def test_a_low_mast_just_inside_an_outline_hangs_on_its_wall():
    one = Footprints.of_rings([[ring((0, 0), (20, 20), 0)]], "one")
    low, high = np.array([[9.5, 0, 6]]), np.array([[9.5, 0, 30]])
    assert one.in_reach(low).around(low) == -1 and one.in_reach(high).around(high) == 0


def test_errors_are_those_of_a_traced_twins_map():
    many = Footprints.of_rings([[ring((40 * k, 0), (10, 10), 0)] for k in range(4000)], "many")
    wrong = many.with_errors(0.5, np.random.default_rng(0))
    assert 1 - len(wrong) / len(many) == pytest.approx(0.025, abs=0.008)
    assert wrong.centres_m[:, 1].std() == pytest.approx(0.75, rel=0.05)
    east, north = np.diff(wrong.walls_m[::4], axis=1)[:, 0].T
    assert np.degrees(np.arctan2(north, east)).std() == pytest.approx(1, rel=0.05)


def test_too_many_walls_and_a_town_out_of_reach_are_refused(labels):
    angle = np.linspace(0, 2 * np.pi, MOST_WALLS + 2)
    round_one = Footprints.of_rings([[50 * np.column_stack([np.cos(angle), np.sin(angle)])]], "o")
    with pytest.raises(InputError, match="the limit is 200,000"):
        AnchorMap(buildings=round_one).fit(labels[:0])
    with pytest.raises(InputError, match="Check `origin`"):
        AnchorMap(buildings=UNKNOWN.moved(np.tile([5000.0, 0, 0], (8, 1)))).fit(labels[:0])


def test_silent_places_indoors_do_not_count_against_the_street_map(labels):
    indoors_m = np.column_stack([UNKNOWN.centres_m, np.full(8, 1.5)]).repeat(12, axis=0)
    nothing = replace(labels.paths[:96], gain=0 * labels.paths.gain[:96])
    survey = labels[:100].followed_by(replace(labels[:96], positions_m=indoors_m, paths=nothing))
    model = AnchorMap(buildings=UNKNOWN).fit(survey)
    assert model.town_.agreement.trust > 0.99 and heights_of(model).gone_chance.max() < 0.05
