"""A scheme of one's own that asks the teachers, and gives its own labels and weights."""

import numpy as np
import pytest

import beamsim
from beamsim import InputError, RunConfig
from scenes import street_site

pytestmark = pytest.mark.slow
STREET = street_site(4.0)
selectors = pytest.mark.parametrize("selector", ["softmax", "mlp"])


def run(scheme, selector, others=()):
    config = RunConfig(
        schemes=(scheme, *others), n=40, antennas="8x1", folds=3, ckm="knn", selector=selector
    )
    return beamsim.run(STREET, config, references=False)


@selectors
def test_the_teachers_chances_favour_their_own_labels_and_teach_as_well(selector):
    def soft(training):
        held_out, chances = training.held_out_probabilities(), training.teacher_probabilities()
        assert np.mean(held_out.toarray().argmax(axis=1) == training.held_out_beams()) > 0.8
        np.testing.assert_allclose(chances.sum(axis=1), 1, rtol=1e-5)
        rows = chances.tocoo()
        return training.fit_labels(training.unlabelled_m[rows.row], rows.col, rows.data)

    ours, theirs = run(soft, selector, ["ss"]).results
    assert ours.fraction_of_perfect > theirs.fraction_of_perfect - 0.02


@selectors
@pytest.mark.parametrize(("weights", "winner"), [((3, 1), 4), ((1, 3), 20)])
def test_the_heavier_of_two_labels_wins(selector, weights, winner):
    def both(training):
        count = len(training.positions_m)
        twice_m = np.tile(training.positions_m, (2, 1))
        return training.fit_labels(twice_m, np.repeat([4, 20], count), np.repeat(weights, count))

    assert np.mean(run(both, selector).outcomes["both"].chosen == winner) > 0.9


def test_a_negative_weight_is_refused():
    with pytest.raises(InputError, match="`weights`"):
        run(lambda t: t.fit_labels(t.positions_m, t.beams, -np.ones(40)), "softmax")
