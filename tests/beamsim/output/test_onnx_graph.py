import json
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pytest

import beamsim
from beamsim import InputError, LinkConfig, export_map
from ckm import Multipath, train_map
from scenes import mirror_site, street_points
from towns import brute_force, outdoor_points

pytestmark = pytest.mark.slow
KNOWN, ASKED = mirror_site(street_points(40, 0)), street_points(200, 1)
LINK = LinkConfig(antennas="8x4", bearing_rad=0.2)
SAMPLES = Path(__file__).parents[2] / "samples"


@pytest.fixture
def exported(tmp_path):
    def export(trained, **options):
        export_map(trained, file := tmp_path / "map.onnx", **options)
        onnx.checker.check_model(file, full_check=True)
        return onnxruntime.InferenceSession(file)

    return export


def answers(graph, positions_m):
    names = [output.name for output in graph.get_outputs()]
    values = graph.run(None, {"positions_m": np.array(positions_m, float)})
    return dict(zip(names, values, strict=True))


def capacity(site, beams, link=LINK):
    truth = beamsim.label(site, link)
    return truth.capacity_of(truth.received(beams)[:, 0]).mean() / truth.capacity.mean()


@pytest.mark.parametrize("kind", ["anchor", "knn"])
def test_a_graph_gives_its_map_s_answers_between_the_grid_s_points(kind, exported):
    trained = train_map(KNOWN, kind)
    found = answers(exported(trained, link=LINK, top=3, spacing_m=0.3), ASKED)
    own, outlook = trained.beams(ASKED, LINK, 3), trained.outlook(ASKED)
    site = mirror_site(ASKED)
    assert found["beams"].shape == (200, 3)
    assert capacity(site, found["beams"]) > capacity(site, own) - 0.005
    zenith, azimuth = np.degrees(LINK.link().directions(found["beams"]))
    np.testing.assert_allclose(found["azimuth_deg"], azimuth, atol=1e-4)
    np.testing.assert_allclose(found["zenith_deg"], zenith, atol=1e-4)
    assert np.median(np.abs(found["total_gain_db"] - outlook.gain_db)) < 0.3
    assert np.median(np.abs(found["coverage"] - outlook.coverage)) < 0.01
    np.testing.assert_array_equal(found["outside"], trained.outside(ASKED))


def test_a_neural_map_keeps_the_outputs_of_its_network(exported):
    trained = train_map(KNOWN, "mlp")
    graph = exported(trained, spacing_m=2)
    for positions in (ASKED, ASKED[:1]):
        found, paths = answers(graph, positions), trained.predict(positions)
        assert list(found)[:6] == ["present", "gain_db", "departure", "arrival", "delay_s", "beams"]
        np.testing.assert_array_equal(found["present"], paths.present)
        amplitude = 10 ** (found["gain_db"] / 20) * paths.present
        np.testing.assert_allclose(amplitude, np.abs(paths.gain), rtol=1e-3)
        for name in ("departure", "arrival", "delay_s"):
            ours = getattr(paths, name)[paths.present]
            np.testing.assert_allclose(found[name][paths.present], ours, atol=1e-5 * ours.max())


def test_any_position_gets_a_beam_and_a_strange_one_is_outside(exported):
    graph = exported(train_map(KNOWN, "knn"), spacing_m=5, height_m=1.5)
    x, y, _ = KNOWN.positions_m.mean(axis=0)
    strange = [[1e300, y, 1.5], [x, -1e5, 1.5], [np.nan, y, 1.5], [x, y, np.inf], [x, y, 5]]
    found = answers(graph, [[x, y, 1.5], *strange])
    assert found["outside"].tolist() == [False, True, True, True, True, True]
    assert ((found["beams"] >= 0) & (found["beams"] < 3200)).all()
    assert answers(graph, np.zeros((0, 3)))["beams"].shape == (0, 1)


@pytest.mark.parametrize("ground", ["slope", "floors"])
def test_the_table_follows_the_receivers_heights(ground, exported):
    def in_sight(count, seed):
        rng = np.random.default_rng(seed)
        x, y = rng.uniform([30, -6], [54, 6], (count, 2)).T
        z = (x - 30) / 2 if ground == "slope" else 4.0 * rng.integers(5, size=count)
        offsets_m = np.column_stack([x, y, z - 25])[:, None]
        paths = Multipath.from_vectors(1e-3 / np.linalg.norm(offsets_m, axis=2), offsets_m)
        return beamsim.Site(
            positions_m=np.column_stack([x, y, z]), transmitter_m=[0, 0, 25], paths=paths
        )

    trained, site, link = train_map(in_sight(100, 0), "anchor"), in_sight(100, 1), LinkConfig()
    own = capacity(site, trained.beams(site.positions_m, link), link)
    following, flat = (
        answers(exported(trained, spacing_m=0.7, height_m=height_m), site.positions_m)
        for height_m in (None, 8)
    )
    assert (
        capacity(site, following["beams"], link) > own - 0.01 > capacity(site, flat["beams"], link)
    )
    assert following["outside"].mean() < 0.1 < flat["outside"].mean()


def test_buildings_alone_give_beams_and_no_coverage(exported):
    site = brute_force(outdoor_points(150, 0))
    site = site[site.covered]
    trained = beamsim.fit_map(site, beamsim.FitConfig(buildings="site"), n=0)
    found = answers(exported(trained, link=LINK, spacing_m=3), site.positions_m)
    assert (
        capacity(site, found["beams"])
        > capacity(site, trained.beams(site.positions_m, LINK)) - 0.05
    )
    assert np.isnan(found["coverage"]).all() and np.isfinite(found["total_gain_db"]).all()


def test_several_cells_each_keep_their_own_array(exported):
    cells = beamsim.load_site("etoile-cells")
    config = beamsim.FitConfig(ckm="knn", antennas="1=4x2;2=8x2;3=2x2", bearing_rad={"2": 1.0})
    maps = beamsim.fit_map(cells, config, n=40)
    graph = exported(maps, link=config, spacing_m=6)
    found = answers(graph, asked_m := cells.first.positions_m[::9])
    names, beams = maps.select(asked_m, config)
    about = graph.get_modelmeta().custom_metadata_map
    same = np.array(json.loads(about["cells"]))[found["cell"]] == names
    assert same.mean() > 0.9 and (found["beams"] == beams)[same].mean() > 0.6
    assert json.loads(about["array_shape"]) == [[4, 2], [8, 2], [2, 2]]
    second = found["cell"] == 1
    azimuth_rad = config.of_cell("2").link().directions(found["beams"][second])[1]
    np.testing.assert_allclose(found["azimuth_deg"][second], np.degrees(azimuth_rad), atol=1e-4)


def test_a_table_that_cannot_fit_is_refused_at_once(tmp_path):
    with pytest.raises(InputError, match=r"`spacing_m`: with 0\.001 m"):
        export_map(train_map(KNOWN, "knn"), tmp_path / "map.onnx", spacing_m=0.001)


def test_the_sample_of_format_4_has_today_s_outputs_and_entries(exported):
    released = onnxruntime.InferenceSession(SAMPLES / "v4" / "map.onnx")
    now = exported(beamsim.load_map(SAMPLES / "v4" / "map-updated.h5"), spacing_m=8)
    old, new = answers(released, ASKED), answers(now, ASKED)
    assert {k: (v.shape, v.dtype) for k, v in old.items()}.items() <= {
        k: (v.shape, v.dtype) for k, v in new.items()
    }.items()
    assert set(released.get_modelmeta().custom_metadata_map) <= set(
        now.get_modelmeta().custom_metadata_map
    )
