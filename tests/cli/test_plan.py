"""`beamsim plan`, from files to files."""

import csv
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from pyproj import Geod

from beamsim_datasets import Origin, save_site
from scenes import mirror_site, street_points


def rows_of(name):
    with Path(name).open(newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture
def twin(cli):
    site = mirror_site(street_points(200, seed=0))
    save_site(site, "twin.h5")
    return site


def test_a_table_in_degrees_keeps_its_own_cells_and_gets_geojson(cli):
    lines = [f"{i:03},{48 + i // 8 / 1e4:.6f},{11 + i % 8 / 1e4:.6f}" for i in range(64)]
    Path("lamps.csv").write_text("\n".join(["Lamp,Lat,Lon", *lines]))
    answer = cli("plan lamps.csv --n 5 --out next.csv")
    assert "spread" in answer.out and "rectifier is biased" in answer.out
    rows, features = rows_of("next.csv"), json.loads(Path("next.geojson").read_text())["features"]
    assert [row["stop"] for row in rows] == list("12345")
    for row, feature in zip(rows, features, strict=True):
        assert f"{row['Lamp']},{row['Lat']},{row['Lon']}" in lines
        assert feature["properties"]["Lamp"] == row["Lamp"]
        expected = [float(row["Lon"]), float(row["Lat"])]
        assert feature["geometry"]["coordinates"] == pytest.approx(expected, abs=1e-7)
    assert Path("next.png").read_bytes().startswith(b"\x89PNG")


def test_a_twin_gives_the_candidates_and_its_origin_the_degrees(cli, twin):
    assert "GeoJSON needs degrees" in cli("plan --twin twin.h5 --n 4 --out a.csv").err
    assert not Path("a.geojson").exists()

    save_site(replace(twin, origin=Origin(48, 11)), "placed.h5")
    save_site(twin[:20], "done.h5")
    facts = json.loads(cli("plan --twin placed.h5 --labelled done.h5 --n 4 --out b.csv --json").out)
    assert (facts["sampling"], facts["measured"]) == ("guided", 20) and min(facts["rows"]) >= 20
    for row, (x, y, _) in zip(rows_of("b.csv"), twin.positions_m[facts["rows"]], strict=True):
        bearing, _, metres = Geod(ellps="WGS84").inv(11, 48, row["longitude"], row["latitude"])
        assert metres == pytest.approx(np.hypot(x, y), abs=0.01)
        assert bearing == pytest.approx(np.degrees(np.arctan2(x, y)), abs=0.01)


def test_earlier_sweeps_in_unknown_beams_are_kept_away_from(cli):
    Path("all.csv").write_text("x_m,y_m\n" + "\n".join(f"{x},0" for x in range(100)))
    Path("done.csv").write_text("x_m,y_m,beam\n" + "\n".join(f"{x},0,{x}" for x in range(50)))
    answer = cli("plan all.csv --labelled done.csv --n 3 --antennas 8x8 --out next.csv")
    assert "--antennas has no effect" in answer.err
    assert min(float(row["x_m"]) for row in rows_of("next.csv")) > 55


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--n 3", "nothing to choose among"),
        ("--twin twin.h5 --n 201", "--n: 201 is more than the 200"),
        ("--twin twin.h5 --n 3 --sampling guide", "Did you mean 'guided'"),
        ("far.csv --n 1 --sampling guided", "needs --buildings, a --twin"),
        ("far.csv --twin twin.h5 --n 1", "Put both in one frame"),
        ("--twin twin.h5 --labelled other.h5 --n 1", "--twin: its carrier is 28 GHz"),
    ],
)
def test_refusals_name_their_cause_and_write_nothing(cli, twin, line, message):
    Path("far.csv").write_text("x_m,y_m\n5000,0\n")
    save_site(replace(twin, carrier_hz=60e9), "other.h5")
    assert message in cli(f"plan {line} --out next.csv", 2).err
    assert not list(Path().glob("next.*"))


def test_the_picture_beside_the_table_is_not_replaced_unasked(cli, twin):
    Path("next.png").write_text("mine")
    assert "next.png already exists" in cli("plan --twin twin.h5 --n 3 --out next.csv", 2).err
