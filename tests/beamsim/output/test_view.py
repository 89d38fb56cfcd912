"""The pages of `beamsim view`, in a real browser."""

import json
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from selenium.webdriver.support.select import Select

import beamsim
from beamsim.output.view.page import overview_of
from browser import chromium
from scenes import mirror_site, street_points
from towns import brute_force, outdoor_points

pytestmark = pytest.mark.slow
LINK = beamsim.LinkConfig(antennas="8x4")
NASTY = "</script><img src=x onerror='window.ran=1'> $$x^2$$ {{7*7}}"
SAMPLES = Path(__file__).parents[2] / "samples"


@pytest.fixture(scope="module")
def page():
    with chromium() as opened:
        yield opened


@pytest.fixture
def show(page, tmp_path):
    def write_and_open(source, **options):
        beamsim.write_view(source, tmp_path / "page.html", **options)
        page.open(tmp_path / "page.html")

    yield write_and_open
    assert not page.errors()
    assert not page.run("return performance.getEntriesByType('resource').length || window.ran")


def point_at(page, position_m):
    page.point_at(*position_m[:2])
    shown_m = lambda: page.column("place", "x_m") + page.column("place", "y_m")  # noqa: E731
    page.wait(lambda: shown_m() and np.allclose(shown_m(), position_m[:2]))


def test_pointing_at_a_site_shows_the_traced_paths_and_the_best_beam(show, page):
    x, y = np.mgrid[20:80:4, -8:9:4].reshape(2, -1)
    site = mirror_site(np.column_stack([x, y, 0 * x + 1.5]))
    show(replace(site, name=NASTY, metadata={"credit": NASTY}), link=LINK)
    assert page.text().count(NASTY) == 2
    for own in (site[7], site[51]):
        point_at(page, own.positions_m[0])
        strongest = own.paths.strongest(5)
        gain_db, zenith_deg = (page.column("paths", name) for name in ("gain_db", "zenith_deg"))
        assert gain_db == pytest.approx(10 * np.log10(strongest.power[0]), abs=0.01)
        assert zenith_deg == pytest.approx(np.degrees(strongest.departure_zenith_rad[0]), abs=0.01)
        assert page.column("beams", "beam") == beamsim.label(own, LINK).beams.tolist()
        page.wait(lambda first=gain_db[0]: f"{first:.1f}"[:-1] in page.text())


def test_a_reflection_is_drawn_to_its_wall():
    site = brute_force(outdoor_points(30, 0))
    overview = overview_of(site, LINK, None)
    paths, places = overview.paths, overview.places
    mast = complex(*site.transmitter_m[:2])
    receiver = (places["x_m"] + 1j * places["y_m"])[paths["place"]]
    first = mast + paths["first_leg_m"] * np.exp(1j * np.radians(paths["azimuth_deg"]))
    last = receiver + paths["last_leg_m"] * np.exp(1j * np.radians(paths["arrival_deg"]))
    turns = np.abs(first - mast) + np.abs(receiver - first) > np.abs(receiver - mast) + 1
    corners = first[(np.abs(first - last) < 0.01) & turns]
    start, end = (overview.buildings.walls_m @ [1, 1j]).T
    detour_m = (
        np.abs(corners[:, None] - start) + np.abs(corners[:, None] - end) - np.abs(end - start)
    )
    assert len(corners) > 5 and detour_m.min(axis=1).max() < 0.01


def test_a_map_shows_its_labels_its_layers_and_its_chances(show, page):
    labels = brute_force(outdoor_points(25, 0))
    trained = beamsim.fit_map(labels, beamsim.FitConfig(buildings="site"))
    show(trained, link=LINK, spacing_m=8)
    assert page.column("labels", "x_m") == sorted(trained.survey.positions_m[:, 0])
    assert page.column("buildings", "height_m") == trained.heights.height_m.tolist()
    buttons = page.elements("layers", "button")
    assert [own.text for own in buttons] == ["Gain", "Best beam", "Coverage", "Inferred height"]
    pictures = set()
    for button, column in zip(buttons, ["gain_db", "beam_deg", "coverage", None], strict=True):
        button.click()
        page.wait(lambda shown=column: page.get("squares", ".glyph.fill_color.field") == shown)
        page.wait(lambda: canvas(page) not in pictures)
        pictures.add(canvas(page))

    places = overview_of(trained, LINK, 8).places
    row = np.abs(places["coverage"] - 0.7).argmin()
    point_at(page, position_m := np.array([places["x_m"][row], places["y_m"][row], 1.5]))
    assert page.column("beams", "beam") == trained.beams(position_m, LINK, 3)[0].tolist()
    coverage = trained.outlook(position_m).coverage
    assert page.column("place", "coverage") == pytest.approx(coverage, abs=0.011)
    chances = page.column("paths", "chance") + page.column("beams", "chance")
    assert 0 <= min(chances) < max(chances) <= 1


def canvas(page):
    return page.run(
        "return Bokeh.index.find_one(Bokeh.documents[0].get_model_by_name('plan'))"
        ".export().canvas.toDataURL()"
    )


