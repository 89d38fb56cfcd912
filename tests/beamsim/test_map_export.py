import numpy as np
import onnxruntime
import pytest
from scipy.io import loadmat

import dense
from beamsim import LinkConfig, evaluate_map, export_map
from beamsim.exports.map_export import grid_positions
from beamsim_datasets import load_site
from ckm import train_map
from codebooks import InputError
from peers import deepmimo_channels
from scenes import assert_same_paths, mirror_site, street_points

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
    table = np.genfromtxt(tmp_path / "beams.csv", delimiter=",", names=True)
    np.testing.assert_array_equal(table["beam_2"], anchor.beams(grid, LINK, 2)[:, 1])
    np.testing.assert_array_equal(table["beam_1"], 8 * table["tx_beam_1"] + table["rx_beam_1"])
    export_map(anchor, tmp_path / "beams.png", grid)
    assert (tmp_path / "beams.png").read_bytes().startswith(b"\x89PNG")


def test_onnx_goes_from_raw_positions_to_our_z(network, anchor, tmp_path):
    export_map(network, tmp_path / "map.onnx")
    assert [file.name for file in tmp_path.iterdir()] == ["map.onnx"]
    session = onnxruntime.InferenceSession(tmp_path / "map.onnx")
    names = [output.name for output in session.get_outputs()]
    for positions in (ASKED, ASKED[:1]):
        theirs = dict(zip(names, session.run(None, {"positions_m": positions}), strict=True))
        ours = network.predict(positions)
        np.testing.assert_array_equal(theirs.pop("present"), ours.present)
        assert_close(10 ** (theirs.pop("gain_db") / 20) * ours.present, np.abs(ours.gain))
        assert len(theirs) == 3
        for name, values in theirs.items():
            assert_close(values[ours.present], getattr(ours, name)[ours.present])
    with pytest.raises(InputError, match="mlp"):
        export_map(anchor, tmp_path / "map.onnx")


def test_a_map_is_scored_only_where_it_was_not_trained(anchor):
    scores = evaluate_map(anchor, mirror_site(np.vstack([KNOWN.positions_m, ASKED])))
    assert scores.receivers == 30
    assert max(*scores.gain_error_db, *scores.departure_error_deg, *scores.arrival_error_deg) < 1e-4
    with pytest.raises(InputError, match="trained on all"):
        evaluate_map(anchor, KNOWN)
    with pytest.raises(InputError, match="another base station"):
        evaluate_map(anchor, mirror_site(ASKED, transmitter=(9, 9, 9)))
