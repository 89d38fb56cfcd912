"""Results as tables and pictures, and the manual's notebook in a real kernel."""

import os
import sys
from pathlib import Path

import nbformat
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from nbclient import NotebookClient

import beamsim
from beamsim import InputError
from beamsim_datasets import Fingerprints, summarise
from towns import brute_force, outdoor_points

pytestmark = pytest.mark.slow
LINK = beamsim.LinkConfig(antennas="8x4")


def nasty(training):
    return lambda positions_m: np.zeros(len(positions_m), int)


nasty.name = "<b>mine</b>"


@pytest.fixture(scope="module")
def things(town, tmp_path_factory):
    config = beamsim.RunConfig(antennas="8x4", schemes=("nearest", "location"), n=30, trials=2)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("beamsim.studies.report.write_sweep_report", lambda *_: None)
        axes = {"n": [10, 30], "probes": [1, 2]}
        swept = beamsim.sweep(town, config, axes, tmp_path_factory.mktemp("sweep"))
    trained = beamsim.fit_map(
        brute_force(outdoor_points(20, 0)), beamsim.FitConfig(buildings="site")
    )
    moving = beamsim.TrackConfig(trackers="standard", antennas="8x4", routes=3, seconds=0.5, n=9)
    cells = beamsim.load_site("etoile-cells")
    x = np.linspace(0, 20, 60)
    return {
        "site": town,
        "cells": beamsim.Cells({name: own[::20] for name, own in cells.items()}),
        "map": trained,
        "maps": beamsim.fit_map(cells, beamsim.FitConfig(ckm="knn"), n=12),
        "heights": trained.heights,
        "run": beamsim.run(town, config, references=False),
        "track": beamsim.track(town, moving),
        "sweep": swept,
        "comparison": beamsim.compare(swept, "location"),
        "plan": beamsim.plan(town.positions_m, 7),
        "localization": beamsim.localize(
            Fingerprints(np.c_[-40 - x, x - 60], np.c_[x, 0 * x]),
            beamsim.LocalizeConfig(n=20, schemes=("erm",), features=9),
        ),
        "link": LINK,
    }


def test_every_result_is_a_table_and_a_data_frame(things, town):
    run, track, trained = things["run"], things["track"], things["map"]
    knn = beamsim.train_map(town[::20], "knn")
    scores, truth = beamsim.evaluate_map(knn, town[1::20], LINK), beamsim.label(town[:9], LINK)
    paths, prospects = town.paths[:4], trained.outlook([[1, 2], [3, 4]])
    selector = beamsim.fit(town[::20], scheme="nearest", cv_folds=2)
    expected = [
        (run, "capacity", [own.capacity for own in run.results]),
        (run["nearest"], "top1_accuracy", [run["nearest"].top1_accuracy]),
        (run.outcomes["nearest"], "beam", run.outcomes["nearest"].chosen),
        (track, "shortfall", [own.shortfall for own in track.results]),
        (track["standard"], "outage", [track["standard"].outage]),
        (track.sample, "snr_db", np.concatenate(list(track.sample.snr_db.values()))),
        (things["sweep"], "n", pd.read_csv(things["sweep"].folder / "results.csv")["n"]),
        (things["comparison"], "mean", [row["mean"] for row in things["comparison"].rows]),
        (things["plan"], "x_m", things["plan"].positions_m[:, 0]),
        (
            things["localization"],
            "error_m",
            [v["error_m"].mean for v in things["localization"].values()],
        ),
        (things["heights"], "height_high_m", things["heights"].high_m),
        (things["maps"], "labels", [12] * 3),
        (trained, "buildings", [len(trained.heights.height_m)]),
        (scores, "gain_error_p90_db", scores.gain_error_db[1:]),
        (prospects, "coverage", prospects.coverage),
        (truth, "capacity", truth.capacity),
        (
            things["cells"],
            "x_m",
            np.concatenate([c.positions_m[:, 0] for c in things["cells"].values()]),
        ),
        (town, "paths", town.paths.counts),
        (paths, "delay_s", paths.delay_s[paths.present]),
        (selector, "top1_accuracy", [selector.quality["top1_accuracy"].mean]),
        (summarise(town), "receivers", [town.covered.sum()]),
    ]
    for result, column, values in expected:
        np.testing.assert_allclose(result.to_frame()[column], values)
        assert f"<th>{column}</th>" in result._repr_html_(), result
    assert run.to_frame()["lambda"].dtype == float
    assert things["sweep"]._repr_html_().count("<tr>") == 2 * 2 * 2


