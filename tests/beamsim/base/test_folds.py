import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from beamsim.base.folds import split_folds


@given(
    st.lists(st.integers(0, 9), min_size=2, max_size=40),
    st.integers(2, 12),
    st.sampled_from([None, [0], [3, 1]]),
)
def test_folds_cover_every_row_once_and_never_split_a_group(names, count, seed):
    groups = np.array(names)
    folds = split_folds(len(groups), count, groups, seed)
    units = groups if len(set(names)) > 1 else np.arange(len(groups))
    sizes = [len(set(units[rows])) for rows in folds]
    assert sorted(np.concatenate(folds)) == list(range(len(groups)))
    assert (len(folds), sum(sizes)) == (min(count, len(set(units))), len(set(units)))
    assert max(sizes) - min(sizes) <= 1
