"""Networks of cells, mostly in free space, against closed forms and Sionna SYS."""

import json
from dataclasses import replace

import numpy as np
import pytest

import beamsim
from beamsim import InputError, InputWarning, LinkConfig, RunConfig, TrackConfig, track
from beamsim.simulator.interference import among_random_users
from beamsim.tracking.blockers import Blockers
from beamsim.tracking.world import _behind
from beamsim_datasets import Trip
from ckm import Cells
from codebooks import PlanarArray
from scenes import free_space_gain, mirror_site

MASTS = {"west": np.array([0.0, 0, 10]), "east": np.array([200.0, 0, 10])}
GRID = np.column_stack([np.mgrid[10:192:2, -30:32:2].reshape(2, -1).T, np.full(91 * 31, 1.5)])
FIELD = Cells({name: mirror_site(GRID, [()], mast) for name, mast in MASTS.items()})
WEST, EAST = np.array([50.0, 10, 1.5]), np.array([160.0, -20, 1.5])
FACING = {"antennas": "8x2", "bearing_rad": {"east": np.pi}, "pattern": "tr38901"}
SMALL = TrackConfig(trackers="filter", n=5, ssb="4x1", routes=6, seconds=1, **FACING)
CROSSING = [Trip([0, 6], [[40, y, 1.5], [160, y, 1.5]]) for y in (-10, 8)]


def standing(*places_m):
    return [Trip([0, 1], [place, place]) for place in places_m]


def closed_form(config, places_m):
    """The SINR of one user in each cell, from steering vectors alone."""
    snr = np.zeros((2, 2))
    for sender, (name, mast_m) in enumerate(MASTS.items()):
        link = config.of_cell(name).link()
        offsets_m = np.array(places_m) - mast_m
        range_m = np.linalg.norm(offsets_m, axis=1, keepdims=True)
        channels = free_space_gain(range_m) * link.tx.array.steering(offsets_m / range_m)
        gains = np.abs(channels @ link.tx.weights().conj().T) ** 2
        snr[:, sender] = 10 ** (link.budget_db / 10) * gains[:, gains[sender].argmax()]
    return snr.diagonal() / (1 + snr[::-1].diagonal()[::-1])


@pytest.mark.parametrize(
    "radio", [{}, {"power_dbm": {"west": 12}, "antennas": "east=4x4;west=8x2"}, {"subcarriers": 8}]
)
def test_two_masts_with_one_user_each_give_the_closed_form(radio):
    config = replace(
        SMALL, trackers="exhaustive", probe_error_db=None, routes=standing(WEST, EAST), **radio
    )
    result, capacity = track(FIELD, config), np.log2(1 + closed_form(config, [WEST, EAST]))
    assert result["perfect-csi"].capacity == pytest.approx(capacity.mean(), rel=1e-6)
    assert result["perfect-csi"].throughput_mbps == pytest.approx(10 * capacity.mean(), rel=1e-6)
    ours = result["exhaustive/a3"]
    assert ours.capacity == pytest.approx(capacity.mean(), rel=0.02)
    assert ours.throughput_mbps == pytest.approx(10 * ours.capacity * (1 - ours.overhead), rel=0.01)
    assert (ours.handover, ours.handovers_per_min, ours.capacity_ci95) == ("a3", 0, None)

    alone = Cells(
        {name: mirror_site(np.array([WEST, EAST]), [()], at) for name, at in MASTS.items()}
    )
    ran = RunConfig(schemes="perfect-csi", n=1, holdout=0, **FACING | radio)
    truth = beamsim.label(alone, ran)
    snr, rng = truth.snr(truth.gains, truth.cell), np.random.default_rng(0)
    np.testing.assert_allclose(
        among_random_users(truth, truth.cell, truth.beams, snr, rng), capacity
    )


def test_users_share_their_cell_and_pay_for_each_others_probes():
    places_m = [WEST, [50, -10, 1.5], [30, 10, 1.5]]
    config = replace(SMALL, routes=standing(*places_m), scheduling="round-robin", probe_us=1000)
    result = track(FIELD, config)
    best = result["perfect-csi"]
    alone = beamsim.label(
        mirror_site(np.array(places_m), [()], MASTS["west"]), config.of_cell("west")
    )
    assert best.capacity == pytest.approx(alone.capacity.mean())  # The other cell is silent.
    assert best.throughput_mbps == pytest.approx(10 * best.capacity / 3, rel=0.01)
    assert result["filter"].overhead == pytest.approx(3 * 4 / 160 + 4 * 0.0357 / 20, rel=0.001)


def test_a_receive_array_hears_interference_through_its_own_beam():
    config = replace(SMALL, routes=standing(WEST, EAST), ue_antennas="4x1", power_dbm=30)
    arrays = track(FIELD, config)["perfect-csi"]
    wide = track(FIELD, replace(config, subcarriers=2))["perfect-csi"]  # It sums path by path.
    assert arrays.capacity == pytest.approx(wide.capacity, rel=1e-6)


