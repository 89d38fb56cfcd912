"""Wideband channels and routes in exports, against DeepMIMO, Sionna RT and closed forms."""

import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat

import peers
from beamsim import CellMaps, InputWarning, LinkConfig, export_map, train_map
from beamsim_datasets import Trip, from_sionna
from ckm import channel
from scenes import CARRIER_HZ, C, mirror_site, street_points

POINTS = street_points(40, 0)
MAPS = CellMaps(
    {
        name: train_map(mirror_site(POINTS, transmitter=(0, y, 12)), "anchor")
        for name, y in (("a", 0), ("b", 9))
    }
)
ASKED = street_points(5, 1)


def exported(trained, folder, where=ASKED, **options):
    export_map(trained, folder / "out.npz", where, **options)
    with np.load(folder / "out.npz") as file:
        return dict(file)


def test_our_channels_follow_the_formula_in_both_kinds_of_file(tmp_path, monkeypatch):
    monkeypatch.setattr("beamsim_datasets.tables.arrays._CHUNK_BYTES", 5000)
    link = LinkConfig(antennas="4x2", ue_antennas="2x1", subcarriers=6, bandwidth_hz=3e8)
    found = exported(MAPS, tmp_path, format="channels", link=link)
    assert found["channel"].shape == (5, 2, 8, 2, 6) and found["cells"].tolist() == ["a", "b"]
    assert found["tone_offsets_hz"].tolist() == [-15e7, -10e7, -5e7, 0, 5e7, 10e7]
    paths, ends = MAPS["b"].predict(ASKED), (link.link().tx.array, link.link().rx.array)
    paths.gain[:] *= np.exp(-2j * np.pi * 5e7 * paths.delay_s)
    np.testing.assert_allclose(found["channel"][:, 1, ..., 4], channel(paths, *ends), rtol=1e-5)
    export_map(MAPS, tmp_path / "out.mat", ASKED, format="channels", link=link)
    np.testing.assert_array_equal(loadmat(tmp_path / "out.mat")["channel"], found["channel"])


def test_deepmimos_channels_are_its_own_in_every_cell(tmp_path):
    link = LinkConfig(antennas="4x3", ue_antennas="2x2", subcarriers=32, bandwidth_hz=5e7)
    with pytest.warns(InputWarning, match="DeepMIMO drops the paths that take 640 ns"):
        ours = exported(MAPS, tmp_path, format="deepmimo-channels", link=link)["channel"]
    export_map(MAPS, tmp_path / "street", ASKED)
    with warnings.catch_warnings(action="ignore"):
        import deepmimo

        deepmimo.config.set("scenarios_folder", str(tmp_path))
        parameters = deepmimo.ChannelParameters()
        parameters.bs_antenna.shape, parameters.ue_antenna.shape = np.array([[4, 3], [2, 2]])
        parameters.ofdm.subcarriers, parameters.ofdm.bandwidth = 32, 5e7
        parameters.ofdm.selected_subcarriers = np.arange(32)
        theirs = np.stack(deepmimo.load("street").compute_channels(parameters), 1)
    np.testing.assert_allclose(ours, theirs, atol=1e-4 * np.abs(theirs).max())


def test_sionnas_frequency_response_is_its_own(tmp_path):
    rt = peers.sionna()
    scene = rt.load_scene(rt.scene.floor_wall)
    scene.add(rt.Transmitter("tx", [-1.5, -1, 2]))
    scene.add(rt.Receiver("rx", [-0.7, 1.2, 0.8]))

    def solve(columns):
        scene.tx_array, scene.rx_array = (
            rt.PlanarArray(num_cols=ny, num_rows=1, pattern="iso", polarization="V")
            for ny in (columns, 1)
        )
        return rt.PathSolver()(scene, max_depth=1, samples_per_src=2000, refraction=False)

    site, link = from_sionna(solve(1)), LinkConfig(antennas="4x1", subcarriers=8, bandwidth_hz=8e8)
    ours = exported(train_map(site, "knn"), tmp_path, site.positions_m, format="sionna", link=link)
    theirs = solve(4).cfr(
        rt.subcarrier_frequencies(8, 1e8), normalize_delays=False, out_type="numpy"
    )
    assert ours["cfr"][0].shape == theirs.shape
    np.testing.assert_allclose(ours["cfr"][0], theirs, atol=1e-3 * np.abs(theirs).max())


def test_along_a_route_the_phase_turns_at_the_doppler_shift(tmp_path):
    trained = train_map(mirror_site(POINTS, routes=[()]), "anchor")
    trip = Trip([5, 5.001], [[50, 20, 1.5], [50.01, 20, 1.5]])
    found = exported(trained, tmp_path, [trip], format="sionna", period_ms=0.1)
    toward = np.array([-50, -20, 10.5]) / np.linalg.norm([50, 20, 10.5])
    shift_hz = 10 * toward[0] * CARRIER_HZ / C
    a = found["a"][:, 0, 0, 0, :, 0, 0]
    turned = np.angle((a[1:] * a[:-1].conj()).sum(axis=1)) / (2 * np.pi * 1e-4)
    np.testing.assert_allclose(turned, shift_hz, rtol=0.01)
    np.testing.assert_allclose(found["doppler_hz"][..., 0], shift_hz, rtol=0.01)
    np.testing.assert_allclose(found["time_s"], 5 + np.arange(11) * 1e-4)


def test_large_channels_are_written_in_chunks(tmp_path, monkeypatch):
    monkeypatch.setattr("beamsim_datasets.tables.arrays._CHUNK_BYTES", 1_000_000)
    monkeypatch.setattr("beamsim_datasets.tables.arrays._MOST_COMPRESSED_BYTES", 0)
    tracemalloc.start()
    link = LinkConfig(subcarriers=256)
    export_map(MAPS["a"], tmp_path / "h.npz", street_points(150, 2), format="channels", link=link)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < (tmp_path / "h.npz").stat().st_size / 4


def test_the_command_takes_routes_and_refuses_what_cannot_fit(cli):
    MAPS.save("maps.h5")
    Path("route.csv").write_text("time_s,x_m,y_m\n0,50,20\n2,60,24\n")
    line = "ckm export maps.h5 --routes route.csv --format channels"
    cli(f"{line} --period-ms 500 --transmitter b --subcarriers 4 --bandwidth-mhz 100 --out a.mat")
    assert loadmat("a.mat")["channel"].shape == (5, 200, 1, 4)
    huge = f"{line} --period-ms 0.001 --subcarriers 60000"
    assert "the disk has" in cli(f"{huge} --out b.npz", 2).err
    assert "holds 2 GiB" in cli(f"{huge} --out b.mat", 2).err
    assert not list(Path().glob("*b.*"))
