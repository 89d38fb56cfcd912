"""`--buildings` in every command, as a user would give it."""

import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import beamsim
from beamsim_datasets import Origin
from towns import HEIGHTS, RINGS, brute_force, outdoor_points

ORIGIN = Origin(48.0, 11.0)
STREETS = "--buildings streets.geojson --origin 48,11"
STATION = "--base-station=1,-2,22"


@pytest.fixture(scope="module")
def site():
    return brute_force(outdoor_points(900, 0))


@pytest.fixture
def files(cli, site):
    beamsim.save_site(site, "town.h5")
    tags = [{"height": "12"}, {"building:levels": "5"}, *[{}] * 6]
    features = [
        {
            "type": "Feature",
            "properties": {"building": "yes", **own},
            "geometry": {
                "type": "Polygon",
                "coordinates": [ORIGIN.to_degrees(*ring.T)[:, ::-1].tolist()],
            },
        }
        for ring, own in zip(RINGS, tags, strict=True)
    ]
    Path("streets.geojson").write_text(
        json.dumps({"type": "FeatureCollection", "features": features})
    )
    return cli


def of_the_map(answer):
    return next(r for r in json.loads(answer.out)["results"] if r["scheme"] == "ckm")


def test_buildings_beat_few_labels_alone_and_results_name_them(files):
    line = "run --site town.h5 --scheme ckm --n 10 --trials 2 --json"
    alone, own, read = (
        files(f"{line} {more}") for more in ("--ckm anchor", "--buildings site", STREETS)
    )
    gains = [
        of_the_map(a)["fraction_of_perfect"] - of_the_map(alone)["fraction_of_perfect"]
        for a in (own, read)
    ]
    assert min(gains) > 0.04
    said = json.loads(read.out)
    assert said["config"]["buildings"] == said["buildings"]["source"] == "streets.geojson"
    assert said["buildings"]["stated_heights"] == 2 and said["config"]["ckm"] == "anchor"


def test_a_report_draws_the_heights_and_says_that_errors_were_simulated(files):
    said = files(
        "run --site town.h5 --scheme ckm --n 0 --buildings site --building-error 0.5 --report"
    )
    assert "the site's own, with simulated errors of 0.5" in said.out and "Warning" not in said.err
    assert (
        Path("report/heights.png").exists() and "how sure" in Path("report/report.html").read_text()
    )


def test_no_label_is_needed_given_the_base_station_and_the_carrier(files, site):
    station = f"{STREETS} {STATION}"
    assert "--carrier-ghz" in files(f"fit {station} --scheme ckm --out s.h5", 2).err
    files(f"fit {station} --carrier-ghz 28 --scheme ckm --out s.h5")
    files(f"ckm train {station} --carrier-ghz 28 --n 0 --out m.h5")
    files(f"plan {station} --carrier-ghz 28 --n 5 --out plan.csv")
    truth = beamsim.label(site)
    beams = beamsim.load_selector("s.h5").select(truth.positions_m)
    np.testing.assert_array_equal(
        beams, beamsim.load_map("m.h5").beams(truth.positions_m, truth.link)
    )
    assert truth.capacity_of(truth.received(beams)).mean() > 0.88 * truth.capacity.mean()
    files("ckm export m.h5 --grid 10 --out paths.csv")
    assert Path("plan.geojson").exists() and len(beamsim.load_site("paths.csv")) > 100


def test_heights_from_a_table_of_sweeps_export_as_a_street_map(files):
    files("measure --site town.h5 --n 200 --measurement sweep --out sweeps.csv")
    said = files(f"ckm train --site sweeps.csv {STATION} --swept dft:1 {STREETS} --out m.h5")
    assert "Footprints: streets.geojson, and 2 of 8 heights stated" in said.out
    files("ckm export m.h5 --out heights.geojson")
    files("ckm export m.h5 --format heights --out heights.png")
    again = beamsim.read_buildings("heights.geojson", ORIGIN)
    assert np.abs(again.height_m - HEIGHTS)[HEIGHTS < 17].max() < 3
    np.testing.assert_allclose(again.centres_m, [own[:4].mean(axis=0) for own in RINGS], atol=1.5)


