"""Twins of a street whose paths are known in closed form."""

from dataclasses import replace

import h5py
import numpy as np
import pytest

from beamsim.base.errors import InputError, InputWarning
from ckm import AnchorMap, Link, Multipath
from ckm.anchor.twin_paths import TwinPaths
from ckm.geometry.geodesy import Origin
from ckm.maps.azimuth_bias import AzimuthBias
from ckm.maps.interface import predict_beams
from ckm.radio.forecast import path_chances
from ckm.trained.trained_map import read_model, write_model
from ckm.twin.boresight import fit_boresight
from ckm.twin.checks import check_twin
from codebooks import Codebook, PlanarArray
from scenes import END, LEFT, RIGHT, mirror_site, street_points, wall

LINK = Link(Codebook(PlanarArray(20, 10)))
QUERIES = street_points(200, seed=1)


def street(count, seed, *routes):
    return mirror_site(street_points(count, seed), routes)


def miss_deg(departure, expected):
    return np.degrees(np.linalg.norm(departure - expected, axis=-1))


def fraction_of_perfect(model, *routes):
    paths = mirror_site(QUERIES, routes).paths
    gains = LINK.gains(paths, predict_beams(model, QUERIES, LINK))
    return LINK.capacity(gains).mean() / LINK.capacity(LINK.best_beams(paths)[1]).mean()


def turned(site, degrees):
    azimuth = site.paths.departure_azimuth_rad + np.radians(degrees)
    return replace(site, paths=replace(site.paths, departure_azimuth_rad=azimuth))


@pytest.mark.parametrize("route", [(), (LEFT,), (RIGHT, END)])
def test_a_coarse_twin_alone_gives_the_images_paths_between_its_receivers(route):
    twin = street(150, 0, route)
    found, expected = (
        AnchorMap(twin=twin).fit(twin[:0]).predict(QUERIES),
        mirror_site(QUERIES, [route]),
    )
    assert (found.counts == 1).all()
    assert miss_deg(found.departure, expected.paths.departure).max() < 0.01
    np.testing.assert_allclose(found.delay_s, expected.paths.delay_s, rtol=1e-6)
    np.testing.assert_allclose(found.power, expected.paths.power, rtol=1e-3)


def test_a_twin_with_departures_alone_still_carries_line_of_sight():
    twin = street(150, 0, ())
    paths = twin.paths
    bare = Multipath(paths.gain, paths.departure_zenith_rad, paths.departure_azimuth_rad)
    found = AnchorMap(twin=replace(twin, paths=bare)).fit(twin[:0]).predict(QUERIES)
    assert miss_deg(found.departure, mirror_site(QUERIES, [()]).paths.departure).max() < 0.01


def test_labels_correct_a_wall_that_the_twin_draws_askew():
    twin, expected = street(800, 0, (wall(117, 31),)), mirror_site(QUERIES, [(LEFT,)]).paths
    before, after = (
        np.median(miss_deg(model.predict(QUERIES).departure[:, 0], expected.departure[:, 0]))
        for model in AnchorMap(twin=twin).fit_copies([twin[:0], street(40, 2, (LEFT,))])
    )
    assert before > 1.5 and after < before / 3


def test_ten_labels_correct_a_boresight_and_a_gps_bias():
    bias_m = np.array([0.0, 1.5, 0.0])
    labels = turned(street(10, 2, ()), 4)
    labels = replace(labels, positions_m=labels.positions_m + bias_m)
    found = AnchorMap(twin=street(800, 0, ())).fit(labels).predict(QUERIES + bias_m)
    expected = turned(mirror_site(QUERIES, [()]), 4).paths
    assert np.median(miss_deg(found.departure[:, 0], expected.departure[:, 0])) < 0.6


