"""Paths from sweeps, against the paths that made them."""

import numpy as np
import pytest

from beamsim import InputError
from beamsim.measurement.instruments import TONES, received_snr, sweep_powers
from ckm import Link, Multipath
from ckm.estimation.noise import SweepNoise
from ckm.estimation.paths import fit_paths
from ckm.estimation.survey import survey_from_sweeps
from codebooks import Codebook, PlanarArray
from codebooks.directions import to_vectors
from codebooks.weights import BeamWeights

PLANAR = PlanarArray(16, 8)
SWEPT = Link(Codebook(PLANAR, "dft", 1))
STATION = np.array([0.0, 0.0, 25.0])


def in_sight(rng, azimuths=(-1, 1), count=80, snr_db=10):
    """Receivers around the station, each with its line of sight at this SNR per element."""
    azimuth, reach = rng.uniform(*azimuths, count), rng.uniform(60, 150, count)
    positions = np.column_stack([reach * np.cos(azimuth), reach * np.sin(azimuth), 0 * reach])
    sight = (positions - STATION)[:, None]
    gain = np.full((count, 1), 10 ** ((snr_db - SWEPT.budget_db) / 20))
    return positions, Multipath.from_vectors(gain, sight, -sight)


def error_deg(found, true):
    return np.degrees(np.arccos((found[:, 0] * true[:, 0]).sum(axis=-1).clip(-1, 1)))


def strongest(powers, count):
    return np.where(np.argsort(np.argsort(-powers, axis=1), axis=1) < count, powers, np.nan)


def test_a_reading_is_the_mean_power_of_noisy_tones():
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(4000, TONES, 2)) @ [1, 1j] / np.sqrt(2)
    tones = (np.abs(np.sqrt(3) + noise) ** 2).mean(axis=1)
    read = received_snr(np.full(4000, 3.0), 0, rng)
    assert (read.mean(), read.std()) == pytest.approx((tones.mean(), tones.std()), rel=0.05)
    level_db = 10 * np.log10(received_snr(np.full(4000, 1e6), 2, rng, step_db=1))
    assert level_db == pytest.approx(level_db.round())
    assert level_db.std() == pytest.approx(np.sqrt(4 + 1 / 12), rel=0.05)


@pytest.mark.parametrize("reported", [128, 8])
def test_the_floor_and_the_error_are_found(reported):
    rng = np.random.default_rng(1)
    powers = 5 * received_snr(np.zeros((200, 128)), 1.5, rng)
    noise = SweepNoise.of(strongest(powers, reported), SWEPT)
    assert (noise.floor, noise.error_db) == pytest.approx((5, 1.5), rel=0.2)


@pytest.mark.parametrize(
    "beams",
    [
        SWEPT.tx,
        Codebook(PLANAR, "angular", 2),
        Codebook(PlanarArray(16, 8, 0.8, 0.3, 0.2), "dft", 1),
        Codebook(PlanarArray(16, 8, 0.5, -0.2, 0.1, "tr38901"), "dft", 1),
        Codebook(PlanarArray(32, 1), "dft", 1),
        BeamWeights(PLANAR, SWEPT.tx.weights()[::-1]),
    ],
    ids=lambda beams: beams.name,
)
def test_line_of_sight_is_found_to_a_fraction_of_a_beam(beams):
    rng, link = np.random.default_rng(2), Link(beams)
    positions, true = in_sight(rng)
    found = survey_from_sweeps(positions, STATION, sweep_powers(true, link, 2, rng), link).paths
    assert np.quantile(error_deg(found.departure, true.departure), 0.8) < 2  # Beams are 7° apart.
    assert abs(np.median(10 * np.log10(found.power[:, 0] / true.power[:, 0]))) < 1
    assert found.counts.mean() < 1.3


def test_two_paths_are_told_apart():
    rng = np.random.default_rng(3)
    ones = np.ones((50, 1))
    gain = 1e-5 * np.array([1, 0.3]) * np.exp(2j * np.pi * rng.random((50, 2)))
    true = Multipath(gain, ones * [1.8, 1.65], rng.normal([0.4, -0.5], 0.05, (50, 2)))
    found = fit_paths(sweep_powers(true, SWEPT, 2, rng), SWEPT)
    assert np.median(error_deg(found.departure[:, 1:], true.departure[:, 1:])) < 1.5


def test_the_few_strongest_beams_beat_the_best_one():
    rng = np.random.default_rng(4)
    _, true = in_sight(rng, snr_db=20)
    powers = sweep_powers(true, SWEPT, 2, rng)
    found = fit_paths(strongest(powers, 4), SWEPT)
    pointed = to_vectors(*SWEPT.directions(powers.argmax(axis=1)))[:, None]
    assert found.counts.all()
    ours, theirs = (np.median(error_deg(x, true.departure)) for x in (found.departure, pointed))
    assert ours < theirs / 2


def test_a_swept_receiver_gives_arrivals():
    rng, link = np.random.default_rng(5), Link(SWEPT.tx, Codebook(PlanarArray(4, 4), "dft", 1))
    positions, true = in_sight(rng, count=30)
    found = survey_from_sweeps(positions, STATION, sweep_powers(true, link, 2, rng), link).paths
    assert np.median(error_deg(found.arrival, true.arrival)) < 4  # Its beams are 30° apart.
    assert abs(np.median(10 * np.log10(found.power[:, 0] / true.power[:, 0]))) < 1.5


@pytest.mark.parametrize("pattern", ["isotropic", "tr38901"])
def test_a_receiver_behind_the_array_gets_its_path_there(pattern):
    rng = np.random.default_rng(6)
    link = Link(Codebook(PlanarArray(16, 8, pattern=pattern), "dft", 1))
    positions, true = in_sight(rng, (2.4, 3.8), snr_db=35)
    survey = survey_from_sweeps(positions, STATION, sweep_powers(true, link, 2, rng), link)
    assert np.median(error_deg(survey.paths.departure, true.departure)) < 1
    assert abs(np.median(10 * np.log10(survey.paths.power[:, 0] / true.power[:, 0]))) < 1
    assert (survey.mirror_axis is not None) == (pattern == "isotropic")


def test_noise_gives_no_path_and_noise_alone_is_refused():
    rng = np.random.default_rng(7)
    positions, true = in_sight(rng, count=200)
    powers = received_snr(np.zeros((200, SWEPT.size)), 2, rng, 1) / 10 ** (SWEPT.budget_db / 10)
    with pytest.raises(InputError, match="all noise"):
        survey_from_sweeps(positions, STATION, powers, SWEPT)
    powers[:5], powers[5] = sweep_powers(true[:5], SWEPT, 2, rng), np.nan
    covered = survey_from_sweeps(positions, STATION, powers, SWEPT).covered
    assert covered[:6].tolist() == [True] * 5 + [False]
    assert covered[6:].mean() < 0.08


@pytest.mark.parametrize(
    ("powers", "message"),
    [
        (np.ones((3, 64)), "64 beams, but 16x8 dft:1 has 128"),
        (np.full((3, 128), -70), "not dB"),
        (np.ones(128), "shape"),
        (np.ones((3, 128)), "all noise"),
        (np.full((3, 128), np.nan), "all noise"),
    ],
)
def test_bad_sweeps_are_refused(powers, message):
    with pytest.raises(InputError, match=message):
        survey_from_sweeps(np.eye(3), STATION, powers, SWEPT)