@pytest.mark.slow
def test_the_sinr_agrees_with_sionna_sys():
    from sionna.sys import geometry_sinr_db

    config = replace(
        SMALL, antennas="1x1", pattern=None, ssb="1x1", probes=1, routes=standing(WEST, EAST)
    )
    range_m = np.linalg.norm(np.array([WEST, EAST])[:, None] - list(MASTS.values()), axis=2)
    loss_db = -20 * np.log10(np.abs(free_space_gain(range_m)))
    theirs_db = geometry_sinr_db(loss_db, 30.0, 10e6, 0.0).numpy()
    ours = track(FIELD, replace(config, power_dbm=30))["filter"]
    np.testing.assert_allclose([ours.sinr_p5_db, ours.sinr_p95_db], np.sort(theirs_db), atol=0.06)
    assert ours.capacity == pytest.approx(np.log2(1 + 10 ** (theirs_db / 10)).mean(), rel=1e-4)


@pytest.mark.slow
def test_proportional_fairness_agrees_with_sionna_sys():
    import torch
    from sionna.sys import PFSchedulerSUMIMO

    ours = beamsim.ProportionalFair(1, 5)
    theirs = PFSchedulerSUMIMO(5, 1, 1, beta=ours.memory, precision="double")
    achieved = torch.zeros(5, dtype=torch.float64)
    for rate in np.random.default_rng(0).exponential([1, 2, 4, 8, 1], (400, 5)):
        chosen = theirs(achieved, torch.tensor(rate).reshape(1, 1, 5)).reshape(5)
        achieved = chosen * torch.tensor(rate)
        assert ours.schedule(np.zeros(5, int), rate).tolist() == [chosen.int().argmax()]


@pytest.mark.slow
def test_the_bundled_cells_have_the_known_capacity_under_interference():
    config = RunConfig(schemes="perfect-csi", n=1)
    found = beamsim.run("etoile-cells", config, references=False)["perfect-csi"]
    assert (found.capacity, found.capacity_with_interference) == pytest.approx(
        (10.65, 9.46), abs=0.04
    )


@pytest.mark.parametrize("tracker", ["standard", "exhaustive", "filter", "map"])
def test_users_who_cross_are_handed_over_once_by_every_rule(tracker):
    config = replace(
        SMALL, trackers=tracker, routes=CROSSING, seconds=None, n=40, handover="a3,ltm,map"
    )
    for own in track(FIELD, config).entrants:
        assert own.handovers_per_min * 6.08 / 60 == pytest.approx(1) and own.failures_per_min == 0
        each_ms = own.interruption_ms_per_min / own.handovers_per_min
        assert each_ms == pytest.approx(40 if own.handover == "a3" else 20)
        assert own.fraction_of_perfect > 0.8


def test_a_result_does_not_depend_on_which_others_run_and_the_loop_can_be_stepped():
    config = replace(SMALL, routes=CROSSING, seconds=5, handover="ltm")
    together = track(FIELD, replace(config, trackers="standard,filter", handover="a3,ltm"))
    assert vars(together["filter/ltm"]) == vars(track(FIELD, config)["filter"])
    simulation, cells = beamsim.Simulation(FIELD, config), []
    for air in simulation:
        cells.append(air.cell.tolist())
        air.serve(np.full(2, 131))
    assert cells[0] == [0, 0] and cells[-1] == [1, 1] and simulation.result().handover == "ltm"


def test_sectors_face_evenly_apart_and_each_has_its_own_values():
    config = LinkConfig(sectors=3, bearing_rad={"west": 0.5, "westc": 3}, power_dbm={"eastb": 20})
    with pytest.raises(InputError, match="`sectors` makes several cells"):
        config.link()
    truth = beamsim.label(FIELD, config)
    arrays = {name: own.link.tx.array for name, own in truth.cells.items()}
    assert arrays["westb"] == PlanarArray(20, 10, 0.5, 0.5 + 2 * np.pi / 3, 0, "tr38901")
    assert [arrays[name].bearing_rad for name in ("westc", "easta")] == [3, 0]
    assert [own.budget_db for own in truth.cells.values()] == [114] * 4 + [124, 114]
    assert {list(truth.cells)[k] for k in truth.cell} == {"westa", "eastb", "eastc"}
    assert list(beamsim.label(FIELD["west"], LinkConfig(sectors=2, pattern="isotropic")).cells) == [
        "1a",
        "1b",
    ]
    with pytest.warns(InputWarning, match="cell north, which is not used"):
        beamsim.label(FIELD, LinkConfig(antennas="north=2x2;west=2x1"))


def test_a_passer_by_blocks_every_cell_that_lies_behind_it():
    masts_m = [[0, 0, 10], [-50, 0, 10], [200, 0, 10]]
    paths = [mirror_site(np.tile([50, 0, 1.5], (200, 1)), [()], mast).paths for mast in masts_m]
    blockers = Blockers([np.random.default_rng(0)], 1.0, 20.0, 0.01)
    behind, _ = _behind(blockers, np.linspace(0, 20, 200), paths)
    near, far, opposite = (
        np.abs(a.gain / b.gain)[:, 0] < 0.5 for a, b in zip(behind, paths, strict=True)
    )
    assert near.any() and (near == far).all() and (near != opposite).any()


