"""Data sets and models of Set B, in a street whose paths are known in closed form."""

import json
from dataclasses import replace

import numpy as np
import pytest

import beamsim
from beamsim import InputError, RunConfig, TrackConfig, track, write_dataset
from beamsim.alignment.set_b import SetB
from beamsim.learning import dataset
from beamsim.studies.more_axes import at_point
from beamsim_datasets import Trip
from codebooks import Codebook, PlanarArray
from scenes import mirror_site, street_points, street_site

STREET = street_site()
RADIO = {"antennas": "8x2", "oversampling": 2, "set_b": "1/4"}
SMALL = TrackConfig(routes=20, seconds=1, n=5, ssb="4x1", **RADIO)


def written(config, tmp_path):
    write_dataset(STREET, config, tmp_path / "beams.npz")
    return dict(np.load(tmp_path / "beams.npz", allow_pickle=False))


def test_set_a_is_the_image_methods_and_set_b_its_reading(tmp_path, monkeypatch):
    config = replace(SMALL, routes=103, speed=9)  # Two groups, each written in several pieces.
    monkeypatch.setattr(dataset, "_BUFFER_BYTES", 5000)
    data, link = written(config, tmp_path), config.link()
    assert data["set_a_dbm"].shape == (103, 7, 64) and data["set_b_dbm"].shape == (103, 7, 16)
    paths = mirror_site(data["position_m"].reshape(-1, 3)).paths
    channels = (paths.gain[..., None] * link.tx.array.steering(paths.departure)).sum(axis=1)
    true_dbm = (
        20 * np.log10(np.abs(channels @ link.tx.weights().conj().T))
        + 10
        - 10 * np.log10(10e6 / 120e3)
    )
    assert np.quantile(np.abs(data["set_a_dbm"].reshape(-1, 64) - true_dbm), 0.99) < 0.01

    error_db = data["set_b_dbm"].max(axis=2) - data["set_a_dbm"][..., data["set_b_beams"]].max(
        axis=2
    )
    assert abs(error_db.mean()) < 0.6 and error_db.std() == pytest.approx(5**0.5, rel=0.15)
    assert np.linalg.norm(data["fix_m"] - data["position_m"], axis=2).mean() == pytest.approx(
        2, rel=0.2
    )
    assert np.bincount(data["split"]).tolist() == [72, 16, 15]
    assert json.loads(data["about"].item())["config"]["speed"] == 9
    np.testing.assert_allclose(data["time_s"], 0.16 * np.arange(7))


def test_a_route_that_ends_early_is_nan_and_a_report_may_be_short(tmp_path):
    here, there = street_points(2, 0)
    trips = [Trip([0, 0.2], [here, here]), Trip([0, 1], [there, there])]
    data = written(replace(SMALL, routes=trips, seconds=None, set_b="wide", reported=3), tmp_path)
    assert np.isfinite(data["set_b_dbm"]).sum(axis=2).tolist() == [[3, 3, 0, 0, 0, 0, 0], [3] * 7]
    assert np.isnan(data["set_a_dbm"][0, 2:]).all() and (data["position_m"][1] == there).all()


def test_one_that_cannot_fit_is_refused_and_leaves_nothing(tmp_path):
    with pytest.raises(InputError, match="the disk has"):
        write_dataset(STREET, TrackConfig(routes=500_000, oversampling=32), tmp_path / "beams.npz")
    assert not list(tmp_path.iterdir())


def test_the_forms_of_set_b():
    beams = Codebook(PlanarArray(4, 2), "dft", 2)
    assert SetB.of("1/4", beams, None).beams.tolist() == [5, 7, 13, 15, 21, 23, 29, 31]
    assert SetB.of(TrackConfig(set_b=[3]).set_b, beams, None).beams.tolist() == [3]
    wide = SetB.of("2x1", beams, None)
    np.testing.assert_allclose(beams.peaks[wide.nearest], wide.wide.peaks, atol=1e-9)
    for wrong in ("33", "1,1", "0,32", "8x1", "wide"):
        with pytest.raises(InputError, match="`set_b`"):
            SetB.of(wrong, beams, None)


class Copying:
    """Scores each beam of Set B by its newest level, for so many periods. It keeps what it saw."""

    history = 3

    def __init__(self, periods=1, shift=0):
        self.periods, self.shift, self.seen = periods, shift, []

    def predict_beams(self, set_b_dbm, fix_m):
        self.seen.append(set_b_dbm)
        scores = np.full((len(fix_m), self.periods, 64), -999.0)
        beams = SetB.of("1/4", SMALL.link().tx, None).beams + self.shift
        scores[:, :, beams] = np.nan_to_num(set_b_dbm[:, -1:], nan=-999)
        return scores


def test_a_model_reads_as_a_data_set_does_and_ties_with_the_baseline(tmp_path, monkeypatch):
    model = Copying()
    result = track(STREET, replace(SMALL, trackers=[model, "best-of-b", "hold"], probes=0))
    assert (model.seen[-1] != written(SMALL, tmp_path)["set_b_dbm"][:, -3:]).mean() > 0.5
    monkeypatch.setattr(dataset, "_TRIAL", 0)
    data = written(SMALL, tmp_path)
    np.testing.assert_array_equal(model.seen[-1], data["set_b_dbm"][:, -3:])
    assert np.isnan(model.seen[0][:, :2]).all()
    ours, baseline, hold = result.results[:3]
    assert ours.capacity == pytest.approx(baseline.capacity, rel=0.01)
    assert (ours.overhead_saved, baseline.overhead_saved, hold.overhead_saved) == (0.75, 0.75, 0)
    assert (
        hold.top1_accuracy < hold.top3_accuracy < hold.top5_accuracy
        and hold.capacity > ours.capacity
    )