def test_labels_trust_a_right_twin_and_set_a_wrong_one_aside():
    labels = street(80, 2, (LEFT,))
    right, wrong = (AnchorMap(twin=street(800, 0, (w,))).fit(labels) for w in (LEFT, RIGHT))
    assert right.trust_ > 0.5 and wrong.trust_ < 0.1
    assert fraction_of_perfect(AnchorMap(twin=wrong.twin).fit(labels[:0]), (LEFT,)) < 0.6
    assert min(fraction_of_perfect(model, (LEFT,)) for model in (right, wrong)) > 0.99


def test_labels_answer_beyond_the_twins_area_and_the_twin_beyond_theirs():
    def site(points):
        """The near half of the street hears one wall, and the far half the other."""
        both = mirror_site(points, [(LEFT,), (RIGHT,)])
        near = points @ END[0] < 60
        gain = both.paths.gain * np.column_stack([near, ~near])
        return replace(both, paths=replace(both.paths, gain=gain)), near

    (traced, near), (labels, labels_near) = site(street_points(1500, 0)), site(street_points(80, 2))
    model = AnchorMap(twin=traced[near]).fit(labels[~labels_near])
    asked = QUERIES[np.abs(QUERIES @ END[0] - 60) > 15]
    (expected, near), forecast = site(asked), model.forecast(asked)
    is_true = miss_deg(forecast.departure, expected.paths.strongest(1).departure) < 1
    right, wrong = ((path_chances(forecast) * own).sum(axis=1) for own in (is_true, ~is_true))
    assert right[~near].mean() > 0.9 and wrong[~near].mean() < 0.1
    # Every label has a path that the twin lacks, so that path keeps a fair chance there too.
    assert right[near].mean() > max(wrong[near].mean(), 0.6)


def test_a_label_seen_in_the_arrays_mirror_confirms_the_path():
    twin, labels = street(800, 0, (LEFT,)), street(40, 2, (LEFT,))
    behind = Multipath.from_vectors(labels.paths.gain, labels.paths.departure * [-1, 1, 1])
    labels = replace(labels, paths=behind, mirror_axis=np.array([1.0, 0, 0]))
    model = AnchorMap(twin=twin).fit(labels)
    assert model.trust_ > 0.8
    expected = mirror_site(QUERIES, [(LEFT,)]).paths.departure[:, 0]
    assert np.median(miss_deg(model.predict(QUERIES).departure[:, 0], expected)) < 1


@pytest.mark.parametrize("n", [0, 1, 3, 30])
def test_a_stored_map_answers_alike_without_its_twin(n, tmp_path):
    twin = mirror_site(street_points(300, 0))
    model = AnchorMap(twin=twin).fit(street(30, 2, (), (LEFT,))[:n])
    with h5py.File(tmp_path / "map.h5", "w") as file:
        write_model(file, model)
    with h5py.File(tmp_path / "map.h5") as file:
        loaded = read_model(file)
    assert loaded.trust_ == model.trust_
    np.testing.assert_array_equal(
        predict_beams(loaded, QUERIES, LINK, 4), predict_beams(model, QUERIES, LINK, 4)
    )


def test_a_restored_map_keeps_the_azimuth_bias_of_its_labels():
    labels = turned(street(30, 2, ()), 5)
    paths = labels.paths
    bare = Multipath(abs(paths.gain), paths.departure_zenith_rad, paths.departure_azimuth_rad)
    model = AnchorMap(twin=street(100, 0, ())).fit(replace(labels, paths=bare))
    loaded = replace(model).restore(model.survey_, model.parameters_)
    assert AzimuthBias.from_parameters(model.parameters_)
    np.testing.assert_array_equal(*(m.forecast(QUERIES).departure for m in (model, loaded)))


def test_labels_in_another_unit_of_power_still_trust_the_twin():
    twin, labels = street(300, 0, (), (LEFT,)), street(30, 2, (), (LEFT,))
    weak = replace(labels, paths=replace(labels.paths, gain=labels.paths.gain / 1000))
    model = AnchorMap(twin=twin).fit(weak)
    expected = mirror_site(QUERIES, [()]).paths.power[:, 0] / 1e6
    assert model.trust_ > 0.8
    np.testing.assert_allclose(model.forecast(QUERIES).power.max(axis=1), expected, rtol=0.5)


