"""Workbooks, Parquet and arrays, against pandas and SciPy, and results that join back."""

import re
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow
import pyproj
import pytest
from scipy.io import loadmat, savemat

from beamsim import InputError, InputWarning
from beamsim_cli.options.sources import TableOptions
from beamsim_datasets import Origin, load_site, read_fingerprints, read_measurements, read_positions
from beamsim_datasets.tables import parquet
from beamsim_datasets.tables.positions import read_places
from beamsim_datasets.tables.writing import TABLE_ENDINGS, write_table
from ckm.geometry.positions import as_positions, with_height

IDS = ["=1+1", "007", "é, <b>"]
FRAME = pd.DataFrame({"id": IDS, "y_m": [1.234, -2, 3], "x_m": [4, 5.5, -6]})
POINTS = [[4, 1.234, 0], [5.5, -2, 0], [-6, 3, 0]]
MUNICH = Origin(48.14, 11.57)
WRITERS = {
    "xlsx": lambda file: FRAME.to_excel(file, startrow=2, startcol=1, index=False),
    "parquet": FRAME.to_parquet,
    "npz": lambda file: np.savez(file, id=IDS, x_m=FRAME.x_m, y_m=FRAME.y_m),
    "npy": lambda file: np.save(file, FRAME.to_records(False, {"id": "U9"})),
    "mat": lambda file: savemat(file, {"id": np.array(IDS, object), "positions": POINTS}),
}


def write(tmp_path, text):
    (tmp_path / "a.csv").write_text(text, encoding="utf-8")
    return tmp_path / "a.csv"


def workbook(tmp_path, *rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    return tmp_path / "a.xlsx"


def edit_sheet(file, old, new):
    with zipfile.ZipFile(file) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    assert old in parts["xl/worksheets/sheet1.xml"]
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in parts.items():
            archive.writestr(name, content.replace(old, new) if "sheet1" in name else content)


@pytest.mark.parametrize("kind", WRITERS)
def test_formats_are_read_by_content_and_refused_when_cut(tmp_path, kind):
    WRITERS[kind](file := tmp_path / f"a.{kind}")
    places = read_places(file := file.rename(tmp_path / "a.csv"))
    assert (places.positions_m.tolist(), places.columns["id"].tolist()) == (POINTS, IDS)
    file.write_bytes(file.read_bytes()[:-30])
    with pytest.raises(InputError, match=r"damaged|more than the file holds"):
        read_places(file)


def test_a_matrix_of_powers(tmp_path):
    np.savez(tmp_path / "a.npz", positions_m=POINTS, power_dbm=[[-9, -8], [-7, -8], [-9, -5]])
    assert read_measurements(tmp_path / "a.npz").beams.tolist() == [1, 0, 1]


@pytest.mark.parametrize("ending", TABLE_ENDINGS)
def test_an_output_has_the_format_of_its_name(tmp_path, ending):
    columns = {
        "file": IDS,
        "lat": ["-33.5", "+1", "-1e3"],
        "beam": [1, 2, 3],
        "db": [-1.5, None, 0],
    }
    write_table(file := tmp_path / f"a{ending}", columns)
    ids = IDS
    if ending == ".xlsx":
        back = pd.read_excel(file, dtype={"file": str, "lat": str})
    elif ending == ".parquet":
        back = pd.read_parquet(file)
    elif ending == ".npz":
        with np.load(file) as arrays:
            back = dict(arrays)
    elif ending == ".mat":
        back = loadmat(file, squeeze_me=True)
    else:
        back = pd.read_csv(file, sep="\t" if "tsv" in ending else ",", dtype={"lat": str})
        ids = ["'=1+1", *IDS[1:]]
    assert [list(back[k]) for k in ("file", "lat", "beam")] == [ids, columns["lat"], [1, 2, 3]]
    np.testing.assert_array_equal(back["db"], [-1.5, np.nan, 0])


@pytest.mark.parametrize("name", ["a.xls", "a.json", "a.npy", "a.xlsx.gz"])
def test_another_promise_is_refused(tmp_path, name):
    with pytest.raises(InputError, match="cannot be written as"):
        write_table(tmp_path / name, {"a": [1]})
    assert not list(tmp_path.iterdir())


def test_a_formula_gives_its_saved_result_or_is_refused(tmp_path):
    file = workbook(tmp_path, ["x", "y"], [1.234, "2,5"], [3, "=1+1"])
    with pytest.raises(InputError, match=r"row 3.*never run"):
        read_positions(file)
    edit_sheet(file, b"<f>1+1</f>", b"<f>1+1</f><v>7</v>")
    assert read_positions(file).tolist() == [[1.234, 2.5, 0], [3, 7, 0]]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b"<sheetData>", b"<sheetData>" + b" " * 17_000_000, "unpacks to over"),
        (b"<worksheet", b'<!DOCTYPE a [<!ENTITY b "c">]><worksheet', "damaged"),
        (b'<row r="2"', b'<row r="999999999"', "10,000,000 cells"),
    ],
    ids=["padding", "entity", "far row"],
)
def test_a_workbook_has_limits(tmp_path, old, new, message):
    edit_sheet(file := workbook(tmp_path, ["x", "y", *["note"] * 500], [1, 2]), old, new)
    with pytest.raises(InputError, match=message):
        read_positions(file)


