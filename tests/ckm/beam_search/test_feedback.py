"""The live search and shortlists under position error, in scenes whose paths are known."""

from dataclasses import replace

import numpy as np
import pytest

from beamsim import InputError, InputWarning, LinkConfig
from ckm import AnchorMap, Forecast, KnnMap, Link
from ckm.beam_search.feedback import Search
from ckm.beam_search.shortlists import shortlist_beams
from ckm.geometry.position_error import PoseError, PositionPrior, displace
from ckm.maps.interface import as_map, predict_beams
from ckm.radio.multipath import with_turned_receivers
from codebooks import Codebook, PlanarArray
from codebooks.weights import BeamWeights
from scenes import LEFT, mirror_site, street_points

LINK = LinkConfig(antennas="16x4").link()
HERE = np.array([60.0, 10.0, 1.5])


class Sight:
    """A user's map with no forecast: line of sight, turned about the base station."""

    def __init__(self, turn_deg=0.0):
        c, s = np.cos(np.radians(turn_deg)), np.sin(np.radians(turn_deg))
        self.turn = np.array([[c, s, 0], [-s, c, 0], [0, 0, 1]])

    def predict(self, positions_m):
        return mirror_site(positions_m @ self.turn, [()]).paths


class MaybeBlocked:
    """Line of sight four times in five, and always a reflection."""

    def forecast(self, positions_m):
        both = Forecast.certain(mirror_site(positions_m, [(), (LEFT,)], reflection=0.3).paths)
        visible = np.tile([[True, True], [False, True]], (len(positions_m), 1, 1))
        return replace(both, visible=visible, weight=np.tile([4.0, 1.0], (len(positions_m), 1)))


def level_db(link, paths, beams):
    gain = link.gains(paths, np.reshape(beams, (len(paths), -1)))
    return 10 * np.log10(1 + 10 ** (link.budget_db / 10) * gain.max(axis=1))


def loss_db(link, paths, beams):
    return level_db(link, paths, link.best_beams(paths)[0]) - level_db(link, paths, beams)


def drive(search, link, paths, probes, offset_db=0.0):
    for _ in range(probes):
        beams = search.next_beam()
        search.report(beams, level_db(link, paths, beams) + offset_db)
    return search.best_beam()


def test_whereabouts_have_the_mean_and_nearly_the_spread_of_the_error():
    positions = street_points(200, 0)
    where = PositionPrior.around(positions, 5.0)
    offset = where.points_m[where.index] - positions[:, None]
    assert np.abs((where.weight[..., None] * offset).sum(axis=1)).max() < 0.6
    assert 4.3 < (where.weight * np.linalg.norm(offset, axis=-1)).sum(axis=1).mean() < 5.2
    assert not offset[..., 2].any()
    moved = displace(np.zeros((20_000, 3)), 5.0, np.random.default_rng(0))
    assert np.linalg.norm(moved, axis=1).mean() == pytest.approx(5, rel=0.02)


@pytest.mark.parametrize(("labels_apart_m", "found"), [(12.0, True), (0.3, False)])
def test_a_shadow_is_trusted_as_far_as_the_labels_are_dense(labels_apart_m, found):
    class Shadowed:
        """It puts the edge of a shadow 1 m beyond a receiver that is in sight."""

        survey_ = mirror_site(HERE + labels_apart_m * np.arange(3)[:, None] * [1, 0, 0])

        def forecast(self, positions_m):
            both = MaybeBlocked().forecast(positions_m)
            lit = positions_m[:, 0] > HERE[0] + 1
            return replace(both, power=both.power * np.column_stack([lit, np.ones(len(lit))]))

    paths = mirror_site(HERE[None], [(), (LEFT,)], reflection=0.3).paths
    beams = drive(Search(Shadowed(), HERE[None], LINK), LINK, paths, 2)
    assert (loss_db(LINK, paths, beams)[0] < 1) == found


def test_shortlists_allow_for_position_error():
    model, true_m = AnchorMap().fit(mirror_site(street_points(30, 1))), street_points(300, 2)
    stated_m, paths = displace(true_m, 8.0, np.random.default_rng(0)), mirror_site(true_m).paths
    plain = predict_beams(model, stated_m, LINK, 3)
    np.testing.assert_array_equal(shortlist_beams(as_map(model), stated_m, LINK, 3), plain)
    allowing = shortlist_beams(as_map(model), stated_m, LINK, 3, PoseError(8.0))
    assert loss_db(LINK, paths, allowing).mean() < 0.7 * loss_db(LINK, paths, plain).mean()
    np.testing.assert_array_equal(
        shortlist_beams(as_map(model), stated_m[:7], LINK, 3, PoseError(8.0)), allowing[:7]
    )


