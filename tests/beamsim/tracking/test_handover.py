"""The rules and the procedure, on levels that are written by hand. A step lasts 40 ms."""

import numpy as np
import pytest

from beamsim import CellReports, EventA3, LowerLayerMobility, MapHandover
from beamsim.tracking.handover import Mobility


def events(levels_db, rule=EventA3, sinr_db=None, **parameters):
    """The times in ms at which things happen to one user, and the cell that it ends in.

    `levels_db` has a row for each step, with each cell's SNR. That is its SINR too, by default.
    """
    levels_db = np.array(levels_db, float)
    sinr = 10 ** (np.array(levels_db if sinr_db is None else sinr_db, float) / 10)
    deciding = type("Rule", (rule,), parameters)([None] * levels_db.shape[1], 1)
    link = Mobility(np.zeros(1, int), 0.04, deciding.preparation_s, deciding.interruption_s)
    found = []
    for step, (level_db, own) in enumerate(zip(levels_db, sinr, strict=True)):
        start_s, end_s = 0.04 * step, 0.04 * (step + 1)
        happened = vars(link.begin(start_s, own[None], level_db.argmax(keepdims=True)))
        found += [(name, 40 * step) for name, x in happened.items() if x[0] and name != "access"]
        link.monitor(end_s, own[link.cell])
        cell = np.where(link.is_connected, link.cell, -1)
        reports = CellReports(end_s, cell, level_db[None] - 100, -100, np.zeros((1, 3)), 0.0)
        link.request(end_s, deciding.choose_cells(reports))
    return found, int(link.cell[0])


def test_a3_waits_for_its_timer_and_then_prepares_and_executes():
    # The neighbour is first reported better at 240 ms. The three waits add 320, 40 and 40 ms.
    levels = [[20, 10]] * 5 + [[20, 23]] * 20
    assert events(levels, filter_coefficient=0) == ([("handover", 640)], 1)


def test_a3_needs_more_than_the_hysteresis_without_a_break():
    assert events([[20, 22]] * 40, filter_coefficient=0) == ([], 0)
    assert events(([[20, 25]] * 8 + [[20, 21]]) * 4, filter_coefficient=0) == ([], 0)


def test_the_layer_3_filter_halves_a_step_in_200_ms():
    # The lead goes from −10 toward +10 dB, and passes 2 dB after 200·log₂(20/8) = 264 ms. So it is
    # the seventh report of the new level, at 480 ms, that starts the timer.
    levels = [[20, 10]] * 5 + [[20, 30]] * 30
    assert events(levels) == ([("handover", 480 + 320 + 80)], 1)


def test_ltm_needs_no_preparation():
    levels = [[20, 10]] * 5 + [[20, 30]] * 20
    assert events(levels, LowerLayerMobility, time_to_trigger_ms=0, filter_coefficient=0)[0] == [
        ("handover", 240)
    ]


def test_a_link_fails_a_second_after_200_bad_ms_and_recovers_in_the_best_cell():
    levels = [[20, -20]] * 5 + [[-9, -20]] * 30 + [[-9, 5]] * 10
    assert events(levels, hysteresis_db=50) == ([("link_failure", 200 + 200 + 1000)], 1)


@pytest.mark.parametrize(("better_db", "fails"), [(-5.9, False), (-6.1, True)])
def test_only_a_link_over_minus_6_db_stops_the_timer(better_db, fails):
    levels = [[-9, -20]] * 20 + [[better_db, -20]] * 20
    assert events(levels)[0] == [("link_failure", 1200)] * fails


def test_a_handover_fails_if_its_command_is_not_heard_or_the_target_is_out_of_sync():
    levels = [[20, 10]] * 5 + [[20, 23]] * 15
    quiet = [[20, 20]] * 5 + [[-9, 20]] * 15
    assert events(levels, sinr_db=quiet, filter_coefficient=0)[0] == [("handover_failure", 600)]
    jammed = [[20, -9]] * 20
    assert events(levels, sinr_db=jammed, filter_coefficient=0) == ([("handover_failure", 640)], -1)


@pytest.mark.parametrize(("steps_away", "is_ping_pong"), [(24, True), (25, False)])
def test_a_return_within_a_second_is_a_ping_pong(steps_away, is_ping_pong):
    levels = [[20, 10]] * 5 + [[10, 20]] * steps_away + [[20, 10]] * 20
    back_ms = 640 + 40 * steps_away
    expected = [("handover", 640), ("handover", back_ms)] + [("ping_pong", back_ms)] * is_ping_pong
    assert events(levels, filter_coefficient=0) == (expected, 0)


class Street:
    """A cell whose level is a function of x, and a map that is another."""

    def __init__(self, mapped):
        self.expected_level_db = lambda positions_m: mapped(positions_m[:, 0])


@pytest.mark.parametrize("is_right", [True, False])
def test_the_map_rule_skips_a_short_lived_cell_once_its_map_has_proved_right(is_right):
    """Cars at 10 m/s pass a side street of 3 m every 40 m, where the second cell is better."""

    def side_streets(x):
        return np.where(x % 40 < 3, 28.0, 5.0)

    rng, asked = np.random.default_rng(0), []
    cells = [Street(lambda x: 20 + 0 * x), Street(side_streets)]
    cells = cells if is_right else [Street(lambda x: rng.uniform(5, 28, len(x)))] * 2
    quick = {"hysteresis_db": 3, "time_to_trigger_ms": 0, "filter_coefficient": 0}
    rule, start_m = type("Rule", (MapHandover,), quick)(cells, 50), rng.uniform(0, 40, 50)
    for step in range(400):
        time_s, fix_s = 0.04 * step, 0.16 * (step // 4)
        rsrp = np.column_stack([np.full(50, 20), side_streets(start_m + 10 * time_s)]) - 100
        fixes_m = np.column_stack([start_m + 10 * fix_s, np.zeros((50, 2))])
        reports = CellReports(time_s, np.zeros(50, int), rsrp, -100, fixes_m, fix_s)
        asked.append((rule.choose_cells(reports) == 1).mean())
    if is_right:
        assert np.mean(asked[200:]) < 3 / 40 / 2
    else:  # It does just what LTM would.
        assert np.mean(asked[200:]) == pytest.approx(3 / 40, abs=0.005)
