"""Measured labels and tables of sweeps, on their way to training."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import beamsim
from beamsim import Accuracy, FitConfig, InputError, InputWarning, Measurements, RunConfig
from beamsim.measurement.observe import observe
from beamsim.measurement.preparation import locate_station
from beamsim.measurement.splits import Split, drive_or_area
from ckm import AnchorMap, KnnMap
from ckm.geometry.geodesy import Origin
from scenes import mirror_site, street_points

STREET = mirror_site(street_points(400, 0), [()])
RADIO = {"antennas": "16x4", "power_dbm": -10}
SWEEPS = beamsim.measure(STREET, FitConfig(measurement="sweep", **RADIO))
KNOWN = FitConfig(ckm="anchor", base_station=(0, 0, 12), swept="dft:1", **RADIO)


def share_of_perfect(beams, config=KNOWN):
    truth = beamsim.label(STREET, config)
    return truth.capacity_of(truth.received(beams).max(axis=1)).mean() / truth.capacity.mean()


def test_a_preset_has_its_errors_and_each_can_be_set_alone():
    config = FitConfig(measurement="handset", label_errors=Accuracy(position_m=7, gain_db=0))
    measured = beamsim.measure(STREET, config)
    assert (measured.positions_m - STREET.positions_m)[:, :2].std() == pytest.approx(7, rel=0.1)
    np.testing.assert_allclose(measured.paths.power, STREET.paths.power)
    turned = measured.paths.departure_azimuth_rad - STREET.paths.departure_azimuth_rad
    assert np.degrees(turned).std() == pytest.approx(1, rel=0.1)


def test_the_link_sets_the_noise_of_a_sweep():
    config = FitConfig(measurement="sweep", power_dbm=-100, bandwidth_hz=1e8, antennas="4x2")
    levels_dbm = 10 * np.log10(beamsim.measure(STREET, config).powers)
    assert levels_dbm.mean() == pytest.approx(-174 + 80, abs=0.2)
    np.testing.assert_allclose(levels_dbm, levels_dbm.round(), atol=1e-9)


@pytest.mark.parametrize("measurement", ["sounder", "handset", "sweep"])
def test_training_sees_the_measurement_and_not_the_truth(measurement):
    """With metres of error, a label's own best beam is often not the true one."""
    errors = Accuracy(position_m=5) | Accuracy(
        **{"power_db": 6} if measurement == "sweep" else {"departure_rad": 0.1}
    )
    config = FitConfig(measurement=measurement, label_errors=errors, **RADIO)
    observed = observe(STREET, config)
    assert (observed.beams != beamsim.label(STREET, config).beams).mean() > 0.4
    assert not np.isin(observed.positions_m[:, 0], STREET.positions_m[:, 0]).any()


@pytest.mark.parametrize(
    "options", [{"measurement": "sweep"}, {"measurement": "handset", "sampling": "guided"}]
)
def test_scrambling_the_unlabelled_truth_changes_no_label_and_no_beam(town, options):
    config = RunConfig(n=30, schemes="ckm", ckm="anchor", antennas="8x4", **options)
    honest = beamsim.run(town, config, references=False)
    covered, order = honest.labels.site, np.arange(len(honest.labels))
    order[honest.split.scored] = honest.split.scored[::-1]
    again = beamsim.run(replace(covered, paths=covered.paths[order]), config, references=False)
    np.testing.assert_array_equal(again.split.labelled, honest.split.labelled)
    np.testing.assert_array_equal(again.outcomes["ckm"].beams, honest.outcomes["ckm"].beams)
    assert ("caveat" in honest.findings) == ("sampling" in options)


def test_known_sweeps_give_finer_beams_and_another_array():
    trained = beamsim.fit_map(SWEEPS[:100], KNOWN)
    assert share_of_perfect(trained.beams(STREET.positions_m, KNOWN), KNOWN) > 0.98
    other = replace(KNOWN, antennas="24x2")
    with pytest.warns(InputWarning, match="trained with 16x4"):
        assert share_of_perfect(trained.beams(STREET.positions_m, other), other) > 0.98


