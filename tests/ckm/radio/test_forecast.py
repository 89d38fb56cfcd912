"""From scenarios to beams."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from beamsim import LinkConfig
from ckm import Forecast
from ckm.radio.beam_lists import greedy_cover

LINK = LinkConfig(antennas="8x4").link()


def test_a_likely_weak_path_can_beat_an_unlikely_strong_one():
    departure = np.array([[[0.8, 0.6, 0], [0.8, -0.6, 0]]], np.float32)
    beams = LINK.pointing_beams(departure, None)[0].tolist()

    def choice(chance_of_strong):
        weight = np.array([[chance_of_strong, 1 - chance_of_strong]])
        visible = np.eye(2, dtype=bool)[None]
        forecast = Forecast(np.array([[1e-10, 1e-11]]), departure, None, visible, weight)
        return forecast.beams(LINK, 2)[0].tolist()

    assert choice(0.6) == beams
    assert choice(0.2) == beams[::-1]


@given(seed=st.integers(0, 999))
def test_each_added_beam_most_raises_the_expected_best(seed):
    rng = np.random.default_rng(seed)
    utility, weight = rng.random((1, 7, 6)) ** 4, rng.random((1, 7))
    chosen = [c for c in greedy_cover(np.arange(6)[None], utility, weight, 3)[0] if c >= 0]
    for place, pick in enumerate(chosen):
        value = [weight[0] @ utility[0][:, [*chosen[:place], c]].max(axis=1) for c in range(6)]
        assert pick == np.argmax(value)
