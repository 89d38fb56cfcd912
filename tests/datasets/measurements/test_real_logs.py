"""Logs as radios save them, and what the reader says about each."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

import beamsim
from beamsim import FitConfig, InputError, InputWarning, file_reports, read_measurements
from beamsim_datasets import Origin

ROWS = 40
RNG = np.random.default_rng(1)
BEAMS = np.array([RNG.permutation(16)[:4] for _ in range(ROWS)])
STEPS = np.sort(RNG.integers(0, 16, (ROWS, 4)), axis=1) * [0, 1, 1, 1]
DBM = RNG.integers(-100, -60, (ROWS, 1)) - 2 * STEPS
ROAD = pd.DataFrame({"latitude": 47 + 1e-4 * np.arange(ROWS), "longitude": 9.5})
LOG = ROAD.assign(beam=BEAMS[:, 0], rsrp=DBM[:, 0])


@pytest.fixture
def read(tmp_path):
    def read(log, **options):
        log.to_csv(tmp_path / "log.csv", index=False)
        with file_reports() as reports:
            return read_measurements(tmp_path / "log.csv", **options), reports[0]

    return read


def ranked(levels, title="rsrp_{}"):
    log = ROAD.copy()
    for k in range(4):
        log[f"ssb_{k + 1}"] = BEAMS[:, k]
        log[(title if k else "rsrp_{}").format(k + 1)] = levels[:, k]
    return log


def levels_of(sweeps):
    return 10 * np.log10(np.take_along_axis(sweeps.powers, BEAMS, axis=1))


def interleaved(*logs):
    return pd.concat(logs).sort_index(kind="stable")


def test_the_report_gives_roles_counts_and_assumptions(read):
    _, report = read(ranked(DBM))
    assert report.columns["latitude"] == "latitude (degrees)"
    assert report.columns["level"] == "rsrp_1, rsrp_2, rsrp_3, rsrp_4 (dBm)"
    assert report.counts == {"rows": ROWS, "places": ROWS, "sweeps": ROWS, "beams": 16, "cells": 1}
    assert "47.000000,9.500000" in report.facts["frame"]
    assert "`origin`" in report.assumed["origin"]
    assert not report.left_out


@pytest.mark.parametrize(
    "title",
    [
        "PCI",
        "NR PSCell PCI",
        "NR Serving Cell PCI",
        "PCID",
        "NR_Serv_PCI_1",
        "PCI (serving)",
        "mPci",
        "NCGI",
        "cell_name",
        "gnb_id",
        "Sector",
        "Site Name",
    ],
)
def test_several_cells_are_listed_and_one_can_be_chosen(read, title):
    log = interleaved(LOG.assign(**{title: 7}), LOG.assign(beam=63, **{title: 301}))
    with pytest.raises(InputError, match=r"`transmitter` to one of: 7 \(40 rows\), 301 \(40"):
        read(log)
    with pytest.raises(InputError, match="no cell 8"):
        read(log, transmitter=8)
    sweeps, report = read(log, transmitter=7)
    np.testing.assert_array_equal(sweeps.beams, BEAMS[:, 0])
    assert (report.counts["cells"], report.left_out) == (2, {"rows of other cells": ROWS})


def test_one_pci_on_two_carriers_is_two_cells(read):
    log = interleaved(LOG.assign(pci=7, arfcn=2079165), LOG.assign(beam=63, pci=7, arfcn=2080829))
    assert (read(log, transmitter="7@2080829")[0].beams == 63).all()


def test_a_ranked_beam_can_belong_to_another_cell(read):
    log = ranked(DBM).assign(pci_1=7, pci_2=9, pci_3=7, pci_4=7)
    levels = levels_of(read(log, transmitter=7)[0])
    np.testing.assert_allclose(levels, np.where([True, False, True, True], DBM, np.nan))


def test_a_vendors_titles_are_read_and_rsrp_comes_before_rssi(read):
    titles = {
        "latitude": "Trace Pos Latitude",
        "longitude": "Trace Pos Longitude",
        "beam": "NR PCell SSB Index",
        "rsrp": "NR PCell SSS-RSRP [dBm]",
    }
    log = LOG.rename(columns=titles).assign(**{"SSB-RSSI": -40.0, "LTE RSRP": -99})
    sweeps, report = read(log)
    np.testing.assert_array_equal(sweeps.beams, BEAMS[:, 0])
    long = pd.concat(
        [log, log.assign(**{titles["beam"]: 20, titles["rsrp"]: DBM[:, 0] - 5})]
    ).sort_index()
    sweeps, report = read(long)
    np.testing.assert_allclose(10 * np.log10(np.nanmax(sweeps.powers, axis=1)), DBM[:, 0])
    assert report.columns["level"] == "NR PCell SSS-RSRP [dBm] (dBm)"


def test_named_columns_pair_up_by_their_numbers(read):
    log = ROAD.assign(**{f"Id{k}": BEAMS[:, k] for k in (0, 1, 2, 3)})
    log = log.assign(**{f"Sig{k}": DBM[:, k] for k in (2, 0, 3, 1)})
    sweeps, _ = read(log, columns={"beam": "Id*", "power_dbm": "Sig*"})
    np.testing.assert_allclose(levels_of(sweeps), DBM)


@pytest.mark.parametrize(
    "lost",
    [
        {"latitude": np.nan, "longitude": np.nan},
        {"latitude": 0, "longitude": 0},
        {"latitude": -1, "longitude": -1},
        {"gps_fix": "no fix"},
    ],
    ids=str,
)
def test_rows_without_a_fix_are_left_out_and_counted(read, lost):
    sweeps, report = read(pd.concat([LOG[:3].assign(**lost), LOG]))
    np.testing.assert_array_equal(sweeps.beams, BEAMS[:, 0])
    assert report.left_out == {"rows without a position fix": 3}


def test_a_log_that_never_had_a_fix_is_refused(read):
    with pytest.raises(InputError, match="no row with a beam has a position"):
        read(LOG.assign(latitude=0, longitude=0))


def test_a_fix_in_a_row_of_its_own_holds_for_the_next_rows(read):
    sweeps, report = read(interleaved(ROAD, LOG[["beam", "rsrp"]]))
    np.testing.assert_allclose(sweeps.positions_m, read(LOG)[0].positions_m)
    assert "40 rows" in report.assumed["held fixes"]


@pytest.mark.parametrize("named", [True, False])
def test_other_messages_are_no_outage_but_silence_elsewhere_is(read, named):
    silent = ROAD[:8].assign(longitude=9.51, event="out of service")
    log = interleaved(LOG.assign(event="report"), ROAD.assign(event="RRC setup"))
    log = pd.concat([log, silent])
    sweeps, report = read(log if named else log.drop(columns="event"))
    assert sweeps.beams.tolist() == [*BEAMS[:, 0], *[-1] * 8]
    assert list(report.left_out.values()) == [ROWS]


DIFFERENTIAL = {
    "codes and steps": ranked(np.column_stack([DBM[:, 0] + 157, STEPS[:, 1:]])),
    "dBm and steps": ranked(np.column_stack([DBM[:, 0], STEPS[:, 1:]])),
    "dBm and negative dB": ranked(np.column_stack([DBM[:, 0], -2 * STEPS[:, 1:]])),
    "named dB": ranked(np.column_stack([DBM[:, 0], 2 * STEPS[:, 1:]]), "diff_rsrp_{}_db"),
}


@pytest.mark.parametrize("form", DIFFERENTIAL)
def test_differential_reports_give_plain_levels(read, form):
    sweeps, report = read(DIFFERENTIAL[form])
    np.testing.assert_allclose(levels_of(sweeps), DBM, atol=0.01)
    np.testing.assert_array_equal(sweeps.beams, BEAMS[:, 0])
    assert "differential" in report.assumed


def test_differences_that_may_be_steps_or_db_are_refused(read):
    with pytest.raises(InputError, match="steps of 2 dB, or dB"):
        read(ranked(np.column_stack([DBM[:, 0], 2 * (STEPS[:, 1:] // 2)])))


def test_rsrp_is_the_power_of_one_subcarrier(read):
    """100 MHz holds 833 subcarriers of 120 kHz, so the band has 29.2 dB more than RSRP."""

    def snr_db(log, **options):
        sweeps = read(log)[0]
        config = beamsim.RunConfig(n=10, schemes="nearest", bandwidth_hz=100e6, **options)
        return 10 * np.log10(beamsim.run(sweeps, config).labels.gains) + config.budget_db

    thermal_dbm = FitConfig.noise_dbm_per_hz + 80
    total = ranked(DBM).rename(columns=lambda title: title.replace("rsrp", "rssi"))
    np.testing.assert_allclose(snr_db(total), DBM[:, 0] - thermal_dbm)
    np.testing.assert_allclose(snr_db(ranked(DBM)) - snr_db(total), 29.21, atol=0.01)
    narrow_db = snr_db(ranked(DBM), subcarrier_spacing_hz=60e3)
    np.testing.assert_allclose(narrow_db - snr_db(total), 32.22, atol=0.01)


def test_a_height_above_the_sea_is_not_taken_for_z(tmp_path):
    ROAD.assign(height=452.0).to_csv(path := tmp_path / "asked.csv", index=False)
    options = {"origin": Origin(47, 9.5), "height_m": 1.5}
    with pytest.warns(InputWarning, match="count from the sea"):
        assert (beamsim.read_positions(path, **options)[:, 2] == 1.5).all()
    assert (beamsim.read_positions(path, columns={"z": "height"}, **options)[:, 2] == 452).all()


def test_a_merged_cell_counts_for_all_its_rows(tmp_path):
    drives = np.repeat(["north", "south"], ROWS // 2)
    LOG.assign(drive=drives).to_excel(path := tmp_path / "log.xlsx", index=False)
    book = openpyxl.load_workbook(path)
    book.active.merge_cells("E2:E21")
    book.active.merge_cells("E22:E41")
    book.save(path)
    np.testing.assert_array_equal(read_measurements(path).groups, drives)


def test_a_partitioned_parquet_folder_is_one_table(tmp_path):
    LOG.assign(drive=np.arange(ROWS) // 3).to_parquet(tmp_path / "log", partition_cols=["drive"])
    sweeps = read_measurements(tmp_path / "log")
    np.testing.assert_array_equal(sweeps.beams, BEAMS[:, 0])
    np.testing.assert_array_equal(sweeps.groups.astype(int), np.arange(ROWS) // 3)


def test_rare_rows_with_only_a_fix_are_no_outage_and_pass_their_status_on(read):
    fixes = ROAD.assign(fix=[0.0] + [3.0] * (ROWS - 1))
    sweeps, report = read(interleaved(fixes, *[LOG[["beam", "rsrp"]]] * 9))
    np.testing.assert_array_equal(sweeps.beams, np.repeat(BEAMS[1:, 0], 9))
    assert report.left_out == {"rows with only a fix": ROWS, "rows without a position fix": 9}


@pytest.mark.parametrize("filler", [-1, 31, 255])
def test_a_filler_among_steps_does_not_make_them_db(read, filler):
    levels = np.column_stack([DBM[:, 0] + 157, STEPS[:, 1:]])
    levels[3, 3] = filler
    expected = DBM.astype(float)
    expected[3, 3] = np.nan
    np.testing.assert_allclose(levels_of(read(ranked(levels))[0]), expected, atol=0.01)


def long(levels=DBM, title="SS-RSRP (dBm)"):
    rows = ROAD.loc[ROAD.index.repeat(4)].reset_index(drop=True)
    return rows.assign(**{"SSB Index": BEAMS.ravel(), title: levels.ravel()})


def test_a_scanner_that_stamps_each_beam_is_no_tracker(read):
    seconds = np.arange(4 * ROWS) // 4 + 0.02 * (np.arange(4 * ROWS) % 4)
    sweeps, report = read(long().assign(time_s=seconds))
    np.testing.assert_allclose(levels_of(sweeps), DBM)
    assert "log" not in report.assumed


@pytest.mark.parametrize("title", ["SS-RSRP (dBm)", "NR PCell SS-RSRP", "SSS_RP (dBm)"])
@pytest.mark.parametrize("other", ["SSB Power (dBm)", "Rx Power (dBm)", "RSRP", "4G RSRP", "RSSI"])
def test_the_beams_own_rsrp_is_preferred(read, title, other):
    np.testing.assert_allclose(levels_of(read(long(title=title).assign(**{other: -50}))[0]), DBM)


@pytest.mark.parametrize(("lte", "nr"), [("PCI", "NR PCI"), ("4G PCI", "5G PCI")])
def test_the_cell_is_the_5g_one(read, lte, nr):
    with pytest.raises(InputError, match="names 2 cells"):
        read(LOG.assign(**{lte: 300, nr: 1 + np.arange(ROWS) // 20}))


def test_a_cell_that_is_named_only_when_it_changes(read):
    log = LOG.assign(pci=pd.Series({0: "7", 10: "8", 30: "7"}))
    sweeps, report = read(log, transmitter=7)
    np.testing.assert_array_equal(sweeps.beams, np.delete(BEAMS[:, 0], range(10, 30)))
    assert "held cells" in report.assumed


def test_two_columns_of_beams_get_a_warning(read):
    with pytest.warns(InputWarning, match="both Beam ID and SSB Index"):
        read(long().assign(**{"Beam ID": [0, 1, 2, 3] * ROWS}))


@pytest.mark.parametrize(
    "lost",
    [
        {"GPS Mode": "NO FIX"},
        {"Fix Type": "Not fixed"},
        {"GPS Status": "Searching"},
        {"latitude": "No Fix", "longitude": "No Fix"},
        {"latitude": 91, "longitude": 181},
    ],
    ids=str,
)
def test_more_ways_to_say_that_there_is_no_fix(read, lost):
    sweeps, report = read(pd.concat([LOG[:3].assign(**lost), LOG[3:]]))
    assert (len(sweeps), report.left_out) == (ROWS - 3, {"rows without a position fix": 3})


def test_differences_in_a_column_of_their_own(read):
    first = np.arange(4) == 0
    log = long(np.where(first, DBM, np.nan), "RSRP")
    log["Differential RSRP"] = np.where(first, np.nan, STEPS).ravel()
    np.testing.assert_allclose(levels_of(read(log)[0]), DBM, atol=0.01)


def test_a_strongest_level_without_a_number(read):
    log = ranked(np.column_stack([DBM[:, 0] + 157, STEPS[:, 1:]]), "diff_rsrp_{}")
    np.testing.assert_allclose(
        levels_of(read(log.rename(columns={"rsrp_1": "rsrp"}))[0]), DBM, atol=0.01
    )


@pytest.mark.parametrize(("factor", "cause"), [(10, "tenths"), (-1, "minus sign")])
def test_an_rsrp_that_cannot_be_in_dbm(read, factor, cause):
    with pytest.raises(InputError, match=cause):
        read(long(factor * DBM))


def test_a_beam_of_255_is_none(read):
    beams = np.where(np.arange(ROWS) == 5, 255, BEAMS[:, 0])
    assert (
        read(ROAD.assign(beam=beams))[0].beams.tolist()
        == np.where(beams == 255, -1, beams).tolist()
    )


def test_narrow_beams_beside_wide_ones_are_named_and_can_be_chosen(read):
    log = ROAD.assign(ssb_index=1, ss_rsrp=-90, csi_rs_index=BEAMS[:, 0], csi_rsrp=DBM[:, 0])
    with pytest.warns(InputWarning, match="both ssb_index and csi_rs_index"):
        read(log)
    for sweeps, _ in (
        read(log, columns={"beam": "csi_rs_index"}),
        read(log.drop(columns="ssb_index")),
    ):
        np.testing.assert_array_equal(sweeps.beams, BEAMS[:, 0])


def test_a_cell_that_only_handover_messages_name(read):
    handovers = ROAD.loc[[0, 20]].assign(event="handover", pci=["7", "8"])
    log = interleaved(handovers, LOG.assign(event="report"))
    np.testing.assert_array_equal(read(log, transmitter=8)[0].beams, BEAMS[20:, 0])


def test_other_levels_beside_the_beams_own_are_passed_over(read):
    log = long(title="rsrp_dbm").assign(csi_rsrp_dbm=-50)
    np.testing.assert_allclose(levels_of(read(log)[0]), DBM)
    bare = ROAD.assign(beam_0=-80.5, beam_1=-70.5, beam_2=-90.5, avg_snr_db=3)
    assert read(bare)[0].beams.tolist() == [1] * ROWS


SERVING = ROAD.assign(beam=np.arange(ROWS) // 8, rsrp=DBM[:, 0])
MOMENTS = pd.Timestamp("2025-03-14 23:59:50") + pd.to_timedelta(np.arange(ROWS), "s")


@pytest.mark.parametrize(
    "times",
    [
        {"TIME_STAMP": MOMENTS},
        {"Horodatage": MOMENTS.strftime("%d/%m/%Y %H:%M:%S")},
        {"Date": MOMENTS.strftime("%m/%d/%y"), "Time": MOMENTS.strftime("%I:%M:%S %p")},
        {"log time": 1000 * np.arange(ROWS)},
    ],
    ids=lambda times: next(iter(times)),
)
def test_a_log_keeps_its_times_and_levels_under_any_title(read, times):
    log = read(SERVING.assign(**times))[0]
    np.testing.assert_allclose(10 * np.log10(log.probed_powers[:, 0]), DBM[:, 0])
    if "log time" not in times:
        assert log.times_s.tolist() == [moment.timestamp() for moment in MOMENTS]


def test_what_looks_like_a_time_a_user_or_a_cell_is_never_dropped_in_silence(read):
    with pytest.raises(InputError, match="line 2: time is not a time"):
        read(SERVING.assign(time=[f"week 11, {s} s" for s in range(ROWS)]))
    with pytest.warns(InputWarning, match="Serving Mast may name several cells"):
        read(LOG.assign(**{"Serving Mast": np.arange(ROWS) % 2}))
    timed = SERVING.assign(time_s=np.arange(ROWS))
    two = interleaved(timed.assign(probe_id="a"), timed.assign(probe_id="b", longitude=9.5004))
    assert len(set(read(two)[0].groups)) == 2


def test_of_a_serving_and_a_best_beam_that_with_a_level_is_read(read):
    titles = {"beam": "Serving SSB Index", "rsrp": "Serving SS-RSRP"}
    log = LOG.rename(columns=titles).assign(**{"Best SSB Index": 63})
    np.testing.assert_array_equal(read(log)[0].beams, BEAMS[:, 0])


@pytest.mark.parametrize("title", ["PCI/SSB", "Cell ID - Beam"])
def test_a_cell_and_a_beam_in_one_column(read, title):
    pairs = [f"{7 + row % 2}/{beam}" for row, beam in enumerate(BEAMS[:, 0])]
    sweeps = read(ROAD.assign(**{title: pairs}, rsrp=DBM[:, 0]), transmitter=8)[0]
    np.testing.assert_array_equal(sweeps.beams, BEAMS[1::2, 0])
