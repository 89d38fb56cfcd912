"""Every method scores as it did, to within what another processor's rounding can do.

Rounding can tip a choice among near ties, and then training takes another course, as it would with
another seed. So each score may move by three times its standard deviation over seeds.
"""

import json

import pytest

import seeded

pytestmark = pytest.mark.slow
SPREAD = json.loads(seeded.SPREAD.read_text())
LEAST_TOLERANCE = 0.005  # For a score that hardly depends on the seed.


@pytest.mark.parametrize("name", seeded.CASES)
def test_a_seeded_score_stays_within_its_spread(name):
    found = seeded.compute(name)
    assert SPREAD[name] and SPREAD[name].keys() == set(filter(seeded.SCORE.search, found))
    for key, (recorded, deviation) in SPREAD[name].items():
        assert found[key] == pytest.approx(recorded, abs=3 * deviation + LEAST_TOLERANCE), key


@pytest.mark.parametrize("name", ["map mlp, sweep", "classifier teachers", "feedback", "track"])
def test_one_seed_gives_one_result(name):
    assert seeded.compute(name) == seeded.compute(name) != seeded.compute(name, 6)