def test_predicting_further_saves_readings():
    found = track(STREET, replace(SMALL, trackers=[Copying(2)], probes=0, seconds=1.28)).results[0]
    assert found.overhead_saved == pytest.approx(1 - 8 / 64, abs=0.01)


def test_a_model_in_a_run_is_scored_as_its_baseline_and_gains_from_probes():
    config = RunConfig(schemes=(Copying(), "best-of-b"), n=5, **RADIO)
    ours, baseline = beamsim.run(STREET, config, references=False).results
    truth, beams = beamsim.label(STREET, config), SetB.of("1/4", config.link().tx, None).beams
    best = truth.received(np.tile(beams, (len(truth), 1))).max(axis=1)
    assert baseline.capacity == pytest.approx(truth.capacity_of(best).mean(), rel=0.01)
    assert ours.capacity == pytest.approx(baseline.capacity, rel=0.01)
    assert (baseline.probes, ours.probes) == (16, 3 * 16)
    noisy = replace(config, probe_error_db=6, power_dbm=30)
    few, more = (
        beamsim.run(STREET, replace(noisy, probes=k), references=False).results[0] for k in (1, 4)
    )
    assert more.probes == few.probes + 4 and more.capacity > few.capacity


def test_a_wrong_answer_names_the_model():
    class Short:
        def predict_beams(self, set_b_dbm, fix_m):
            return np.zeros((len(fix_m), 5))

    with pytest.raises(InputError, match=r"The model Short: .* shape \(20, 1, 5\)"):
        track(STREET, replace(SMALL, trackers=[Short]))


@pytest.mark.slow
def test_any_number_and_a_models_own_parameter_can_be_axes(tmp_path):
    config, one = (
        RunConfig(schemes=(Copying(), "best-of-b"), n=5, **RADIO),
        beamsim.Execution(threads=1),
    )
    axes = {"power_dbm": [0, 10.0], "Copying.shift": [0, -1]}
    result = beamsim.sweep(STREET[::9], config, axes, tmp_path / "run", execution=one)
    found = {(r["scheme"], r["power_dbm"], r["Copying.shift"]): r["capacity"] for r in result.rows}
    alone = replace(config, schemes=(Copying(shift=-1),), power_dbm=0)
    assert (
        found["Copying", 0, -1]
        == beamsim.run(STREET[::9], alone, references=False).results[0].capacity
    )
    assert len({found["Copying", *at] for at in ((0, 0), (0, -1), (10, 0))}) == 3
    again = beamsim.repeat_sweep(
        tmp_path / "run", tmp_path / "again", site=STREET[::9], own=[Copying()]
    )
    assert [row["capacity"] for row in again.rows] == [row["capacity"] for row in result.rows]
    with pytest.raises(InputError, match="besides the usual axes"):
        beamsim.sweep(STREET[::9], config, {"n": [5]}, tmp_path / "run", execution=one)

    config, axes = (
        replace(SMALL, trackers=[Copying()]),
        {"Copying.periods": [1, 3], "delay_ms": [3, 50]},
    )
    rows = beamsim.sweep(STREET, config, axes, tmp_path / "track", execution=one).rows
    assert len({row["capacity"] for row in rows if row["scheme"] == "Copying"}) == 4


@pytest.mark.slow
def test_lists_of_numbers_on_the_command_line(cli, tmp_path):
    beamsim.save_site(STREET[::9], "street.h5")
    (tmp_path / "own.py").write_text(
        "def fixed(training, beam=0):\n    return lambda at: [beam] * len(at)\n"
    )
    line = "--power-dbm 0,10 --bandwidth-mhz 10,20 --vary fixed.beam=1,9 --antennas 4x1 --n 5"
    cli(f"sweep --site street.h5 --scheme own.py:fixed,nearest {line} --threads 1 --out out")
    rows = beamsim.load_sweep("out").rows
    assert {row["bandwidth_hz"] for row in rows} == {1e7, 2e7}
    assert len({row["capacity"] for row in rows if row["scheme"] == "fixed"}) == 8
    shown = cli("compare out --baseline nearest --names fixed=Ours --out figure").out
    assert "Ours" in shown and "Difference from Nearest" in shown


class Sized(Copying):
    gain = 1

    def __init__(self, width=1, depth=1):
        self.depth, self.area, self.gain = depth, width * depth, 1


def test_a_varied_argument_reaches_what_is_derived_from_it():
    def varied(own, values):
        return at_point(replace(SMALL, trackers=[own]), values).trackers[0]

    values = {"Sized.gain": 7, "Sized.width": 5}
    of_object, of_class = varied(Sized(depth=3), values), varied(Sized, values)()
    assert (of_object.area, of_object.gain, of_class.area, of_class.gain) == (15, 7, 5, 7)
    with pytest.raises(InputError, match="keep width unchanged"):
        varied(Sized(width=2), {"Sized.depth": 5})
