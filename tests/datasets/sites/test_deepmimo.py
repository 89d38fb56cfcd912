"""DeepMIMO's variants, and its own calls on a folder that we wrote."""

import json
import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy.io import loadmat, savemat

from beamsim import InputError, InputWarning
from beamsim_datasets import load_site, save_site
from foreign_files import write_deepmimo_v2, write_deepmimo_v3
from scenes import STREET, assert_same_paths, mirror_site, street_points

SITE = mirror_site(street_points(6, 0))
SIONNA, AODT = "Sionna Ray Tracing", "Aerial Omniverse Digital Twin"


def write_v4(folder, tracer, site=SITE, **changes):
    """A scenario as DeepMIMO's converter for `tracer` leaves it, with some fields changed."""
    save_site(replace(site, paths=replace(site.paths, **changes)), folder)
    parameters = json.loads((folder / "params.json").read_text())
    parameters["rt_params"]["raytracer_name"] = tracer
    del parameters["beamsim"]
    (folder / "params.json").write_text(json.dumps(parameters))
    return folder


def edit_mat(file, change):
    stored = {k: v for k, v in loadmat(file).items() if not k.startswith("__")}
    savemat(file, change(stored))


def baseband(site):
    return site.paths.gain * np.exp(2j * np.pi * site.carrier_hz * site.paths.delay_s)


def assert_reads(folder, site=SITE, **options):
    found = load_site(folder, **options).paths
    assert_same_paths(found, site.paths, 1e-5, phase=False)
    assert np.abs(np.angle(found.strongest().gain / site.paths.strongest().gain)).max() < 0.02


@pytest.mark.parametrize("tracer", [SIONNA, "another"])
def test_the_travel_phase_is_added_only_where_it_is_missing(tmp_path, tracer):
    assert_reads(write_v4(tmp_path / "lacking", tracer, gain=baseband(SITE)))
    assert_reads(write_v4(tmp_path / "whole", tracer))


def test_without_line_of_sight_the_tracers_name_decides(tmp_path):
    hidden = mirror_site(SITE.positions_m, STREET[2:])
    with pytest.warns(InputWarning, match="so it was added"):
        assert_reads(write_v4(tmp_path / "a", SIONNA, hidden, gain=baseband(hidden)), hidden)


def test_a_scenario_traced_at_another_power(tmp_path):
    folder = write_v4(tmp_path / "a", "Remcom Wireless Insite", gain=10 * SITE.paths.gain)
    with pytest.warns(InputWarning, match=r"\+20\.0 dB .*`traced_power_dbm`"):
        load_site(folder)
    assert_reads(folder, traced_power_dbm=20)


@pytest.mark.parametrize(("tracer", "onward"), [(AODT, True), (AODT, False), ("another", False)])
def test_elevations_become_zeniths(tmp_path, tracer, onward):
    paths = SITE.paths
    changes = {
        "departure_zenith_rad": np.pi / 2 - paths.departure_zenith_rad,
        "arrival_zenith_rad": (np.pi / 2 - paths.arrival_zenith_rad) * (-1 if onward else 1),
        "arrival_azimuth_rad": paths.arrival_azimuth_rad + np.pi * onward,
    }
    assert_reads(write_v4(tmp_path / "a", tracer, **changes))


def test_a_missing_set_of_receivers_is_warned_of(tmp_path):
    file = write_v4(tmp_path / "a", SIONNA) / "params.json"
    parameters = json.loads(file.read_text())
    parameters["txrx_sets"]["txrx_set_2"] = parameters["txrx_sets"]["txrx_set_1"] | {"id": 2}
    file.write_text(json.dumps(parameters))
    with pytest.warns(InputWarning, match="6 of the 12 receivers"):
        load_site(file.parent)
    with pytest.raises(InputError, match="scenario's folder"):
        load_site(file)


