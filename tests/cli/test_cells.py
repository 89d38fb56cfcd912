"""Several cells in every command, on a street with a mast at each end."""

import csv
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import beamsim
import peers
from beamsim import Cells, FitConfig, LinkConfig, RunConfig
from beamsim_datasets import Origin
from beamsim_datasets.tables.writing import write_table
from scenes import assert_same_paths, mirror_site, street_points

pytestmark = pytest.mark.slow
POINTS = street_points(240, 0)
MASTS = {"west": (0.0, 0.0, 12.0), "east": (115.0, 55.0, 12.0)}
STATIONS = "west=0,0,12;east=115,55,12"


def cell(name):
    """The eastern mast is hidden from the southern side of the street."""
    site = mirror_site(POINTS, [()], transmitter=MASTS[name])
    hidden = (name == "east") & (POINTS @ [-0.42, 0.91, 0] < 0)
    return replace(site, paths=replace(site.paths, gain=site.paths.gain * ~hidden[:, None]))


CELLS = Cells({name: cell(name) for name in MASTS})
LINK = LinkConfig(antennas="8x4").link()
EACH = np.array([LINK.capacity(LINK.sweep(site.paths).max(axis=1)) for site in CELLS.values()])
BEST = np.array(list(MASTS))[EACH.argmax(axis=0)]


@pytest.fixture
def files(cli):
    beamsim.save_site(CELLS, "two.h5")
    write_table("asked.csv", dict(zip(("x_m", "y_m", "z_m"), POINTS.T, strict=True)))
    return cli


def column(text, title):
    return np.array([row[title] for row in csv.DictReader(text.splitlines())])


def write_log(path, unit="dbm"):
    """Sweeps of both cells in one table, with no row where a cell is not heard."""
    parts = []
    for name, site in CELLS.items():
        config = FitConfig(antennas="8x4", measurement="sweep")
        heard = site[site.covered]
        levels = 10 * np.log10(beamsim.measure(heard, config).powers) + (unit == "db") * 200
        places = dict(zip(("x_m", "y_m", "z_m"), heard.positions_m.T, strict=True))
        powers = {f"power_{unit}_{beam}": own for beam, own in enumerate(levels.T)}
        parts.append({"cell": np.full(len(heard), name), **places, **powers})
    write_table(path, {k: np.concatenate([part[k] for part in parts]) for k in parts[0]})


def test_the_best_choice_has_the_greatest_capacity_whatever_the_order_of_the_rows():
    east = CELLS["east"]
    shuffled = Cells({"west": CELLS["west"], "east": east[east.covered][::-1]})
    labels = beamsim.label(shuffled, LINK)
    np.testing.assert_allclose(labels.capacity, EACH.max(axis=0))
    assert labels.cell.tolist() == EACH.argmax(axis=0).tolist() and 0.1 < labels.cell.mean() < 0.9


@peers.needs_shared
def test_new_york_with_both_transmitters(cli):
    line = f"labels --site {peers.SHARED / 'insite-newyork'} --transmitter all --json"
    found = json.loads(cli(line).out)
    assert (found["receivers"], round(found["capacity"], 4)) == (1515, 20.3918)


@pytest.mark.parametrize("name", ["copy.h5", "copy.csv", "copy.npz", "copy"])
def test_sites_keep_their_cells_in_every_format(files, name):
    files(f"site convert two.h5 --out {name}")
    loaded = beamsim.load_site(name, transmitter="all")
    assert len(loaded) == 2
    for site in loaded.values():
        (own,) = (s for s in CELLS.values() if np.allclose(s.transmitter_m, site.transmitter_m))
        assert_same_paths(site.paths, own.paths, rtol=1e-4)


