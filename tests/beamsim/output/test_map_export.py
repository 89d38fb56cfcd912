from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.io import loadmat

import dense
from beamsim import InputError, InputWarning, LinkConfig, evaluate_map, export_map
from beamsim.output.export_places import grid_positions
from beamsim_datasets import Origin, from_sionna, load_site
from beamsim_datasets.tables.positions import read_places
from ckm import load_map, train_map
from peers import deepmimo_channels, sionna
from scenes import assert_same_paths, mirror_site, street_points

pytestmark = pytest.mark.slow
KNOWN, ASKED = mirror_site(street_points(40, 0)), street_points(30, 1)
LINK = LinkConfig(antennas="4x3", ue_antennas="2x1").link()


@pytest.fixture(scope="module")
def anchor():
    return train_map(KNOWN, "anchor")


@pytest.fixture(scope="module")
def network():
    return train_map(KNOWN, "mlp")


def assert_close(ours, theirs):
    np.testing.assert_allclose(ours, theirs, atol=1e-5 * np.abs(theirs).max())


@pytest.mark.parametrize("kind", ["anchor", "network"])
def test_deepmimo_loads_the_scenario_and_finds_our_channels(kind, request, tmp_path):
    trained = request.getfixturevalue(kind)
    export_map(trained, tmp_path / "scenario", ASKED)
    ours = dense.channels(trained.predict(ASKED), (4, 3))
    assert_close(deepmimo_channels(tmp_path / "scenario", (4, 3)), ours)


@pytest.mark.parametrize("name", ["a.csv", "a.npz", "a.mat", "a.h5"])
def test_path_tables_read_back(anchor, tmp_path, name):
    export_map(anchor, tmp_path / name, ASKED)
    assert_same_paths(load_site(tmp_path / name).paths, anchor.predict(ASKED))


def test_channels_and_sionnas_shapes(anchor, tmp_path):
    expected = dense.channels(anchor.predict(ASKED), (4, 3), (2, 1))
    export_map(anchor, tmp_path / "h.mat", ASKED, format="channels", link=LINK)
    assert_close(loadmat(tmp_path / "h.mat")["channel"], expected)
    export_map(anchor, tmp_path / "paths.npz", ASKED, link=LINK)
    with np.load(tmp_path / "paths.npz") as file:
        a, tau = file["a"], file["tau"]
    assert (a.shape, tau.shape) == ((30, 1, 2, 1, 12, 8, 1), (30, 1, 1, 8))
    assert_close(a.sum(axis=(1, 3, 5, 6)), expected.transpose(0, 2, 1))


def test_the_beam_index_map(anchor, tmp_path):
    grid = grid_positions(anchor, 5)
    assert not anchor.outside(grid).any()
    export_map(anchor, tmp_path / "beams.csv", grid, format="beams", link=LINK, top=2)
    table = pd.read_csv(tmp_path / "beams.csv")
    np.testing.assert_array_equal(table["beam_2"], anchor.beams(grid, LINK, 2)[:, 1])
    np.testing.assert_array_equal(table["beam_1"], 8 * table["tx_beam_1"] + table["rx_beam_1"])
    export_map(anchor, tmp_path / "beams.png", grid)
    assert (tmp_path / "beams.png").read_bytes().startswith(b"\x89PNG")


def test_a_map_is_scored_only_where_it_was_not_trained(anchor):
    scores = evaluate_map(anchor, mirror_site(np.vstack([KNOWN.positions_m, ASKED])))
    assert scores.receivers == 30
    assert max(*scores.gain_error_db, *scores.departure_error_deg, *scores.arrival_error_deg) < 1e-4
    with pytest.raises(InputError, match="trained on all"):
        evaluate_map(anchor, KNOWN)
    with pytest.raises(InputError, match="another base station"):
        evaluate_map(anchor, mirror_site(ASKED, transmitter=(9, 9, 9)))