class Lost:
    """A rule that names a cell which there is not."""

    uses_map = False

    def __init__(self, cells, users):
        self.choose_cells = lambda reports: np.full(users, 7)


class Greedy(beamsim.RoundRobin):
    def schedule(self, cell, rate):
        return np.zeros(2, int)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"routes": 2001}, "may have 2,000 users"),
        ({"ssb": "none"}, "`ssb`: users measure"),
        ({"users": 4}, "each route is a user"),
        ({"period_ms": 2000}, "`period_ms`"),
        ({"handover": "a4"}, "`handover`"),
        ({"handover": [Lost]}, "rule Lost: choose_cells must return"),
        ({"scheduling": Greedy}, "scheduler Greedy: schedule must return"),
        ({"trained_map": beamsim.train_map(FIELD["west"][::99], "knn")}, "has no cell west"),
    ],
)
def test_what_a_network_cannot_do_is_refused(options, words):
    with pytest.raises(InputError, match=words):
        track(FIELD, replace(SMALL, **options))


OWN = """
import numpy as np
import beamsim

class Never(beamsim.EventA3):
    def choose_cells(self, reports):
        return np.full(len(reports.cell), -1)

class Fastest(beamsim.RoundRobin):
    def schedule(self, cell, rate):
        return self._foremost(cell, rate)
"""


@pytest.mark.slow
def test_a_network_on_the_command_line_from_its_log_to_its_maps(cli, tmp_path):
    beamsim.save_site(FIELD, "field.h5")
    (tmp_path / "own.py").write_text(OWN)
    arrays = "--antennas 8x2 --sectors 2 --bearing west=0;east=180"
    radio = f"{arrays} --power-dbm east=15"
    line = f"--site field.h5 {radio} --tracker filter --ssb 4x1 --n 5 --speed 30 --seconds 3"
    own = "--handover own.py:Never,a3 --scheduling own.py:Fastest"
    found = json.loads(cli(f"track {line} --routes 20 {own} --log log.csv --report --json").out)
    never, a3 = found["results"][:2]
    assert (never["handover"], never["handovers_per_min"]) == ("Never", 0) and a3[
        "handovers_per_min"
    ] > 0
    assert (
        a3["throughput_p5_mbps"] < a3["throughput_mbps"] and found["sinr_cdf"]["filter/a3"][-1] == 1
    )
    assert {"handovers.png", "sinr.png"} < {file.name for file in (tmp_path / "report").iterdir()}

    masts = "--base-station west=0,0,10;east=200,0,10 --swept angular:4"
    cli(f"ckm train --site log.csv --transmitter all {radio} {masts} --out maps.h5")
    maps = beamsim.load_map("maps.h5")
    assert set(maps) == {"westa", "easta"} and maps["easta"].link.tx.array.bearing_rad == np.pi
    (tmp_path / "asked.csv").write_text("x_m,y_m\n50,10\n160,-20\n")
    rows = [
        row.split(",") for row in cli(f"ckm predict maps.h5 asked.csv {radio}").out.splitlines()
    ]
    assert [row[rows[0].index("cell")] for row in rows[1:]] == ["westa", "easta"]
    cli(f"ckm export maps.h5 --positions asked.csv --format channels {arrays} --out h.npz")
    assert np.load("h.npz")["channel"].shape == (2, 2, 16, 1)

    axes = "--routes 2,3 --handover a3,ltm --hysteresis-db 1,5 --seconds 0.4 --threads 1"
    swept = json.loads(cli(f"sweep {line.split(' --seconds')[0]} {axes} --out swept --json").out)
    assert len({(r["routes"], r["handover"], r["hysteresis_db"]) for r in swept["results"]}) == 8
    assert "in any point is 0." in cli("repeat swept --site field.h5 --out again").err


def test_users_share_a_cell_only_while_both_are_on_their_routes():
    def throughput(second_start_s):
        trips = [Trip([start_s, start_s + 1.6], [WEST, WEST]) for start_s in (7, second_start_s)]
        return track(FIELD, replace(SMALL, routes=trips, seconds=None))["filter"]

    apart, together = throughput(1e6), throughput(7)
    assert apart.throughput_mbps == pytest.approx(2 * together.throughput_mbps, rel=0.05)
    assert apart.failures_per_min == apart.interruption_ms_per_min == 0


def test_the_beam_that_a_user_leaves_behind_does_not_jam_its_handover():
    class ToTheEast(beamsim.LowerLayerMobility):
        def choose_cells(self, reports):
            return np.ones(1, int)

    found = track(FIELD, replace(SMALL, routes=standing(WEST), handover=[ToTheEast])).results[0]
    assert found.handovers_per_min > 0 == found.failures_per_min
