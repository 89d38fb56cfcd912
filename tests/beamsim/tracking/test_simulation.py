"""Whole runs of trackers, mostly in a street whose paths are known in closed form."""

from dataclasses import replace

import numpy as np
import pytest

import beamsim
import peers
from beamsim import InputError, InputWarning, TrackConfig, track
from beamsim_datasets import Trip
from beamsim_datasets.tables.writing import write_table
from ckm.radio.readings import quantised
from codebooks import Codebook, PlanarArray
from scenes import mirror_site, street_points, street_site

pytestmark = pytest.mark.slow
STREET = street_site()
SMALL = TrackConfig(antennas="16x4", routes=10, seconds=3, n=40, power_dbm=0)
ONE_THREAD = beamsim.Execution(threads=1)


HEARD = []


class Spy:
    """Probes the first beams, uses beam 5, and keeps all that it is told."""

    def __init__(self, link, trained_map, *, users, **options):
        self.users, HEARD[:] = users, [("made", (link, trained_map, options))]

    def advance(self, *told):
        HEARD.append(("advance", told))

    def report_wide(self, *told):
        HEARD.append(("wide", told))

    def report(self, *told):
        HEARD.append(("narrow", told))

    def next_beams(self, count):
        return np.tile(np.arange(count), (self.users, 1))

    def best_beam(self, ahead_s):
        return np.full(self.users, 5)


def told(kind):
    return [arguments for name, arguments in HEARD if name == kind]


def test_a_report_is_truncated_to_steps_of_1_and_2_db_within_its_range():
    levels = np.array(
        [[-70.4, -72.9, -73.1, -120], [-30, -45, -47.2, -60], [-150, -151, -152, -160]]
    )
    assert quantised(levels).tolist() == [
        [-71, -73, -73, -101],
        [-44, -58, -60, -74],
        [-140, -140, -142, -150],
    ]


def test_a_tracker_is_told_only_what_the_radio_reports():
    track(STREET, replace(SMALL, trackers=[Spy], probes=6, report_loss=0.3, ssb="4x2", routes=40))
    assert [name for name, _ in HEARD[:5]] == ["made", "advance", "wide", "narrow", "advance"]
    assert [time_s for time_s, _ in told("advance")] == pytest.approx(0.16 * np.arange(19))
    for kind, size in (("wide", 8), ("narrow", 6)):
        beams, levels = map(np.vstack, zip(*told(kind), strict=True))
        lost = beams[:, 0] < 0
        assert beams.shape[1] == 4 and beams.max() < size
        assert lost.mean() == pytest.approx(0.3, abs=0.05) and np.isnan(levels[lost]).all()
        assert set(np.unique(levels[~lost, :1] - levels[~lost])) <= set(range(0, 31, 2))


def test_a_stale_beam_is_scored_between_reports_and_all_airtime_is_charged():
    ends = street_points(2, 3)
    options = {"delay_ms": 10, "users": 5, "ssb": "4x2", "ssb_period_ms": 10, "seconds": None}
    config = replace(SMALL, trackers=[Spy], routes=[Trip([7, 8], ends)], n=1, **options)
    result = track(STREET, config)
    times = (0.16 * np.arange(7)[:, None] + [0.03, 0.07, 0.11, 0.15]).ravel()
    times = times[times <= 1]
    exact, link = mirror_site(ends[0] + times[:, None] * (ends[1] - ends[0])).paths, config.link()
    capacity = link.capacity(link.sweep(exact))
    assert result["Spy"].capacity == pytest.approx(capacity[:, 5].mean(), rel=1e-4)
    assert result["perfect-csi"].capacity == pytest.approx(capacity.max(axis=1).mean(), rel=1e-4)
    assert result["Spy"].outage == pytest.approx((capacity[:, 5] < 1).mean())
    assert result["Spy"].switches_per_s == 0
    overhead = 8 * 35.7 / 10_000 + 5 * 4 * (1000 / 112) / 160_000
    assert result["Spy"].effective_rate == pytest.approx(
        result["Spy"].capacity * (1 - overhead), rel=1e-4
    )


