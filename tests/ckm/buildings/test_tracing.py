"""The compiled tracer against brute force, closed forms and Sionna RT."""

import json

import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

import beamsim
import peers
from beamsim_datasets import Origin, TraceRecipe, trace_site
from ckm import AnchorMap, Footprints
from ckm.buildings.gains import paths_of
from ckm.buildings.plan import outdoors
from ckm.buildings.sensitivity import sensitivity
from ckm.buildings.tracing import CORNER, ROOF, SPECULAR, Tracer
from codebooks.directions import to_angles
from scenes import CARRIER_HZ, C
from towns import HEIGHTS, KNOWN, MAST, RINGS, UNKNOWN, brute_force, outdoor_points, ring

STEP_M = 0.002


def tracer(footprints, heights_m, mast=MAST):
    lower = np.arange(0, 40, STEP_M) > np.asarray(heights_m)[footprints.building, None]
    return Tracer(footprints, lower, STEP_M, np.array(mast, float), 1.5, 0.01)


def traced(footprints, heights_m, positions, mast=MAST):
    courses = tracer(footprints, heights_m, mast).trace(positions, np.zeros(len(positions)))
    courses = courses[courses.chance > 0.5]
    return courses, paths_of(courses, np.zeros(len(courses.kind)), CARRIER_HZ)


def named(receiver, length_m):
    return set(zip(receiver.tolist(), np.round(length_m, 4).tolist(), strict=True))


@pytest.mark.parametrize("mast", [MAST, (1, -2, 6), (-35, 25, 15), (1, -2, 1)])
def test_with_known_heights_it_finds_the_paths_that_brute_force_does(mast):
    positions = outdoor_points(150, 0)
    true = brute_force(positions, np.array(mast, float), depth=3).paths
    courses, paths = traced(UNKNOWN, HEIGHTS, positions, mast)
    own = (courses.kind == SPECULAR) & (paths.walls <= 3)
    ours = named(courses.receiver[own], paths.rays.length_m[own])
    theirs = named(np.nonzero(true.present)[0], C * true.delay_s[true.present])
    assert (true.interactions == 111).sum() > 10
    assert len(ours - theirs) <= 1 and len(theirs - ours) <= 0.02 * len(theirs)


def test_a_paths_chance_is_that_of_its_conditions():
    """A receiver stands between a roof that the path must clear, and a wall that must be higher."""
    town = Footprints.of_rings([[ring((15, 0), (10, 60), 0)], [ring((65, 0), (10, 60), 0)]], "two")
    uniform_up_to_40_m = np.tile(np.arange(41) / 40, (8, 1))
    found = Tracer(town, uniform_up_to_40_m, 1.0, np.array([0, 0, 31.5]), 1.5, 0.01)
    courses = found.trace(np.array([[40, 0, 1.5]]), np.zeros(1), listed=True)
    courses = courses[(courses.kind == SPECULAR) & (courses.walls[:, 1] < 0)]
    # The line of sight is 16.5 m high as it leaves the roof. The reflection is 24 m there, and 9 m
    # at the wall.
    np.testing.assert_allclose(courses.chance, [16.5 / 40, 24 / 40 * (1 - 9 / 40)], rtol=1e-5)
    np.testing.assert_allclose(courses.conditions[1, :2, 1:], [[9, 1], [24, -1]], rtol=1e-5)


def test_bends_take_the_shortest_way_and_lose_what_a_knife_edge_does():
    town, receiver = (
        Footprints.of_rings([[ring((49.99, -30), (0.02, 60), 0)]], "one"),
        [100, -4, 1.5],
    )
    courses, paths = traced(town, [12], np.array([receiver], float), (0, 1e-6, 10))
    corner, roof = (np.flatnonzero(courses.kind == kind)[0] for kind in (CORNER, ROOF))
    plan_m = 50 + np.hypot(50, 4)
    assert paths.rays.length_m[corner] == pytest.approx(np.hypot(plan_m, 8.5))
    over = np.column_stack([np.full(4001, 50), np.linspace(-4, 0, 4001), np.full(4001, 12)])
    shortest = (
        np.linalg.norm(over - [0, 0, 10], axis=1) + np.linalg.norm(over - receiver, axis=1)
    ).min()
    assert paths.rays.length_m[roof] == pytest.approx(shortest, abs=0.01)
    # Deep in the shadow, the field falls as 1/(√2·π·v), and v² is four times the excess over λ.
    wavelength_m, straight_m = C / CARRIER_HZ, np.linalg.norm([100, 4, 8.5])
    depth = 2 * np.sqrt((paths.rays.length_m[corner] - straight_m) / wavelength_m)
    expected = wavelength_m / (4 * np.pi * straight_m) / (np.sqrt(2) * np.pi * depth)
    assert paths.gain[corner] == pytest.approx(expected, rel=0.03)


