import numpy as np
import pytest
from scipy.spatial import KDTree

from beamsim import InputError
from beamsim.tracking.routes import FixErrors, StreetRoute, Streets
from scenes import mirror_site


@pytest.fixture(scope="module")
def streets(etoile):
    return Streets(etoile)


@pytest.mark.parametrize("seed", range(4))
def test_a_route_keeps_its_speed_and_the_streets_and_forgets_its_past(streets, seed):
    route = StreetRoute(streets, 14, 120, np.random.default_rng(seed))
    points = np.vstack([route.at(t + np.arange(0, 1, 0.02)) for t in range(120)])
    speed = np.linalg.norm(np.diff(points, axis=0), axis=1) / 0.02
    assert np.quantile(speed, [0.01, 1]) == pytest.approx(14, rel=0.02)
    assert KDTree(streets.positions_m).query(points)[0].max() < 2.5
    assert np.ptp(route._along_m) < 400


def test_speed_does_not_change_the_way(streets):
    slow, fast = (StreetRoute(streets, v, 1e3, np.random.default_rng(5)) for v in (1, 10))
    np.testing.assert_allclose(slow.at(np.arange(500.0)), fast.at(np.arange(500) / 10), atol=1e-9)


def test_a_few_receivers_are_no_streets():
    with pytest.raises(InputError, match="too few or too scattered"):
        Streets(mirror_site(np.array([[20.0, 0, 1.5], [30, 5, 1.5]])))


def test_errors_of_fixes_have_their_mean_and_their_memory():
    errors = FixErrors(20_000, 2.0, np.random.default_rng(0))
    first, later = errors.after(1), errors.after(5)
    assert np.linalg.norm(later, axis=1).mean() == pytest.approx(2, rel=0.02)
    assert np.corrcoef(first[:, 0], later[:, 0])[0, 1] == pytest.approx(np.exp(-0.5), abs=0.02)