def test_a_report_of_track_plays_its_users(show, page, tmp_path, monkeypatch):
    cells = beamsim.load_site("helsinki")
    named = beamsim.Cells({NASTY: cells["1"], "B": cells["2"]})
    config = beamsim.TrackConfig(trackers="standard", antennas="8x4", routes=5, seconds=1, speed=14)
    result = beamsim.track(named, config)
    monkeypatch.setattr("beamsim.output.track_report.publish", lambda *_: b"")
    beamsim.write_track_report(result, tmp_path / "report")
    show(tmp_path / "report")

    def assert_shows(name, frame):
        sample = result.sample
        now = sample.time_s == np.unique(sample.time_s)[frame]
        cell, beam = sample.cell[name][now], sample.beam[name][now]
        snr_db = pytest.approx(sample.snr_db[name][now][cell >= 0], abs=0.01)
        page.wait(lambda: np.array(page.column("users", "snr_db"), float)[cell >= 0] == snr_db)
        assert page.column("users", "x_m") == sample.positions_m[now, 0].tolist()
        assert page.column("users", "cell_name") == [[*named, "none"][own] for own in cell]
        assert page.column("users", "beam") == [own if own >= 0 else None for own in beam]
        page.wait(lambda: {str(own) for own in beam[beam >= 0]} <= set(page.text().split()))

    assert_shows("standard/a3", 0)
    page.wait(lambda: NASTY in page.text())
    (button,) = page.elements("play", "button")
    button.click()
    page.wait(lambda: page.get("frame", ".value") >= 2)
    page.elements("play", "button")[0].click()
    page.wait(lambda: page.get("play", ".label") == "Play")
    assert_shows("standard/a3", frame := page.get("frame", ".value"))
    Select(page.elements("method", "select")[0]).select_by_visible_text("Perfect CSI")
    assert_shows("perfect-csi", frame)


def test_a_report_of_format_4_opens(show, page):
    answers = json.loads((SAMPLES / "v4" / "answers.json").read_text())["report"]
    show(SAMPLES / "v4" / "report")
    assert page.column("users", "beam") == answers["beams"]


def test_a_run_shows_where_it_loses(town):
    run = beamsim.run(town, beamsim.RunConfig(schemes="nearest", n=30), references=False)
    overview = overview_of(run, None, None)
    assert (
        list(overview.layers) == ["beam-gain", "beam", "loss"] and len(overview.labels["x_m"]) == 30
    )
    lost = run["nearest"].capacity * (1 / run["nearest"].fraction_of_perfect - 1)
    assert overview.places["loss"].mean() == pytest.approx(lost)


def test_a_large_site_is_thinned_evenly_and_says_so(etoile, monkeypatch):
    monkeypatch.setattr("beamsim.output.view.overview.MOST_PLACES", 2000)
    overview = overview_of(etoile, LINK, None)
    count = len(overview.places["x_m"])
    assert 700 < count <= 2000 and f"{count:,} of 42,964 places" in overview.notes[0]
    assert np.ptp(overview.places["x_m"]) > 0.95 * np.ptp(etoile.positions_m[:, 0])


def test_the_command_tells_its_inputs_apart(cli, town_file):
    beamsim.train_map(mirror_site(street_points(12, 0)), "knn").save("map.h5")
    for file, title in ((town_file, "The site etoile"), ("map.h5 --grid 9", "The knn map")):
        cli(f"view {file} --out page.html --force")
        assert re.search(f"<h1>{title}", Path("page.html").read_text("utf-8"))
    Path("sweep").mkdir()
    Path("sweep/report.html").touch()
    for line, said in {
        "sweep": "Open its report.html",
        f"{SAMPLES}/v4/report --antennas 4x2": "its own link",
        f"{town_file} --grid 3": "--grid is that of a map",
        f"{SAMPLES}/v4/selector-ckm.h5": "'beamsim-selector'",
        "map.h5 --carrier-ghz 28": "--carrier-ghz",
        f"{SAMPLES}/v4/report/view.h5": "Give the report's folder",
        "absent.h5": "no such file",
    }.items():
        assert said in cli(f"view {line} --out other.html", 2).err
    assert "End it in .html" in cli("view map.h5 --out page.png", 2).err


def test_measured_drives_have_their_mast_and_need_positions(town, tmp_path):
    swept = beamsim.measure(town[town.covered][:24], beamsim.FitConfig(measurement="sweep"))
    drives = replace(swept, groups=np.arange(24) // 6)
    config = beamsim.TrackConfig(trackers="standard", base_station=(60, 130, 30), n=9)
    (cell,) = overview_of(beamsim.track(drives, config), None, None).cells
    assert (cell.position_m, cell.bearing_rad) == ([60, 130, 30], None)  # Its beams were learnt.
    unplaced = replace(drives, positions_m=np.zeros((24, 3)), has_positions=False)
    result = beamsim.track(unplaced, beamsim.TrackConfig(trackers="standard"))
    with pytest.raises(beamsim.InputError, match="no positions"):
        beamsim.write_view(result, tmp_path / "page.html")