def test_maps_of_one_twin_share_its_index():
    twin = street(50, 0, ())
    assert TwinPaths.of(twin) is TwinPaths.of(twin) is not TwinPaths.of(twin[:40])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"transmitter_m": (0, 3, 12)}, "base station is at 0,0,12, which is 3.0 m from"),
        ({"carrier_hz": 3.5e9}, "carrier is 28 GHz, but the data's is 3.5 GHz"),
        ({"origin": Origin(48.001, 2)}, "x = y = 0 at 48.0000000,2.0000000"),
        ({"origin": Origin(-48, -178)}, "the same `origin`"),
        ({"positions_m": QUERIES + 4e5}, "Put both in one frame"),
    ],
)
def test_a_twin_of_something_else_is_refused(given, message):
    twin = replace(street(100, 0, ()), origin=Origin(48, 2))
    check_twin(twin, (0, 1, 12), 27.5e9, np.vstack([QUERIES + 4e5, QUERIES]), Origin(48, 2))
    with pytest.raises(InputError, match=message):
        check_twin(twin, **given)


def test_fitting_checks_the_twin():
    labels = mirror_site(QUERIES, [()], transmitter=(9, 0, 12))
    with pytest.raises(InputError, match="base station"):
        AnchorMap(twin=street(50, 0, ())).fit(labels)


@pytest.mark.parametrize("bearing_deg", [12, -40, 175])
def test_the_boresight_is_found_from_beams_or_from_powers(bearing_deg):
    real = Link(Codebook(PlanarArray(16, 1, bearing_rad=np.radians(bearing_deg))))
    assumed = Link(Codebook(PlanarArray(16, 1, bearing_rad=1.0)))
    twin, labels = street(300, 0, (), (LEFT,)), street(30, 2, (), (LEFT,))
    powers = real.gains(labels.paths, np.tile(np.arange(real.size), (len(labels), 1)))
    for swept in (powers, powers.argmax(axis=1)):
        found = fit_boresight(twin, labels.positions_m, swept, assumed)
        assert np.degrees(found) == pytest.approx(bearing_deg, abs=1)


def test_one_direction_leaves_the_boresight_in_doubt_and_other_beams_are_refused():
    twin, labels = street(300, 0, ()), street(1, 2, ())
    with pytest.warns(InputWarning, match="Another bearing"):
        fit_boresight(twin, labels.positions_m, LINK.best_beams(labels.paths)[0], LINK)
    with pytest.raises(InputError, match="does not fit 1 positions"):
        fit_boresight(twin, labels.positions_m, np.ones((1, 7)), LINK)


def test_the_fine_forecast_has_the_fine_paths_of_the_labels_map():
    model = AnchorMap(twin=street(200, 0, ())).fit(mirror_site(street_points(60, 2)))
    coarse, fine = model.forecast(QUERIES), model.forecast(QUERIES, "search")
    assert coarse.visible.shape[1] < 101 <= fine.visible.shape[1]
    true = mirror_site(QUERIES).paths.departure
    missed = 1 - (true @ fine.departure.swapaxes(1, 2)).max(axis=2)
    assert np.median(missed[:, [0, 2, 3, 4, 6, 7]]) < 1e-4


def test_dense_exact_labels_outweigh_a_twin_that_is_partly_wrong():
    twin, labels = street(300, 2, (), (RIGHT,), (END,)), street(900, 3, (LEFT,), (RIGHT,))
    model = AnchorMap(twin=twin).fit(labels)
    fused, alone = (predict_beams(m, QUERIES, LINK) for m in (model, AnchorMap().fit(labels)))
    assert model.trust_ > 0.5 and np.mean(fused == alone) > 0.95
