"""One set of sweeps, logged in many ways, must always read back as itself."""

import numpy as np
import pandas as pd
import pytest

from beamsim import InputError, InputWarning
from beamsim_datasets import Measurements, read_fingerprints, read_measurements
from beamsim_datasets.measurements import samples
from beamsim_datasets.measurements.logs import holds_measurements

ROWS, BEAMS = 30, 8
RNG = np.random.default_rng(0)
PLACES = pd.DataFrame(RNG.uniform(-50, 50, (ROWS, 2)).round(2), columns=["x_m", "y_m"])
DBM = RNG.uniform(-95, -60, (ROWS, BEAMS)).round(2)
ORDER = np.argsort(-DBM)
TOP_3 = np.where(np.argsort(ORDER) < 3, DBM, np.nan)


def wide(title, levels=DBM):
    return PLACES.assign(**{title.format(j): levels[:, j] for j in range(BEAMS)})


def long(levels=DBM):
    row, beam = np.nonzero(~np.isnan(levels))
    log = PLACES.iloc[row].assign(sample=row, beam=beam, rsrp=levels[row, beam])
    return log.reset_index(drop=True)


def ranked(*titles):
    log = PLACES.copy()
    for k, (beam, level) in enumerate(titles):
        log[beam], log[level] = ORDER[:, k], DBM[np.arange(ROWS), ORDER[:, k]]
    return log


def numbered(beam, level):
    return ranked(*((beam.format(k), level.format(k)) for k in (1, 2, 3)))


@pytest.fixture
def saved(tmp_path):
    def save(log):
        log.to_csv(tmp_path / "log.csv", index=False)
        return tmp_path / "log.csv"

    return save


def assert_reads_as(sweeps, levels_dbm, places=PLACES):
    np.testing.assert_allclose(10 * np.log10(sweeps.powers), levels_dbm)
    np.testing.assert_array_equal(sweeps.beams, np.nanargmax(levels_dbm, axis=1))
    np.testing.assert_allclose(sweeps.positions_m[:, :2], places, atol=0.1)


def moving(log):
    return log.assign(x_m=log.x_m + 1e-4 * np.arange(len(log)))


LOGS = {
    "RSRP": (wide("SS-RSRP SSB{} (dBm)"), DBM),
    "camel case": (wide("Beam{:02d}Power_dBm"), DBM),
    "bare beams": (wide("beam_{}"), DBM),
    "milliwatts": (wide("power_{}_mW", 10 ** (DBM / 10)), DBM),
    "watts": (wide("rx_power_{}_W", 10 ** (DBM / 10 - 3)), DBM),
    "SINR too": (wide("rsrp{}").join(wide("sinr{}", -DBM).iloc[:, 2:]), DBM),
    "best beam too": (wide("rsrp_{}").assign(best_beam=ORDER[:, 0], best_rsrp=DBM.max(1)), DBM),
    "units in cells": (wide("rsrp_{}", np.char.add(DBM.astype(str), " dBm")), DBM),
    "blanks": (wide("rsrp_{}", TOP_3), TOP_3),
    **{
        f"filler {code}": (wide("power_{}_dbm", np.nan_to_num(TOP_3, nan=code)), TOP_3)
        for code in (0, -1, 1, 99, 255, 2147483647, -200, -999.9, -32768, -np.inf)
    },
    "long": (long(), DBM),
    "long with a filler": (long(np.nan_to_num(TOP_3)), TOP_3),
    "long, by beam": (long().sort_values(["beam", "sample"]), DBM),
    "long, by position": (long(TOP_3).drop(columns="sample"), TOP_3),
    "long, rows counted": (long(TOP_3).assign(sample=range(3 * ROWS)), TOP_3),
    "long, count restarts": (long(TOP_3).assign(sample=lambda log: log["sample"] % 7), TOP_3),
    "long, one campaign": (long(TOP_3).assign(sample="May"), TOP_3),
    "long, moving": (moving(long(TOP_3)), TOP_3),
    "long, moving, no ids": (moving(long()).drop(columns="sample"), DBM),
    "long, moving, ranked": (
        moving(long(TOP_3).sort_values(["sample", "rsrp"], ascending=[True, False])).drop(
            columns="sample"
        ),
        TOP_3,
    ),
    "long, other titles": (long().rename(columns={"beam": "SSB Index", "rsrp": "L1-RSRP"}), DBM),
    "pairs": (numbered("beam_{}", "power_{}_dbm"), TOP_3),
    "pairs by index": (numbered("idx{}", "rsrp{}"), TOP_3),
    "pairs by rank": (numbered("top{}_ssb_id", "top{}_rsrp"), TOP_3),
    "pairs by neighbour": (
        ranked(("ssb_idx", "serving_rsrp"), ("nbr1_ssb", "nbr1_rsrp"), ("nbr2_ssb", "nbr2_rsrp")),
        TOP_3,
    ),
}


@pytest.mark.parametrize("name", LOGS)
def test_every_shape_gives_the_same_sweeps(saved, name):
    log, levels = LOGS[name]
    file = saved(log)
    assert holds_measurements(file)
    assert_reads_as(sweeps := read_measurements(file), levels)
    assert (sweeps.in_dbm, sweeps.first_beam) == (True, 0)


