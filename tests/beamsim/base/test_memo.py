from dataclasses import dataclass, field

import numpy as np
import pytest

from beamsim.base import memo as memo_module
from beamsim.base.memo import Memo


@dataclass(frozen=True, eq=False)
class Frozen:
    values: np.ndarray
    note: str = field(default="", compare=False)


@dataclass
class Mutable:
    value: int


def fresh(_):
    return object()


@pytest.mark.parametrize(
    ("first", "second", "shared"),
    [
        (np.arange(4), np.arange(8)[:4], True),
        (np.arange(4), np.arange(4).reshape(2, 2), False),
        (np.zeros(2, int), np.zeros(2), False),
        (np.zeros((0, 3)), np.zeros((0, 3)), True),
        ({"a": [np.ones(2)]}, {"a": [np.ones(2)]}, True),
        (Frozen(np.ones(2), "one"), Frozen(np.ones(2), "other"), True),
        (Frozen(np.ones(2)), Frozen(np.zeros(2)), False),
        (Mutable(1), Mutable(1), False),
    ],
)
def test_results_are_shared_by_the_contents_of_the_arguments(first, second, shared):
    memo = Memo()
    assert (memo.call(fresh, first) is memo.call(fresh, second)) == shared


def test_a_closure_is_refused():
    with pytest.raises(AssertionError, match="closure"):
        Memo().call(lambda: 1)


CLOCK, MEMO = [0], Memo()


def step(seconds, *inner):
    CLOCK[0] += seconds
    return [MEMO.call(step, each) for each in inner]


def test_shared_time_is_billed_to_each_user_once(monkeypatch):
    monkeypatch.setattr(memo_module.time, "perf_counter", lambda: CLOCK[0])
    assert [MEMO.timed(step, 1, 10, 10)[1], MEMO.timed(step, 2, 10)[1], CLOCK[0]] == [11, 12, 13]
