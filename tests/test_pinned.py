"""Seeded results stay as they were recorded. tests/support/pinned.py defines the cases."""

import json

import pytest

import pinned

RECORDED = json.loads(pinned.RESULTS.read_text())


@pytest.mark.parametrize("name", pinned.CASES)
def test_a_seeded_result_has_not_moved(name):
    found = pinned.compute(name)
    if pinned.arithmetic() == RECORDED["arithmetic"]:
        assert found == RECORDED[name]
        return
    # Other rounding can tip a choice among near ties, so only the capacities are compared.
    assert found.keys() == RECORDED[name].keys()
    for key in found:
        if key.endswith("fraction_of_perfect"):
            assert found[key] == pytest.approx(RECORDED[name][key], abs=0.03), key
