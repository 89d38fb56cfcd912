"""Wrong conventions are exposed on the way in, and good files get no warning."""

import re

import numpy as np
import pytest

from beamsim import InputError, InputWarning
from beamsim.measurement.instruments import measure_paths
from beamsim_datasets import load_site, save_site, summarise
from beamsim_datasets.sites.path_table import to_columns
from beamsim_datasets.tables.writing import write_table
from ckm.geometry.geodesy import Origin
from ckm.radio.accuracy import Accuracy
from scenes import STREET, mirror_site, street_points

SITE = mirror_site(street_points(60, 0), STREET[:4])
HANDSET = Accuracy(
    position_m=1.6,
    departure_rad=np.radians(1),
    arrival_rad=np.radians(5),
    delay_s=3e-9,
    gain_db=2,
    clock_s=1e-8,
    heading_rad=np.radians(10),
)


def handset(site, seed):
    rng = np.random.default_rng(seed)
    measured = measure_paths(site, HANDSET, paths_kept=3, weakest_gain=1e-15, rng=rng)
    return without(to_columns(measured), "phase", "interactions")


def without(columns, *starts):
    return {name: values for name, values in columns.items() if not name.startswith(starts)}


@pytest.fixture
def load(tmp_path):
    def through_a_file(columns, name="a.npz", **options):
        write_table(tmp_path / name, columns)
        return load_site(tmp_path / name, **options)

    return through_a_file


@pytest.mark.parametrize("source", ["coded", "uncoded", "handset"])
@pytest.mark.parametrize(
    ("column", "change", "message"),
    [
        ("departure_azimuth_deg", lambda a: 90 - a, "departure angles .* compass"),
        ("departure_azimuth_deg", lambda a: a - 20, "departure angles .* turned by -(19|20|21)°"),
        ("departure_zenith_deg", lambda z: 180 - z, "departure angles .* from −z"),
        ("arrival_azimuth_deg", lambda a: a + 180, "arrival angles"),
        ("delay_s", lambda delay: 1e3 * delay, "delays are"),
        ("gain_db", lambda gain: gain - 20, r"gains are -2\d\.\d"),
        ("gain_db", lambda gain: gain + 23, r"gains are \+(19|2\d)\.\d"),
    ],
)
def test_wrong_conventions_are_exposed(load, source, column, change, message):
    columns = handset(SITE, 0) if source == "handset" else to_columns(SITE)
    columns = without(columns, "interactions") if source == "uncoded" else columns
    with pytest.warns(InputWarning) as caught:
        load(columns | {column: change(columns[column])})
    assert any(re.search(message, str(warning.message)) for warning in caught)


@pytest.mark.parametrize(("turns", "fault"), [(1, "leave out"), (2, "wrong way")])
def test_phases_are_checked_against_delays(load, turns, fault):
    columns = to_columns(SITE)
    columns["phase_deg"] += turns * 360 * 28e9 * columns["delay_s"]
    with pytest.warns(InputWarning, match=fault):
        load(columns)


@pytest.mark.parametrize("peak_db", [8, 0])
def test_an_antennas_pattern_shows_in_the_gains(load, peak_db):
    columns = to_columns(SITE)
    columns["gain_db"] += peak_db - 12 * (columns["departure_azimuth_deg"] / 50) ** 2
    with pytest.warns(InputWarning, match="isotropic"):
        load(columns)


def test_line_of_sight_is_found_with_delays_in_air(load, town):
    columns = without(to_columns(town), "interactions")
    columns["phase_deg"] -= 360 * 28e9 * 0.00032 * columns["delay_s"]
    columns["delay_s"] *= 1.00032
    expected = summarise(town).line_of_sight_share
    assert summarise(load(columns)).line_of_sight_share == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("lacking", [(), ("delay",), ("delay", "arrival"), ("carrier",)])
@pytest.mark.parametrize("n", [5, 40, 400])
def test_a_handsets_table_opens_without_a_warning(load, town, n, lacking):
    site = load(without(handset(town[np.random.default_rng(n).permutation(1000)[:n]], n), *lacking))
    assert "not in the file" in site.metadata["phases"]


def test_a_tracers_table_without_phases_is_warned_of(load):
    with pytest.warns(InputWarning, match="no phases"):
        load(without(to_columns(SITE), "phase"))


def test_a_power_that_would_be_ignored_is_refused(load, tmp_path):
    with pytest.raises(InputError, match="name the column power_dbm"):
        load(to_columns(SITE), traced_power_dbm=30)
    save_site(SITE, tmp_path / "a.h5")
    with pytest.raises(InputError, match="need no `traced_power_dbm`"):
        load_site(tmp_path / "a.h5", traced_power_dbm=30)


@pytest.mark.parametrize("name", ["b_3.5GHz_v2.1.csv.gz", "b_3.5GHz_v2.1.xlsx"])
def test_names_and_ids_survive_and_spellings_merge(load, tmp_path, name):
    ids = ["Bus stop", "bus  stop", "BUS_STOP", "Bus stop"] + ["007", "7"] * 2 + ["bus stop"] * 4
    site = load(to_columns(SITE[:3]) | {"receiver": ids}, name)
    assert site.name == "b_3.5GHz_v2.1"
    assert site.receiver_ids.tolist() == ["Bus stop", "007", "bus stop"]
    save_site(site, tmp_path / "again.parquet")
    assert load_site(tmp_path / "again.parquet").receiver_ids.tolist() == site.receiver_ids.tolist()


def test_a_table_in_degrees(load):
    origin, columns = Origin(-33.9, 151.2), to_columns(SITE)
    degrees = origin.to_degrees(columns.pop("x_m"), columns.pop("y_m"))
    columns |= {"lat": degrees[:, 0], "lon": degrees[:, 1]}
    station = {"tx_lat": np.full(240, -33.9), "tx_lon": np.full(240, 151.2)}
    stated = load(without(columns, "tx_x", "tx_y") | station)
    assert stated.origin == origin
    with pytest.warns(InputWarning, match=r"is at -33\.900000, 151\.200000"):
        inferred = load(columns)
    for site in (stated, inferred, load(to_columns(stated))):
        np.testing.assert_allclose(site.positions_m, SITE.positions_m, atol=0.01)
    with pytest.raises(InputError, match="nothing ties the two"):
        load(without(columns, "delay"))


def test_a_stray_name_at_a_receivers_position_is_warned_of(load):
    columns = to_columns(SITE[[0, 0, 1]])
    assert len(load(columns | {"receiver": np.repeat(["t1", "t2", "t3"], 4)})) == 3
    with pytest.warns(InputWarning, match="row 5: receiver 'gaet' is at the position of 'gate'"):
        load(columns | {"receiver": np.repeat(["gate", "gaet", "park"], 4)})


def test_names_in_a_legacy_code_page_can_be_written_again(tmp_path):
    write_table(file := tmp_path / "a.csv", to_columns(SITE[:1]) | {"receiver": ["café"] * 4})
    file.write_bytes(file.read_text("utf-8").encode("cp1252"))
    save_site(load_site(file), tmp_path / "a.h5")
    assert load_site(tmp_path / "a.h5").receiver_ids.tolist() == ["café"]