def test_heights_without_an_origin_are_in_metres_and_a_map_without_buildings_has_none(files):
    files("ckm train --site town.h5 --n 0 --buildings site --out m.h5")
    assert "coordinates are metres" in files("ckm export m.h5 --out metres.geojson").err
    assert "Warning" not in files("ckm export m.h5 --origin 48,11 --out degrees.geojson").err
    files("ckm train --site town.h5 --n 8 --ckm anchor --out plain.h5")
    assert "with a street map" in files("ckm export plain.h5 --out none.geojson", 2).err


@pytest.mark.slow
def test_it_teaches_searches_guides_and_tracks(files):
    line = "run --site town.h5 --n 24 --buildings site --antennas 8x4 --json"
    rows = json.loads(files(f"{line} --scheme ppi,tuned-cppi,erm --folds 2 --features 100").out)[
        "results"
    ]
    found = {row["scheme"]: row["fraction_of_perfect"] for row in rows}
    assert found["tuned-cppi"] > found["erm"] - 0.01
    searched = files(f"{line} --scheme ckm --probes 4 --search feedback --sampling guided")
    assert of_the_map(searched)["fraction_of_perfect"] > 0.97
    said = files(
        "track --site town.h5 --buildings site --n 0 --tracker map --routes 4 --seconds 2 --report"
    )
    assert "Footprints: the site's own" in said.out and Path("report/heights.png").exists()


def test_the_site_is_an_axis_of_a_sweep(files, site):
    beamsim.save_site(replace(site[::2], name="half"), "half.h5")
    line = (
        "sweep --scheme ckm --n 0 --buildings site --building-error 0,1 --threads 1 --out s --json"
    )
    rows = json.loads(files(f"{line} --site town.h5,half.h5").out)["results"]
    alone = of_the_map(
        files("run --site half.h5 --scheme ckm --n 0 --buildings site --building-error 1 --json")
    )
    found = {(row["site"], row["building_error"]): row["capacity"] for row in rows}
    assert len(set(found.values())) == 4 and found["half.h5", 1] == pytest.approx(alone["capacity"])
    assert json.loads(files(f"{line} --site half.h5,town.h5").out)["reused"] == 4
    assert "is 0." in files("repeat s --site town.h5,half.h5 --out again").err
    assert "several sites" in files(f"{line} --site town.h5", 2).err
    beamsim.save_site(site[1::2], "half.h5")
    assert "half.h5 has changed" in files(f"{line} --site town.h5,half.h5", 2).err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run --site town.h5 --buildings streets.geojson", "needs --origin. Its middle is 47.9"),
        (
            "run --site town.h5 --buildings streets.geojson --origin 11,48",
            "with the latitude first",
        ),
        ("run --site town.h5 --buildings missing.osm", "no such file"),
        ("run --site town.h5 --buildings town.h5", "it is no street map"),
        ("run --site town.h5 --building-error 1", "Add --buildings"),
        ("run --site town.h5 --buildings site --ckm knn", "for the anchor map"),
        ("run --site town.h5 --buildings site --building-error 0,1", "takes one value"),
        ("run --site bare.h5 --buildings site", "holds no footprints"),
    ],
)
def test_bad_input_is_refused_with_its_cause(files, site, line, message):
    beamsim.save_site(replace(site, buildings=()), "bare.h5")
    assert message in files(line, 2).err


def test_buildings_that_nothing_reads_get_a_warning(files):
    said = files(
        "fit --labelled town.h5 --buildings site --scheme location --cv-folds 0 --out s.h5"
    )
    assert "--buildings has no effect" in said.err


@pytest.mark.slow
def test_the_main_command_does_not_import_numba(town_file):
    arguments = (
        f"run --site {town_file} --n 30 --scheme tuned-cppi --antennas 4x2 --folds 2 --features 20"
    )
    code = "import sys, beamsim_cli.main as m; "
    code += f"sys.exit(m.execute({arguments.split()}) or 'numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).returncode == 0
