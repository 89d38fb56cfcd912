"""Unknown beams and biased positions, against the radio and the bias that made the sweeps."""

import numpy as np
import pytest

import peers
from beamsim import InputError
from beamsim.measurement.instruments import received_snr, sweep_powers
from beamsim_datasets import read_measurements
from ckm import AnchorMap, KnnMap, Link, Multipath, Survey, load_map, train_map
from ckm.estimation.beam_patterns import learn_beams
from ckm.estimation.survey import survey_from_sweeps
from ckm.maps.azimuth_bias import without_azimuth_bias
from ckm.maps.interface import predict_beams
from codebooks import Codebook, PlanarArray
from codebooks.directions import to_angles

LINE = Link(Codebook(PlanarArray(12, 1, bearing_rad=0.1), "dft", 3))


def lanes(rng, count):
    """True positions in two lanes, and fixes that lag 3 m behind cars going opposite ways."""
    lane = rng.choice([-1, 1], count)
    true = np.column_stack([20 + 4 * lane, rng.uniform(-25, 25, count), np.zeros(count)])
    return true, true + np.outer(lane, [0, 3, 0])


def sight(offsets_m):
    gain = 1e-3 / np.linalg.norm(offsets_m, axis=1, keepdims=True)
    return Multipath.from_vectors(gain, offsets_m[:, None])


def loss_db(powers, beams):
    return np.mean(10 * np.log10(powers.max(axis=1) / powers[np.arange(len(beams)), beams]))


@pytest.mark.parametrize(
    ("numbering", "count", "reported"),
    [("even", 10, 36), ("fft", 10, 36), ("shuffled", 60, 36), ("even", 15, 4), ("even", 15, 1)],
)
def test_a_line_of_beams_is_learnt_in_any_numbering(numbering, count, reported):
    rng, beams = np.random.default_rng(0), np.arange(LINE.size)
    order = {"even": beams[::-1], "fft": np.roll(beams, 18), "shuffled": rng.permutation(beams)}
    labelled, others = lanes(rng, count)[0], lanes(rng, 200)[0]
    powers = sweep_powers(sight(labelled), LINE, 1, rng)[:, order[numbering]]
    weak = np.argsort(np.argsort(-powers, axis=1), axis=1) >= reported
    link = Link(learn_beams(labelled, [0, 0, 0], np.where(weak, np.nan, powers)))
    chosen = link.pointing_beams(sight(others).departure[:, 0], None)
    assert loss_db(LINE.sweep(sight(others))[:, order[numbering]], chosen) < 1


def test_shuffled_planar_beams_are_told_apart_by_height():
    rng, swept = np.random.default_rng(1), Link(Codebook(PlanarArray(8, 8), "dft", 1))
    offsets, order = rng.uniform([20, -60, -30], [100, 60, -30], (500, 3)), rng.permutation(64)
    powers = sweep_powers(sight(offsets[:300]), swept, 2, rng)[:, order]
    link = Link(learn_beams(offsets[:300], [0, 0, 0], powers))
    chosen = link.pointing_beams(sight(offsets[300:]).departure[:, 0], None)
    assert loss_db(swept.sweep(sight(offsets[300:]))[:, order], chosen) < 0.7


@pytest.mark.parametrize("count", [10, 200])
def test_noise_teaches_no_beams(count):
    rng = np.random.default_rng(2)
    with pytest.raises(InputError, match="all noise"):
        learn_beams(lanes(rng, count)[0], [0, 0, 0], received_snr(np.zeros((count, 64)), 2, rng))


def test_sweeps_must_match_positions():
    with pytest.raises(InputError, match="2 sweeps for 3 positions"):
        learn_beams(np.eye(3), [0, 0, 0], np.eye(2))


@pytest.mark.parametrize("kind", ["knn", "anchor"])
def test_a_map_follows_the_azimuth_bias_of_each_lane_also_from_its_file(kind, tmp_path):
    rng = np.random.default_rng(3)
    (true, fixes), (others, asked) = lanes(rng, 40), lanes(rng, 100)
    survey = survey_from_sweeps(fixes, [0, 0, 0], sweep_powers(sight(true), LINE, 1, rng), LINE)
    straight, bias = without_azimuth_bias(survey)
    missed = straight.paths.departure_azimuth_rad[:, 0] - to_angles(fixes)[1]
    assert np.median(np.abs(missed)) < 0.015  # The fixes are 0.1 rad off.
    train_map(survey, kind).save(tmp_path / "map.h5")
    trained = load_map(tmp_path / "map.h5")
    assert bias.keys() <= trained.model.parameters_.keys()
    azimuth = trained.predict(asked).departure_azimuth_rad[:, 0]
    assert np.median(np.abs(azimuth - to_angles(others)[1])) < 0.04
    assert loss_db(LINE.sweep(sight(others)), trained.beams(asked, LINE)[:, 0]) < 1


def test_a_map_that_is_fitted_again_forgets_the_azimuth_bias():
    true, fixes = lanes(np.random.default_rng(4), 40)
    drifting, still = (
        Survey(positions_m=x, transmitter_m=np.zeros(3), paths=sight(true)) for x in (fixes, true)
    )
    again, fresh = KnnMap().fit(drifting).fit(still), KnnMap().fit(still)
    assert np.array_equal(again.predict(fixes).departure, fresh.predict(fixes).departure)


def test_traced_and_simulated_labels_show_no_azimuth_bias(etoile):
    rng, swept = np.random.default_rng(5), Link(Codebook(PlanarArray(20, 10), "dft", 1))
    exact = etoile[rng.choice(np.flatnonzero(etoile.covered), 300)]
    fixes = exact.positions_m + rng.normal(0, [1.6, 1.6, 0], (300, 3))
    powers = sweep_powers(exact.paths, swept, 2, rng)
    for survey in exact, survey_from_sweeps(fixes, exact.transmitter_m, powers, swept):
        assert without_azimuth_bias(survey) == (survey, {})


@peers.needs_shared
def test_measured_drives_beat_the_nearest_label():
    table = read_measurements(peers.SHARED / "deepsense-drives" / "scenario2.csv.gz")
    station = [*table.origin.to_metres(33.42034722, -111.92915278), 0]
    rng = np.random.default_rng(6)
    scored = np.isin(table.groups, rng.permutation(np.unique(table.groups))[:10])
    labelled, others = table[rng.choice(np.flatnonzero(~scored), 50)], table[scored]
    link = Link(learn_beams(labelled.positions_m, station, labelled.powers), budget_db=30)
    survey = survey_from_sweeps(labelled.positions_m, station, labelled.powers, link)
    ours = predict_beams(AnchorMap().fit(survey), others.positions_m, link)[:, 0]
    apart = np.linalg.norm(others.positions_m[:, None] - labelled.positions_m, axis=2)
    nearest = labelled.beams[apart.argmin(axis=1)]
    assert loss_db(others.powers, ours) < 0.8 * loss_db(others.powers, nearest)
