"""The anchor map on labels with errors, against scenes of mirrors whose paths are known."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import beamsim
from beamsim.config.labels import INSTRUMENTS
from beamsim.measurement.instruments import measure_paths, sweep_powers
from beamsim_datasets import load_site
from ckm import AnchorMap, KnnMap, Multipath, load_map, train_map
from ckm.estimation.survey import survey_from_sweeps
from ckm.maps.azimuth_bias import without_azimuth_bias
from ckm.maps.interface import predict_beams
from ckm.radio.accuracy import Accuracy
from peers import PAPER_SITE, SHARED, needs_shared
from scenes import END, GROUND, LEFT, RIGHT, C, mirror_site, street_points

HANDSET = INSTRUMENTS["handset"].accuracy
HIDDEN = [(LEFT,), (LEFT, RIGHT)]
NO_ARRIVALS = {"arrival_zenith_rad": None, "arrival_azimuth_rad": None}


def measured(site, accuracy=HANDSET, *, stated=False, kept=None, weakest=0.0, **dropped):
    rng = np.random.default_rng(0)
    survey = measure_paths(site, accuracy, paths_kept=kept, weakest_gain=weakest, rng=rng)
    paths = replace(survey.paths, **dropped)
    return replace(survey, paths=paths, accuracy=accuracy if stated else Accuracy())


def fraction(model, site, **radio):
    truth = beamsim.label(site, beamsim.LinkConfig(**radio))
    beams = predict_beams(model, truth.positions_m, truth.link)
    return truth.link.capacity(truth.link.gains(site.paths, beams)).mean() / truth.capacity.mean()


def degrees_off(ours, theirs):
    """The median angle from each true direction to the nearest predicted one."""
    return np.median(np.degrees(np.arccos((theirs @ ours.swapaxes(1, 2)).max(axis=2).clip(-1, 1))))


@pytest.mark.parametrize(
    "dropped", [{}, {"delay_s": None}, NO_ARRIVALS, {"delay_s": None, **NO_ARRIVALS}], ids=str
)
def test_pooled_reflections_are_aimed_better_than_any_was_measured(dropped):
    known, asked = (mirror_site(street_points(80, seed), HIDDEN) for seed in (0, 1))
    ours = AnchorMap().fit(measured(known, stated=True, **dropped)).predict(asked.positions_m)
    # Errors of 1° on two axes have a median of 1.18°, before those of position.
    assert degrees_off(ours.departure, asked.paths.departure) < 0.9
    assert degrees_off(ours.arrival, asked.paths.arrival) < 6
    assert np.median(np.abs(np.log10(ours.power.sum(1) / asked.paths.power.sum(1)))) < 0.1


@pytest.mark.parametrize("offsets", [{}, {"clock_s": 1e-7, "heading_rad": 0.6}], ids=str)
def test_it_estimates_each_error(offsets):
    accuracy = replace(HANDSET, **offsets)
    site = mirror_site(street_points(400, 0) * [3, 3, 1], [(), (GROUND,)], reflection=-0.3)
    found = AnchorMap().fit(measured(site, accuracy)).accuracy_
    assert found.stated() == pytest.approx(accuracy.stated(), rel=0.3, abs=0)


def test_stated_errors_override_and_unseen_ones_are_none():
    survey = measured(mirror_site(street_points(60, 0), [(), (LEFT,)]), delay_s=None)
    found = AnchorMap().fit(replace(survey, accuracy=Accuracy(position_m=7))).accuracy_
    assert (found.position_m, found.delay_s, found.clock_s) == (7, None, None)
    assert found.gain_db == pytest.approx(2, rel=0.3)
    hidden = measured(mirror_site(street_points(60, 0), [(LEFT,)]))
    assert AnchorMap().fit(hidden).accuracy_ == Accuracy()


@pytest.mark.parametrize("routes", [[(), (LEFT,)], HIDDEN], ids=["in sight", "hidden"])
@pytest.mark.parametrize("error", [None, "departure_rad", "arrival_rad", "delay_s", "clock_s"])
def test_one_error_is_enough_to_raise_doubt_and_rounding_is_not(routes, error):
    site = mirror_site(street_points(30, 0), routes)
    site = replace(site, paths=replace(site.paths, delay_s=site.paths.delay_s * 1.00032))
    accuracy = Accuracy(**{error: getattr(HANDSET, error)} if error else {})
    assert ("route" in AnchorMap().fit(measured(site, accuracy)).parameters_) == bool(error)


def test_it_learns_a_turned_array_a_cable_and_the_unit_of_gain():
    def skewed(site):
        paths = site.paths
        azimuth, delay_s = paths.departure_azimuth_rad + 0.07, paths.delay_s + 1e-7
        paths = replace(
            paths, gain=1e5 * paths.gain, departure_azimuth_rad=azimuth, delay_s=delay_s
        )
        return replace(site, paths=paths, carrier_hz=None)

    known, asked = (mirror_site(street_points(80, seed), [(), (END,)]) for seed in (0, 1))
    model = AnchorMap().fit(measured(skewed(known), INSTRUMENTS["sounder"].accuracy))
    ours = model.predict(asked.positions_m)
    assert degrees_off(ours.departure, skewed(asked).paths.departure) < 0.3
    assert np.median(np.abs(ours.delay_s[:, :2] - asked.paths.delay_s)) * C < 0.5
    assert np.median(ours.power[:, :2] / asked.paths.power) == pytest.approx(1e10, rel=0.2)


def test_planar_data_is_ranged_by_its_delays():
    known, asked = (mirror_site(street_points(60, seed), HIDDEN, (0, 0, 1.5)) for seed in (0, 1))
    survey = measured(known, **NO_ARRIVALS)
    flat = replace(survey.paths, departure_zenith_rad=known.paths.departure_zenith_rad)
    ours = AnchorMap().fit(replace(survey, paths=flat)).predict(asked.positions_m)
    assert degrees_off(ours.departure, asked.paths.departure) < 0.7


def swept_survey(site, **radio):
    swept = beamsim.LinkConfig(**radio, codebook="dft", oversampling=1).link()
    powers = sweep_powers(site.paths, swept, 2, np.random.default_rng(0))
    return survey_from_sweeps(site.positions_m, site.transmitter_m, powers, swept)


@pytest.mark.parametrize("antennas", ["20x10", "32x1"])
def test_sweeps_of_a_wall_beat_interpolation(antennas):
    known, asked = (mirror_site(street_points(n, n), [(LEFT,)]) for n in (25, 200))
    survey = swept_survey(known, antennas=antennas, bearing_rad=0.4)
    ours, theirs = (
        fraction(kind().fit(survey), asked, antennas=antennas, bearing_rad=0.4)
        for kind in (AnchorMap, KnnMap)
    )
    assert ours > max(0.98, theirs)


def test_a_wall_behind_the_array_is_not_taken_for_line_of_sight():
    survey = swept_survey(mirror_site(street_points(25, 25), [(RIGHT,)]), bearing_rad=1.5)
    model = AnchorMap().fit(survey)
    assert 0 not in model.parameters_["family"]
    assert fraction(model, mirror_site(street_points(200, 200), [(RIGHT,)]), bearing_rad=1.5) > 0.97


@pytest.mark.parametrize("wall", [LEFT, RIGHT, END])
@pytest.mark.parametrize("radio", [{}, {"antennas": "32x1"}, {"bearing_rad": 1.5}], ids=str)
def test_a_lone_wall_is_not_taken_for_drift(wall, radio):
    survey = swept_survey(mirror_site(street_points(25, 25), [(wall,)]), **radio)
    assert without_azimuth_bias(survey) == (survey, {})


def test_a_receiver_array_is_steered():
    known, asked = (mirror_site(street_points(80, seed), [(LEFT,)]) for seed in (0, 1))
    assert fraction(AnchorMap().fit(measured(known)), asked, ue_antennas="8x1") > 0.98


def test_silence_counts_against_a_path():
    site = mirror_site(street_points(100, 0), [()])
    dark = site.positions_m[:, 1] > 0.5 * site.positions_m[:, 0]
    survey = measured(
        replace(site, paths=replace(site.paths, gain=site.paths.gain * ~dark[:, None]))
    )
    told, untold = (AnchorMap().fit(s).forecast([[60, 48, 1.5]]) for s in (survey, survey[~dark]))
    assert told.visible[0, :, 0].mean() < 0.1 < 0.5 < untold.visible[0, :, 0].mean()


def test_a_map_does_not_depend_on_the_origin_and_survives_its_file(tmp_path):
    survey, asked = measured(mirror_site(street_points(30, 0)), kept=3), street_points(50, 1)
    shift = np.array([448_000.0, 5_411_000.0, 35.0])
    far = replace(
        survey, positions_m=survey.positions_m + shift, transmitter_m=survey.transmitter_m + shift
    )
    train_map(far, "anchor", seed=3).save(tmp_path / "map.h5")
    near, loaded = AnchorMap(seed=3).fit(survey), load_map(tmp_path / "map.h5").model
    assert loaded.accuracy_.stated() == pytest.approx(near.accuracy_.stated(), rel=1e-4, abs=0)
    ours, theirs = loaded.predict(asked + shift).strongest(1), near.predict(asked).strongest(1)
    np.testing.assert_allclose(ours.departure, theirs.departure, atol=1e-3)
    np.testing.assert_allclose(ours.power, theirs.power, rtol=1e-2)


@settings(max_examples=25)
@given(
    count=st.sampled_from([1, 2, 3, 25]),
    scale_m=st.sampled_from([0.0, 0.01, 100.0, 1e4]),
    has=st.tuples(*[st.booleans()] * 4),
    seed=st.integers(0, 99),
)
def test_any_paths_give_a_finite_forecast(count, scale_m, has, seed):
    rng, (delays, arrivals, mirror, stated) = np.random.default_rng(seed), has
    departure, arrival = rng.normal(size=(2, count, 3, 3))
    paths = Multipath.from_vectors(
        10 ** rng.uniform(-9, 3, (count, 3)),
        departure,
        arrival if arrivals else None,
        delay_s=rng.normal(size=(count, 3)) * 1e-6 if delays else None,
    )
    site = replace(
        mirror_site(street_points(count, 0)),
        positions_m=scale_m * rng.normal(size=(count, 3)),
        transmitter_m=np.zeros(3),
        paths=paths,
        mirror_axis=np.array([0.0, 0.6, -0.8]) if mirror else None,
        accuracy=Accuracy(position_m=0, departure_rad=0, gain_db=0) if stated else Accuracy(),
    )
    model, asked = AnchorMap().fit(site), np.vstack([site.positions_m, np.zeros(3), [9, 9, 9]])
    assert model.predict(asked).counts.all()
    for forecast in (
        model.forecast(asked),
        model.forecast(asked, "search"),
        model.forecast(asked, "paths"),
    ):
        arrays = (values for values in vars(forecast).values() if values is not None)
        assert all(np.isfinite(values).all() for values in arrays)


def test_line_of_sight_is_there_as_often_as_the_scenarios_say(etoile):
    site = etoile[etoile.covered]
    asked = site[5::20]
    forecast = AnchorMap().fit(measured(site[::128], kept=3)).forecast(asked.positions_m)
    chance = np.average(forecast.visible[..., 0], axis=1, weights=forecast.weight)
    there = ((asked.paths.interactions == 0) & asked.paths.present).any(axis=1)
    for group in (chance < 0.2, chance >= 0.8):
        assert there[group].mean() == pytest.approx(chance[group].mean(), abs=0.1)
    # Middling chances are too high, since a beam toward the user also collects grazing paths.
    assert np.mean((chance - there) ** 2) < there.var() / 3


def mean_fraction(site, n, measure, trials=3, **radio):
    site, scores = site[site.covered], []
    for seed in range(trials):
        order = np.random.default_rng(seed).permutation(len(site))
        model = AnchorMap().fit(measure(site[order[:n]]))
        scores.append(fraction(model, site[order[n : n + 1500]], **radio))
    return np.mean(scores)


def by_handset(site):
    return measured(site, kept=3, weakest=10**-13.7)


def test_its_capacity_on_the_bundled_site_by_handset(etoile):
    assert mean_fraction(etoile, 300, by_handset) > 0.86


@needs_shared
def test_its_capacity_on_public_data():
    assert mean_fraction(load_site(PAPER_SITE), 300, by_handset) > 0.895
    tampere = load_site(SHARED / "tampere" / "paths.csv")
    radio = {"antennas": "32x1", "bearing_rad": -np.pi / 2}
    assert mean_fraction(tampere, 8, lambda labels: labels, trials=10, **radio) > 0.87
