"""One user's timed positions."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError, check_number


@dataclass(frozen=True, eq=False, repr=False)
class Trip:
    """One user's way from place to place.

    Attributes
    ----------
    times_s : ndarray (points,)
        Two or more, each later than the one before.
    positions_m : ndarray (points, 3)
        Where z is NaN, the user is as high as the site's nearest receiver.
    names : mapping of str to str
        What its file calls it, under the title of each column that names a trip or a user.
    dates : ndarray (points,) of str, optional
        The times as its file has them, if those are dates.
    heights_from_sea : bool
        Whether z may count from sea level, as a satellite receiver's does.
    paced : bool
        Whether its file had no times, so that they follow from a speed.

    Raises
    ------
    InputError
        If the shapes disagree, or the times do not rise.

    Examples
    --------
    >>> Trip([0, 10], [[0, 0, 1.5], [14, 0, 1.5]])
    <Trip: 14 m in 10 s>
    """

    times_s: NDArray
    positions_m: NDArray
    names: Mapping[str, str] = field(default_factory=dict)
    dates: NDArray | None = None
    heights_from_sea: bool = False
    paced: bool = False

    def __post_init__(self) -> None:
        times, positions = np.asarray(self.times_s, float), np.asarray(self.positions_m, float)
        if times.ndim != 1 or positions.shape != (len(times), 3) or len(times) < 2:
            raise InputError("A trip needs two or more `times_s`, and an x, y and z for each.")
        if not (np.isfinite(positions[:, :2]).all() and np.isfinite(times).all()):
            raise InputError("A trip has a time or a position that is not finite. Leave it out.")
        if not (np.diff(times) > 0).all():
            raise InputError("`times_s`: each must be later than the one before. Sort them.")
        object.__setattr__(self, "times_s", times)
        object.__setattr__(self, "positions_m", positions)

    def __repr__(self) -> str:
        return f"<Trip: {way_m(self.positions_m)[-1]:,.0f} m in {self.duration_s:g} s>"

    @property
    def duration_s(self) -> float:
        """From the first time to the last."""
        return float(self.times_s[-1] - self.times_s[0])

    def at(self, seconds: NDArray) -> NDArray:
        """The positions (n, 3) at times (n,) that count from the start."""
        times = self.times_s[0] + seconds
        return np.column_stack([np.interp(times, self.times_s, x) for x in self.positions_m.T])


def way_m(positions_m: NDArray) -> NDArray:
    """(points,): how far along the line through the positions each one lies, in plan."""
    return np.append(0, np.hypot(*np.diff(positions_m[:, :2], axis=0).T).cumsum())


def at_speed(trip: Trip, speed: float) -> Trip:
    """A `paced` trip at another speed in m/s. Any other keeps its own times."""
    if not trip.paced:
        return trip
    check_number("speed", speed, positive=True)
    return replace(trip, times_s=way_m(trip.positions_m) / speed)