@pytest.mark.parametrize(("power", "share"), [("full", 1), ("element", 8 / 64)])
def test_a_user_who_hears_no_wide_beam_sends_nothing_and_is_not_served(power, share):
    place = street_points(1, 3)
    config = replace(SMALL, trackers=[Spy], ssb="4x2", ssb_power=power, n=1, seconds=None)
    config = replace(config, routes=[Trip([0, 1], [place[0], place[0]])])
    corner = replace(config.link(), tx=Codebook(PlanarArray(4, 2), "dft", 1))
    snr_db = config.budget_db + 10 * np.log10(share * corner.sweep(mirror_site(place).paths).max())

    served = track(STREET, replace(config, ssb_threshold_db=snr_db - 0.1))["Spy"]
    assert served.capacity > 0 and served.out_of_sync == 0
    lost = track(STREET, replace(config, ssb_threshold_db=snr_db + 0.1))
    assert (lost["Spy"].capacity, lost["Spy"].outage, lost["Spy"].out_of_sync) == (0, 1, 1)
    assert all((beams < 0).all() for beams, _ in told("wide") + told("narrow"))
    assert lost["perfect-csi"].fraction_of_perfect == 1


def test_a_probe_takes_a_symbol_for_each_receive_beam():
    config = replace(SMALL, trackers=[Spy], ssb="none", routes=1, seconds=0.5, n=1)
    one, eight = (track(STREET, replace(config, ue_antennas=ue))["Spy"] for ue in ("1x1", "2x1"))
    assert one.overhead == pytest.approx(4 / (14 * 8 * 160), rel=1e-3)
    assert eight.overhead == pytest.approx(8 * one.overhead)


@pytest.mark.parametrize("size", [{"seconds": 1e7}, {"routes": 10**6}, {"trials": 10**9}], ids=str)
def test_a_run_that_would_never_end_is_refused(size):
    with pytest.raises(InputError, match=r"limit of|from 1 to"):
        TrackConfig(**size)


def test_wide_beams_are_reported_only_after_a_burst():
    track(STREET, replace(SMALL, trackers=[Spy], period_ms=20, ssb_period_ms=80, seconds=0.8))
    assert (len(told("advance")), len(told("wide"))) == (40, 10)


@pytest.fixture(scope="module")
def blocked():
    return track(STREET, replace(SMALL, blocker_db=20, blockers=0.7, routes=20, speed=5))


def test_every_tracker_follows_and_recovers(blocked):
    assert blocked["standard"].shortfall < 0.12
    assert max(blocked[name].shortfall for name in ("exhaustive", "filter", "map")) < 0.05
    assert blocked["last-best"].shortfall == blocked["perfect-csi"].recovery_ms == 0
    assert 0 < blocked["last-best"].recovery_ms < blocked["map"].recovery_ms < 200


@pytest.mark.parametrize("name", ["standard", "exhaustive", "filter", "map"])
def test_a_tracker_meets_the_same_world_alone(blocked, name):
    alone = track(STREET, replace(blocked.config, trackers=name))[name]
    assert vars(alone) == pytest.approx(vars(blocked[name]))


@pytest.mark.parametrize(
    "options",
    [
        {"ssb": "area:4"},
        {"ssb": "map:4"},
        {"probes": 0},
        {"probes": 1},
        {"probes": 16},
        {"ue_antennas": "2x1"},
        {"antennas": "16x1"},
        {"codebook": "dft", "oversampling": 1, "probes": 3},
        {"spacing_wavelengths": 0.7, "pattern": "tr38901", "bearing_rad": 0.4, "downtilt_rad": 0.1},
        {"report_loss": 0.4, "power_dbm": 40},
        {"ckm": "knn", "measurement": "handset"},
    ],
    ids=str,
)
def test_other_radios(options):
    result = track(STREET, replace(SMALL, **{"routes": 6, "seconds": 2, **options}))
    assert result["standard"].fraction_of_perfect > 0.6
    assert min(result[name].fraction_of_perfect for name in ("exhaustive", "filter", "map")) > 0.85


def test_without_wide_beams_a_map_finds_the_user_sooner():
    result = track(STREET, replace(SMALL, ssb="none", routes=6, seconds=5))
    assert 0.7 < result["filter"].fraction_of_perfect < result["map"].fraction_of_perfect - 0.03


def test_a_map_helps_few_wide_beams_and_a_wrong_one_does_little_harm(etoile):
    config = TrackConfig(trackers="filter,map", ssb="4x2", routes=60, seconds=2, speed=14)
    config = replace(config, ssb_threshold_db=-200)  # Users out of sync cost both the same.
    right = track(etoile, config)
    assert right["map"].shortfall < 0.7 * right["filter"].shortfall
    lost = track(etoile, replace(config, trackers="map", position_error_m=60))
    assert lost["map"].shortfall < right["filter"].shortfall + 0.015


