"""An update loses nothing that a map knew, and follows a site that changes."""

import json
import os
import resource
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import beamsim
import seeded
from beamsim import FitConfig, InputError, update_map
from scenes import END, RIGHT, mirror_site, street_site

pytestmark = pytest.mark.slow
LINK = beamsim.LinkConfig().link()
STREET = mirror_site(street_site().positions_m, [(), (RIGHT,), (END,)], reflection=-0.4)
BEHIND = STREET.positions_m[:, 0] > np.median(STREET.positions_m[:, 0])
SWEPT = FitConfig(ckm="anchor", base_station=tuple(STREET.transmitter_m), swept="dft:1")


def shadowed(rows):
    """The street with 40 dB taken off the line of sight of some receivers."""
    gain = STREET.paths.gain * np.where(rows[:, None], [0.01, 1, 1], 1)
    return replace(STREET, paths=replace(STREET.paths, gain=gain))


BUILT = shadowed(BEHIND)


def fraction(trained, site):
    truth = beamsim.label(site)
    received = truth.received(trained.beams(truth.positions_m, LINK))
    return truth.capacity_of(received).mean() / truth.capacity.mean()


def sweeps(site, seed=0, **options):
    return beamsim.measure(site, FitConfig(measurement="sweep", **options), seed)


@pytest.mark.parametrize("kind", ["anchor", "knn"])
def test_a_map_follows_a_new_building_and_says_where(kind):
    updated = update_map(beamsim.train_map(STREET[::9], kind), BUILT[::9])
    alone = beamsim.train_map(BUILT[::9], kind)
    assert fraction(updated, BUILT[BEHIND]) > fraction(alone, BUILT[BEHIND]) - 0.02
    (area,) = updated.last_update.changed
    assert area["x_m"][0] >= STREET.positions_m[BEHIND, 0].min() - 0.1


def test_single_trips_add_up_to_a_change_but_one_erases_nothing(tmp_path):
    trained = beamsim.train_map(STREET[::5], "anchor")
    for trip in range(3):
        assert fraction(trained, STREET) > 0.99 and len(trained.survey) >= len(STREET[::5])
        seen = BUILT[BEHIND][trip::3]
        updated = trained.updated(replace(seen, groups=np.zeros(len(seen), int)))
        if trip == 0:  # The same trip again is no second witness.
            again = updated.updated(replace(seen, groups=np.zeros(len(seen), int)))
            np.testing.assert_array_equal(again.survey.checks, updated.survey.checks)
        updated.save(tmp_path / "map.h5")
        trained = beamsim.load_map(tmp_path / "map.h5")
    assert updated.last_update.changed and fraction(trained, BUILT[BEHIND]) > 0.9


def test_scattered_blockers_erase_nothing():
    passed = shadowed(np.random.default_rng(0).random(len(STREET)) < 0.15)
    updated = update_map(beamsim.train_map(STREET[::9], "anchor"), passed[::9])
    assert not updated.last_update.outdated and fraction(updated, STREET) > 0.97


def test_dates_outrank_the_order_of_updates():
    def dated(site, day):
        return replace(site, times_s=np.full(len(site), 1.7e9 + 86_400 * day))

    updated = beamsim.train_map(dated(BUILT[::9], 9), "anchor").updated(dated(STREET[::9], 0))
    assert fraction(updated, BUILT[BEHIND]) > 0.9


@pytest.mark.parametrize("drive", [None, 0])
def test_a_few_labels_with_a_wrong_bearing_are_refused(drive):
    trained, few = beamsim.train_map(STREET[::9], "anchor"), sweeps(STREET[300:315])
    few = replace(few, groups=None if drive is None else np.zeros(15, int))
    assert len(update_map(trained, few).survey) == len(trained.survey) + 15
    with pytest.raises(InputError, match="other directions"):
        update_map(trained, few, FitConfig(bearing_rad=np.pi / 2))


def test_the_same_rows_twice_count_once():
    rows = sweeps(STREET[::9])
    trained = beamsim.fit_map(rows, SWEPT)
    updated = update_map(trained, rows)
    assert len(updated.survey) == updated.last_update.repeated == len(trained.survey)


@pytest.mark.parametrize("kind", ["anchor", "knn"])
def test_each_label_keeps_what_it_measured(kind, tmp_path):
    surveyed, asked_m = beamsim.train_map(STREET[::40], kind), STREET.positions_m[::40]
    update_map(surveyed, sweeps(STREET[21::40])).save(tmp_path / "map.h5")
    joined = beamsim.load_map(tmp_path / "map.h5")
    assert joined.survey.has_delays.tolist() == [True] * len(asked_m) + [False] * len(
        STREET[21::40]
    )
    before, after = (own.predict(asked_m).strongest(3) for own in (surveyed, joined))
    for name, values in before.arrays().items():
        np.testing.assert_allclose(after.arrays()[name], values, rtol=1e-5, atol=1e-12)


