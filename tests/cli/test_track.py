import json
from pathlib import Path

import pytest

import beamsim
from scenes import street_site

pytestmark = pytest.mark.slow
SMALL = "--site street.h5 --antennas 8x2 --n 20 --seconds 1"
OWN = """
import beamsim


class Cautious(beamsim.Tracker):
    def best_beam(self, ahead_s):
        return super().best_beam(0)
"""


@pytest.fixture(autouse=True)
def street(cli):
    beamsim.save_site(street_site(4), "street.h5")


def test_a_report_of_routes_from_a_file_with_a_saved_map_and_an_own_tracker(cli):
    Path("walk.csv").write_text("clock,east,north\n0,40,20\n2,43,20\n")
    Path("mine.py").write_text(OWN)
    cli("ckm train --site street.h5 --n 20 --ckm anchor --out map.h5")
    options = (
        "--routes walk.csv --columns time=clock,x=east,y=north --map map.h5 --speed 3 --report"
    )
    answer = cli(f"track {SMALL} {options} --tracker map,mine.py:Cautious --blockers 5")
    assert "time = clock" in answer.err
    assert "--speed has no effect" in answer.err and "--n has no effect" in answer.err
    results = json.loads(Path("report/track.json").read_text())["results"]
    assert [r["tracker"] for r in results] == ["map", "Cautious", "last-best", "perfect-csi"]
    assert f"{results[1]['fraction_of_perfect']:.3f}" in answer.out
    assert Path("report/report.html").read_text().count("<img") == 2


def test_a_parameter_sweep_has_the_defaults_of_track(cli):
    line = f"{SMALL} --tracker map --routes 3 --json"
    alone = json.loads(cli(f"track {line} --speed 9").out)["results"][0]
    answer = cli(f"sweep {line} --speed 1,9 --holdout 0.1 --threads 1 --out swept")
    rows = json.loads(answer.out)["results"]
    (row,) = (r for r in rows if (r["speed"], r["tracker"]) == (9, "map"))
    assert row["effective_rate"] == pytest.approx(alone["effective_rate"])
    assert "--holdout has no effect" in answer.err


@pytest.mark.parametrize(
    ("option", "said"),
    [
        ("--ssb 9x9", "--ssb: 9x9 is no corner"),
        ("--ssb wide", "--ssb: wide is neither"),
        ("--ssb-period-ms 30", "5G has no 30"),
        ("--tracker kalman", "--tracker"),
        ("--routes absent.gpx", "absent.gpx: cannot be read"),
        ("--routes 0", "--routes"),
        ("--speed 1,2", "`beamsim sweep` takes lists"),
        ("--report-loss 2", "--report-loss"),
    ],
)
def test_refusals(cli, option, said):
    assert said in cli(f"track {SMALL} {option}", status=2).err
