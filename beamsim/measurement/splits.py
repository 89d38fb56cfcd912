"""Which receivers are labelled, and which are scored.

The rows of one drive are near copies of each other, so they are never split between the two.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError
from beamsim.base.streams import Stream
from beamsim.ppi.data import pool_rows
from beamsim_datasets.measurements.record import Measurements

# Chosen: 16 areas put three in a fold, so that a scored area still has labels around it.
_AREA_BITS = 4
TABLE_HOLDOUT = 0.3  # Chosen: the share of a table's drives or areas that is scored by default.


@dataclass(frozen=True, eq=False, repr=False)
class Split:
    """Rows of the covered receivers. Without a holdout, the unlabelled ones are those scored."""

    labelled: NDArray
    unlabelled: NDArray
    scored: NDArray

    def __repr__(self) -> str:
        return f"<Split: {', '.join(f'{len(rows):,} {k}' for k, rows in vars(self).items())}>"

    @staticmethod
    def draw(
        receivers: int, n: int, holdout: float, seed: int, groups: NDArray | None = None
    ) -> "Split":
        """For one seed, a larger n keeps the labelled receivers of a smaller one.

        With `groups` (receivers,), the holdout is a share of those, and each is scored whole.
        """
        rng = np.random.default_rng([seed, Stream.LABELLED_PLACES])
        order = rng.permutation(receivers)
        if groups is None:
            seen = receivers - int(np.ceil(holdout * receivers))
        else:
            names = rng.permutation(np.unique(groups))
            held = np.isin(
                groups[order], names[: np.clip(round(holdout * len(names)), 1, len(names) - 1)]
            )
            order = order[np.argsort(held, kind="stable")]
            seen = int((~held).sum())
        if n >= seen:
            held_out = f", and {receivers - seen:,} of them are kept for scoring" if holdout else ""
            raise InputError(
                f"`n`: {n:,} labels are too many. The data has {receivers:,} receivers that hear "
                f"the base station{held_out}. Give a number under {seen:,}."
            )
        unlabelled = np.sort(order[n:seen])
        return Split(
            np.sort(order[:n]), unlabelled, np.sort(order[seen:]) if holdout else unlabelled
        )

    def with_labelled(self, rows: NDArray) -> "Split":
        """The same receivers for training, of which other `rows` are labelled."""
        rest = np.setdiff1d(np.union1d(self.labelled, self.unlabelled), rows)
        return Split(np.sort(rows), rest, rest if self.scored is self.unlabelled else self.scored)


def trial_seed(seed: int, trial: int) -> int:
    return int(np.random.SeedSequence([seed, trial]).generate_state(1)[0])


def split_by(table: Measurements) -> str:
    """Whether a table is split by "group", which may be a drive, or by "area"."""
    return "group" if table.groups is not None and len(np.unique(table.groups)) > 1 else "area"


def drive_or_area(table: Measurements) -> NDArray:
    """A number (rows,) for each drive or group or, where there are none, each of 16 areas."""
    if table.groups is not None and split_by(table) == "group":
        return np.unique(table.groups, return_inverse=True)[1]
    places, place = np.unique(table.positions_m[:, :2], axis=0, return_inverse=True)
    pools = pool_rows(places)
    return (pools >> max(0, int(pools.max()).bit_length() - _AREA_BITS))[place.ravel()]
