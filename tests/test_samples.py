"""Files that a release wrote. They are never rewritten: a new format gets a new folder."""

import json
import shutil
from importlib.metadata import version
from pathlib import Path

import h5py
import numpy as np
import pytest

import beamsim
from beamsim.learning import dataset
from beamsim.selectors import selector
from beamsim.studies import store
from beamsim_datasets import load_site
from beamsim_datasets.sites import site_file
from ckm import load_map
from ckm.trained import trained_map as trained
from scenes import LEFT, assert_same_paths, mirror_site, street_points

SAMPLES = Path(__file__).parent / "samples"
ASKED = street_points(6, 1)


def samples(pattern):
    return pytest.mark.parametrize(
        "path", sorted(SAMPLES.glob(f"v*/{pattern}")), ids=lambda p: f"{p.parent.name}/{p.name}"
    )


def answers(path):
    """What the release that wrote the file got from it."""
    return json.loads((path.parent / "answers.json").read_text())[path.name]


def test_each_current_format_has_a_sample():
    formats = {"site": site_file, "map": trained, "selector": selector, "sweep": store}
    formats["dataset"] = dataset
    for kind, module in formats.items():
        assert list(SAMPLES.glob(f"v{module.FORMAT_VERSION}/{kind}*")), kind


@samples("site.h5")
def test_a_site_opens_whole(path):
    site, expected = load_site(path), mirror_site(street_points(30, 0))
    assert_same_paths(site.paths, expected.paths)
    np.testing.assert_allclose(site.positions_m, expected.positions_m)
    np.testing.assert_array_equal(site.paths.interactions, expected.paths.interactions)
    assert (site.name, site.carrier_hz, site.metadata) == ("street", 28e9, {"source": "mirrors"})


@samples("map-*.h5")
def test_a_map_keeps_its_labels_and_answers_as_well_as_it_did(path):
    loaded, truth = load_map(path), beamsim.label(mirror_site(ASKED))
    with h5py.File(path) as file:
        np.testing.assert_array_equal(loaded.survey.positions_m, file["survey/positions_m"])
    now_db, then_db = (
        np.abs(10 * np.log10(power / truth.site.paths.power.sum(axis=1))).mean()
        for power in (loaded.predict(ASKED).power.sum(axis=1), answers(path)["power"])
    )
    assert now_db < 1.7 * then_db + 0.01
    now, then = (
        truth.capacity_of(truth.received(np.array(beams))).mean() / truth.capacity.mean()
        for beams in (loaded.beams(ASKED, truth.link), answers(path)["beams"])
    )
    assert now > then - 0.002
    assert loaded.outside([[50, 25, 1.5], [900, 0, 1.5]]).tolist() == [False, True]
    if "findings" in answers(path):
        # The trust in a twin is found again, by today's model.
        trust = {"twin_trust": loaded.findings["twin_trust"]} if "twin" in path.name else {}
        assert loaded.findings == answers(path)["findings"] | trust
        high_db = loaded.outlook(ASKED).gain_high_db
        np.testing.assert_allclose(high_db, answers(path)["gain_high_db"], atol=3)


@samples("town.h5")
def test_a_map_keeps_its_buildings_and_what_it_inferred(path):
    loaded = load_map(path)
    np.testing.assert_allclose(loaded.heights.height_m, answers(path)["height_m"], atol=0.01)
    for name, value in answers(path)["buildings"].items():
        assert loaded.findings["buildings"][name] == pytest.approx(value)


@samples("selector-*.h5")
def test_a_selector_selects_as_it_did(path):
    loaded = beamsim.load_selector(path)
    now, then = loaded.select(ASKED, 1 if loaded.threshold else 2), np.array(answers(path)["beams"])
    if loaded.scheme == "ckm":  # It gets the answers of today's map.
        assert now.shape == then.shape and np.mean(now[:, 0] == then[:, 0]) > 0.8
    else:
        assert now.tolist() == then.tolist()
    assert loaded.quality["top1_accuracy"].mean == answers(path)["top1_accuracy"]


