import gzip

import numpy as np
import pandas as pd
import pytest

from beamsim import InputError, InputWarning, export_map, file_reports, train_map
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
        ("Zeit", "31.12.2024 23:59:59", '"01.01.2025 00:00:01,5"'),
        ("When", "12/31/2024 11:59:59 PM", "1/1/2025 12:00:01.500 AM"),
        ("LogTime", "03/04/2025 23:59:59", "04/04/2025 00:00:01.5"),
        ("LogTime", "03/04/2025 23:59:59", "03/05/2025 00:00:01.5"),
        ("stamp", "2025.03.04_10.00.00", "2025.03.04_10.00.02.500"),
        ("date", "17-May-2024 09:30:00 UTC", "17-May-2024 09:30:02.5 UTC"),
        ("time", "20250304100059000", "20250304100101500"),
        ("Time", "45429.5", f"{45429.5 + 2.5 / 86400:.10f}"),
        ("ElapsedRealtimeNanos", "4000000000", "6500000000"),
        ("reading", "1715938200", "1715938202.5"),
        ("Time (µs)", "0", "2500000"),
        ("TimeUS", "2000000000", "2002500000"),
        ("Time (mins)", "0", str(2.5 / 60)),
        ("time", "59:59.0", "00:01.5"),
        ("utc", "093059.00", "093101.50"),
        ("time", "24-05-17 23:59:59", "24-05-18 00:00:01.5"),
        ("time", "2024-05-17 09:30:00 CEST", "2024-05-17 09:30:02.5 CEST"),
        ("secs,nsecs", "1715938200,50000000", "1715938202,550000000"),
        ("Date,Time", "2024-05-17,09:30:00+02:00", "2024-05-17,09:30:02.5+02:00"),
        ("start_time,elapsed_s", "1715938200,0", "1715938200,2.5"),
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
    assert [trip.names for trip in trips] == [{"user": "a"}] * 2 + [{"user": "b"}]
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
        ("t,x,y\n0,11.00001,48.00001\n1,11.00002,48.00001\n", "look like degrees"),
        ('<?xml version="1.0"?><kml xmlns="k"></kml>', "KML.*gpsbabel"),
        ("$GNGGA,120000.00,4800.0,N,01100.0,E,1,09\n", "NMEA.*gpsbabel"),
        ("$node_(3) set X_ 5.0\n", "ns-2"),
    ],
    ids=lambda text: text[:20],
)
def test_refusals(read, text, said):
    with pytest.raises(InputError, match=said):
        read(text)


def table(header, rows):
    return "\n".join([header, *(",".join(map(str, row)) for row in rows)])


def test_a_day_in_its_own_column_and_bare_milliseconds(read):
    days = [("17/05/2024", f"09:30:0{s}", s, 0) for s in (0, 1)]
    days += [("18/05/2024", f"09:00:0{s}", s, 0) for s in (0, 2)]
    assert [trip.duration_s for trip in read(table("Date,Time,x,y", days))] == [1, 2]
    (trip,) = read(table("time,x,y", [(500 * k, 0.7 * k, 0) for k in range(21)]))
    assert trip.duration_s == 10


@pytest.mark.parametrize("title", ["Fahrzeug", "obj_id", "track"])
@pytest.mark.parametrize("at_once", [True, False])
def test_users_are_found_by_their_motion_whatever_the_title(read, title, at_once):
    rows = [(s + 10 * u * (not at_once), f"u{u}", s, 8 * u) for u in range(3) for s in range(10)]
    trips = read(table(f"time_s,{title},x,y", sorted(rows)))
    assert [(trip.names[title], trip.duration_s) for trip in trips] == [
        (f"u{u}", 9) for u in range(3)
    ]


