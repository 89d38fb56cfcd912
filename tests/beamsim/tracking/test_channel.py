"""The channel between receivers, and blockers, against closed forms and a ray tracer."""

from dataclasses import replace

import numpy as np
import pytest

import peers
from beamsim import InputError
from beamsim.tracking.blockers import Blockers, screen_loss_db
from beamsim.tracking.channel import SiteChannel
from beamsim_datasets import from_sionna
from ckm import Multipath, channel
from codebooks import PlanarArray
from scenes import CARRIER_HZ, C, assert_same_paths, mirror_site, street_points, street_site

WAVELENGTH_M = C / CARRIER_HZ


def paths_at(site, positions_m):
    moved = SiteChannel(site)
    return moved.paths(*moved.nearest(positions_m))


def test_between_receivers_it_is_the_image_method_with_its_phases():
    points = street_points(200, 1)
    assert_same_paths(paths_at(street_site(), points), mirror_site(points).paths, rtol=1e-7)


def test_at_a_receiver_it_is_what_was_traced(town):
    covered = town[town.covered]
    assert_same_paths(paths_at(town, covered.positions_m), covered.paths, rtol=1e-6)


def test_each_path_has_the_doppler_shift_of_its_arrival():
    velocity, step_s = np.array([12.0, -7.0, 0.0]), 1e-5
    start = street_points(1, 2)
    paths = paths_at(street_site(), start + np.outer([0, step_s], velocity))
    shift_hz = np.angle(paths.gain[1] / paths.gain[0]) / (2 * np.pi * step_s)
    np.testing.assert_allclose(shift_hz, paths.arrival[0] @ velocity / WAVELENGTH_M, atol=0.01)


def test_a_route_agrees_with_sionna_at_its_exact_points():
    rt = peers.sionna()

    def traced(points):
        scene = rt.load_scene(rt.scene.simple_street_canyon)
        scene.frequency = CARRIER_HZ
        scene.tx_array = scene.rx_array = rt.PlanarArray(
            num_rows=1, num_cols=1, pattern="iso", polarization="V"
        )
        scene.add(rt.Transmitter("mast", [-20.0, 2.0, 12.0]))
        for i, point in enumerate(points):
            scene.add(rt.Receiver(f"user{i}", point.tolist()))
        solver = rt.PathSolver()
        return from_sionna(solver(scene, max_depth=2, refraction=False, samples_per_src=20_000))

    route = np.linspace([1.0, -2.3, 1.5], [6.7, 1.9, 1.5], 12)
    grid = np.array([[x, y, 1.5] for x in range(0, 9, 2) for y in range(-4, 3, 2)], float)
    ours, theirs = (
        channel(paths, PlanarArray(8, 4))[..., 0]
        for paths in (paths_at(traced(grid), route), traced(route).paths)
    )
    error = np.linalg.norm(ours - theirs, axis=1) / np.linalg.norm(theirs, axis=1)
    assert np.median(error) < 0.05
    assert error.max() < 0.3  # A reflection may end between two receivers.


def test_off_the_site_there_is_no_path():
    assert paths_at(
        street_site(), np.array([[900.0, 0, 1.5], [50, 20, np.nan]])
    ).counts.tolist() == [0, 8]


@pytest.mark.parametrize("lacking", ["delay_s", "carrier_hz"])
def test_a_site_that_cannot_be_moved_over_is_refused(lacking):
    site = street_site()
    if lacking == "delay_s":
        site = replace(site, paths=replace(site.paths, delay_s=None))
    else:
        site = replace(site, carrier_hz=None)
    with pytest.raises(InputError, match=lacking.split("_")[0]):
        SiteChannel(site)


@pytest.mark.parametrize(("distance_m", "loss_db"), [(1, 10.75), (2, 8.29), (5, 5.43), (-1, 0)])
def test_a_person_on_a_level_reflected_path(distance_m, loss_db):
    centre, arrival = np.array([[distance_m, 0, 0.85 - 1.5]]), np.array([[1.0, 0, 0]])
    found = screen_loss_db(centre, arrival, np.array([np.inf]), WAVELENGTH_M)
    assert found[0] == pytest.approx(loss_db, abs=0.005)


@pytest.mark.parametrize("aside_m", [0, 0.1, 0.2, -0.6])
def test_a_person_on_the_line_of_sight_by_the_standards_formula(aside_m):
    def pair(low, high):
        detours = [np.hypot(2, e) + np.hypot(28, e) - 30 for e in (low, high)]
        signs = [1, 1] if low < 0 < high else [np.sign(d - np.mean(detours)) for d in detours]
        return sum(
            np.arctan(s * np.pi / 2 * np.sqrt(np.pi * d / WAVELENGTH_M)) / np.pi
            for s, d in zip(signs, detours, strict=True)
        )

    expected = -20 * np.log10(1 - pair(-1.5, 0.2) * pair(aside_m - 0.15, aside_m + 0.15))
    centre, arrival = np.array([[-aside_m, 2, -0.65]]), np.array([[0, 1.0, 0]])
    assert screen_loss_db(centre, arrival, np.array([30.0]), WAVELENGTH_M)[0] == pytest.approx(
        expected
    )


def test_fixed_blockers_come_at_their_rate_and_half_are_aimed():
    users, times = 300, np.arange(0, 20, 0.1)
    ahead = np.tile([1.0, 0, 0], (users * len(times), 1, 1))
    paths = Multipath.from_vectors(np.ones(ahead.shape[:2]), ahead, -ahead)
    rngs = [np.random.default_rng(user) for user in range(users)]
    loss_db = Blockers(rngs, 0.5, 20, WAVELENGTH_M).loss_db(times, paths)
    assert not (loss_db % 20).any()
    # Each lasts 0.4 s. One that is not aimed covers a sixth of the circle.
    assert loss_db.mean() / 20 == pytest.approx(0.5 * 0.4 * (1 / 2 + 1 / 12), rel=0.06)