def test_cells_in_degrees_share_one_frame(tmp_path):
    origin, rows = Origin(48, 2), []
    for name, mast in MASTS.items():
        (lat, lon), (at_lat, at_lon) = origin.to_degrees(*mast[:2]), origin.to_degrees(50, 20)
        rows.append(f"{name},{at_lat},{at_lon},1.5,{lat},{lon},12,-90,0,90,0")
    titles = "transmitter,latitude,longitude,z_m,tx_latitude,tx_longitude,tx_z_m,gain_db,phase_deg,"
    text = "\n".join([f"{titles}departure_zenith_deg,departure_azimuth_deg", *rows])
    (tmp_path / "p.csv").write_text(text)
    west, east = beamsim.load_site(tmp_path / "p.csv", transmitter=list(MASTS)).values()
    np.testing.assert_allclose(east.transmitter_m, MASTS["east"], atol=0.01)
    np.testing.assert_allclose(east.positions_m, west.positions_m, atol=0.001)


def test_a_run_scores_the_chosen_cell_and_beam_and_charges_a_search_of_all():
    config = RunConfig(antennas="8x4", n=80, schemes="exhaustive,fingerprint", ckm="anchor")
    result = beamsim.run(CELLS, config)
    rows = result.split.scored
    gains = np.array([LINK.sweep(site.paths[rows]) for site in CELLS.values()])
    for outcome in result.outcomes.values():
        own = gains[outcome.cell, np.arange(len(rows)), outcome.chosen]
        np.testing.assert_allclose(outcome.capacity, LINK.capacity(own), atol=1e-9)
    assert result["ckm"].fraction_of_perfect > 0.96 > result["nearest-mast"].fraction_of_perfect
    alone = beamsim.run(CELLS["west"], replace(config, schemes="exhaustive"), references=False)
    assert result["exhaustive"].probes > 1.9 * alone["exhaustive"].probes
    assert result["fingerprint"].probes == 0


def test_the_choice_of_a_cell_never_sees_the_scored_receivers():
    config = RunConfig(antennas="8x4", n=60, schemes="ckm", ckm="anchor")
    first = beamsim.run(CELLS, config)
    gain = CELLS["east"].paths.gain.copy()
    gain[first.split.scored] = 0
    dimmed = replace(CELLS["east"], paths=replace(CELLS["east"].paths, gain=gain))
    second = beamsim.run(Cells({"west": CELLS["west"], "east": dimmed}), config)
    for name in ("ckm", "nearest", "location"):
        assert first.outcomes[name].cell.tolist() == second.outcomes[name].cell.tolist()
    assert second["ckm"].capacity < first["ckm"].capacity


def test_in_the_example_the_maps_beat_the_nearest_mast(cli):
    said = cli("run --site etoile-cells --scheme ckm --ckm anchor --n 100 --report").out
    assert "interfered" in said and Path("report/cells.png").exists()
    results = json.loads(Path("report/run.json").read_text())["results"]
    share = {result["scheme"]: result["fraction_of_perfect"] for result in results}
    assert share["ckm"] > share["nearest-mast"] + 0.02


def test_a_sweep_resumes_repeats_and_takes_a_twin(files):
    line = "sweep --site two.h5 --twin two.h5 --antennas 8x4 --scheme ckm --ckm anchor --threads 1"
    files(f"{line} --subcarriers 4 --n 0 --out s")
    files(f"{line} --subcarriers 4 --n 0,20 --out s")
    assert min(row["fraction_of_perfect"] for row in beamsim.load_sweep("s").rows) > 0.93
    assert "with interference" in Path("s/report.html").read_text()
    assert "in any point is 0." in files("repeat s --site two.h5 --twin two.h5 --out again").err


@pytest.mark.parametrize("scheme", ["ckm --ckm anchor", "nearest", "ss --ckm knn --coverage 0.5"])
def test_a_selector_chooses_a_cell_and_a_beam(files, scheme):
    files(
        f"fit --labelled two.h5 --unlabelled asked.csv --antennas 8x4 --scheme {scheme} --folds 2 "
        "--features 20 --cv-folds 0 --out s.h5"
    )
    assert (column(files("select s.h5 asked.csv").out, "cell") == BEST).mean() > 0.95