@pytest.mark.parametrize(
    ("log", "columns", "levels"),
    [
        (wide("ch2 v{}"), {"power_dbm": "CH2 v*"}, DBM),
        (wide("信号{}"), {"power_dbm": "信号*"}, DBM),
        (numbered("who{}", "loud{}"), {"beam": "who*", "power_dbm": "loud*"}, TOP_3),
        (
            moving(long(TOP_3)).set_axis(["E", "N", "k", "which", "value"], axis=1),
            {"x": "E", "y": "N", "sample": "k", "beam": "which", "power_dbm": "value"},
            TOP_3,
        ),
    ],
)
def test_columns_can_be_named(saved, log, columns, levels):
    with pytest.raises(InputError, match=r"`columns`|no header"):
        read_measurements(saved(log))
    assert_reads_as(read_measurements(saved(log), columns=columns), levels)


@pytest.mark.parametrize(
    ("log", "columns", "message"),
    [
        (long().rename(columns={"rsrp": "value"}), None, "several beams for each sample"),
        (wide("beam_{}", ORDER), None, "beam numbers or powers"),
        (numbered("beam_{}", "rsrp_{}").drop(columns="beam_3"), None, "rsrp_3 has no column"),
        (long().assign(beam=lambda log: log.beam.mask(log.index == 9, 0.5)), None, "line 11"),
        (wide("rsrp_{}"), {"x": "East"}, "no column 'East'"),
        (wide("rsrp_{}"), {"colour": "x_m"}, "'colour' is unknown"),
        (long().assign(beam=lambda log: log.beam * 9), None, "limit of 1,000"),
    ],
)
def test_a_doubtful_log_is_refused(saved, monkeypatch, log, columns, message):
    monkeypatch.setattr(samples, "MAX_LEVELS", 1000)
    with pytest.raises(InputError, match=message):
        read_measurements(saved(log), columns=columns)


@pytest.mark.parametrize(
    ("log", "message"),
    [
        (numbered("who{}", "rsrp{}"), "as ranked ones do"),
        (wide("rsrp_{}", np.round(DBM + 156)), "report's index"),
        (wide("rsrp_{}").drop(columns="rsrp_4"), "have no column"),
    ],
)
def test_a_guess_is_warned_of(saved, log, message):
    with pytest.warns(InputWarning, match=message):
        read_measurements(saved(log))


def test_a_floor_is_a_filler_and_a_silent_row_is_kept(saved):
    levels = np.nan_to_num(TOP_3, nan=-140)
    levels[4] = -140
    with pytest.warns(InputWarning, match="-140 is far commoner"):
        sweeps = read_measurements(saved(wide("rsrp_{}", levels)))
    assert sweeps.beams.tolist() == [*ORDER[:4, 0], -1, *ORDER[5:, 0]]


def test_levels_relative_to_the_best_keep_their_zero(saved):
    relative = DBM - DBM.max(axis=1, keepdims=True)
    assert_reads_as(sweeps := read_measurements(saved(wide("power_{}_db", relative))), relative)
    assert not sweeps.in_dbm