def test_a_beam_table_names_its_array_and_angles_and_keeps_the_users_columns(tmp_path):
    trained = train_map(mirror_site(KNOWN.positions_m, [()]), "anchor")
    (tmp_path / "in.csv").write_text("id,x_m,y_m\n007,40,30\nb,60,15\n")
    places = read_places(tmp_path / "in.csv", height_m=1.5)
    export_map(trained, tmp_path / "b.csv", places, link=LinkConfig(antennas="32x16"), top=3)
    table = pd.read_csv(tmp_path / "b.csv", dtype={"id": str})
    assert table["id"].tolist() == ["007", "b"]
    assert table["array"][0].startswith("32x16")
    np.testing.assert_allclose(table["azimuth_1_deg"], [36.9, 14.0], atol=1)
    np.testing.assert_allclose(table["zenith_1_deg"], [101.9, 99.6], atol=1)
    assert {"beam_3", "coverage", "gain_low_db"} < set(table)
    export_map(trained, tmp_path / "p.csv", places)
    assert pd.read_csv(tmp_path / "p.csv", dtype=str)["id"].tolist() == ["007", "b"]


@pytest.mark.parametrize("name", ["a.csv", "a.h5", "scenario"])
def test_no_paths_are_invented_indoors_or_in_a_shadow(tmp_path, name):
    places = street_points(3000, 2)
    asked = np.array([[30, 15, 1.5], [45, 25, 1.5], [90, 40, 1.5]])
    places = places[np.linalg.norm(places - asked[1], axis=1) > 8]
    site = mirror_site(places[:80])
    lit = replace(site.paths, gain=site.paths.gain * (site.positions_m[:, :1] < 70))
    trained = train_map(replace(site, paths=lit), "knn", places_m=places)
    export_map(trained, tmp_path / name, asked)
    assert load_site(tmp_path / name).covered.tolist() == [True, False, False]
    export_map(trained, tmp_path / name, asked, everywhere=True)
    assert load_site(tmp_path / name).covered.all()


def test_a_map_of_format_1_exports_as_it_did(tmp_path):
    old = load_map(Path(__file__).parents[2] / "samples/v1/map-knn.h5")
    with pytest.warns(InputWarning, match="records no outage"):
        export_map(old, tmp_path / "a.csv", ASKED)
    assert_same_paths(load_site(tmp_path / "a.csv").paths, old.predict(ASKED))


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("a.csv", {"format": "paths", "top": 2}, "no use for `top`"),
        ("a.png", {"top": 2}, "no use for `top`"),
        ("a.onnx", {}, "no use for `positions_m`"),
        ("scenario", {"link": LINK}, "no use for a link"),
        ("a.npz", {"link": LinkConfig(codebook="dft")}, "no use for a link's `codebook`"),
        ("a.csv", {"format": "beams", "everywhere": True}, "no use for `everywhere`"),
        ("a.csv", {"format": "deepmimo"}, "as a folder"),
        ("a.xlsx", {"format": "channels"}, "Choose from .npz, .mat"),
        ("a.npz.gz", {}, "cannot be written as .npz.gz"),
    ],
)
def test_what_would_be_ignored_or_misnamed_is_refused(anchor, tmp_path, name, arguments, message):
    with pytest.raises(InputError, match=message):
        export_map(anchor, tmp_path / name, ASKED, **arguments)
    assert not list(tmp_path.iterdir())