@samples("cells-site.h5")
def test_several_cells_open_whole_and_choose_as_they_did(path):
    cells, config = load_site(path), beamsim.LinkConfig(subcarriers=8)
    expected = mirror_site(street_points(20, 0), [(), (LEFT,)], (115, 55, 12))
    assert list(cells) == ["west", "east"]
    assert_same_paths(cells["east"].paths, expected.paths)
    maps, chooser = path.with_name("cells-map.h5"), path.with_name("cells-selector.h5")
    assert load_map(maps)["west"].link == config.link()
    for file, (names, beams) in (
        (maps, load_map(maps).select(ASKED, config)),
        (chooser, beamsim.load_selector(chooser).select(ASKED)),
    ):
        assert {"cells": names.tolist(), "beams": beams.tolist()} == answers(file)


@samples("sweep")
def test_a_sweep_opens_and_resumes(path, cli, tmp_path):
    assert beamsim.load_sweep(path).rows == answers(path)
    shutil.copytree(path, tmp_path / "sweep")
    next(tmp_path.glob("sweep/cells/*")).unlink()
    cli(f"sweep --site {SAMPLES / 'v1' / 'site.h5'} --scheme nearest --n 5,10 --out sweep")
    capacities = [row["capacity"] for row in beamsim.load_sweep("sweep").rows]
    assert capacities == pytest.approx([row["capacity"] for row in answers(path)])


def test_a_sweep_of_the_first_format_grows_but_takes_no_other_options(cli, tmp_path):
    shutil.copytree(SAMPLES / "v1" / "sweep", tmp_path / "sweep")
    line = f"sweep --site {SAMPLES / 'v1' / 'site.h5'} --scheme nearest --n 5,10 --out sweep"
    assert "label_errors = None" in cli(f"{line} --label-errors gain=2", status=2).err
    cli(f"{line} --measurement exact,sweep")
    rows, old = beamsim.load_sweep("sweep").rows, answers(SAMPLES / "v1" / "sweep")
    assert [row["seconds"] for row in rows if row["measurement"] == "exact"] == [
        r["seconds"] for r in old
    ]
    assert len(rows) == 4


def test_points_of_another_version_are_kept_and_named(cli, tmp_path):
    shutil.copytree(SAMPLES / "v2" / "sweep", tmp_path / "sweep")
    line = f"sweep --site {SAMPLES / 'v1' / 'site.h5'} --scheme nearest --out sweep --n"
    assert "versions" not in cli(f"{line} 5,10").err
    assert f"2 from 0.1.0 and 1 from {version('beamsim')}" in cli(f"{line} 5,10,15").err
    assert beamsim.load_sweep("sweep").versions["beamsim"] == "0.1.0"
    assert "different versions" in (tmp_path / "sweep" / "report.html").read_text()


def test_a_sweep_on_the_earlier_bundled_site_opens_and_says_why_it_cannot_grow(cli, tmp_path):
    shutil.copytree(path := SAMPLES / "v2" / "etoile-sweep", tmp_path / "sweep")
    said = cli("sweep --scheme nearest --n 10,20 --out sweep", status=2).err
    assert "whose site had other data" in said
    assert beamsim.load_sweep("sweep").rows == answers(path)


def test_points_of_the_earlier_radio_are_computed_again_and_kept_aside(cli, tmp_path):
    shutil.copytree(path := SAMPLES / "v3" / "tracking", tmp_path / "sweep")
    assert len(beamsim.load_sweep("sweep").rows) == 3
    options = "--tracker standard --routes 2 --seconds 0.5 --n 5 --ssb-period-ms 40 --threads 1"
    said = cli(f"sweep --site {SAMPLES / 'v1' / 'site.h5'} {options} --out sweep").err
    assert "Reused 0 of 3" in said and "Computed 3 again" in said
    old, new = (beamsim.load_sweep(folder).rows[0]["overhead"] for folder in (path, "sweep"))
    assert old - new == pytest.approx(4 * (35.7 - 8.93) / 160_000, rel=0.01)
    assert len(list(tmp_path.glob("sweep/superseded/*.json"))) == 3


@samples("dataset.npz")
def test_a_data_set_of_today_has_all_the_arrays_of_an_earlier_one(path, tmp_path):
    radio = beamsim.TrackConfig(antennas="8x1", codebook="dft", set_b="1/4", routes=2, seconds=0.5)
    beamsim.write_dataset("etoile", radio, tmp_path / "now.npz")
    with np.load(path) as then, np.load(tmp_path / "now.npz") as now:
        for name in set(then) - {"about"}:
            assert (then[name].shape, then[name].dtype) == (now[name].shape, now[name].dtype)
        assert json.loads(str(then["about"])).keys() <= json.loads(str(now["about"])).keys()
