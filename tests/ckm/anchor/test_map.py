from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import beamsim
from beamsim import LinkConfig, evaluate_map
from beamsim.deployment.fitting import sample_receivers
from beamsim_datasets import Site, load_site
from ckm import AnchorMap, Multipath, train_map
from ckm.anchor.evidence import groups_of
from ckm.anchor.visibility import chances
from ckm.geometry.rays import as_measured
from codebooks.directions import to_vectors
from peers import SHARED, needs_shared
from scenes import CARRIER_HZ, GROUND, C, assert_same_paths, mirror_site, street_points, wall


@pytest.mark.parametrize("counts", [True, False])
def test_it_is_exact_among_mirrors(counts):
    known, asked = mirror_site(street_points(40, 0)), mirror_site(street_points(200, 1))
    if not counts:
        known = replace(known, paths=replace(known.paths, interactions=None))
    assert_same_paths(AnchorMap().fit(known).predict(asked.positions_m), asked.paths)


def test_one_label_is_enough_where_nothing_blocks():
    known, asked = mirror_site(street_points(1, 0)), mirror_site(street_points(20, 1))
    assert_same_paths(AnchorMap().fit(known).predict(asked.positions_m), asked.paths)


def test_the_last_digits_of_the_labels_change_no_chance():
    known, asked_m = mirror_site(street_points(5, 0)), street_points(200, 1)
    rounding_m = np.random.default_rng(0).normal(0, 1e-11, (5, 3)) * [1, 1, 0]
    first, second = (
        chances(AnchorMap().fit(own).sources_.evidence(asked_m - own.transmitter_m)[2])[0]
        for own in (known, replace(known, positions_m=known.positions_m + rounding_m))
    )
    np.testing.assert_allclose(first, second, atol=1e-4)


def test_it_is_exact_for_a_leaning_wall_and_at_another_height():
    routes = [(), (GROUND,), (wall(100, 40, lean_deg=12),)]
    known = mirror_site(street_points(20, 0), routes)
    asked = mirror_site(street_points(50, 1) + np.array([0, 0, 2]), routes)
    assert_same_paths(AnchorMap().fit(known).predict(asked.positions_m), asked.paths)


def around_an_edge(positions, start, direction):
    """Fermat's principle, solved numerically."""
    transmitter = np.array([0.0, 0.0, 12.0])

    def length(t, position):
        point = start + t * direction
        return np.linalg.norm(point - transmitter) + np.linalg.norm(point - position)

    best = [minimize_scalar(length, args=(p,), tol=1e-12) for p in positions]
    points = start + np.array([b.x for b in best])[:, None] * direction
    paths = Multipath.from_vectors(
        np.full((len(positions), 1), 1e-7),
        (points - transmitter)[:, None],
        (points - positions)[:, None],
        delay_s=np.array([[b.fun / C] for b in best]),
        interactions=np.full((len(positions), 1), 2),
    )
    return Site(
        positions_m=positions, transmitter_m=transmitter, paths=paths, carrier_hz=CARRIER_HZ
    )


@pytest.mark.parametrize(
    ("start", "direction"), [((10, -15, 0), (0, 0, 1)), ((8, 0, 25), (-0.28, 0.96, 0))]
)
def test_a_diffracted_path_keeps_its_edge(start, direction):
    known, asked = (
        around_an_edge(street_points(30, seed), np.array(start), np.array(direction))
        for seed in (0, 1)
    )
    ours = AnchorMap().fit(known).predict(asked.positions_m).strongest(1)
    np.testing.assert_allclose(ours.departure, asked.paths.departure, atol=1e-5)
    np.testing.assert_allclose(ours.arrival, asked.paths.arrival, atol=1e-5)
    np.testing.assert_allclose(ours.delay_s, asked.paths.delay_s, rtol=1e-6)


def test_it_learns_a_shadow():
    def shadowed(site):
        bearing = np.degrees(np.arctan2(site.positions_m[:, 1], site.positions_m[:, 0]))
        gain = site.paths.gain.copy()
        gain[bearing > 27, :2] = 0
        return replace(site, paths=replace(site.paths, gain=gain)), bearing

    known, _ = shadowed(mirror_site(street_points(150, 0)))
    asked, bearing = shadowed(mirror_site(street_points(400, 1)))
    ours = AnchorMap().fit(known).predict(asked.positions_m)
    in_sight = ((ours.interactions == 0) & ours.present).any(axis=1)
    clear = np.abs(bearing - 27) > 1.5
    assert np.mean(in_sight[clear] == (bearing[clear] < 27)) > 0.98


def fractions(site, n, probes):
    maps = [train_map(sample_receivers(site, n, seed), "anchor") for seed in range(3)]
    return [
        np.mean([evaluate_map(m, site, LinkConfig(), probes=k).fraction_of_perfect for m in maps])
        for k in probes
    ]


@needs_shared
def test_its_capacity_on_insite_data():
    assert fractions(load_site(SHARED / "insite-newyork", transmitter=1), 300, (1,))[0] > 0.95


@pytest.mark.parametrize("measurement", ["exact", "sweep"])
def test_four_labels_are_about_as_good_as_pointing(town, measurement):
    config = beamsim.RunConfig(schemes="ckm,location", ckm="anchor", n=4, measurement=measurement)
    results = [beamsim.run(town, replace(config, seed=s), references=False) for s in range(12)]
    leads = [r["ckm"].fraction_of_perfect - r["location"].fraction_of_perfect for r in results]
    assert np.mean(leads) > -0.01 and min(leads) > -0.06


@pytest.mark.parametrize("bearing_rad", [0, 0.8, np.pi / 2, np.pi])
def test_guesses_at_one_path_form_a_group_wherever_the_array_faces(bearing_rad):
    axis, angles = to_vectors(np.pi / 2, bearing_rad), np.array([[0.3, 0.8, 0.305, 0.805]])
    order, group = groups_of(
        as_measured(to_vectors(np.pi / 2 + 0 * angles, bearing_rad + angles), axis)
    )
    assert order.tolist() == [[0, 2, 1, 3]] and group.tolist() == [[0, 0, 1, 1]]
