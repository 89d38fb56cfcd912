"""From a tracker's log to labels, for a lone path whose direction and gain are known."""

import numpy as np
import pytest

from beamsim import LinkConfig
from ckm.estimation.logs import ProbeLog, survey_from_log
from ckm.radio import thinning
from scenes import mirror_site, street_points

LINK = LinkConfig().link()
NOISE = 10 ** (-LINK.budget_db / 10)
SIDES = np.array([[0.5, 0], [-0.5, 0], [0, 0.5], [0, -0.5]])


def log_of(site, aim=(0, 0), blocked=0.0, seed=0):
    """Twelve reports at each receiver, with probes around its first path and random offsets."""
    rng, rows = np.random.default_rng(seed), np.arange(len(site)).repeat(12)
    points = LINK.tx.chart.coordinates(site.paths.departure[rows, :1]) + SIDES + aim
    beams = LINK.tx.pointing(LINK.tx.chart.directions_at(points[..., 0], points[..., 1]))
    gains = LINK.gains(site.paths[rows], beams) * np.where(
        rng.random((len(rows), 1)) < blocked, 0.01, 1
    )
    error_db = rng.normal(0, 1, gains.shape) + rng.normal(0, 2, (len(rows), 1))
    return ProbeLog(site.positions_m[rows], rows, beams, (gains + NOISE) * 10 ** (error_db / 10))


def errors(site, log):
    found = survey_from_log(log, site.transmitter_m, LINK, NOISE)
    true, first = site[found.groups].paths, found.paths.strongest(1)
    miss = LINK.tx.chart.coordinates(first.departure) - LINK.tx.chart.coordinates(true.departure)
    return np.linalg.norm(miss, axis=2), 10 * np.log10(first.power / true.power)


SITE = mirror_site(street_points(40, 1), routes=[()])


@pytest.mark.parametrize("aim", [(0, 0), (0.2, -0.15)])
def test_the_direction_follows_the_levels_and_not_the_aim(aim):
    beamwidths, gain_db = errors(SITE, log_of(SITE, aim))
    assert np.median(beamwidths) < 0.06
    assert abs(np.median(gain_db)) < 1


def test_a_passing_blocker_does_not_erase_a_path():
    beamwidths, gain_db = errors(SITE, log_of(SITE, blocked=0.3))
    assert len(gain_db) >= 39 and np.median(beamwidths) < 0.08
    assert np.median(gain_db) > -2.5


def test_reports_from_a_dead_zone_give_few_labels():
    log, rng = log_of(SITE), np.random.default_rng(0)
    dead = log.trips >= 20
    error_db = rng.normal(0, 1, log.gains.shape) + rng.normal(0, 2, (len(log.gains), 1))
    log.gains[dead] = NOISE * 10 ** (error_db[dead] / 10)
    for noise, most in ((NOISE, 2), (None, 10)):  # An estimate of the noise lets more through.
        trips = survey_from_log(log, SITE.transmitter_m, LINK, noise).groups
        assert (trips < 20).sum() == 20 and (trips >= 20).sum() <= most


def test_thinning_keeps_surveyed_labels_and_bounds_the_rest(monkeypatch):
    monkeypatch.setattr(thinning, "MOST_LABELS", 100)
    site = mirror_site(street_points(2000, 2))
    site = type(site)(**{**vars(site), "depth_db": np.where(np.arange(2000) >= 30, 3, np.inf)})
    kept = thinning.thinned_rows(site)
    assert 70 < len(kept) <= 100 and set(range(30)) <= set(kept)
