"""Commands say what they read, and refuse the usual slips in plain words."""

import json
from pathlib import Path

import pytest

LOG = "time,pci,latitude,longitude,beam\n0,5,0,0,1\n" + "".join(
    f"{i},{5 + i % 2},47.{i:04d},9.5,{i // 10}\n" for i in range(1, 41)
)
FIT = "fit --labelled log.csv --scheme nearest --out s.h5 --force"


def test_a_command_says_what_it_read_and_json_gets_the_same(cli):
    Path("log.csv").write_text(LOG)
    assert "Set --transmitter to one of: 5 (21 rows), 6 (20 rows)" in cli(FIT, status=2).err
    said = cli(f"{FIT} --transmitter 5").err
    assert "left out: 20 rows of other cells; 1 row without a position fix" in said
    assert "assumed: x = y = 0 is the first row's position. --origin moves it." in said
    answer = cli(f"{FIT} --transmitter 5 --json")
    read = json.loads(answer.out)["read"][0]
    assert (read["source"], read["counts"]["places"]) == ("log.csv", 20)
    assert all(text in said for text in read["assumed"].values())
    assert "Read" not in answer.err


def test_positions_outside_the_site_are_left_out_and_counted(cli, town, town_file):
    (x, y, _), far = town.positions_m[town.covered][0], "2000,0"
    Path("asked.csv").write_text(f"x_m,y_m\n{x},{y}\n{far}\n")
    said = cli(f"measure --site {town_file} --positions asked.csv --out walk.csv").err
    assert "1 of 2 are over" in said
    assert "walk.csv: 1 receivers" in said


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run --site map.osm", "beamsim site trace"),
        (
            "site trace map.osm --origin 48,11 --position 11.00006,47.99995,25 --out t.h5",
            "give the latitude first",
        ),
    ],
)
def test_a_slip_is_named(cli, line, message):
    Path("map.osm").write_text('<?xml version="1.0"?><osm version="0.6"></osm>')
    assert message in cli(line, status=2).err
