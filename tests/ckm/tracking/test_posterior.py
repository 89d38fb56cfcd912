"""One update of a followed path, against the same model summed on a dense grid."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import logistic, norm

from ckm.radio.readings import Report
from ckm.tracking import paths
from ckm.tracking.directions import Plane
from ckm.tracking.evidence import Evidence
from ckm.tracking.parameters import FITTED
from ckm.tracking.paths import Paths
from codebooks import Codebook, PlanarArray

ELEMENTS, SPREAD, CLEAR_DB, BLOCKED_DB, LEVEL_VARIANCE = 16, 0.25, 25.0, 11.0, 9.0
BEAMS = Codebook(PlanarArray(ELEMENTS, 1), "dft", 4)
PLANE = Plane(BEAMS, None)
AIMS = np.array([-0.5, 0.0, 0.5])  # In beamwidths.
PARAMETERS = replace(FITTED, jump=0.0)  # The floor under the level's prior is no density.


def share(offset):
    """A line array's gain so many beamwidths off its peak."""
    return (np.sinc(offset) / np.sinc(offset / ELEMENTS)) ** 2


def dense_posterior(read_db, evidence):
    """The mean and the deviation of the direction, and the chance that the path is clear."""
    x, level_db = np.linspace(-2, 2, 401)[:, None], np.linspace(-30, 60, 451)
    likelihood = 1.0
    for k, (aim, reading) in enumerate(zip(AIMS, read_db, strict=True)):
        gain = share(x - aim) + 1e-4
        own = logistic(10 * np.log10(1 + 10 ** (level_db / 10) * gain), evidence.scale[k].item())
        missed = np.where(gain < 0.1, 0.25, FITTED.missed_detection)
        by_others = (missed + (1 - missed) * own.cdf(reading)) * evidence.clutter[k].item()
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
def tolerance(request, monkeypatch):
    """The filter weighs only 22 directions. With many, only its sum over the level is coarse."""
    if request.param == "the filter's points":
        return 0.05, 0.5
    x = np.linspace(-5, 5, 201, dtype=np.float32)
    monkeypatch.setattr(paths, "_PATTERN", np.column_stack([x, 0 * x]))
    monkeypatch.setattr(paths, "_PATTERN_WEIGHT", norm.pdf(x) / norm.pdf(x).sum())
    return 0.015, 0.15


@pytest.mark.parametrize("true_db", [26, 22, 12])
@pytest.mark.parametrize("true_x", [-0.3, -0.1, 0.0, 0.2])
def test_an_update_has_the_moments_of_the_dense_posterior(true_x, true_db, tolerance):
    read_db = 10 * np.log10(1 + 10 ** (true_db / 10) * share(true_x - AIMS))
    beams = PLANE.pointing(np.column_stack([AIMS, 0 * AIMS]).astype(np.float32))
    np.testing.assert_allclose(PLANE.peaks[beams, 0], AIMS, atol=1e-6)
    report = Report.of(beams[None], read_db[None], 1.0)
    evidence = Evidence(PLANE, PARAMETERS, Report.none(1), report, np.zeros(1, np.float32))
    prior = replace(
        Paths.none(1)[:, :1],
        point_variance=np.array([[[SPREAD**2, 0]]]),
        chance=np.array([[[0.8, 0.2]]]),
        level_db=np.array([[[CLEAR_DB, BLOCKED_DB]]]),
        level_variance=np.full((1, 1, 2), LEVEL_VARIANCE),
    )
    posterior = prior.updated(evidence, evidence.clutter)[0]

    mean, deviation, clear = dense_posterior(read_db, evidence)
    assert posterior.point[0, 0, 0] == pytest.approx(mean, abs=tolerance[0])
    assert np.sqrt(posterior.point_variance[0, 0, 0]) == pytest.approx(deviation, rel=tolerance[1])
    assert posterior.chance[0, 0, 0] == pytest.approx(clear, abs=0.03)
    assert deviation < 0.8 * SPREAD  # The readings did say something.