def test_a_name_stays_text_in_a_table(town):
    run = beamsim.run(town, beamsim.RunConfig(schemes=(nasty,), n=9), references=False)
    assert run.to_frame()["scheme"][0] == nasty.name and "&lt;b&gt;mine" in run._repr_html_()


@pytest.mark.parametrize(
    ("name", "options", "panels"),
    [
        ("site", {"layer": "beam", "link": LINK}, 1),
        ("cells", {"layer": "cell", "link": LINK}, 1),
        ("map", {"layer": "coverage", "spacing_m": 15}, 1),
        ("map", {"layer": "height"}, 1),
        ("maps", {"spacing_m": 60}, 1),
        ("link", {"beam": 99}, 1),
        ("run", {}, 1),
        ("run", {"layer": "loss"}, 1),
        ("track", {"metric": "outage"}, 1),
        ("sweep", {"metric": "capacity"}, 2),
        ("comparison", {}, 2),
        ("plan", {}, 1),
        ("localization", {}, 1),
    ],
)
def test_each_draws_on_the_axes_that_it_is_given(name, options, panels, things):
    *given, spare = Figure().subplots(1, panels + 1)
    drawn = beamsim.plot(things[name], given if panels > 1 else given[0], **options)
    assert list(np.ravel(drawn)) == given
    assert all(axes.has_data() for axes in given) and not spare.has_data()


def test_a_beam_s_picture_has_the_array_s_gain_where_the_codebook_says():
    # Column 24 of 32 has sinφ = −1 + 24/16, which is 30° from the bearing.
    link = beamsim.LinkConfig(antennas="8x1", bearing_rad=np.radians(100))
    azimuth_deg, gain_db = beamsim.plot(link, Figure().subplots(), beam=24).lines[0].get_data()
    in_front = np.abs(azimuth_deg - 100) < 90
    assert azimuth_deg[in_front][gain_db[in_front].argmax()] == pytest.approx(130)
    assert gain_db.max() == pytest.approx(10 * np.log10(8))


@pytest.mark.parametrize(
    ("name", "options", "said"),
    [
        ("site", {"beam": 3}, "`beam` has no use"),
        ("site", {"layer": "cell"}, "Choose from gain, beam, coverage"),
        ("site", {"layer": "height"}, "only a map with buildings"),
        ("link", {}, "`beam`"),
        ("sweep", {}, "`ax`: this has 2"),
        ("track", {"metric": "capacty"}, "Did you mean 'capacity'"),
    ],
)
def test_a_picture_that_cannot_be_drawn_is_refused(name, options, said, things):
    with pytest.raises(InputError, match=said):
        beamsim.plot(things[name], Figure().subplots(), **options)


def test_the_tour_runs(town, tmp_path, monkeypatch):
    """On a thinned site, with this very Python as the kernel."""
    beamsim.save_site(town, tmp_path / "town.h5")
    notebook = nbformat.read(Path(__file__).parents[2] / "docs" / "tour.ipynb", 4)
    for cell in notebook.cells:
        assert not cell.get("outputs")
        cell.source = cell.source.replace('"etoile"', '"town.h5"').replace("n=300", "n=12")
        cell.source = cell.source.replace("spacing_m=4", "spacing_m=30").replace(
            "trials=3", "trials=1"
        )
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    shown = [own.get("data", {}) for cell in notebook.cells for own in cell.get("outputs", [])]
    assert sum("image/png" in own for own in shown) >= 4
    assert any("<td>tuned-cppi</td>" in own.get("text/html", "") for own in shown)
    assert (tmp_path / "city.onnx").exists() and (tmp_path / "city.html").exists()
