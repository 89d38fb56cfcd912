import os

import pytest

from beamsim.base.threads import share_cores


@pytest.mark.parametrize(
    ("given", "spins"),
    [({}, "2500"), ({"GOMP_SPINCOUNT": "7"}, "7"), ({"OMP_WAIT_POLICY": "active"}, None)],
)
def test_threads_spin_briefly_unless_the_user_says_otherwise(monkeypatch, given, spins):
    monkeypatch.setattr(os, "environ", dict(given))
    share_cores()
    assert os.environ.get("GOMP_SPINCOUNT") == spins