@pytest.mark.parametrize("unit", ["dbm", "db"])
def test_logs_of_several_cells(files, unit):
    write_log("log.csv", unit)
    described = f"--transmitter all --antennas 8x4 --swept dft:1 --base-station {STATIONS}"
    files(f"ckm train --site log.csv {described} --ckm anchor --n 70 --out m.h5")
    files("ckm update m.h5 --site log.csv")
    assert (column(files("ckm predict m.h5 asked.csv").out, "cell") == BEST).mean() > 0.8
    line = f"run --site log.csv {described} --scheme ckm --ckm anchor --n 60 --json"
    found = json.loads(files(line).out)
    assert found["receivers"] == 240 and found["results"][0]["fraction_of_perfect"] > 0.7
    one = "--transmitter all --base-station 0,0,12 --out n.h5"
    assert "one place, for several cells" in files(f"ckm train --site log.csv {one}", 2).err


def test_a_map_of_several_cells_exports_as_the_others_do(files):
    files("ckm train --site two.h5 --ckm anchor --out m.h5")
    names, _ = beamsim.load_map("m.h5").select(POINTS, LinkConfig())
    assert (names == BEST).mean() > 0.95
    for out in ("p.csv", "p.npz", "p.h5", "scenario"):
        files(f"ckm export m.h5 --positions asked.csv --out {out}")
        assert len(beamsim.load_site(out, transmitter="all")) == 2
    files("ckm export m.h5 --grid 9 --out cells.png")
    files("ckm export m.h5 --positions asked.csv --format sionna --out s.npz")
    with np.load("s.npz") as file:
        assert file["a"].shape[:5] == (240, 1, 1, 2, 200)


def test_work_for_one_cell_asks_which(files):
    files("ckm train --site two.h5 --n 30 --ckm anchor --out m.h5")
    for line in (
        "measure --site two.h5 --out o.h5",
        "ckm eval m.h5 --site two.h5",
        "plan --twin two.h5 --n 3 --out plan.csv",
    ):
        assert "Set --transmitter to one of: west, east" in files(line, 2).err
        files(f"{line} --transmitter east")
    assert "no such transmitter" in files("labels --site two.h5 --transmitter west,7", 2).err
    assert "Cell east" in files("site info two.h5 --plot both.png").out


def test_a_cell_that_a_log_hardly_heard_is_left_out(files):
    write_log("log.csv")
    lines = Path("log.csv").read_text().splitlines()
    Path("log.csv").write_text("\n".join([*lines, lines[-1].replace("east", "far")]))
    with pytest.warns(beamsim.InputWarning, match="left out: far"):
        assert list(beamsim.read_measurements("log.csv", transmitter="all")) == ["east", "west"]


def test_an_update_changes_only_the_named_cell(files):
    files("ckm train --site two.h5 --ckm anchor --n 40 --out m.h5")
    files("measure --site two.h5 --transmitter west --n 30 --measurement sweep --out more.csv")
    assert "names no cell" in files("ckm update m.h5 --site more.csv", 2).err
    files("ckm update m.h5 --site more.csv --transmitter west")
    assert [own.survey.covered.sum() for own in beamsim.load_map("m.h5").values()] == [70, 40]


def test_a_network_of_one_cell_scores_what_that_cell_scores_alone():
    config = RunConfig(antennas="8x4", schemes="ckm,exhaustive", ckm="anchor", n=30, probes=2)
    alone, named = (beamsim.run(s, config) for s in (CELLS["west"], Cells({"a": CELLS["west"]})))
    for ours, theirs in zip(alone.results, named.results, strict=True):
        assert replace(ours, seconds=0) == replace(theirs, seconds=0)


def test_each_cell_is_scored_with_its_own_link():
    louder = replace(LINK, budget_db=LINK.budget_db + 20)
    links = dict(zip(CELLS, (LINK, louder), strict=True))
    cells = beamsim.label(CELLS, LINK).cells
    truth = beamsim.Truth({k: replace(own, link=links[k]) for k, own in cells.items()})
    each = [links[k].capacity(LINK.sweep(site.paths).max(axis=1)) for k, site in CELLS.items()]
    np.testing.assert_allclose(truth.capacity, np.max(each, axis=0))
    assert truth.cell.mean() > EACH.argmax(axis=0).mean()