def test_the_few_strongest_beams_and_numbers_from_one_serve_too():
    fourth = np.sort(SWEEPS.powers, axis=1)[:, -4:-3]
    powers = np.pad(np.where(SWEEPS.powers >= fourth, SWEEPS.powers, np.nan), ((0, 0), (1, 0)))
    table = replace(SWEEPS, powers=powers, beams=SWEEPS.beams + 1, first_beam=1)
    selector = beamsim.fit(table[:100], config=KNOWN, scheme="ckm", cv_folds=2)
    assert share_of_perfect(selector.select(STREET.positions_m)) > 0.97
    assert selector.findings["split"] == "area"


@pytest.mark.parametrize("scheme", ["ckm", "ss", "tuned-ppi", "adaptive-cppi"])
def test_unknown_beams_are_learnt_and_teach_every_scheme(scheme, tmp_path):
    line = FitConfig(measurement="sweep", antennas="16x1", power_dbm=-10)
    sweeps, order = beamsim.measure(STREET, line), np.random.default_rng(0).permutation(16)
    table = replace(sweeps, powers=sweeps.powers[:, order], beams=sweeps.powers[:, order].argmax(1))
    config = FitConfig(ckm="anchor", base_station=(0, 0, 12), folds=3, features=40)
    beamsim.fit(table[:60], table.positions_m, config, scheme=scheme, cv_folds=0).save(
        tmp_path / "s.h5"
    )
    beams = order[beamsim.load_selector(tmp_path / "s.h5").select(STREET.positions_m)]
    assert share_of_perfect(beams, replace(line, codebook="dft", oversampling=1)) > 0.9


def test_an_unknown_bearing_is_fitted():
    turned = replace(KNOWN, bearing_rad=0.6, pattern="tr38901")
    table = beamsim.measure(STREET[:60], replace(turned, measurement="sweep"))
    selector = beamsim.fit(
        table, config=replace(turned, bearing_rad=None), scheme="location", cv_folds=0
    )
    assert selector.findings["bearing_rad"] == pytest.approx(0.6, abs=0.02)


def test_a_run_on_a_table_scores_whole_drives_by_the_tables_own_powers():
    table = replace(SWEEPS, groups=np.arange(400) // 20)
    options = {**KNOWN.changed(), "n": 50, "schemes": "ckm"}
    result = beamsim.run(table, RunConfig(**options))
    scored, beams = result.split.scored, result.outcomes["ckm"].chosen
    assert len(scored) == 120
    assert not set(table.groups[scored]) & set(table.groups[result.split.labelled])
    loss_db = 10 * np.log10(table.powers[scored].max(axis=1) / table.powers[scored, beams])
    assert result["ckm"].gain_loss_db == pytest.approx(loss_db.mean())
    assert result.findings["split"] == "group"


def test_near_twins_do_not_flatter_the_cross_validation():
    """Beams are random from stop to stop, so only memory of the same stop could predict them."""
    rng, stop = np.random.default_rng(0), np.arange(400) // 10
    positions = STREET.positions_m[stop] + rng.normal(0, 1e-3, (400, 3))
    table = Measurements(positions, rng.integers(50, size=40)[stop])
    for split, groups in (("group", stop), ("area", None)):
        selector = beamsim.fit(replace(table, groups=groups), scheme="nearest")
        assert selector.findings["split"] == split
        assert selector.quality["top1_accuracy"].mean < 0.3


@given(groups=st.lists(st.integers(0, 9), min_size=12, max_size=40), seed=st.integers(0, 9))
def test_splits_keep_groups_whole(groups, seed):
    groups = np.array([*groups, 10, 10, 11, 11, 12, 12, 13, 13])
    split = Split.draw(len(groups), 1, 0.3, seed, groups)
    assert not set(groups[split.scored]) & set(groups[np.append(split.labelled, split.unlabelled)])


def test_rows_at_one_place_share_an_area():
    areas = drive_or_area(SWEEPS[np.arange(800) % 400])
    assert (len(set(areas)), areas[:400].tolist()) == (16, areas[400:].tolist())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"antennas": "8x4"}, "has 32 beams, but the table has 64"),
        ({"antennas": "32x4"}, "has 128 beams, but the table has 64"),
        ({"base_station": None}, "Give it with `base_station`"),
        ({"base_station": None, "swept": None}, "`base_station`: a map of sweeps needs it"),
        ({"base_station": (48.87, 2.29)}, "two numbers are degrees"),
        ({"base_station": (33.420347, -171.929153, 5)}, "looks like degrees"),
        ({"base_station": (5e5, 5e6, 12)}, "km from the nearest position"),
        ({"measurement": "handset"}, "these were measured"),
    ],
)
def test_a_table_that_does_not_fit_its_options_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        beamsim.fit_map(SWEEPS[:40], replace(KNOWN, **options))