def test_the_sionna_format_equals_sionnas_own_channel(tmp_path):
    rt = sionna()
    scene = rt.load_scene(rt.scene.floor_wall)
    scene.add(rt.Transmitter("tx", [-1.5, -1, 2], orientation=[0.5, 0.2, 0]))
    scene.add(rt.Receiver("rx", [-0.7, 1.2, 0.8]))

    def solve(tx, rx, pattern="iso"):
        scene.tx_array, scene.rx_array = (
            rt.PlanarArray(num_cols=ny, num_rows=nz, pattern=pattern, polarization="V")
            for ny, nz in (tx, rx)
        )
        return rt.PathSolver()(scene, max_depth=1, samples_per_src=2000, refraction=False)

    site = from_sionna(solve((1, 1), (1, 1)))
    link = LinkConfig(antennas="4x3", ue_antennas="2x2", bearing_rad=0.5, downtilt_rad=0.2)
    export_map(
        train_map(site, "knn"), tmp_path / "a.npz", site.positions_m, format="sionna", link=link
    )
    theirs = solve((4, 3), (2, 2)).cir(normalize_delays=False, out_type="numpy")[0]
    with np.load(tmp_path / "a.npz") as file:
        ours = file["a"][0]
    assert ours.shape == theirs.shape == (1, 4, 1, 12, 3, 1)
    np.testing.assert_allclose(ours.sum(4), theirs.sum(4), atol=1e-3 * np.abs(theirs).max())
    with pytest.warns(InputWarning, match="antennas .at the transmitter and the receivers"):
        from_sionna(solve((1, 1), (1, 1), "tr38901"))


def test_the_commands_warn_of_another_array_and_of_idle_options(cli):
    turned = LinkConfig(antennas="8x4", bearing_rad=np.radians(30))
    train_map(KNOWN, "knn", link=turned).save("map.h5")
    Path("in.csv").write_text("name,x_m,y_m,z_m\n=1+1,40,30,2\n")
    answer = cli("ckm predict map.h5 in.csv")
    assert "trained with 8x4 angular:4 bearing 30, but" in answer.err
    assert ",20x10 angular:4," in answer.out
    assert answer.out.endswith(",'=1+1\n")
    assert "Warning" not in cli("ckm predict map.h5 in.csv --antennas 8x4 --bearing 30").err
    unused = cli("ckm export map.h5 --positions in.csv --height 9 --origin 48,2 --out a.csv").err
    assert "--height has no effect" in unused
    assert "--origin has no effect" in unused
    assert "no use for --top" in cli("ckm export map.h5 --grid 9 --top 2 --out a.png", 2).err


@pytest.mark.parametrize("name", ["channels", "deepmimo-channels", "sionna", "paths"])
@pytest.mark.parametrize("ending", [".npz", ".mat"])
def test_arrays_come_with_their_array_carrier_mast_and_frame(name, ending, tmp_path):
    trained = train_map(replace(KNOWN, origin=Origin(48, 11)), "anchor")
    has_array = (name, ending) != ("paths", ".mat")
    link = LinkConfig(antennas="4x3", bearing_rad=np.pi / 2, subcarriers=32) if has_array else None
    export_map(trained, out := tmp_path / f"out{ending}", ASKED, format=name, link=link)
    if name == "paths":
        site = load_site(out)
        assert (site.carrier_hz, site.origin) == (KNOWN.carrier_hz, Origin(48, 11))
    if has_array:
        stored = np.load(out) if ending == ".npz" else loadmat(out, squeeze_me=True)
        assert (stored["array_shape"].tolist(), stored["bearing_deg"]) == ([4, 3], 90)
        assert stored["transmitter_m"].tolist() == KNOWN.transmitter_m.tolist()
        assert stored["origin_deg"].tolist() == [48, 11] and "x east" in str(stored["frame"])
        assert (stored["carrier_hz"] == np.array(KNOWN.carrier_hz)).all()


def test_a_table_of_beams_names_its_array_carrier_mast_and_frame(anchor, tmp_path):
    export_map(anchor, tmp_path / "beams.csv", spacing_m=20, format="beams", link=LINK)
    row = pd.read_csv(tmp_path / "beams.csv").iloc[-1]
    assert row[["tx_x_m", "tx_y_m", "tx_z_m"]].tolist() == KNOWN.transmitter_m.tolist()
    assert row[["array", "carrier_hz", "frame"]].tolist() == [LINK.name, KNOWN.carrier_hz, "local"]
