import subprocess
import sys
from dataclasses import replace

import h5py
import numpy as np
import pytest
from scipy.spatial import KDTree

import beamsim
import ckm
from beamsim import InputError, LinkConfig
from ckm import Forecast, KnnMap, MlpMap, load_map, train_map
from scenes import assert_same_paths, mirror_site, street_points

pytestmark = pytest.mark.slow
KINDS = ["mlp", "knn", "anchor"]
LINK = LinkConfig(antennas="8x4").link()
KNOWN, ASKED = mirror_site(street_points(80, 0)), mirror_site(street_points(300, 1))


@pytest.fixture(scope="module")
def trained():
    return {kind: train_map(KNOWN, kind) for kind in KINDS}


def median_errors(paths):
    ours, true = paths.strongest(1), ASKED.paths.strongest(1)
    errors = [
        np.linalg.norm(ours.departure - true.departure, axis=-1),
        np.linalg.norm(ours.arrival - true.arrival, axis=-1),
        np.abs(np.log(ours.power / true.power)),
        np.abs(ours.delay_s - true.delay_s),
    ]
    return np.median(errors, axis=(1, 2))


@pytest.mark.parametrize("kind", KINDS)
def test_every_map_predicts_z_better_than_a_copy_of_the_nearest_receiver(trained, kind):
    ours = trained[kind].predict(ASKED.positions_m)
    copied = KNOWN.paths[KDTree(KNOWN.positions_m).query(ASKED.positions_m)[1]]
    assert np.median(ours.counts) == 8
    assert (median_errors(ours) < median_errors(copied)).all()


@pytest.mark.parametrize("kind", KINDS)
def test_answers_do_not_depend_on_the_batch(trained, kind):
    whole = trained[kind].beams(ASKED.positions_m, LINK, 3)
    parts = [trained[kind].beams(part, LINK, 3) for part in np.split(ASKED.positions_m[::-1], 20)]
    np.testing.assert_array_equal(np.vstack(parts)[::-1], whole)


@pytest.mark.parametrize("kind", KINDS)
def test_a_shortlist_has_distinct_beams_and_starts_with_the_best(trained, kind):
    many = trained[kind].beams(ASKED.positions_m, LINK, 20)
    assert all(len(set(row)) == 20 for row in many)
    assert many.min() >= 0
    np.testing.assert_array_equal(many[:, :1], trained[kind].beams(ASKED.positions_m, LINK))


@pytest.mark.parametrize("kind", KINDS)
def test_projected_coordinates_lose_nothing(trained, kind):
    far = np.array([448_000.0, 5_411_000.0, 0.0])
    moved = replace(
        KNOWN, positions_m=KNOWN.positions_m + far, transmitter_m=KNOWN.transmitter_m + far
    )
    beams = train_map(moved, kind).beams(ASKED.positions_m + far, LINK)
    assert np.mean(beams == trained[kind].beams(ASKED.positions_m, LINK)) > 0.9


def test_knn_weighs_by_inverse_square_distance():
    known = mirror_site(np.array([[50.0, 0, 1.5], [54, 0, 1.5]]), [()])
    ours = KnnMap().fit(known).predict(np.array([[51.0, 0, 1.5]]))
    assert ours.delay_s[0] == pytest.approx(np.array([0.9, 0.1]) @ known.paths.delay_s)
    assert_same_paths(KnnMap().fit(KNOWN).predict(KNOWN.positions_m), KNOWN.paths)


def test_the_network_has_the_papers_shape_and_learns_the_path_count():
    site = mirror_site(street_points(150, 0))
    gain = site.paths.gain.copy()
    gain[site.positions_m[:, 0] > 60, 2:] = 0
    model = MlpMap().fit(replace(site, paths=replace(site.paths, gain=gain)))
    assert [model.parameters_[f"weight{i}"].shape[1] for i in range(3)] == [128, 256, 1024]
    counts = model.predict(ASKED.positions_m).counts
    assert np.mean(counts == np.where(ASKED.positions_m[:, 0] > 60, 2, 8)) > 0.85


def test_auto_takes_the_map_with_the_best_held_out_capacity(town):
    chosen = train_map(town[::8], "auto")
    assert set(chosen.scores) == set(KINDS)
    assert chosen.scores[chosen.kind] == max(chosen.scores.values())