@given(st.integers(0, 10_000))
def test_sensitivities_are_the_derivatives_of_traced_paths(seed):
    rng = np.random.default_rng(seed)
    poses, positions = rng.normal(0, [1e-4, 1e-4, 1e-6], (len(UNKNOWN), 3)), outdoor_points(3, seed)
    (before, old), (after, new) = (
        traced(town, HEIGHTS, positions) for town in (UNKNOWN, UNKNOWN.moved(poses))
    )
    if not np.array_equal(before.walls, after.walls):  # A path came or went.
        return
    change = [
        to_angles(new.departure)[1] - to_angles(old.departure)[1],
        (new.rays.length_m * np.hypot(*new.departure[:, :2].T))
        - (old.rays.length_m * np.hypot(*old.departure[:, :2].T)),
        to_angles(new.arrival)[1] - to_angles(old.arrival)[1],
    ]
    expected = np.einsum(
        "mcwk,cwk->mc", sensitivity(before, UNKNOWN), poses[UNKNOWN.building[before.walls]]
    )
    own = before.kind == SPECULAR
    np.testing.assert_allclose(np.array(change)[:, own], expected[:, own], rtol=0.01, atol=2e-8)


def test_indoors_and_outdoors_are_shapelys():
    yard = Footprints.of_rings(
        [[ring((0, 0), (60, 50), 20), ring((3, 0), (20, 15), 0)[::-1]]], "yard"
    )
    area = shapely.Polygon(yard.rings()[0][0], yard.rings()[0][1:])
    points = np.random.default_rng(0).uniform(-45, 45, (2000, 3))
    inside = shapely.contains_xy(area, *points[:, :2].T)
    np.testing.assert_array_equal(yard.around(points) == 0, inside)
    moved, is_deep = outdoors(tracer(yard, [10]).plan, points)
    np.testing.assert_array_equal(moved[~inside], points[~inside])
    np.testing.assert_array_equal(shapely.contains_xy(area, *moved[:, :2].T), is_deep)
    assert shapely.distance(area.boundary, shapely.points(points[is_deep, :2])).min() > 4
    grid = yard.outdoor_grid(np.array([0.3, 0.1, 20]))
    assert not shapely.contains_xy(area, *grid[:, :2].T).any()
    assert (np.abs(grid[:, :2] - [3, 0]) < 5).all(axis=1).any()
    assert yard.areas_m2 == pytest.approx([area.area])


@pytest.mark.slow
def test_with_the_true_heights_the_paths_are_sionnas(tmp_path):
    peers.sionna()
    origin, file = Origin(48, 11), tmp_path / "town.geojson"
    features = [
        {
            "type": "Feature",
            "properties": {"building": "yes", "height": height},
            "geometry": {
                "type": "Polygon",
                "coordinates": [origin.to_degrees(*own.T)[:, ::-1].tolist()],
            },
        }
        for own, height in zip(RINGS, HEIGHTS, strict=True)
    ]
    file.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    sizes = {"radius_m": 64, "spacing_m": 9, "depth": 3, "max_paths": 60, "rays": 30_000}
    recipe = TraceRecipe(
        scene=str(file), transmitter_m=tuple(MAST), origin=origin, diffraction=False, **sizes
    )
    site = trace_site(recipe, tmp_path / "town.h5")
    site, read = site[site.covered], beamsim.read_buildings(file, origin)
    np.testing.assert_array_equal(read.height_m, HEIGHTS)

    # The tracer by itself: each of Sionna's paths by way of walls alone, and no other.
    courses, paths = traced(read, HEIGHTS, site.positions_m)
    own = (courses.kind == SPECULAR) & (paths.walls <= 3)
    true = site.paths[courses.receiver[own]]
    apart = np.linalg.norm(true.departure - paths.departure[own, None], axis=2)
    apart += np.linalg.norm(true.arrival - paths.arrival[own, None], axis=2)
    match = np.arange(own.sum()), apart.argmin(axis=1)
    is_same = apart[match] < 1e-3
    by_walls = site.paths.present & (site.paths.arrival[..., 2] > 0)
    assert by_walls.sum() > 300 and min(is_same.mean(), is_same.sum() / by_walls.sum()) > 0.97
    assert np.abs(C * true.delay_s[match] - paths.rays.length_m[own])[is_same].max() < 0.02
    error_db = np.abs(20 * np.log10(np.abs(true.gain[match] / paths.gain[own])))[is_same]
    assert np.median(error_db) < 0.3 and np.quantile(error_db, 0.9) < 1.5

    # The whole map, without a label. Its lines of sight have the ground's reflection too.
    model, truth = AnchorMap(buildings=KNOWN).fit(site[:0]), beamsim.label(site)
    beams = model.forecast(site.positions_m).beams(truth.link)
    assert truth.capacity_of(truth.received(beams)).mean() > 0.96 * truth.capacity.mean()
    both = model.predict(site.positions_m), site.paths
    off_ground = [own.power * (own.interactions == 1) * (own.arrival[..., 2] < 0) for own in both]
    ours, theirs = (own.sum(axis=1) for own in off_ground)
    shared = (ours > 0) & (theirs > 0)
    assert shared.sum() > 0.9 * (theirs > 0).sum()
    assert np.median(np.abs(10 * np.log10(ours[shared] / theirs[shared]))) < 0.3