def test_one_weak_report_turns_to_a_beam_that_was_not_probed():
    sight, wall = (mirror_site(HERE[None], [r], reflection=0.3).paths for r in ((), (LEFT,)))
    search = Search(MaybeBlocked(), HERE, LINK, offset_db=0)
    beam = search.next_beam()
    assert type(beam) is int and loss_db(LINK, sight, beam) < 0.5
    search.report(beam, level_db(LINK, wall, beam)[0])
    assert type(search.best_beam()) is int and loss_db(LINK, wall, search.best_beam()) < 0.5


@pytest.mark.parametrize(
    ("turn_deg", "error_m", "probes"), [(14, 0, 8), (50, 0, 24), (0, 30, 16)], ids=str
)
def test_it_recovers_from_a_wrong_map_or_a_position_far_off(turn_deg, error_m, probes):
    true_m = street_points(40, 3)
    paths, stated_m = Sight().predict(true_m), displace(true_m, error_m, np.random.default_rng(1))
    search = Search(Sight(turn_deg), stated_m, LINK, position_error_m=2, probe_error_db=None)
    found_db = loss_db(LINK, paths, drive(search, LINK, paths, probes))
    listed_db = loss_db(
        LINK, paths, shortlist_beams(as_map(Sight(turn_deg)), stated_m, LINK, probes, PoseError(2))
    )
    assert np.median(found_db) < 1 and found_db.mean() < listed_db.mean() / 2


@pytest.mark.parametrize("offset_db", [-90, -12, 12])
def test_a_common_offset_is_tolerated(offset_db):
    true_m = street_points(60, 4)
    paths, stated_m = Sight().predict(true_m), displace(true_m, 6, np.random.default_rng(2))
    search = Search(Sight(), stated_m, LINK, position_error_m=6)
    assert loss_db(LINK, paths, search.best_beam()).mean() > 4
    assert loss_db(LINK, paths, drive(search, LINK, paths, 6, offset_db)).mean() < 1


@pytest.fixture(scope="module")
def city(town, etoile):
    link, users = LinkConfig().link(), town[town.covered][::3]
    return AnchorMap().fit(etoile[5::140]), link, users


@pytest.mark.parametrize("offset_db", [-94, -20, 0, 20, 60])
def test_no_offset_makes_a_probe_worse_than_none(city, offset_db):
    model, link, users = city
    search = Search(model, users.positions_m, link)
    unprobed_db = level_db(link, users.paths, search.best_beam()).mean()
    for _ in range(4):
        found = drive(search, link, users.paths, 1, offset_db)
        assert level_db(link, users.paths, found).mean() >= unprobed_db


def test_a_linear_power_is_recognised():
    search = Search(Sight(), HERE, LINK)
    with pytest.raises(InputError, match="report 10·log10 of it"):
        search.report(0, 3e4)
    with pytest.warns(InputWarning, match="report 10·log10 of it"):
        search.report(0, 2e-9)


def test_a_search_allows_for_a_heading_error():
    link, true_m = LinkConfig(antennas="8x1", ue_antennas="4x1").link(), street_points(200, 8)
    headings_rad = np.random.default_rng(0).normal(0, 0.7, 200)
    paths = with_turned_receivers(Sight().predict(true_m), headings_rad)
    blind_db, aware_db = (
        loss_db(link, paths, drive(search, link, paths, 3)).mean()
        for search in (Search(Sight(), true_m, link, heading_error_rad=e) for e in (0, 0.7))
    )
    assert aware_db < 0.6 * blind_db


