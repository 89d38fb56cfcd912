from dataclasses import replace

import numpy as np
import pytest

from beamsim.base.errors import InputError
from beamsim.measurement.instruments import measure_paths
from ckm.radio.accuracy import Accuracy
from scenes import END, assert_same_paths, mirror_site, street_points

SITE = mirror_site(street_points(4000, 0), [(), (END,)], reflection=0.05)


def measure(accuracy, site=SITE, paths_kept=None, weakest_gain=0.0):
    rng = np.random.default_rng(0)
    return measure_paths(site, accuracy, paths_kept=paths_kept, weakest_gain=weakest_gain, rng=rng)


def test_without_errors_only_phases_and_codes_go():
    paths = measure(Accuracy()).paths
    assert_same_paths(paths, SITE.paths, phase=False)
    assert paths.interactions is None
    assert not np.angle(paths.gain).any()


def test_each_error_has_its_size_and_offsets_are_shared_by_a_receiver():
    accuracy = Accuracy(
        position_m=2, departure_rad=0.01, arrival_rad=0.05, delay_s=3e-9, gain_db=2
    ) | Accuracy(clock_s=1e-8, heading_rad=0.1)
    measured = measure(accuracy)
    error = {k: v - getattr(SITE.paths, k) for k, v in measured.paths.arrays().items()}
    assert measured.accuracy == accuracy
    shift = measured.positions_m - SITE.positions_m
    np.testing.assert_allclose(shift.std(axis=0), [2, 2, 0], rtol=0.05)
    level = 10 * np.log10(measured.paths.power / SITE.paths.power)
    turn = np.angle(np.exp(1j * error["arrival_azimuth_rad"]))
    for values, own, shared in [
        (level, 2, 0),
        (error["departure_zenith_rad"], 0.01, 0),
        (error["departure_azimuth_rad"], 0.01, 0),
        (error["arrival_zenith_rad"], 0.05, 0),
        (turn, 0.05, 0.1),
        (error["delay_s"], 3e-9, 1e-8),
    ]:
        expected = own**2 * np.eye(2) + shared**2
        np.testing.assert_allclose(np.cov(values.T), expected, atol=0.08 * expected.max())


def test_it_keeps_the_strongest_as_measured_of_those_that_are_heard():
    floor = np.median(SITE.paths.power[:, 0])
    heard = measure(Accuracy(gain_db=5), weakest_gain=floor).covered
    np.testing.assert_array_equal(heard, SITE.paths.power[:, 0] >= floor)
    both, one = (measure(Accuracy(gain_db=30), paths_kept=k).paths for k in (2, 1))
    np.testing.assert_array_equal(one.power[:, 0], both.power.max(axis=1))
    assert 0.1 < np.mean(np.isclose(one.delay_s[:, 0], SITE.paths.delay_s[:, 1], atol=0)) < 0.4


def test_what_the_site_lacks_stays_lacking():
    bare = replace(SITE.paths, delay_s=None, arrival_zenith_rad=None, arrival_azimuth_rad=None)
    paths = measure(Accuracy(delay_s=1e-9, arrival_rad=0.1), replace(SITE, paths=bare)).paths
    assert paths.delay_s is None
    assert paths.arrival is None


def test_it_refuses_to_keep_no_paths():
    with pytest.raises(InputError, match="paths_kept"):
        measure(Accuracy(), paths_kept=0)
