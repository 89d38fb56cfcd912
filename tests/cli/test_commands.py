import csv
import io
import json
import sys

import numpy as np
import pytest
from matplotlib.image import imread
from scipy import stats

import beamsim
from beamsim_datasets import load_site, save_site
from beamsim_datasets.tables.writing import write_table
from ckm import load_map
from peers import PAPER_SITE, needs_shared
from scenes import assert_same_paths

pytestmark = pytest.mark.slow


def column(text, name):
    return [int(row[name]) for row in csv.DictReader(io.StringIO(text))]


@pytest.fixture
def asked(town, tmp_path):
    """Positions in the town, and a last one far outside it."""
    positions = np.vstack([town.positions_m[5::20], [5000, 0, 1.5]])
    write_table(tmp_path / "asked.csv", {"x_m": positions[:, 0], "y_m": positions[:, 1]})
    return positions


def test_run_prints_what_python_returns(cli, town, town_file):
    flags = "--antennas 8x2 --n 40 --ckm knn --features 20 --folds 3 --trials 2 --bearing 90"
    printed = json.loads(cli(f"run --site {town_file} {flags} --json").out)
    options = {"antennas": "8x2", "n": 40, "ckm": "knn", "features": 20, "folds": 3, "trials": 2}
    expected = beamsim.run(town, beamsim.RunConfig(**options, bearing_rad=np.pi / 2)).to_dict()
    for row in (*printed["results"], *expected["results"]):
        assert row.pop("seconds") >= 0
    assert printed.pop("read")[0]["counts"]["receivers"] == len(town)
    assert printed == json.loads(json.dumps(expected))
    assert [row["lambda"] is None for row in printed["results"]] == [False] + [True] * 4


@needs_shared
def test_the_papers_site_from_its_insite_file(cli):
    found = json.loads(cli(f"labels --site {PAPER_SITE} --json").out)
    assert (found["receivers"], found["uncovered"], found["beams"]) == (536, 3, 3200)
    assert found["capacity"] == pytest.approx(6.8194, abs=1e-3)
    results = json.loads(cli(f"run --site {PAPER_SITE} --scheme all --ckm anchor --json").out)
    share = {row["scheme"]: row["fraction_of_perfect"] for row in results["results"]}
    assert len(share) == 11
    assert share["location"] < share["tuned-cppi"] < share["perfect-csi"] == 1


def test_site_info_and_convert(cli, town, town_file, tmp_path):
    facts = json.loads(cli(f"site info {town_file} --plot coverage.png --json").out)
    assert (facts["receivers"], facts["warnings"]) == (town.covered.sum(), [])
    assert imread(tmp_path / "coverage.png").shape == (800, 960, 4)
    assert "OpenStreetMap" in cli("site info").out
    cli(f"site convert {town_file} --out scenario")
    cli("site convert scenario --out back.h5")
    assert_same_paths(load_site("back.h5").paths, town.paths, rtol=1e-5)


@pytest.mark.filterwarnings("ignore:.*outside the training area")
def test_a_map_from_training_to_export(cli, town_file, asked):
    trained = json.loads(cli(f"ckm train --site {town_file} --n 100 --out map.h5 --json").out)
    assert trained["ckm"] == "anchor"
    scores = json.loads(cli(f"ckm eval map.h5 --site {town_file} --json").out)
    ran = json.loads(cli(f"run --site {town_file} --n 100 --scheme ckm --ckm anchor --json").out)
    # They have the same labels, but a saved map also knows some places that heard nothing.
    assert scores["capacity"] == pytest.approx(ran["results"][0]["capacity"], rel=0.005)

    answer = cli("ckm predict map.h5 asked.csv --antennas 32x8 --top 2")
    expected = load_map("map.h5").beams(asked, beamsim.LinkConfig(antennas="32x8").link(), 2)
    assert column(answer.out, "beam_2") == expected[:, 1].tolist()
    assert column(answer.out, "outside")[-1] == 1
    assert "outside the training area" in answer.err
    cli("ckm export map.h5 --positions asked.csv --out paths.mat")
    assert_same_paths(load_site("paths.mat").paths, load_map("map.h5").predict(asked))


@pytest.mark.filterwarnings("ignore:.*outside the training area")
def test_fit_then_select_from_paths_and_from_a_table_of_labels(cli, town, asked):
    save_site(town[::10], "known.h5")
    cli("labels --site known.h5 --antennas 4x2 --out known.csv")
    options = "--antennas 4x2 --ckm anchor --folds 2 --features 20 --steps 20 --cv-folds 2"
    for known in ("known.h5", "known.csv"):
        line = f"fit --labelled {known} --unlabelled asked.csv {options} --out s.h5 --force --json"
        share, half = json.loads(cli(line).out)["quality"]["top1_accuracy"].values()
        count = town[::10].covered.sum()
        error = np.sqrt(share * (1 - share) / (count - 1))
        assert half == pytest.approx(stats.t.ppf(0.975, count - 1) * error)
        expected = beamsim.load_selector("s.h5").select(asked, 3)[:, 2].tolist()
        assert column(cli("select s.h5 asked.csv --top 3").out, "beam_3") == expected


def test_flags_override_a_sweeps_toml_file(cli, town_file, tmp_path):
    settings = f'site = "{town_file}"\nscheme = ["nearest"]\nn = [20, 40]\ntrials = 3\nout = "s"\n'
    (tmp_path / "s.toml").write_text(settings + "position_error = 1.5")
    rows = json.loads(cli("sweep --config s.toml --trials 1 --json").out)["results"]
    assert [(row["n"], row["position_error_m"]) for row in rows] == [(20, 1.5), (40, 1.5)]
    (tmp_path / "s.toml").write_text(settings + 'antenas = "4x4"')
    assert "Did you mean 'antennas'?" in cli("sweep --config s.toml", status=2).err


def test_a_missing_extra_is_named(cli, town_file, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    line = f"sweep --site {town_file} --scheme nearest --scheduler tcp://127.0.0.1:8786 --out s"
    assert "'cluster' extra" in cli(line, status=2).err