@pytest.mark.parametrize("kind", ["receiver array", "weights", "two beams"])
def test_other_links(kind):
    array = PlanarArray(16, 1)
    shuffled = np.random.default_rng(0).permutation(Codebook(array, "dft", 2).weights())
    link = {
        "receiver array": lambda: LinkConfig(antennas="16x1", ue_antennas="4x1").link(),
        "weights": lambda: Link(BeamWeights(array, shuffled)),
        "two beams": lambda: Link(Codebook(PlanarArray(2, 1), "dft", 1)),
    }[kind]()
    true_m = street_points(40, 5)
    paths, stated_m = Sight().predict(true_m), displace(true_m, 6, np.random.default_rng(3))
    model = KnnMap().fit(mirror_site(street_points(200, 6), [()]))
    search = Search(model, stated_m, link, position_error_m=6, probe_error_db=None)
    assert loss_db(link, paths, drive(search, link, paths, 6)).mean() < 0.6


def test_many_positions_search_as_each_would_alone_though_reports_go_missing():
    stated_m = street_points(4, 7)
    paths = Sight().predict(stated_m + np.array([0, 5, 0]))
    together = Search(Sight(), stated_m, LINK, position_error_m=5)
    alone = [Search(Sight(), position, LINK, position_error_m=5) for position in stated_m]
    for lost in range(4):
        beams = together.next_beam()
        assert beams.tolist() == [search.next_beam() for search in alone]
        levels = level_db(LINK, paths, beams)
        beams[lost], levels[lost] = -1, np.nan
        together.report(beams, levels)
        for row in set(range(4)) - {lost}:
            alone[row].report(beams[row], levels[row])
    assert together.best_beam().tolist() == [search.best_beam() for search in alone]


def test_a_lost_report_is_asked_for_again():
    search = Search(Sight(), HERE, LINK, position_error_m=5)
    first = search.next_beam()
    assert search.next_beam() == first
    search.report(first, 0.0)
    assert search.next_beam() != first


def test_a_beam_that_was_not_asked_for_is_evidence():
    elsewhere = Sight(-50).predict(HERE[None])
    search, beam = Search(Sight(), HERE, LINK), int(LINK.best_beams(elsewhere)[0][0])
    search.report(search.next_beam(), 0.0)
    assert search.next_beam() != beam
    search.report(beam, level_db(LINK, elsewhere, beam)[0])
    assert loss_db(LINK, elsewhere, search.best_beam()) < 1.5


@pytest.mark.parametrize(
    ("beam", "snr_db", "blamed"),
    [(5, bad, "snr_db") for bad in (np.nan, np.inf, -np.inf, None, "12", 1e30)]
    + [(bad, 3.0, "beam") for bad in (-1, LINK.size, 2.5, None, [1, 2])],
)
def test_a_bad_report_is_refused_and_changes_nothing(beam, snr_db, blamed):
    search, untouched = (Search(Sight(), HERE, LINK, position_error_m=5) for _ in range(2))
    with pytest.raises(InputError, match=f"^`{blamed}`"):
        search.report(beam, snr_db)
    for each in (search, untouched):
        each.report(each.next_beam(), 11.0)
    assert search.next_beam() == untouched.next_beam()


def test_it_stops_once_it_is_sure():
    paths = Sight().predict(HERE[None])
    sure, unsure = (
        Search(Sight(), HERE, LINK, position_error_m=error_m, stop_within_db=0.5)
        for error_m in (0, 15)
    )
    for search in (sure, unsure):
        beam = search.next_beam()
        search.report(beam, level_db(LINK, paths, beam)[0] - 8 * (search is unsure))
    assert sure.next_beam() is None and loss_db(LINK, paths, sure.best_beam()) < 0.5
    assert unsure.next_beam() in set(range(LINK.size)) - {beam}


def test_a_long_search_and_a_map_that_expects_nothing():
    class Silent:
        def predict(self, positions_m):
            paths = Sight().predict(positions_m)
            return replace(paths, gain=0 * paths.gain)

    link, paths = LinkConfig(antennas="8x1").link(), Sight().predict(HERE[None])
    with pytest.warns(UserWarning, match="Silent.predict gave only gains of 0"):
        search = Search(Silent(), HERE[None], link, probe_error_db=None)
    assert loss_db(link, paths, drive(search, link, paths, 80)) < 0.5


def test_no_beam_is_probed_twice_while_others_might_be_best():
    link, paths = LinkConfig(antennas="16x1").link(), Sight().predict(HERE[None])
    search, asked = Search(Sight(), HERE, link, probe_error_db=None), set()
    for _ in range(40):
        asked.add(beam := search.next_beam())
        search.report(beam, level_db(link, paths, beam)[0])
    assert len(asked) == 40