def test_queries_outside_the_training_area_are_flagged(trained):
    assert not trained["knn"].outside(KNOWN.positions_m).any()
    assert trained["knn"].outside([[500, 0, 1.5], [60, -60, 1.5], [60, 28, 50]]).all()


def test_saved_maps_predict_the_same_in_a_new_process(trained, tmp_path):
    for kind, model in trained.items():
        model.save(tmp_path / f"{kind}.h5")
    np.save(tmp_path / "asked.npy", ASKED.positions_m)
    script = f"""
import ckm, numpy as np
for kind in {KINDS}:
    np.savez(kind, **ckm.load_map(kind + ".h5").predict(np.load("asked.npy")).arrays())
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    for kind, model in trained.items():
        with np.load(tmp_path / f"{kind}.npz") as theirs:
            for name, values in model.predict(ASKED.positions_m).arrays().items():
                np.testing.assert_array_equal(theirs[name], values)


def test_a_map_file_records_its_provenance(trained, tmp_path):
    trained["anchor"].save(tmp_path / "map.h5")
    loaded = load_map(tmp_path / "map.h5")
    assert {"frame", "units"} <= set(loaded.metadata)
    assert loaded.survey.carrier_hz == 28e9
    assert loaded.outside([[500, 0, 1.5]])[0]


def test_damaged_and_newer_files_are_refused(trained, tmp_path, town_file):
    path = tmp_path / "map.h5"
    trained["anchor"].save(path)
    whole = path.read_bytes()
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(InputError, match=r"map\.h5.*newer.*Upgrade"):
        load_map(path)
    for damaged in (b"", b"text", whole[: len(whole) // 2], whole[:-9000] + bytes(9000)):
        path.write_bytes(damaged)
        with pytest.raises(InputError, match=r"map\.h5: damaged"):
            load_map(path)
    with pytest.raises(InputError, match="beamsim-site"):
        load_map(town_file)


def test_guesses_at_one_path_add_up_and_are_exported_once():
    east, north = [1, 0, 0], [0, 1, 0]
    forecast = Forecast(
        power=np.array([[4.0, 4.1, 1.0, 0.5]]),
        departure=np.array([[east, [0.9998, 0.02, 0], north, [0, 0, 1]]]),
        arrival=None,
        visible=np.array([[[1, 0, 1, 0], [0, 1, 1, 0], [0, 0, 0, 1]]], bool),
        weight=np.array([[0.35, 0.25, 0.4]]),
        delay_s=np.array([[1.0, 2.0, 3.0, 4.0]]),
    )
    paths = forecast.likely_paths()
    assert paths.delay_s[paths.present].tolist() == [1, 3]
    np.testing.assert_allclose(paths.departure[paths.present], [east, north], atol=1e-12)


@pytest.mark.parametrize(
    "options", [{}, {"measurement": "sweep"}, {"twin": "etoile-twin"}, {"ckm": "knn"}], ids=str
)
def test_exported_paths_give_beams_nearly_as_good_as_the_maps_own(options, etoile, town):
    trained = beamsim.fit_map(etoile, beamsim.FitConfig(**{"ckm": "anchor", **options}), n=200)
    truth = beamsim.label(town)
    paths = trained.predict(truth.positions_m)
    exported, own = (
        truth.capacity_of(truth.received(beams)).mean() / truth.capacity.mean()
        for beams in (
            Forecast.certain(paths).beams(truth.link),
            trained.beams(truth.positions_m, truth.link),
        )
    )
    assert (
        paths.counts.all() and exported > own - 0.035
    )  # A forecast also hedges among unlikely paths.


def test_a_map_of_your_own_needs_only_a_forecast(town):
    class Unsure:
        def fit(self, survey):
            self.inner = ckm.AnchorMap().fit(survey)

        def forecast(self, positions_m):
            return self.inner.forecast(positions_m)

    ours, theirs = (
        beamsim.run(town, beamsim.RunConfig(schemes="ckm", n=60, ckm=model))["ckm"].capacity
        for model in (Unsure(), "anchor")
    )
    assert ours == theirs
