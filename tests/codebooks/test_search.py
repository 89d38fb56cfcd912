import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dense
from beamsim import InputError
from codebooks import Codebook, PlanarArray, search
from codebooks.search import best_pairs
from scenes import random_paths


def shapes(most):
    return st.tuples(st.integers(1, most), st.integers(1, most))


@given(
    tx=shapes(6),
    rx=shapes(2),
    kind=st.sampled_from(["angular", "dft"]),
    oversampling=st.integers(1, 4),
    paths=st.integers(1, 8),
    seed=st.integers(0, 99),
)
def test_the_search_equals_brute_force(tx, rx, kind, oversampling, paths, seed):
    channels = dense.channels(random_paths(12, paths, seed), tx, rx)
    every = dense.gains(channels, *(dense.codebook(*end, kind, oversampling) for end in (tx, rx)))
    pairs, gains = best_pairs(
        channels, *(Codebook(PlanarArray(*end), kind, oversampling) for end in (tx, rx))
    )
    np.testing.assert_allclose(gains, every.max(axis=1), rtol=1e-9)
    lowest_of_the_best = (every >= every.max(axis=1, keepdims=True) * (1 - 1e-11)).argmax(axis=1)
    np.testing.assert_array_equal(pairs, lowest_of_the_best)


def test_ties_go_to_the_lowest_index():
    """Straight down, every azimuth is the same beam."""
    channel = dense.steering(4, 4, np.pi, 0)[None, :, None]
    pairs, gains = best_pairs(channel, Codebook(PlanarArray(4, 4)), Codebook())
    assert pairs[0] == 0
    assert gains[0] == pytest.approx(16)


def test_chunk_size_and_order_change_nothing(monkeypatch):
    channels = dense.channels(random_paths(50, 4, 0), (5, 3), (2, 1))
    books = Codebook(PlanarArray(5, 3)), Codebook(PlanarArray(2, 1))
    whole = best_pairs(channels, *books)[0]
    monkeypatch.setattr(search, "_CHUNK_BYTES", 1)
    np.testing.assert_array_equal(best_pairs(channels[::-1], *books)[0][::-1], whole)


def test_channels_of_another_array_are_refused():
    with pytest.raises(InputError, match=r"\(receivers, 6, 1\)"):
        best_pairs(np.ones((2, 4, 1)), Codebook(PlanarArray(3, 2)), Codebook())