@pytest.mark.parametrize("version", [2, 3, 4])
def test_a_dynamic_scenario_lists_its_scenes_and_each_opens(tmp_path, version):
    write = {2: write_deepmimo_v2, 3: write_deepmimo_v3, 4: save_site}[version]
    for number in (2, 10):
        write(SITE, tmp_path / f"scene_{number}")
        shared = next((tmp_path / f"scene_{number}").glob("*params*"))
        shared.replace(tmp_path / shared.name)
    with pytest.raises(InputError, match="scene_2, scene_10"):
        load_site(tmp_path)
    assert_reads(tmp_path / "scene_10")


def test_v3_with_two_polarisations_and_no_tx_loc(tmp_path):
    write_deepmimo_v3(SITE, tmp_path)
    file = (tmp_path / "BS1_UE_0-6.mat").rename(tmp_path / "BS2_UE_0-6.mat")
    edit_mat(file, lambda m: {"rx_locs": m["rx_locs"], "channels_VV": m["channels"]})
    savemat(tmp_path / "BS2_BS.mat", {"rx_locs": [[9, 9, 9], SITE.transmitter_m]})
    assert_reads(tmp_path)


def test_v3_with_a_part_missing_or_twice(tmp_path):
    write_deepmimo_v3(SITE, tmp_path)
    edit_mat(tmp_path / "params.mat", lambda m: m | {"user_grids": np.uint8([[1, 20, 30]])})
    with pytest.warns(InputWarning, match="6 of the 600 receivers"):
        load_site(tmp_path)
    write_deepmimo_v3(SITE[:2], tmp_path)
    with pytest.raises(InputError, match="overlap"):
        load_site(tmp_path)


def test_v2_takes_a_station_by_its_row(tmp_path):
    write_deepmimo_v2(SITE, tmp_path)
    for file in list(tmp_path.glob("s.1.*")):
        file.rename(tmp_path / file.name.replace(".1.", ".2."))
    rows = [[1, 9, 9, 9], [1, *SITE.transmitter_m], [2, 7, 7, 7]]
    savemat(tmp_path / "s.TX_Loc.mat", {"TX_Loc_array_full": rows})
    assert load_site(tmp_path).transmitter_m.tolist() == [0, 0, 12]


@pytest.mark.parametrize("coded", [True, False])
def test_deepmimos_own_calls_work_on_our_folder(tmp_path, coded):
    gain = SITE.paths.gain.copy()
    gain[1, :2], gain[2] = 0, 0
    paths = replace(SITE.paths, gain=gain, interactions=SITE.paths.interactions if coded else None)
    save_site(replace(SITE, paths=paths), tmp_path / "ours")
    assert (load_site(tmp_path / "ours").paths.interactions is not None) == coded
    with warnings.catch_warnings(action="ignore"):
        import deepmimo
        from matplotlib import pyplot

        deepmimo.config.set("scenarios_folder", str(tmp_path))
        assert "28.0 GHz" in deepmimo.summary("ours", print_summary=False)
        theirs = deepmimo.load("ours")
        assert theirs.los.tolist() == [1, 0, -1, 1, 1, 1]
        assert theirs.inter_vec.shape[:2] == (6, 8)
        assert theirs.trim(path_types=["LoS"]).num_paths.tolist() == [1, 0, 0, 1, 1, 1]
        assert theirs.trim(path_depth=1).num_paths[0] == (5 if coded else 8)
        assert len(theirs.plot_rays(0).lines) >= 15
        theirs.scene.plot()
        pyplot.close("all")
        theirs.tx_vel = velocity = np.array([3.0, -1, 0])
        shift_hz = paths.strongest().departure[0] @ velocity * 28e9 / 299_792_458
        np.testing.assert_allclose(theirs.doppler[0], shift_hz, atol=0.1)
        for bends, delay_s in zip(theirs.inter_pos[0], theirs.delay[0], strict=True):
            line = np.vstack([theirs.tx_pos, bends[~np.isnan(bends[:, 0])], theirs.rx_pos[0]])
            if coded:
                length_m = np.linalg.norm(np.diff(line, axis=0), axis=1).sum()
                assert length_m == pytest.approx(delay_s * 299_792_458, rel=1e-4)
