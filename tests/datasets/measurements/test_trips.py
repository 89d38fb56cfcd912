import numpy as np
import pytest

from beamsim import InputError, file_reports
from beamsim_datasets import Origin, read_trips

GPX = """<?xml version="1.0"?>{}
<gpx xmlns="http://www.topografix.com/GPX/1/1"><metadata><time>2020-01-01T00:00:00Z</time></metadata>
<wpt lat="1" lon="1"/><trk><trkseg>
<trkpt lat="48.0" lon="11.0"><ele>520</ele><time>2024-05-17T09:30:00Z</time></trkpt>
<trkpt lat="48.0001" lon="11.0"><time>2024-05-17T11:30:02.5+02:00</time></trkpt>
</trkseg><trkseg>
<trkpt lat="48.0" lon="11.0"><time>2024-05-17T09:00:00Z</time></trkpt>
<trkpt lat="48.0" lon="11.0"/>
<trkpt lat="48.0" lon="11.0"><time>2024-05-17T09:00:01Z</time></trkpt>
</trkseg></trk></gpx>"""


@pytest.fixture
def read(tmp_path):
    def call(text, name="routes.csv", **options):
        (tmp_path / name).write_text(text)
        return read_trips(tmp_path / name, **options)

    return call


@pytest.mark.parametrize(
    ("title", "first", "second"),
    [
        ("time_s", "3", "5.5"),
        ("Time (ms)", "500", "3000"),
        ("timestamp", "1715938200000", "1715938202500"),
        ("timestamp", "1715938200", "1715938202.5"),
        ("time", "2024-05-17 09:30:00", "2024-05-17 09:30:02.5"),
        ("time", "23:59:59", "00:00:01.5"),
    ],
)
def test_times_in_any_form(read, title, first, second):
    (trip,) = read(f"{title},x_m,y_m\n{first},0,1\n{second},5,1\n")
    assert trip.duration_s == pytest.approx(2.5)
    np.testing.assert_allclose(trip.at(np.array([1.0])), [[2, 1, np.nan]])


def test_users_gaps_lost_fixes_and_repeated_times(read):
    rows = [
        "0,a,0,0",
        "0,b,90,9",
        "1,a,,",
        "1,b,91,9",
        "2,a,2,0",
        "2,a,2,0",
        "60,a,7,0",
        "61,a,8,0",
        "99,b,9,9",
    ]
    with file_reports() as reports:
        trips = read("\n".join(["time_s,user,x_m,y_m", *rows]))
    assert [trip.positions_m[:, 0].tolist() for trip in trips] == [[0, 2], [7, 8], [90, 91]]
    assert set(reports[0].left_out.values()) == {1} and len(reports[0].left_out) == 3
    assert "there are 2" in reports[0].assumed["gaps"]


def test_gpx(read):
    first, second = read(GPX.format(""), "walk.gpx", origin=Origin(48, 11))
    assert (first.duration_s, second.duration_s) == (2.5, 1)
    np.testing.assert_allclose(first.positions_m[1], [0, 11.12, np.nan], atol=0.01)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("time_s,x_m,y_m\n0,0,0\n2,1,0\n1,2,0\n", "line 4: time runs backwards"),
        ("time_s,x_m,y_m\n0,0,0\n0,80,0\n1,1,0\n", "line 3: the position jumps.*named user"),
        ("x_m,y_m\n0,0\n1,1\n", "has no times"),
        ("time,x_m,y_m\nnoon,0,0\nlater,1,1\n", "line 2: time is not a time"),
        ("time_s,x_m,y_m\n0,0,0\n", "no user has positions at two times"),
        (GPX.format("")[:300], "truncated or damaged"),
        (GPX.format('<!DOCTYPE gpx [<!ENTITY a "b">]>'), "entities"),
        (GPX.format(""), "no known origin"),
    ],
    ids=lambda text: text[:20],
)
def test_refusals(read, text, said):
    with pytest.raises(InputError, match=said):
        read(text)