def test_a_column_that_changes_along_one_way_names_no_user(read):
    with file_reports() as reports:
        (trip,) = read(table("time_s,lane_id,x,y", [(s, s // 5, 9 * s, 0) for s in range(20)]))
    assert trip.duration_s == 19 and "lane_id names no user" in reports[0].assumed["users"]


def test_held_fixes_are_joined_but_a_stop_stays(read):
    x = [10 * min(tenth // 10, 3) + 10 * max(0, tenth // 10 - 9) for tenth in range(125)]
    (trip,) = read(table("time_s,x,y", [(k / 10, own, 0) for k, own in enumerate(x)]))
    speed = np.diff(trip.positions_m[:, 0]) * 10
    np.testing.assert_allclose(speed, [10] * 30 + [0] * 60 + [10] * 34, atol=1e-6)


@pytest.mark.parametrize("strays", [[0], [0, 1, 2], [14], [29]])
def test_stray_fixes_are_left_out_and_counted(read, strays):
    with file_reports() as reports:
        (trip,) = read(table("t,x,y", [(s, s, 90 * (s in strays)) for s in range(30)]))
    assert not trip.positions_m[:, 1].any() and list(reports[0].left_out.values()) == [len(strays)]


def test_a_long_step_at_the_same_speed_is_no_gap_and_a_repeated_time_is_no_jump(read):
    rows = [(s, 30 * s, 0) for s in (0, 1, 2, 3, 20, 21, 22, 23)]
    (trip,) = read(table("t,x,y", [*rows[:2], (1, 58, 0), *rows[2:]]))
    assert trip.positions_m[:, 0].tolist() == [x for _, x, _ in rows]


def test_degrees_that_are_titled_x_and_y(read):
    text = table("t,{},{}", [(s, 11 + 1.1e-5 * s, 48.00001) for s in range(5)])
    titled, plain = (read(text.format(*t), origin=Origin(48, 11)) for t in (("lon", "lat"), "xy"))
    np.testing.assert_array_equal(plain[0].positions_m, titled[0].positions_m)


def test_sumo_as_xml_and_as_csv(read):
    steps = "".join(
        f'<timestep time="{s}.00"><vehicle id="v" x="{9 * s}" y="0"/><person id="p" x="{s}" y="5"/>'
        "</timestep>"
        for s in range(4)
    )
    rows = [
        f"{s};{name};{v * s};{y}" for s in range(4) for name, v, y in (("v", 9, 0), ("p", 1, 5))
    ]
    as_csv = "\n".join(["timestep_time;vehicle_id;vehicle_x;vehicle_y", *rows])
    for text in (f"<fcd-export>{steps}</fcd-export>", as_csv):
        assert list(map(repr, read(text))) == ["<Trip: 27 m in 3 s>", "<Trip: 3 m in 3 s>"]


def test_gpx_prefers_tracks_drops_points_without_a_fix_and_comes_in_any_encoding(tmp_path):
    planned = '<rte><rtept lat="0" lon="0"><time>2024-05-17T09:30:00Z</time></rtept></rte><trk>'
    lost = '<trkpt lat="48.1" lon="11"><time>2024-05-17T09:30:01Z</time><fix>none</fix></trkpt>\n'
    text = (
        GPX.format("")
        .replace("<trk>", planned)
        .replace('<trkpt lat="48.0001', lost + '<trkpt lat="48.0001')
    )
    (tmp_path / "walk.gpx.gz").write_bytes(gzip.compress(text.encode("utf-16")))
    first, _ = read_trips(tmp_path / "walk.gpx.gz", origin=Origin(48, 11))
    assert first.dates.tolist() == ["2024-05-17T09:30:00Z", "2024-05-17T09:30:02.500000Z"]


def test_a_planned_route_takes_a_speed(read):
    text = '<gpx><rte><rtept lat="48" lon="11"/><rtept lat="48.0009" lon="11"/></rte></gpx>'
    (trip,) = read(text, origin=Origin(48, 11), speed=5)
    assert trip.duration_s == pytest.approx(20, abs=0.1)


def test_an_export_keeps_names_and_times_and_takes_no_height_from_the_sea(read, town, tmp_path):
    rows = [(name, 100 + s, 48 + 1e-5 * s, 11, 520) for name in (2, 10, 1) for s in range(2)]
    trips = read(table("trip,time_s,lat,lon,Height (m)", rows), origin=Origin(48, 11))
    with pytest.warns(InputWarning, match="count from the sea"):
        export_map(train_map(town[::9], "anchor"), tmp_path / "out.csv", trips, top=2)
    found = pd.read_csv(tmp_path / "out.csv")
    assert found[["trip", "time_s", "z_m"]].to_numpy().tolist() == [[*r[:2], 1.5] for r in rows]


def test_a_clock_that_counts_from_the_start_of_a_device_is_no_unix_time(read):
    rows = [f"{2_000_000_000 + 1_000_000 * second},{1.5 * second},0" for second in range(10)]
    (trip,) = read("\n".join(["timestamp,x_m,y_m", *rows]))
    assert trip.duration_s == pytest.approx(9)


def test_a_user_that_starts_where_the_last_one_ended_shows_by_its_time(read):
    rows = [f"{step % 10},{step // 10},{step},0" for step in range(20)]
    first, second = read("\n".join(["time_s,id,x_m,y_m", *rows]))
    assert first.duration_s == second.duration_s == 9
