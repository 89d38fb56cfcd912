import gzip

import numpy as np
import pyproj
import pytest

from beamsim import InputError
from beamsim_datasets import Origin, read_fingerprints, read_measurements, read_positions
from beamsim_datasets.tables.writing import write_table

CLEAN = "x_m,y_m,z_m\n1234.5,-2.25,1.5\n3,4e1,1.5\n"
EXPECTED = [[1234.5, -2.25, 1.5], [3, 40, 1.5]]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
VARIANTS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page and title": f"Relevé de l'Étoile\n\n{CLEAN}".encode("cp1252"),
    "decimal commas": EUROPEAN.encode(),
    "thousands": EUROPEAN.replace("1234", "1.234").encode(),
    "quoted decimal commas": b'x,y,z\n"1234,5","-2,25","1,5"\n3,40,"1,5"',
    "tabs": CLEAN.replace(",", "\t").encode(),
    "spaces": CLEAN.replace(",", "   ").encode(),
    "order, case and extras": b'Z (m),Note,Y [m],X\n1.5,"a,\nb",-2.25,1234.5\n1.5,,40,3\n',
    "empty rows and CRLF": CLEAN.replace("\n", "\r\n,,\r\n\r\n").encode(),
    "typographic minus": CLEAN.replace("-", "−").encode(),
    "gzip": gzip.compress(CLEAN.encode()),
}


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.mark.parametrize("variant", VARIANTS)
def test_tables_as_people_save_them(saved, variant):
    np.testing.assert_array_equal(read_positions(saved(VARIANTS[variant])), EXPECTED)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("x,y\n", "no row"),
        ("1,2\n3,4\n", "no header"),
        ("x,y\n1,2\nnan,4\n", "line 3: x is empty or not finite"),
        ("x,y\n1,2\n3", "line 3: 1 cells under a header of 2"),
        ("x,y\n1,5,2,5\n", "line 2: 4 cells"),
        ("x;y\n1,234;2\n", "line 2: .*decimal comma or a thousands"),
        ("x;y\n1,5;2.5\n", "line 2: .*another decimal mark"),
        ("x,y\n1,two\n", "line 2: y 'two' is not a number"),
        ("x,y,X\n1,2,3\n", "two columns are named x"),
        ("lat,lon\n48,2\n", "`origin`"),
        pytest.param(gzip.compress(CLEAN.encode())[:-12], "truncated", id="cut gzip"),
        pytest.param(gzip.compress(b"x,y\n" + b"1" * 17_000_000), "line of over", id="long line"),
    ],
)
def test_a_faulty_or_ambiguous_table_names_the_cause(saved, content, message):
    with pytest.raises(InputError, match=rf"table\.csv.*{message}"):
        read_positions(saved(content))


@pytest.mark.parametrize("place", [(48.87, 2.29), (-33.9, 151.2), (71.0, 179.99)])
def test_degrees_become_metres_as_in_proj(place):
    latitude, longitude = (place + np.random.default_rng(0).uniform(-0.02, 0.02, (20, 2))).T
    equidistant = pyproj.Proj(proj="aeqd", lat_0=place[0], lon_0=place[1], ellps="WGS84")
    ours = Origin(*place).to_metres(latitude, longitude)
    np.testing.assert_allclose(ours.T, equidistant(longitude, latitude), atol=1e-3)


def test_a_lost_gps_fix_is_found(saved):
    with pytest.raises(InputError, match=r"line 3.*lost GPS fix"):
        read_positions(saved("lat,lon\n48,2\n0,0\n"), origin=Origin(48, 2))


def test_sweeps_keep_the_users_beam_numbers(saved):
    sweeps = read_measurements(saved("x,y,power_2_dbm,power_1_dbm\n0,0,-60,-70\n1,1,-80,-70\n"))
    assert sweeps.beams.tolist() == [2, 1]
    np.testing.assert_allclose(sweeps.powers[0], [0, 1e-7, 1e-6])
    with pytest.raises(InputError, match="name it power_0_dbm"):
        read_measurements(saved("x,y,power_0\n0,0,-60\n"))
    with pytest.raises(InputError, match="line 2: beam is not a whole number"):
        read_measurements(saved("x,y,beam\n0,0,1.5\n"))


def test_any_table_of_rssi_columns(saved):
    file = saved("rssi_hall,RSSI lab,x,y,floor\n-50,100,1,2,0\n,-70,3,4,1\n")
    np.testing.assert_array_equal(read_fingerprints(file).rssi_dbm, [[-50, np.nan], [np.nan, -70]])
    assert read_fingerprints(file, floor=1).positions_m.tolist() == [[3, 4]]
    with pytest.raises(InputError, match="Choose from 0, 1"):
        read_fingerprints(file, floor=7)


def test_written_text_stays_text(tmp_path):
    write_table(tmp_path / "a.csv", {"name": ["=1+1", "a,b"], "value": [-1.5, None]})
    assert (tmp_path / "a.csv").read_text() == 'name,value\n\'=1+1,-1.5\n"a,b",\n'


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x_m,y_m\n1,2\n#DIV/0!,4\n", "line 3: x_m '#DIV/0!' is not a number"),
        ("x_m,y_m\n1,2\n#N/A,4\n", "line 3: x_m is empty"),
        ("name,x_m,y_m\na,1,2\nb,3,4\nTotal,4,6\n", "line 4: this looks like a total"),
        ("name,x_m,y_m\na,1,2\n#2,3,4\n", "line 3: '#2' may start a comment"),
    ],
)
def test_a_row_is_neither_dropped_nor_added_silently(tmp_path, text, message):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_positions(tmp_path / "a.csv")


@pytest.mark.parametrize(
    "text",
    [
        "x_m,y_m\n#7,8\n\uff11\uff0e\uff15,\uff0d\uff12\n",
        "```csv\nx_m,y_m\n1.5,-2\n```\n",
        "x_m;y_m\n1,5;-0.2e1\n",
    ],
)
def test_rarer_spellings(tmp_path, text):
    (tmp_path / "a.csv").write_text(text, encoding="utf-8")
    assert read_positions(tmp_path / "a.csv").tolist() == [[1.5, -2, 0]]
