import io
import zipfile

import h5py
import numpy as np
import pytest

import dense
from beamsim import InputError, label
from beamsim_datasets import load_site, save_site, summarise
from beamsim_datasets.sites.io import BUNDLED
from beamsim_datasets.sites.path_table import to_columns
from beamsim_datasets.tables.writing import write_table
from foreign_files import write_deepmimo_v2, write_deepmimo_v3
from peers import deepmimo_channels
from scenes import assert_same_paths, mirror_site, street_points

SITE = mirror_site(street_points(5, 0))


def assert_same_site(ours, theirs, rtol=1e-9):
    np.testing.assert_array_equal(ours.positions_m, theirs.positions_m)
    np.testing.assert_array_equal(ours.transmitter_m, theirs.transmitter_m)
    assert ours.carrier_hz == theirs.carrier_hz
    assert_same_paths(ours.paths, theirs.paths, rtol)


def test_the_bundled_site(etoile):
    summary = summarise(etoile)
    assert BUNDLED["etoile"].stat().st_size < 12e6
    assert (summary.receivers, summary.uncovered, summary.warnings) == (38_613, 4351, [])
    assert "OpenStreetMap" in etoile.metadata["credit"]
    assert etoile.metadata["recipe"].startswith("beamsim site trace etoile --position=60,130,30")


@pytest.mark.parametrize("name", ["a.h5", "a.csv", "a.csv.gz", "a.npz", "a.mat", "scenario"])
def test_a_round_trip_loses_nothing_and_needs_no_name(town, tmp_path, name):
    save_site(town, tmp_path / name)
    back = load_site((tmp_path / name).rename(tmp_path / "renamed"))
    assert_same_site(back, town, 1e-6 if name == "scenario" else 1e-9)
    np.testing.assert_array_equal(back.paths.interactions, town.paths.interactions)
    if name in ("a.h5", "scenario"):
        assert (back.name, back.metadata) == (town.name, town.metadata)


def test_deepmimo_loads_a_converted_site(town, tmp_path):
    save_site(town[:60], tmp_path / "town")
    ours = dense.channels(town[:60].paths, (4, 3))
    theirs = deepmimo_channels(tmp_path / "town", (4, 3))
    np.testing.assert_allclose(theirs, ours, atol=1e-5 * np.abs(ours).max())


@pytest.mark.parametrize("write", [write_deepmimo_v2, write_deepmimo_v3])
def test_older_deepmimo_folders(town, tmp_path, write):
    write(town[:60], tmp_path)
    assert_same_site(load_site(tmp_path), town[:60])


def test_a_matlab_v73_table(tmp_path):
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        for name, values in to_columns(SITE).items():
            file[name] = values[None].astype(float)
    with (tmp_path / "a.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    assert_same_site(load_site(tmp_path / "a.mat"), SITE)


def test_other_units_shuffled_rows_and_two_transmitters(tmp_path):
    columns = to_columns(SITE)
    columns["delay_ns"] = 1e9 * columns.pop("delay_s")
    columns["phase_rad"] = np.radians(columns.pop("phase_deg"))
    columns["power_dbm"] = columns.pop("gain_db") + 23
    order = np.arange(40).reshape(5, 8).T.ravel()
    columns = {name: np.tile(values[order], 2) for name, values in columns.items()}
    write_table(tmp_path / "a.csv", {**columns, "transmitter": ["roof"] * 40 + ["mast"] * 40})
    with pytest.raises(InputError, match="one of: mast, roof"):
        load_site(tmp_path / "a.csv")
    with pytest.raises(InputError, match="`traced_power_dbm`"):
        load_site(tmp_path / "a.csv", transmitter="roof")
    assert_same_site(load_site(tmp_path / "a.csv", transmitter="roof", traced_power_dbm=23), SITE)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("a.csv", {"x_m": np.where(np.arange(40) == 9, np.nan, 1)}, "line 11: the position"),
        ("a.npz", {"x_m": np.where(np.arange(40) == 9, np.nan, 1)}, "row 10: the position"),
        ("a.mat", {"gain_db": np.zeros(39)}, r"gain_db .* \(39, 1\), but the table has 40"),
        ("a.csv", {"departure_zenith_deg": np.full(40, -8)}, "line 2: .*outside 0 to 180"),
        ("a.csv", {"delay_ns": np.ones(40)}, "say the same"),
        ("a.csv", {"gain_db": np.full(40, 93.0)}, "not losses"),
    ],
)
def test_a_faulty_table_gets_the_file_and_the_place(tmp_path, name, change, message):
    write_table(tmp_path / name, to_columns(SITE) | change)
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        load_site(tmp_path / name)


def test_mismatched_deepmimo_arrays_name_the_file(tmp_path):
    save_site(SITE, tmp_path / "site")
    np.savez(tmp_path / "site" / "delay_t000_tx000_r001.npz", delay=np.ones((4, 8)))
    with pytest.raises(InputError, match=r"delay_t000.*\(4, 8\) but power's is \(5, 8\)"):
        load_site(tmp_path / "site")


def test_a_small_file_that_declares_a_huge_array_is_refused(tmp_path):
    header = io.BytesIO()
    about = {"descr": "<f8", "fortran_order": False, "shape": (400_000_000,)}
    np.lib.format.write_array_header_1_0(header, about)
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("x_m.npy", header.getvalue())
    save_site(SITE, tmp_path / "a.h5")
    with h5py.File(tmp_path / "a.h5", "r+") as file:
        del file["positions_m"]
        file.create_dataset("positions_m", (100_000_000, 3), float, chunks=True)
    for name in ("a.npz", "a.h5"):
        with pytest.raises(InputError, match=f"{name}.*declares"):
            load_site(tmp_path / name)


def test_a_folder_of_other_files_is_never_replaced(tmp_path):
    (tmp_path / "thesis.tex").write_text("mine")
    with pytest.raises(InputError, match="another origin"):
        save_site(SITE, tmp_path)
    assert [file.name for file in tmp_path.iterdir()] == ["thesis.tex"]


def test_labels_do_not_depend_on_the_receivers_order(town):
    np.testing.assert_array_equal(label(town[::-1]).beams[::-1], label(town).beams)


def test_pickled_objects_are_never_loaded(tmp_path):
    np.savez(tmp_path / "a.npz", **to_columns(SITE) | {"gain_db": np.array([{}] * 40)})
    with pytest.raises(InputError, match="pickled"):
        load_site(tmp_path / "a.npz")