def test_sweeps_of_noise_alone_are_refused():
    noise = beamsim.measure(
        STREET[:40], FitConfig(measurement="sweep", antennas="16x4", power_dbm=-90)
    )
    with pytest.raises(InputError, match="all noise"):
        beamsim.fit_map(noise, KNOWN)


def test_labels_under_the_noise_are_left_out_and_none_at_all_is_refused():
    config = RunConfig(n=8, measurement="handset", ckm="knn", features=10, antennas="4x2")
    weak = replace(config, power_dbm=-14.5)
    result = beamsim.run(STREET, weak)
    # A path is heard if the array's gain of 8 lifts it over the noise.
    audible = STREET[result.split.labelled].paths.power.max(axis=1) * 8 > 10 ** (
        -weak.budget_db / 10
    )
    assert 0 < audible.sum() < 8
    assert len(set(result.outcomes["nearest"].chosen)) <= audible.sum()
    assert result["tuned-cppi"].fraction_of_perfect > 0.5
    with pytest.raises(InputError, match="None of the 8 labelled receivers hears"):
        beamsim.run(STREET, replace(config, power_dbm=-60))


def test_a_base_station_is_read_in_the_tables_frame():
    table = replace(SWEEPS, origin=Origin(0, 10))
    east_deg = 50 / 111_319.5
    assert locate_station((0, 10 + east_deg), table) == pytest.approx([50, 0, 1.5], abs=1e-3)
    assert locate_station((0, 10 + east_deg, 9), table) == pytest.approx([50, 0, 9], abs=1e-3)
    assert locate_station((30, 40, 9), table).tolist() == [30, 40, 9]
    with pytest.raises(InputError, match="latitude before longitude"):
        locate_station((10, 0), table)
    with beamsim.file_reports() as reports:
        locate_station((20.12345, 10.54321, 9), SWEEPS)
    assert "taken as metres" in reports[0].assumed["metres"]


@pytest.mark.parametrize(
    ("kind", "options"), [(AnchorMap, {"twin": STREET}), (KnnMap, {"ckm": "auto"})]
)
def test_no_map_trains_on_part_of_a_drive(kind, options, monkeypatch):
    table = beamsim.measure(STREET[:48], FitConfig(measurement="sweep", antennas="16x4"))
    sizes, learn = set(), kind.learn

    def record(model, surveys):
        for survey in surveys:
            sizes.update(np.unique(survey.groups, return_counts=True)[1])
        return learn(model, surveys)

    monkeypatch.setattr(kind, "learn", record)
    config = replace(KNOWN, **{"ckm": "knn", "folds": 3, **options})
    beamsim.fit_map(replace(table, groups=np.arange(48) // 4), config).outlook([[50, 20]])
    assert sizes == {4}