@pytest.mark.parametrize("unit", ["dBm", "unknown"])
def test_a_map_remembers_how_its_levels_were_read(unit, tmp_path):
    def rows(site):
        return replace(sweeps(site, power_dbm=40), in_dbm=unit == "dBm")

    beamsim.fit_map(rows(STREET[::9]), replace(SWEPT, power_dbm=40)).save(tmp_path / "map.h5")
    trained = beamsim.load_map(tmp_path / "map.h5")
    updated = update_map(trained, rows(STREET[[1, 2]]))
    near_m = STREET.positions_m[[1, 2]]
    before, after = (own.predict(near_m).power.sum(axis=1) for own in (trained, updated))
    np.testing.assert_allclose(10 * np.log10(after / before), 0, atol=3)


def test_a_log_is_scored_with_the_maps_power_or_the_one_given(cli):
    beamsim.save_site(STREET, "street.h5")
    track = "track --site street.h5 --tracker filter --routes 8 --seconds 2 --n 1 --power-dbm 40"
    cli(f"{track} --log log.csv")
    cli("ckm train --site street.h5 --ckm anchor --n 50 --out usual.h5")
    cli("ckm train --site street.h5 --ckm anchor --n 50 --power-dbm 40 --out strong.h5")

    def error_db(line):
        return json.loads(cli(f"ckm eval {line} --site log.csv --json").out)["gain_error_db"][0]

    assert max(error_db("usual.h5 --power-dbm 40"), error_db("strong.h5")) < 4
    assert error_db("strong.h5 --power-dbm 10") > 25


def test_gains_of_no_known_scale_are_called_relative(tmp_path):
    rows = sweeps(STREET[::9], antennas="16x1")
    for swept, title in (("dft:1", "gain_db"), (None, "gain_relative_db")):
        trained = beamsim.fit_map(rows, replace(SWEPT, antennas="16x1", swept=swept))
        beamsim.export_map(trained, tmp_path / "paths.csv", STREET.positions_m[:3])
        titles = [t for t in pd.read_csv(tmp_path / "paths.csv") if t.endswith("_db")]
        assert title in titles and {"relative" in t for t in titles} == {swept is None}
        assert ("gains" in beamsim.load_site(tmp_path / "paths.csv").metadata) == (swept is None)


def command(line, **options):
    words = [sys.executable, "-m", "beamsim_cli", *line.split()]
    return subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.PIPE, **options)


def test_updates_at_once_all_reach_the_file_behind_a_link(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    beamsim.train_map(STREET[::40], "anchor").save("map.h5")
    Path("map.h5").chmod(0o600)
    Path("link.h5").symlink_to("map.h5")
    for first in (1, 2):
        beamsim.save_site(STREET[first::40], f"{first}.h5")
    both = [command(f"ckm update {name}.h5 --site {k}.h5") for k, name in ((1, "map"), (2, "link"))]
    assert [own.communicate() and own.returncode for own in both] == [0, 0]
    assert len(beamsim.load_map("map.h5").survey) == sum(len(STREET[k::40]) for k in range(3))
    assert Path("link.h5").is_symlink() and Path("map.h5").stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize("out", ["o.h5", "o.xlsx", "o.parquet", "o.mat", "o.csv.gz", "o.pdf", "o"])
def test_a_full_disk_gives_one_message_and_leaves_the_old_file(out, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    trained = beamsim.train_map(STREET[::40], "anchor")
    trained.save("map.h5")
    beamsim.export_map(trained, out, STREET.positions_m[:9])
    before = {file: file.is_dir() or file.read_bytes() for file in tmp_path.rglob("*")}

    def limited():
        resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000))

    quiet = os.environ | {"PYTHONDONTWRITEBYTECODE": "1"}
    failing = command(
        f"ckm export map.h5 --grid 1 --out {out} --force", preexec_fn=limited, env=quiet
    )
    said = failing.communicate()[1].decode()
    assert failing.returncode == 2 and said.count("\n") == 1 and "Free some space" in said, said
    assert {file: file.is_dir() or file.read_bytes() for file in tmp_path.rglob("*")} == before


def test_learning_never_replaces_its_input(cli):
    beamsim.train_map(STREET[::40], "anchor").save("out/map.h5")
    assert "is an input" in cli("track --map out/map.h5 --learn --out out --force", 2).err


def test_the_log_of_a_small_array_is_not_refused_for_its_coarse_directions():
    assert seeded.compute("update, paths by log", seed=7)["fraction_of_perfect"] > 0.8
