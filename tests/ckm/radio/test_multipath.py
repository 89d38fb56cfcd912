import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

import dense
from beamsim import InputError, LinkConfig
from beamsim_datasets import save_site
from ckm import Interaction, Multipath, channel
from codebooks import PlanarArray
from peers import deepmimo_channels
from scenes import random_paths

LINK = LinkConfig(antennas="5x3", ue_antennas="2x2", oversampling=2).link()


def test_the_channel_is_the_sum_over_paths():
    paths = random_paths(9, 5, 0)
    ours = channel(paths, PlanarArray(5, 3), PlanarArray(2, 3))
    np.testing.assert_allclose(ours, dense.channels(paths, (5, 3), (2, 3)), atol=1e-18)


def test_the_channel_equals_deepmimos(town, tmp_path):
    save_site(town, tmp_path / "town")
    theirs = deepmimo_channels(tmp_path / "town", (5, 3))
    ours = channel(town.paths, PlanarArray(5, 3))
    scale = np.sqrt(town.paths.power.sum(axis=1))[:, None, None]
    assert (np.abs(ours - theirs) <= 1e-4 * scale).all()


def test_deepmimo_conjugates_the_receivers_response(town, tmp_path):
    """It sums α·a_tx·a_rxᵀ, so its channel is ours with the arrivals reversed."""
    save_site(town, tmp_path / "town")
    theirs = deepmimo_channels(tmp_path / "town", (3, 2), (2, 3))
    reversed_ = Multipath.from_vectors(town.paths.gain, town.paths.departure, -town.paths.arrival)
    ours = channel(reversed_, PlanarArray(3, 2), PlanarArray(2, 3))
    assert np.abs(ours - theirs).max() < 1e-4 * np.abs(ours).max()


@pytest.mark.parametrize("sector", [{}, {"pattern": "tr38901", "bearing_rad": 1.0}])
@pytest.mark.parametrize("spacing", [0.5, 0.8])
def test_closed_form_gains_equal_the_matrix_product(sector, spacing):
    link = LinkConfig(antennas="5x3", ue_antennas="2x2", spacing_wavelengths=spacing, **sector)
    link, paths = link.link(), random_paths(6, 4, 1)
    every = dense.gains(
        channel(paths, link.tx.array, link.rx.array), link.tx.weights(), link.rx.weights()
    )
    beams = np.random.default_rng(0).integers(link.size, size=(6, 40))
    expected = np.take_along_axis(every, beams, axis=1)
    np.testing.assert_allclose(link.gains(paths, beams), expected, atol=1e-9 * every.max())
    np.testing.assert_allclose(link.best_beams(paths)[1], every.max(axis=1))


def test_the_default_budget_is_114_db():
    assert LinkConfig().link().capacity(10**-11.4 * np.array([1, 3])) == pytest.approx([1, 2])


@pytest.mark.parametrize(("no_gain", "filler"), [(np.nan, np.nan), (0, -1), (0, 0), (0, np.inf)])
def test_extra_padding_changes_nothing(no_gain, filler):
    paths = random_paths(8, 3, 2)
    padded = Multipath(
        **{
            name: np.insert(values, [0, 2, 3], no_gain if name == "gain" else filler, axis=1)
            for name, values in paths.arrays().items()
        }
    )
    np.testing.assert_array_equal(padded.counts, 3)
    np.testing.assert_allclose(LINK.best_beams(padded), LINK.best_beams(paths))


def test_a_receiver_without_paths_is_not_given_beam_zero():
    paths = random_paths(3, 2, 0)
    beams, gains = LINK.best_beams(replace(paths, gain=paths.gain * [[1], [0], [1]]))
    assert (beams[1], gains[1]) == (-1, 0)


def test_memory_does_not_grow_with_the_channels():
    link, paths = LinkConfig().link(), random_paths(40_000, 2, 0)
    tracemalloc.start()
    link.best_beams(paths)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.5 * 16 * 200 * len(paths)


def test_interaction_codes_are_counted():
    paths = replace(random_paths(1, 4, 0), interactions=np.array([[0, 112, 2, -1]]))
    assert paths.interaction_counts().tolist() == [[0, 3, 1, -1]]
    assert paths.interaction_counts(Interaction.REFLECTION).tolist() == [[0, 2, 0, -1]]


def test_bad_paths_are_refused():
    paths = random_paths(2, 2, 0)
    with pytest.raises(InputError, match="delay_s has shape"):
        replace(paths, delay_s=np.ones((2, 3)))
    with pytest.raises(InputError, match="receiver 1, path 0"):
        replace(paths, delay_s=np.array([[1, 1], [np.nan, 1]]))
    with pytest.raises(InputError, match="`ue_antennas`"):
        LINK.best_beams(replace(paths, arrival_zenith_rad=None, arrival_azimuth_rad=None))