def test_sweeps_at_one_place_stay_apart(saved):
    log = long(TOP_3).drop(columns="sample").assign(x_m=1, y_m=2)
    cycles = long().drop(columns="sample").assign(x_m=1, y_m=2).sort_values("beam", kind="stable")
    assert_reads_as(read_measurements(saved(cycles)), DBM, [[1, 2]] * ROWS)
    timed = log.assign(time=np.arange(len(log)) // 3)
    assert_reads_as(read_measurements(saved(timed)), TOP_3, [[1, 2]] * ROWS)


def test_the_best_receive_beam_counts(saved):
    both = pd.concat([long().assign(rx_beam=0), long(DBM - 3).assign(rx_beam=1)])
    with pytest.warns(InputWarning, match="strongest was kept"):
        sweeps = read_measurements(saved(both.sort_index(kind="stable").drop(columns="sample")))
    assert_reads_as(sweeps, DBM)


@pytest.mark.parametrize("repeats", [1, 10])
def test_best_beams_with_their_power_are_no_long_log(saved, repeats):
    log = PLACES.iloc[np.arange(ROWS).repeat(repeats)]
    beams, levels = np.random.default_rng(1).integers(3, 6, (2, len(log)))
    log = log.assign(
        sample=np.arange(len(log)) % 15, beam=beams, power_dbm=-levels, snr_1=3, snr_2=4
    )
    sweeps = read_measurements(saved(log.drop(columns="sample") if repeats > 1 else log))
    assert (sweeps.powers, sweeps.beams.tolist()) == (None, beams.tolist())


def test_drives_and_the_first_beam_are_kept(saved):
    log = long().assign(beam=lambda log: log.beam + 1, drive=lambda log: log["sample"] // 10)
    sweeps = read_measurements(saved(log.assign(sample=log["sample"] % 10)))
    assert (sweeps.first_beam, sweeps.beams.tolist()) == (1, (ORDER[:, 0] + 1).tolist())
    assert sweeps[8:12].groups.tolist() == ["0", "0", "1", "1"]


def test_a_path_table_is_no_log(saved):
    assert not holds_measurements(saved(long().assign(departure_azimuth_deg=3)))


@pytest.mark.parametrize("lost", [(0, 0), (-1, -1), (None, None), (999, 999)])
@pytest.mark.parametrize("row", [0, 7])
def test_a_lost_fix_is_left_out_wherever_it_stands(saved, lost, row):
    log = pd.DataFrame({"lat": 48 + PLACES.x_m / 1e5, "lon": 11.0, "beam": 3})
    log.loc[row, ["lat", "lon"]] = lost
    found = read_measurements(saved(log))
    np.testing.assert_allclose(
        found.origin.to_degrees(*found.positions_m.T[:2])[:, 0], log.lat.drop(row)
    )


def test_measurements_take_linear_powers_and_named_columns():
    frame = PLACES.assign(z_m=2)[["y_m", "z_m", "x_m"]]
    assert_reads_as(Measurements(frame, ORDER[:, 0], 10 ** (DBM / 10)), DBM)
    with pytest.raises(InputError, match="not linear"):
        Measurements(frame, ORDER[:, 0], DBM)


@pytest.fixture
def scenario(tmp_path):
    (folder := tmp_path / "scenario").mkdir()
    for i in range(3):
        np.savetxt(folder / f"power_{i}.txt", 10 ** (DBM[i] / 10))
        np.savetxt(folder / f"gps_{i}.txt", [33 + i * 1e-4, -111])
    index = {
        "unit1_pwr_60ghz": [f"./power_{i}.txt" for i in range(3)],
        "unit1_loc": "./absent.txt",
        "unit2_loc": [f".\\gps_{i}.txt" for i in range(3)],
        "unit1_beam_index": ORDER[:3, 0] + 1,
        "seq_index": [1, 1, 2],
    }
    pd.DataFrame(index).to_csv(folder / "index.csv")
    return folder / "index.csv"


def test_deepsense_keeps_its_beam_numbers(scenario):
    sweeps = read_measurements(scenario)
    assert holds_measurements(scenario)
    assert (sweeps.beams.tolist(), sweeps.first_beam) == ((ORDER[:3, 0] + 1).tolist(), 1)
    np.testing.assert_allclose(sweeps.powers[:, 1:], 10 ** (DBM[:3] / 10))
    np.testing.assert_allclose(sweeps.positions_m[:, 1], [0, 11.09, 22.18], atol=0.01)
    assert sweeps.groups.tolist() == ["1", "1", "2"]


@pytest.mark.parametrize("cell", ["../other.txt", "link.txt", "{}/other.txt"])
def test_a_cell_cannot_leave_its_folder(scenario, tmp_path, cell):
    np.savetxt(tmp_path / "other.txt", np.ones(BEAMS))
    (scenario.parent / "link.txt").symlink_to(tmp_path / "other.txt")
    scenario.write_text(scenario.read_text().replace("./power_1.txt", cell.format(tmp_path)))
    with pytest.raises(InputError, match=r"line 3.*outside the table's folder"):
        read_measurements(scenario)


def as_addresses(log):
    return log.assign(beam=[f"AA:00:00:00:00:0{beam}" for beam in log.beam])


SETS = {
    "MAC": wide("MAC{}", np.nan_to_num(TOP_3, nan=100)).rename(
        columns={"x_m": "ECoord", "y_m": "NCoord"}
    ),
    "RTT too": wide("AP{} RSS(dBm)", np.nan_to_num(TOP_3, nan=-200)).assign(**{"AP1 RTT(mm)": 9}),
    "addresses": wide("0a:1b:2c:3d:4e:0{}", np.nan_to_num(TOP_3)),
    "Pos_x": wide("WAP00{}", TOP_3).rename(columns={"x_m": "Pos_x", "y_m": "Pos_y"}),
    "centimetres": wide("ap{}", TOP_3)
    .assign(x_m=PLACES.x_m * 100)
    .rename(columns={"x_m": "x (cm)"}),
    "long": as_addresses(long(TOP_3)).rename(columns={"beam": "BSSID", "rsrp": "RSSI"}),
    "pairs": numbered("mac_{}", "rssi_{}"),
}


@pytest.mark.parametrize("name", SETS)
def test_every_wifi_set_gives_the_same_fingerprints(saved, name):
    fingerprints = read_fingerprints(saved(SETS[name]))
    np.testing.assert_array_equal(fingerprints.rssi_dbm, TOP_3)
    np.testing.assert_allclose(fingerprints.positions_m, PLACES)


def test_buildings_have_names_and_columns_can_be_named(saved):
    file = saved(
        wide("node {}").assign(Haus=["North", "South"] * 15, FloorID=[1.0] * 10 + [2] * 20)
    )
    columns = {"rssi": "node *", "building": "Haus"}
    kept = read_fingerprints(file, building="south", floor=1, columns=columns)
    np.testing.assert_array_equal(kept.rssi_dbm, DBM[1:10:2])
