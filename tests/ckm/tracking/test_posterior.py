"""One update of a followed path, against the same model summed on a dense grid."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import logistic, norm

from ckm.tracking import arithmetic, paths
from ckm.tracking.directions import Plane, gain_at
from ckm.tracking.evidence import interpret
from ckm.tracking.filter import as_record
from ckm.tracking.parameters import FITTED
from ckm.tracking.state import PATH, READING, USER
from ckm.tracking.wide_beams import corner_beams
from codebooks import BeamWeights, Codebook, PlanarArray

ELEMENTS, SPREAD, CLEAR_DB, BLOCKED_DB, LEVEL_VARIANCE = 16, 0.25, 25.0, 11.0, 9.0
BEAMS = Codebook(PlanarArray(ELEMENTS, 1), "dft", 4)
PLANE = Plane(BEAMS, None)
AIMS = np.array([-0.5, 0.0, 0.5])  # In beamwidths.
PARAMETERS = as_record(replace(FITTED, jump=0.0))  # The floor under the prior is no density.


def share(offset):
    """A line array's gain so many beamwidths off its peak."""
    return (np.sinc(offset) / np.sinc(offset / ELEMENTS)) ** 2


def dense_posterior(read_db, evidence):
    """The mean and the deviation of the direction, and the chance that the path is clear."""
    x, level_db = np.linspace(-2, 2, 401)[:, None], np.linspace(-30, 60, 451)
    likelihood = 1.0
    for k, (aim, reading) in enumerate(zip(AIMS, read_db, strict=True)):
        gain = share(x - aim) + 1e-4
        own = logistic(10 * np.log10(1 + 10 ** (level_db / 10) * gain), evidence["scale"][k])
        missed = np.where(gain < 0.1, 0.25, FITTED.missed_detection)
        by_others = (missed + (1 - missed) * own.cdf(reading)) * evidence["clutter"][k]
        likelihood = likelihood * ((1 - missed) * own.pdf(reading) + by_others)
    scale_db = np.sqrt(3 * (LEVEL_VARIANCE + FITTED.fading_db**2)) / np.pi
    clear, blocked = (
        chance
        * norm(0, SPREAD).pdf(x[:, 0])
        * (likelihood @ logistic(mean, scale_db).pdf(level_db))
        for chance, mean in ((0.8, CLEAR_DB), (0.2, BLOCKED_DB))
    )
    mean = np.average(x[:, 0], weights=clear + blocked)
    deviation = np.sqrt(np.average((x[:, 0] - mean) ** 2, weights=clear + blocked))
    return mean, deviation, clear.sum() / (clear + blocked).sum()


@pytest.fixture(params=["the filter's points", "many points"])
def pattern(request):
    """The filter weighs only 24 directions. With many, only its sum over the level is coarse."""
    if request.param == "the filter's points":
        return paths.PATTERN, (0.05, 0.5)
    x = np.linspace(-5, 5, 201)
    return np.column_stack([x, 0 * x, norm.pdf(x) / norm.pdf(x).sum()]), (0.015, 0.15)


@pytest.mark.parametrize("true_db", [26, 22, 12])
@pytest.mark.parametrize("true_x", [-0.3, -0.1, 0.0, 0.2])
def test_an_update_has_the_moments_of_the_dense_posterior(true_x, true_db, pattern):
    read_db = 10 * np.log10(1 + 10 ** (true_db / 10) * share(true_x - AIMS))
    beams = PLANE.pointing(np.column_stack([AIMS, 0 * AIMS]).astype(np.float32))
    np.testing.assert_allclose(PLANE.tables.peaks[beams, 0], AIMS, atol=1e-6)
    readings, user, path = np.zeros(3, READING), np.zeros(1, USER)[0], np.zeros(1, PATH)[0]
    readings["beam"], readings["reported_db"], readings["error_db"] = beams, read_db, 1.0
    interpret(readings, user, 0, PARAMETERS)
    path["point_variance"], path["chance"] = (SPREAD**2, 0), (0.8, 0.2)
    path["level_db"], path["level_variance"] = (CLEAR_DB, BLOCKED_DB), LEVEL_VARIANCE
    points, tolerance = pattern
    paths.update(path, readings, user, readings["clutter"].copy(), points, PLANE.tables, PARAMETERS)

    mean, deviation, clear = dense_posterior(read_db, readings)
    assert path["point"][0] == pytest.approx(mean, abs=tolerance[0])
    assert np.sqrt(path["point_variance"][0]) == pytest.approx(deviation, rel=tolerance[1])
    assert path["chance"][0] == pytest.approx(clear, abs=0.03)
    assert deviation < 0.8 * SPREAD  # The readings did say something.


def test_the_quick_exponential_and_logarithm_have_five_digits():
    x = np.random.default_rng(0).uniform(-100, 100, 2000)
    np.testing.assert_allclose([arithmetic.exp(own) for own in x], np.exp(x), rtol=1e-5)
    np.testing.assert_allclose([arithmetic.log(own) for own in np.exp(x)], x, atol=5e-5)


@pytest.mark.parametrize("tabulated", [False, True])
def test_the_tables_give_the_gains_of_the_beams(tabulated):
    array = PlanarArray(12, 6, 0.5, 1.0, 0.2)
    wide = corner_beams(array, (4, 3))
    wide = BeamWeights(wide.array, wide.weights()) if tabulated else wide
    plane, rng = Plane(Codebook(array), wide), np.random.default_rng(0)
    points = rng.uniform(-1, 1, (200, 2)) * [4, 2]
    for beams, table in ((plane.narrow, plane.tables.narrow), (wide, plane.tables.wide)):
        own = rng.integers(beams.size, size=200)
        exact = beams.gains(array.directions_at(*points.T)[:, None], own[:, None]).ravel()
        found = [gain_at(table, beam, *point, 1.0) for beam, point in zip(own, points, strict=True)]
        np.testing.assert_allclose(found, exact, atol=0.03 * beams.array.size)