def test_parquet_has_a_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(parquet, "MAX_VALUES", 5)
    FRAME.to_parquet(tmp_path / "a.parquet")
    with pytest.raises(InputError, match="over 5 values"):
        read_positions(tmp_path / "a.parquet")


def test_results_join_back(tmp_path):
    places = read_places(write(tmp_path, "UE,x_m,y_m,Beam 1,note\n007,1.50,2,a,hi\n8,3,4,b\n"))
    joined = places.join({"x_m": [1.5, 3], "y_m": [0, 0], "beam_1": [5, 6]})
    assert {name: values.tolist() for name, values in joined.items()} == {
        **{"x_m": [1.5, 3], "y_m": [0, 0], "beam_1": [5, 6], "UE": ["007", "8"]},
        **{"input_y_m": ["2", "4"], "input_Beam 1": ["a", "b"], "note": ["hi", ""]},
    }


@pytest.mark.parametrize("text", ["x,y\n1,2\n{}3,4\n", "lat,lon\n48.14,11.57\n{}48.14,11.57\n"])
def test_an_empty_row_among_places_is_a_lost_fix(tmp_path, text):
    assert len(read_places(write(tmp_path, text.format("\n") + ",\n"), origin=MUNICH)) == 2
    with pytest.raises(InputError, match="line 3: the position is empty"):
        read_places(write(tmp_path, text.format(",\n")), origin=MUNICH)


def test_an_altitude_is_noted_or_named(tmp_path):
    file = write(tmp_path, "x,y,Alt (ft)\n1,2,100\n")
    with pytest.warns(InputWarning, match="alt_ft was not used"):
        assert read_positions(file, height_m=2).tolist() == [[1, 2, 2]]
    assert read_positions(file, columns={"z": "Alt (ft)"}).tolist() == [[1, 2, 30.48]]


def test_units_may_be_typed_where_they_agree(tmp_path):
    assert read_positions(write(tmp_path, "x_m;y\n[m];m\n1,5 m;2\n")).tolist() == [[1.5, 2, 0]]
    with pytest.raises(InputError, match="line 2: x 'km'"):
        read_positions(write(tmp_path, "x,y\nkm,km\n1,2\n"))


def test_eastings_and_northings(tmp_path):
    def saved(crs):
        longitude, latitude, _ = pyproj.Geod(ellps="WGS84").fwd(11.57, 48.14, 90, 500)
        grid = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(longitude, latitude)
        return write(tmp_path, "northing,easting\n{1},{0}\n".format(*grid))

    east = pytest.approx([500, 0, 0], abs=0.01)
    assert read_positions(saved(31468), origin=MUNICH, crs="EPSG:31468")[0] == east
    with pytest.raises(InputError, match="`crs`"):
        read_positions(saved(31468), origin=MUNICH)
    with pytest.warns(InputWarning, match="UTM zone 32"):
        assert read_positions(saved(32632), origin=MUNICH)[0] == east
    with pytest.raises(InputError, match="no known map projection"):
        read_positions(saved(32632), origin=MUNICH, crs="EPSG:1")


@pytest.mark.parametrize("origin", [MUNICH, Origin(-33.9, 151.2), Origin(89.9, 179.99)])
def test_metres_become_degrees_again(origin):
    plan = np.random.default_rng(0).uniform(-7e4, 7e4, (20, 2))
    np.testing.assert_allclose(origin.to_metres(*origin.to_degrees(*plan.T).T), plan, atol=1e-6)


@pytest.mark.parametrize(
    "given",
    [FRAME, FRAME.to_dict("list"), FRAME.to_records(), pyarrow.table(FRAME)],
    ids=["frame", "dict", "records", "arrow"],
)
def test_python_callers_columns_are_read_by_name(given):
    assert with_height(given, 0).tolist() == POINTS


def test_python_callers_degrees_need_an_origin():
    frame = pd.DataFrame({"lon": [11.57], "lat": [48.141], "z": [2]})
    assert with_height(frame, 0, MUNICH)[0] == pytest.approx([0, 111.2, 2], abs=0.1)
    with pytest.raises(InputError, match="no known origin"):
        as_positions(frame)
    with pytest.raises(InputError, match="the columns a, b, c"):
        as_positions(frame.set_axis(list("abc"), axis=1))


def test_the_command_lines_roles_serve_two_tables(tmp_path):
    tables = TableOptions("x=East, m,y=N,power=p*")
    assert tables.roles == {"x": "East, m", "y": "N", "power": "p*"}
    for text in ('"East, m",N\n1,2\n', "x,y\n1,2\n"):
        assert tables.positions(write(tmp_path, text), None, 3, second=True).tolist() == [[1, 2, 3]]
    with pytest.raises(InputError, match="--columns"):
        TableOptions("x=a,x=b").positions("a.csv", None, 0)


def test_the_manuals_examples_are_read(tmp_path):
    page = (Path(__file__).parents[3] / "docs/tables.md").read_text(encoding="utf-8")
    places, *logs, wifi, paths = re.findall(r"```csv\n(.*?)```", page, re.DOTALL)
    assert read_places(write(tmp_path, places)).columns["ue_id"].tolist() == ["007", "008"]
    beams = [read_measurements(write(tmp_path, log)).beams.tolist() for log in logs]
    assert beams == [[3, 4], [0, 1], [0], [5, 6]]
    assert np.isnan(read_fingerprints(write(tmp_path, wifi)).rssi_dbm).sum() == 1
    assert load_site(write(tmp_path, paths)).paths.counts.tolist() == [2]
