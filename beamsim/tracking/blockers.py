"""People who pass a user, and what they take from each path.

Blockers arrive as a Poisson process, and keep their place relative to the user. Half of them cross
the user's strongest path, and the others a random direction. By default each is a screen with a
knife edge on each side, as in model B of 3GPP TR 38.901, section 7.6.4.2:

    loss = −20·log₁₀(1 − (F_top + F_bottom)·(F_left + F_right)),
    F = atan(±(π/2)·√(π·Δ/λ))/π.

Δ is the detour over an edge. The sign is negative for an edge that the path passes outside of.
With a fixed loss, a blocker instead covers a sector of arrivals for a fixed time.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ckm.geometry.rays import dot, unit, wrap
from ckm.radio.multipath import SPEED_OF_LIGHT_M_S, Multipath, check_arrivals

PERSON_M = (0.3, 1.7)
"""The width and height of a person (3GPP TR 38.901, table 7.6.4.2-5)."""

# These are chosen.
_SECTOR_RAD, _SECTOR_S = np.radians(60), 0.4
_NEAREST_M, _FARTHEST_M = 0.5, 3.0  # How near a person comes.
_WALKING_M_S, _PASSING_S = 1.4, 2.0
_HANDSET_M, _AIMED = 1.5, 0.5


def screen_loss_db(
    centre_m: NDArray, arrival: NDArray, direct_m: NDArray, wavelength_m: float
) -> NDArray:
    """The loss (...) that a person causes, whose centre (..., 3) is given from the receiver.

    The screen turns to face each path's `arrival` (..., 3). `direct_m` (...) is the length of a
    line of sight, and infinite for any other path.
    """
    sideways = unit(np.cross([0, 0, 1], arrival))[0]
    ahead_m = dot(centre_m, arrival)
    between = (ahead_m > 0) & (ahead_m < direct_m)
    shadow = between.astype(float)
    for axis, size_m in zip((sideways, np.cross(arrival, sideways)), PERSON_M, strict=True):
        edges = np.zeros_like(shadow)
        for side in (-1, 1):
            edge_m = dot(centre_m, axis) + side * size_m / 2
            # Each leg of length r grows by √(r² + e²) − r, which is written so that r may be ∞.
            legs_m = np.abs(ahead_m), np.abs(direct_m - ahead_m)
            detour_m = sum(edge_m**2 / (np.hypot(r, edge_m) + r + 1e-12) for r in legs_m)
            angle = np.arctan(np.pi / 2 * np.sqrt(np.pi * detour_m / wavelength_m))
            edges += side * np.sign(edge_m) * angle / np.pi
        shadow *= edges
    return -20 * np.log10(1 - shadow)


@dataclass
class _Blocker:
    """`azimuth_rad` is NaN for one that waits to be aimed at the strongest path."""

    user: int
    start_s: float
    azimuth_rad: float
    distance_m: float
    speed_m_s: float


class Blockers:
    """The blockers of some users, each of whom has a source of randomness.

    With `fixed_db`, each blocker has that loss in place of model B's.
    """

    def __init__(
        self,
        rngs: Sequence[np.random.Generator],
        per_s: float,
        fixed_db: float | None,
        wavelength_m: float,
    ) -> None:
        self._rngs, self._per_s = rngs, per_s
        self._fixed_db, self._wavelength_m = fixed_db, wavelength_m
        self._lasts_s = _PASSING_S if fixed_db is None else _SECTOR_S
        self._present: list[_Blocker] = []
        # They start early, so that a route may begin with a blocker already there.
        waits_s = [rng.exponential(1 / per_s) if per_s else np.inf for rng in rngs]
        self._next_s = np.array(waits_s) - self._lasts_s

    def loss_db(self, times_s: NDArray, paths: Multipath) -> NDArray:
        """(times · users, paths): the loss of each path, whose rows go by time and then by user.

        The times rise, and no call's first time is before the last call's.
        """
        self._keep_between(times_s[0], times_s[-1])
        shape = len(times_s), len(self._rngs), -1
        loss_db = np.zeros(paths.gain.shape).reshape(shape)
        if not self._present:
            return loss_db.reshape(paths.gain.shape)
        assert paths.arrival_azimuth_rad is not None
        azimuth_rad, power = paths.arrival_azimuth_rad.reshape(shape), paths.power.reshape(shape)
        for blocker in self._present:
            if np.isnan(blocker.azimuth_rad):
                now = np.searchsorted(times_s, blocker.start_s), blocker.user
                blocker.azimuth_rad = azimuth_rad[now][power[now].argmax()]

        columns = zip(*(vars(blocker).values() for blocker in self._present), strict=True)
        user, start_s, toward_rad, distance_m, speed_m_s = map(np.array, columns)
        age_s = times_s[:, None] - start_s
        if self._fixed_db is not None:
            covered = np.abs(wrap(azimuth_rad[:, user] - toward_rad[:, None])) < _SECTOR_RAD / 2
            each_db = self._fixed_db * covered
        else:
            plan_m = (distance_m + 1j * speed_m_s * (age_s - _PASSING_S / 2)) * np.exp(
                1j * toward_rad
            )
            height_m = np.full(plan_m.shape, PERSON_M[1] / 2 - _HANDSET_M)
            centre_m = np.stack([plan_m.real, plan_m.imag, height_m], axis=-1)[:, :, None]
            arrival = check_arrivals(paths.arrival)
            arrival, direct_m = arrival.reshape(*shape, 3), _direct_m(paths).reshape(shape)
            each_db = screen_loss_db(
                centre_m, arrival[:, user], direct_m[:, user], self._wavelength_m
            )
        there = (age_s >= 0) & (age_s < self._lasts_s)
        np.add.at(loss_db.swapaxes(0, 1), user, (each_db * there[..., None]).swapaxes(0, 1))
        return loss_db.reshape(paths.gain.shape)

    def _keep_between(self, first_s: float, last_s: float) -> None:
        while (due := np.flatnonzero(self._next_s <= last_s)).size:
            for user in due:
                rng = self._rngs[user]
                azimuth_rad = np.nan if rng.random() < _AIMED else rng.uniform(-np.pi, np.pi)
                way = rng.uniform(_NEAREST_M, _FARTHEST_M), rng.choice([-1, 1]) * _WALKING_M_S
                self._present.append(_Blocker(user, self._next_s[user], azimuth_rad, *way))
                self._next_s[user] += rng.exponential(1 / self._per_s)
        self._present = [b for b in self._present if first_s < b.start_s + self._lasts_s]


def _direct_m(paths: Multipath) -> NDArray:
    """The length of each line of sight, and ∞ for the other paths."""
    assert paths.delay_s is not None
    direct = dot(paths.departure, check_arrivals(paths.arrival)) < -1 + 1e-6
    if paths.interactions is not None:
        direct = np.where(paths.interactions < 0, direct, paths.interactions == 0)
    return np.where(direct, SPEED_OF_LIGHT_M_S * paths.delay_s, np.inf)
