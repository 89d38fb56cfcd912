"""The live tracker, with a radio that the tests simulate themselves."""

import numpy as np
import pytest

import beamsim
from beamsim import InputError, InputWarning, LinkConfig, Tracker, train_map
from ckm import design_wide_beams
from scenes import mirror_site, street_points, street_site

LINK = LinkConfig(antennas="16x4", power_dbm=0).link()
STARTS, VELOCITY = street_points(6, 5), np.array([4.0, 2.0, 0.0])


@pytest.fixture(scope="module")
def trained():
    return beamsim.train_map(street_site()[::17], "anchor")


def follow(
    tracker, starts=STARTS, *, periods=range(12), offset_db=0.0, spoil=lambda *a: a, fix=True
):
    """The users' mean loss in dB at the last period, and their beams."""
    for period in periods:
        positions = starts + 0.16 * period * VELOCITY
        paths = mirror_site(positions, routes=[()]).paths

        def read(link, paths=paths):
            return 10 * np.log10(1 + 10 ** (LINK.budget_db / 10) * link.sweep(paths)) + offset_db

        tracker.advance(0.16 * period, positions if fix else None)
        wide_db = read(type(LINK)(tracker.wide_beams))
        best = np.argsort(-wide_db, axis=1)[:, :4]
        tracker.report_wide(*spoil(best, np.take_along_axis(wide_db, best, 1)))
        beams = tracker.next_beams(4)
        tracker.report(*spoil(beams, np.take_along_axis(read(LINK), beams, 1)))
    beams = tracker.best_beam()
    return (read(LINK).max(axis=1) - read(LINK)[np.arange(len(beams)), beams]).mean(), beams


@pytest.mark.parametrize("ssb", [None, "4x2", "map:4"])
def test_it_finds_and_follows_a_path(trained, ssb):
    assert follow(Tracker(LINK, trained, users=6, ssb=ssb))[0] < 0.4


def test_each_users_offset_is_unknown():
    offset_db = np.array([[0], [-120], [-90], [33], [7], [-3]])
    plain, shifted = (follow(Tracker(LINK, users=6), offset_db=x)[1] for x in (0, offset_db))
    assert plain.tolist() == shifted.tolist()


def test_without_a_fix_it_tracks_as_without_a_map(trained):
    plain, unplaced = (follow(Tracker(LINK, m, users=6), fix=False)[1] for m in (None, trained))
    assert plain.tolist() == unplaced.tolist()


def test_a_missing_fix_may_be_nan_or_none_and_the_map_alone_answers(trained):
    tracker = Tracker(LINK, trained, users=3)
    tracker.advance(0, [STARTS[0, :2], None, [np.nan, np.nan]])
    gain = LINK.expected_gains(mirror_site(STARTS[:1]).paths, np.arange(LINK.size)[None])[0]
    assert gain[tracker.best_beam()[0]] > gain.max() / 2
    assert tracker.best_beam()[1] == tracker.best_beam()[2]


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf, -999])
def test_a_level_that_is_not_finite_is_no_reading(bad):
    def with_bad(beams, levels):
        return beams, np.where([0, 0, 0, 1], bad, levels)

    def without(beams, levels):
        return np.where([0, 0, 0, 1], -1, beams), levels

    first, second = (follow(Tracker(LINK, users=6), spoil=s) for s in (with_bad, without))
    assert first[1].tolist() == second[1].tolist() and first[0] < 1


def test_after_lost_reports_it_keeps_its_course():
    tracker = Tracker(LINK, users=6)
    follow(tracker)
    tracker.advance(0.16 * 13)
    coasting = tracker.best_beam()
    paths = mirror_site(STARTS + 0.16 * 13 * VELOCITY, routes=[()]).paths
    assert (LINK.gains(paths, coasting[:, None])[:, 0] > 0.7 * LINK.best_beams(paths)[1]).all()


@pytest.mark.parametrize(("age_s", "used"), [(0.05, True), (0.6, False)])
def test_a_late_report_is_used_for_half_a_second(age_s, used):
    tracker = Tracker(LINK, ssb="none")
    tracker.advance(3.0)
    tracker.report([[694, 100, 300, 900]], [[-60, -90, -91, -89]], age_s=age_s)
    assert (LINK.overlap(tracker.best_beam(), np.array(694))[0] > 0.5) == used


def test_users_join_and_leave_without_touching_the_others():
    alone = follow(Tracker(LINK, users=6))[1]
    tracker = Tracker(LINK, users=4)
    follow(tracker, STARTS[:4], periods=range(6))
    tracker.leave([1])
    assert tracker.best_beam()[1] == -1 and (tracker.next_beams(2)[1] == -1).all()
    assert tracker.join(3).tolist() == [1, 4, 5]
    loss_db, beams = follow(tracker, periods=range(6, 12))
    assert beams[[0, 2, 3]].tolist() == alone[[0, 2, 3]].tolist() and loss_db < 0.6


@pytest.mark.parametrize(
    ("call", "said"),
    [
        (lambda t: t.advance(-1), "before the last time"),
        (lambda t: t.advance(1, np.zeros((3, 3))), r"Give \(2, 3\)"),
        (lambda t: t.report([[1]], [[0.0]]), "a row for each user"),
        (lambda t: t.report([[1], [5000]], [[0], [0]]), "no such beam"),
        (lambda t: t.report_wide([[1], [8]], [[0], [0]]), "from 0 to 7"),
        (lambda t: t.report([[1], [2]], [[1e9], [0]]), "too large for dB"),
        (lambda t: t.next_beams(0), "count"),
        (lambda t: t.leave([2]), "not all of these hold a user"),
    ],
)
def test_bad_calls(trained, call, said):
    tracker = Tracker(LINK, trained, users=2, ssb="4x2")
    tracker.advance(0, STARTS[:2])
    before = tracker.best_beam().tolist()
    with pytest.raises(InputError, match=said):
        call(tracker)
    assert tracker.best_beam().tolist() == before