def test_a_route_that_leaves_the_site_is_scored_where_it_is_inside():
    inside, outside = street_points(1, 4)[0], [-200.0, 0, 1.5]
    trips = [Trip([0, 2, 4], [inside, outside, inside])]
    with pytest.warns(InputWarning, match="1 of 3 positions are outside"):
        result = track(STREET, replace(SMALL, routes=trips, seconds=None, trackers="filter"))
    assert set(np.floor(result.timeline.time_s)) == {0, 3}
    with pytest.raises(InputError, match="none lies in"):
        track(STREET, replace(SMALL, routes=[Trip([0, 1], [outside, outside])]))


@pytest.mark.parametrize(
    ("method", "broken", "said"),
    [
        ("best_beam", lambda self, ahead_s: np.full(self.users, np.nan), "best_beam must return"),
        ("next_beams", lambda self, count: [[0]], r"shape \(10, 4\)"),
        ("report", lambda self, *told: 1 / 0, r"raised ZeroDivisionError \(test_simulation.py"),
    ],
)
def test_a_broken_tracker_is_named(method, broken, said):
    with pytest.raises(InputError, match=f"The tracker Mine.*{said}"):
        track(STREET, replace(SMALL, trackers=[type("Mine", (Spy,), {method: broken})]))


def drives(count=8, rows=20):
    """A line array's sweeps of cars that pass in both directions."""
    beams, rng = Codebook(PlanarArray(16, 1)), np.random.default_rng(0)
    y = np.concatenate([(-1) ** d * np.linspace(-10, 10 + d, rows) for d in range(count)])
    positions = np.column_stack([20 + np.arange(len(y)) // rows / 100, y, 0 * y])
    directions = positions / np.linalg.norm(positions, axis=1, keepdims=True)
    powers = 1 + beams.gains(directions[:, None], np.arange(64))[:, 0]
    powers *= 10 ** rng.normal(0, 0.03, powers.shape)
    return beamsim.Measurements(
        positions, powers.argmax(axis=1), powers, groups=np.arange(len(y)) // rows
    )


REPLAY = TrackConfig(probes=2, period_ms=100, base_station=(0, 0, 0))


def test_a_replay_scores_each_beam_at_the_next_row():
    table = drives()
    result = track(table, REPLAY)
    level_db = 10 * np.log10(table.powers).reshape(8, 20, 64)
    stale = np.take_along_axis(level_db[:, 1:], level_db[:, :-1].argmax(axis=2)[..., None], 2)
    assert result["exhaustive"].gain_loss_db == pytest.approx(
        (level_db[:, 1:].max(2) - stale[..., 0]).mean()
    )
    assert result["map"].gain_loss_db < result["exhaustive"].gain_loss_db


def test_a_replay_needs_positions_only_for_a_map(tmp_path):
    table = drives(4)
    powers = {f"power_{j}": own for j, own in enumerate(table.powers.T)}
    write_table(path := tmp_path / "sweeps.csv", {"drive": table.groups, **powers})
    config = replace(REPLAY, base_station=None, trackers="filter")
    assert track(path, config)["filter"] == track(table, config)["filter"]
    with pytest.raises(InputError, match="has no positions"):
        track(path, replace(config, trackers="map"))


def test_a_route_without_times_is_followed_at_each_speed(tmp_path, monkeypatch):
    monkeypatch.setattr("beamsim.studies.report.write_sweep_report", lambda *_: None)
    (path := tmp_path / "way.csv").write_text("x_m,y_m\n40,20\n50,20\n")
    config = replace(SMALL, trackers=[Spy], routes=path, seconds=None, n=1)
    track(STREET, replace(config, speed=5))
    assert len(told("advance")) == 13  # 2 s in periods of 160 ms.
    beamsim.sweep(STREET, config, {"speed": [2, 10]}, tmp_path / "out", execution=ONE_THREAD)
    assert len(told("advance")) == 7


def test_a_saved_map_brings_its_own_beams_to_a_replay():
    trained = beamsim.fit_map(drives(), beamsim.FitConfig(base_station=(0, 0, 0), ckm="anchor"))
    config = replace(REPLAY, base_station=None, trackers="map", trained_map=trained)
    assert track(drives(4), config)["map"].gain_loss_db < 0.5
    other = beamsim.train_map(STREET[::40], "anchor")
    with pytest.raises(InputError, match="not trained with the table's 64 beams"):
        track(drives(4), replace(config, trained_map=other))


def test_a_replay_shows_only_the_beams_asked_for_and_no_map_learns_from_its_drive():
    table = drives()
    track(table, replace(REPLAY, trackers=[Spy]))
    assert [beams.shape[1] for beams, _ in told("narrow")] == [64] + [2] * 18
    learnt = {tuple(p) for p in told("made")[0][1].survey_.positions_m}
    seen = {tuple(p) for _, fixes in told("advance")[1:] for p in fixes}
    assert len(learnt) > 100 and not learnt & seen


def test_a_replay_without_a_base_station_or_drives():
    table, config = replace(drives(), groups=None), replace(REPLAY, base_station=None)
    assert track(table, replace(config, trackers="filter"))["filter"].gain_loss_db < 1.5
    with pytest.raises(InputError, match="base_station"):
        track(table, config)
    with pytest.raises(InputError, match="this table is one drive"):
        track(table, REPLAY)


@peers.needs_shared
def test_two_probes_beat_a_full_sweep_on_measured_drives():
    path = peers.SHARED / "deepsense-drives" / "scenario3.csv.gz"
    config = replace(REPLAY, base_station=(33.41820833, -111.92610278), trackers="exhaustive,map")
    result = track(path, config)
    assert result["exhaustive"].gain_loss_db == pytest.approx(1.07, abs=0.01)
    assert result["map"].gain_loss_db < 0.95


def test_a_parameter_sweep_grows_and_repeats_and_equals_single_runs(tmp_path, monkeypatch):
    monkeypatch.setattr("beamsim.studies.report.write_sweep_report", lambda *_: None)
    config = replace(SMALL, trackers="filter", routes=3, seconds=1)
    beamsim.sweep(STREET, config, {"speed": [1.4]}, tmp_path / "a", execution=ONE_THREAD)
    config = replace(config, trackers=["filter", Spy])
    axes = {"speed": [1.4, 14], "ssb": ["auto", "4x2"]}
    swept = beamsim.sweep(STREET, config, axes, tmp_path / "a", execution=ONE_THREAD)
    assert len(swept.rows) == 16
    alone = track(STREET, replace(config, speed=14, ssb="4x2"))["filter"]
    means = swept.means("shortfall", ["speed", "ssb", "tracker"])
    assert means[14, "4x2", "filter"].mean == pytest.approx(alone.shortfall)
    again = beamsim.repeat_sweep(tmp_path / "a", tmp_path / "b", site=STREET, own=[Spy])
    assert again.means("shortfall", ["speed", "ssb", "tracker"]) == means
    assert len(beamsim.compare(swept, "last-best").rows) == 16
    with pytest.raises(InputError, match="holds another sweep"):
        beamsim.sweep(STREET, beamsim.RunConfig(schemes="nearest"), {"n": [9]}, tmp_path / "a")


def test_the_loop_stepped_from_outside_scores_what_track_scores():
    config = replace(SMALL, trackers="filter", routes=5, blocker_db=20, report_loss=0.2)
    simulation, tracker, rates = beamsim.Simulation(STREET, config), None, []
    for air in simulation:
        tracker = tracker or beamsim.Tracker(config, users=5, probe_error_db=1)
        tracker.advance(air.time_s, air.fixes_m)
        tracker.report_wide(*air.wide_report())
        tracker.report(*air.narrow_report(tracker.next_beams(4)))
        rates.append(air.serve(tracker.best_beam(air.ahead_s)))
    stepped, tracked = simulation.result(), track(STREET, config)["filter"]
    of_lists = {name: vars(tracked)[name] for name in ("top3_accuracy", "top5_accuracy")}
    assert replace(stepped, tracker="filter", **of_lists) == tracked  # This loop names one beam.
    assert np.nanmean(rates) == pytest.approx(tracked.effective_rate, rel=0.03)


def test_each_period_is_served_once_with_beams_that_exist():
    simulation = beamsim.Simulation(STREET, replace(SMALL, routes=2))
    air = next(simulation)
    with pytest.raises(InputError, match="from 0 to 1,023, with one for each of 2 users"):
        air.serve([0, 1024])
    air.serve([0, 1])
    with pytest.raises(InputError, match="has its beams already"):
        air.serve([0, 1])
    with pytest.raises(InputError, match="Probe first"):
        air.narrow_report([[0], [1]])
    next(simulation)
    with pytest.raises(InputError, match="ended without beams"):
        next(simulation)


@pytest.mark.parametrize("errors", [{"probe_error_db": x} for x in (None, 3, "typical")], ids=str)
def test_a_probes_error_means_the_same_in_a_run_and_in_tracking(errors):
    assert TrackConfig(**errors).errors_db == beamsim.RunConfig(**errors).errors_db
    result = track(STREET, replace(SMALL, trackers="filter", **errors))
    assert result["filter"].fraction_of_perfect > 0.85
