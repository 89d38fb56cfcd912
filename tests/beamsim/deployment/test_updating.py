"""Maps from a tracker's log, their updates, and learning while tracking."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import beamsim
from beamsim import FitConfig, InputError, TrackConfig, update_map
from beamsim_datasets import Origin
from ckm import Multipath
from ckm.radio import thinning
from scenes import END, LEFT, RIGHT, mirror_site, street_site

pytestmark = pytest.mark.slow
SAMPLES = Path(__file__).parents[2] / "samples"
CONFIG = FitConfig(ckm="anchor", base_station=(0, 0, 12), swept="angular:4")
LINK = CONFIG.link()
USERS = TrackConfig(trackers="filter", routes=24, speed=8, seconds=4, n=1, blocker_db=20)


def shadowed():
    """A street whose left half has no line of sight, and lives on a reflection."""
    site = mirror_site(street_site().positions_m, [(), (RIGHT,), (END,)], reflection=-0.4)
    gain = site.paths.gain * [1, 1, 0.2]
    gain[site.positions_m @ LEFT[0] > 2, 0] = 0
    return replace(site, paths=replace(site.paths, gain=gain))


SITE = shadowed()
TRUTH = beamsim.label(SITE[::3])


def fraction(trained):
    return (
        TRUTH.capacity_of(TRUTH.received(trained.beams(TRUTH.positions_m, LINK))).mean()
        / TRUTH.capacity.mean()
    )


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = tmp_path_factory.mktemp("log") / "log.csv"
    beamsim.track(SITE, USERS, log=path)
    return path


@pytest.fixture(scope="module")
def log(path):
    return beamsim.read_measurements(path)


def trips(log, first, count):
    return log[(log.groups >= first) & (log.groups < first + count)]


def test_the_log_holds_only_what_a_base_station_knows(path, log):
    assert (
        path.read_text(encoding="utf-8-sig").splitlines()[0]
        == "time_s,user,x_m,y_m,z_m,beam,rsrp_dbm,kind"
    )
    assert (len(log), len(set(log.groups)), log.probed.shape[1], log.powers) == (600, 24, 4, None)


def test_a_log_gives_a_map_even_of_serving_beams_alone(path, log, tmp_path):
    assert fraction(beamsim.fit_map(log, replace(CONFIG, ckm="auto"))) > 0.91
    rows = [line.split(",")[:-1] for line in path.read_text().splitlines() if "ssb" not in line]
    (tmp_path / "serving.csv").write_text("\n".join(map(",".join, rows[:1] + rows[1::4])))
    serving = beamsim.read_measurements(tmp_path / "serving.csv")
    assert serving.probed.shape == (600, 1)
    assert fraction(beamsim.fit_map(serving, CONFIG)) > 0.9
    assert (
        beamsim.run(SITE, beamsim.RunConfig(schemes="location", n=1), references=False)
        .results[0]
        .fraction_of_perfect
        < 0.8
    )


def test_ppi_on_a_log_keeps_trips_together_and_says_that_it_is_biased(log):
    config = replace(CONFIG, folds=2, features=20)
    selector = beamsim.fit(log, SITE.positions_m[::5], config, scheme="cppi", cv_folds=2)
    assert selector.findings["split"] == "group"
    assert "not a random sample" in selector.findings["caveat"]


def test_a_log_needs_its_beams(log):
    with pytest.raises(InputError, match="`swept`: a tracker's log"):
        beamsim.fit_map(log, replace(CONFIG, swept=None))


def test_updates_match_one_training_and_survive_the_file(log, tmp_path):
    trained = beamsim.fit_map(trips(log, 0, 4), CONFIG)
    for first in range(4, 24, 4):
        update_map(trained, trips(log, first, 4)).save(tmp_path / "map.h5")
        trained = beamsim.load_map(tmp_path / "map.h5")
    assert fraction(trained) > fraction(beamsim.fit_map(log, CONFIG)) - 0.015
    assert trained.survey.is_shallow.all()
    beamsim.export_map(trained, tmp_path / "paths.csv", SITE.positions_m[:5])
    assert len(beamsim.load_site(tmp_path / "paths.csv")) == 5


def test_the_size_stays_bounded(log, monkeypatch):
    monkeypatch.setattr(thinning, "MOST_LABELS", 80)
    trained = beamsim.fit_map(trips(log, 0, 2), CONFIG)
    for first in range(2, 24, 6):
        trained = update_map(trained, trips(log, first, 6))
    assert 50 < len(trained.survey) == len(trained.model.parameters_["floor_db"]) <= 80


@pytest.mark.parametrize("start", ["exact", "sweep", "knn", "twin"])
def test_a_log_joins_a_survey_or_a_twin(log, start):
    options = {
        "exact": {},
        "sweep": {"measurement": "sweep"},
        "knn": {"ckm": "knn"},
        "twin": {"twin": mirror_site(SITE.positions_m[::2], [(), (RIGHT,)], reflection=-0.4)},
    }[start]
    trained = beamsim.fit_map(
        SITE, FitConfig(**{"ckm": "anchor", **options}), n=0 if start == "twin" else 6
    )
    updated = update_map(update_map(trained, trips(log, 0, 12)), trips(log, 12, 12))
    assert fraction(updated) > max(fraction(trained) - 0.03, 0.8)
    assert len(trained.survey) <= 6


def test_exact_labels_stay_exact():
    updated = update_map(beamsim.train_map(SITE[::40], "anchor"), SITE[7::40])
    at_once = beamsim.train_map(SITE[::40].followed_by(SITE[7::40]), "anchor")
    np.testing.assert_allclose(
        *(m.predict(SITE.positions_m[3::50]).gain for m in (updated, at_once))
    )


def test_levels_in_another_unit_are_converted(log):
    trained = beamsim.fit_map(trips(log, 0, 12), CONFIG)
    new = trips(log, 12, 12)
    same, faint = (
        update_map(trained, replace(new, probed_powers=new.probed_powers * x)) for x in (1, 1e-3)
    )
    levels_db = [10 * np.log10(np.median(m.survey.paths.power[-50:].max(1))) for m in (same, faint)]
    assert abs(levels_db[0] - levels_db[1]) < 4  # Of 30 dB. The map itself errs by a few.


@pytest.mark.parametrize(
    "path_", sorted(SAMPLES.glob("v[12]/map-*.h5")), ids=lambda p: p.parent.name + p.stem
)
def test_a_released_map_can_be_updated(log, path_, tmp_path):
    old = beamsim.load_map(path_)
    if old.kind == "mlp":
        log = trips(log, 0, 1)
    update_map(old, log, CONFIG).save(tmp_path / "new.h5")
    assert len(beamsim.load_map(tmp_path / "new.h5").survey) > len(old.survey) + 10


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (
            lambda log: replace(log, positions_m=log.positions_m + np.array([-8, 22, 0])),
            "foresees only",
        ),
        (
            lambda log: replace(log, positions_m=log.positions_m + np.array([5e5, 0, 0])),
            "another frame",
        ),
        (lambda log: replace(log, cell="8"), "of cell 8, and the map is of cell 7"),
        (lambda log: replace(log, origin=Origin(48, 11)), "not placed in the map's frame"),
    ],
    ids=["shifted", "far", "cell", "degrees"],
)
def test_another_cell_or_frame_is_refused(log, change, said):
    trained = beamsim.fit_map(replace(trips(log, 0, 12), cell="7"), CONFIG)
    with pytest.raises(InputError, match=said):
        update_map(trained, change(trips(log, 12, 12)))


def test_a_map_is_scored_only_on_trips_that_it_has_not_seen(log):
    trained = beamsim.fit_map(trips(log, 0, 12), CONFIG)
    assert vars(beamsim.evaluate_map(trained, trips(log, 12, 12)))["fraction_of_perfect"] > 0.6
    with pytest.raises(InputError, match="learnt from all its trips"):
        beamsim.evaluate_map(trained, trips(log, 0, 12))


def test_a_killed_update_leaves_the_old_file(path, cli, monkeypatch):
    beamsim.train_map(SITE[::40], "anchor").save("map.h5")
    before = Path("map.h5").read_bytes()

    def killed(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr("ckm.trained.trained_map.write_model", killed)
        cli(f"ckm update map.h5 --site {path}", status=1)
    assert Path("map.h5").read_bytes() == before
    assert "where it had 24" in cli(f"ckm update map.h5 --site {path}").out


def test_a_map_learns_from_nothing_while_it_tracks():
    config = replace(USERS, trackers="filter,map", routes=50, seconds=5, ssb="2x2", n=0, learn=True)
    result = beamsim.track(SITE, config)
    assert fraction(result.trained_map) > 0.93
    assert result["map"].probes == result["filter"].probes == 4
    curve = result.learning_curve
    assert curve["trips"][-1] == 50 and sum(curve["map"][-3:]) < sum(curve["filter"][-3:])


def test_a_short_log_whose_paths_come_from_another_mast_is_refused():
    shift_m = np.array([30.0, 25, 0])
    elsewhere = mirror_site(SITE.positions_m[::9], [()])
    moved = replace(elsewhere, positions_m=elsewhere.positions_m + shift_m)
    trained = beamsim.train_map(SITE[::40], "anchor")
    with pytest.raises(InputError, match="another cell or frame"):
        trained.updated(replace(moved, groups=np.zeros(len(moved), int)))


def test_a_log_of_a_named_cell_says_so_and_another_cells_map_refuses_it(cli):
    beamsim.save_site(beamsim.Cells({"east": SITE, "west": SITE}), "two.h5")
    cli(
        "track --site two.h5 --transmitter west --tracker filter --routes 1 --seconds 1 --log l.csv"
    )
    assert beamsim.read_measurements("l.csv").cell == "west"
    cli("ckm train --site two.h5 --transmitter east --ckm anchor --n 20 --out east.h5")
    assert "no cell east" in cli("ckm update east.h5 --site l.csv", 2).err


def test_updates_correct_the_azimuth_bias_of_the_first_labels():
    def labels(rows, offset_m):
        site = mirror_site(SITE.positions_m[rows], [()])
        paths = Multipath.from_vectors(np.abs(site.paths.gain), site.paths.departure)
        return replace(site, positions_m=site.positions_m + offset_m, paths=paths)

    trained = beamsim.train_map(labels(slice(0, None, 60), [0, 3, 0]), "anchor")
    truth = mirror_site(SITE.positions_m[5::40], [()])

    def miss(model):
        found = model.predict(truth.positions_m).strongest(1).departure
        return np.median(np.linalg.norm(found - truth.paths.departure, axis=2))

    assert miss(trained.updated(labels(slice(1, None, 7), 0), check=False)) < miss(trained) / 3


def test_a_map_from_a_log_exports_to_deepmimo_with_a_carrier(log, tmp_path):
    trained, where = beamsim.fit_map(trips(log, 0, 4), CONFIG), SITE.positions_m[:5]
    with pytest.raises(InputError, match="`carrier_hz`"):
        beamsim.export_map(trained, tmp_path / "city", where)
    beamsim.export_map(trained, tmp_path / "city", where, carrier_hz=28e9, everywhere=True)
    assert beamsim.load_site(tmp_path / "city").carrier_hz == 28e9


@pytest.mark.parametrize("title", ["RNTI", "nobody"])
def test_users_that_report_at_one_time_are_never_merged(path, log, title, tmp_path):
    (renamed := tmp_path / "log.csv").write_text(path.read_text().replace("user", title, 1))
    if title == "RNTI":
        assert len(beamsim.read_measurements(renamed)) == len(log)
    else:
        with pytest.raises(InputError, match="Tell the users apart"):
            beamsim.read_measurements(renamed)