def test_the_default_wide_beams_are_a_corner_with_at_most_64():
    assert Tracker(LinkConfig()).wide_beams.name == "12x5 dft:1"


def test_designed_beams_beat_a_corner_where_the_users_are():
    directions = (
        STARTS.repeat(20, axis=0) + np.random.default_rng(0).normal(0, 1, (120, 3)) - [0, 0, 12]
    )
    units = (directions / np.linalg.norm(directions, axis=1, keepdims=True))[:, None]
    designed, corner = design_wide_beams(LINK, directions, 8), Tracker(LINK, ssb="4x2").wide_beams
    best = [beams.gains(units, np.arange(8))[:, 0].max(axis=1) for beams in (designed, corner)]
    assert np.linalg.norm(designed.weights, axis=1) == pytest.approx(1)
    assert np.mean(10 * np.log10(best[0] / best[1])) > 6


@pytest.mark.parametrize("beams", [[20], [19, 20, 21, 22]])
def test_a_first_report_without_noise_is_a_path(beams):
    tracker = Tracker(LinkConfig(antennas="8x1"), ssb="none")
    for period in range(3):
        tracker.advance(0.16 * period)
        tracker.report([beams], [[-60 - abs(beam - 20) for beam in beams]])
        assert abs(tracker.best_beam()[0] - 20) <= 1


def test_one_stray_low_reading_does_not_become_the_noise():
    tracker = Tracker(LINK, users=6)
    follow(tracker, periods=range(8))
    tracker.advance(0.16 * 8)
    is_settled = tracker._filter.state.noise["periods"][:, 0] > 2
    tracker.report(np.full((6, 1), 3), np.full((6, 1), -60.0))
    assert follow(tracker, periods=range(9, 12))[0] < 0.6
    assert is_settled.sum() > 3 and (tracker._filter.state.noise["usual_db"][is_settled] > -5).all()


def test_a_report_of_all_wide_beams_leaves_room_for_a_path_in_the_seventh():
    tracker, level_db = Tracker(LINK), np.linspace(0, -63, 64)[None]
    tracker.advance(0.0)
    tracker.report_wide(np.arange(64)[None], level_db)
    assert tracker._filter.wide.beams.tolist() == [list(range(9))]


def test_padding_does_not_change_what_a_report_says():
    def next_after(padding):
        tracker = Tracker(LINK, ssb="none")
        tracker.advance(0.0)
        beams = [*tracker.next_beams(8)[0, 4:], *[-1] * padding]
        tracker.report([beams], [[-60, -88, -90, -90, *[np.nan] * padding]])
        assert (tracker._filter.narrow.censored & (tracker._filter.narrow.beams >= 0)).sum() == 4
        tracker.advance(0.16)
        return tracker.next_beams(8).tolist()

    assert next_after(0) == next_after(4)


def test_a_map_learns_although_users_join_and_leave_within_each_period():
    class Busy(Tracker):
        def next_beams(self, count):
            self.leave(self.join(1))
            return super().next_beams(count)

    def labels(kind):
        tracker = kind(LINK, users=21, learn=True, transmitter_m=street_site().transmitter_m)
        tracker.leave([20])
        follow(tracker, street_points(21, 5))
        return tracker.trained_map.survey.positions_m.tolist()

    assert labels(Busy) == labels(Tracker)


def test_a_row_of_a_list_may_be_short_or_none():
    ragged, whole = (Tracker(LINK, users=3, ssb="none") for _ in range(2))
    assert ragged.next_beams(6).tolist() == whole.next_beams(6).tolist()
    ragged.report([[694, 100, 300], None, [40, 500]], [[-60, -90, -91], None, [-90, -70]])
    beams = [[694, 100, 300], [-1] * 3, [40, 500, -1]]
    whole.report(beams, [[-60, -90, -91], [0] * 3, [-90, -70, 0]])
    assert ragged.best_beam().tolist() == whole.best_beam().tolist()


def test_milliwatts_are_refused_and_only_late_reports_get_a_warning():
    tracker, beams = Tracker(LINK, ssb="none"), [[694, 100, 300, 900]]
    tracker.advance(0.0)
    with pytest.raises(InputError, match="milliwatts"):
        tracker.report(beams, [[1e-6, 1e-9, 1e-9, 2e-9]])
    with pytest.warns(InputWarning, match="over 0.5 s old"):
        for _ in range(3):
            tracker.report(beams, [[-60, -90, -91, -89]], age_s=160)


@pytest.mark.parametrize("wrong", [[452_000, 5_411_000, 1.5], [1e300, 0, 1.5], [-180, -30, 1.5]])
def test_a_later_fix_in_another_frame_counts_as_missing(town, wrong):
    trained = train_map(town[::4], "anchor")

    def probes(fix):
        tracker = Tracker(LINK, trained)
        tracker.advance(0.0, [[20, 60, 1.5]])
        tracker.advance(0.16, [fix])
        return tracker.next_beams(4).tolist()

    with pytest.warns(InputWarning, match="count as missing"):
        assert probes(wrong) == probes([np.nan] * 3)


def test_a_first_beam_is_probed_first_and_only_once():
    tracker = Tracker(LINK, users=1)
    rows = tracker.join(2, [77, -1])
    tracker.advance(0.0)
    first, second = tracker.next_beams(4), tracker.next_beams(4)
    assert first[rows[0]].tolist() == [77, *second[rows[0], :3]]
    np.testing.assert_array_equal(first[[0, 2]], second[[0, 2]])
