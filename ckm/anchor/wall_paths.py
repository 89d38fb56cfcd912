"""A street map as a source of candidate paths.

What is known of the town is a posterior. It is traced once as its mean, and a few more times with
the buildings' poses and the town's level drawn from it. A course that several of those towns have
is one candidate.
"""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ckm.anchor.candidates import Candidates
from ckm.buildings.estimate import TownEstimate
from ckm.buildings.footprints import Footprints
from ckm.buildings.gains import paths_of
from ckm.buildings.tracing import CORNER, SPECULAR, Courses, Tracer
from ckm.geometry.carrying import ANCHOR, LENGTH, MIRROR
from ckm.geometry.rays import unit
from ckm.radio.multipath import SPEED_OF_LIGHT_M_S, Interaction

SUPPORT, DRAWN_CHANCE = 8, 2
"""Features: a course's chance in the mean town and in the drawn ones, each in two scales; its
greatest chance; the share of the towns that have it; its walls; and whether it rounds a corner."""

# These are chosen.
_DRAWS = 5
_LEAST_CHANCE, _LEAST_IF_DRAWN = 0.015, 0.03


class WallPaths:
    """The paths of an estimated town from one base station. `rng` draws the towns."""

    def __init__(
        self,
        drawn: Footprints,
        town: TownEstimate,
        mast_m: NDArray,
        carrier_hz: float,
        rng: np.random.Generator,
    ) -> None:
        self._drawn, self._town, self._mast_m, self._carrier_hz = drawn, town, mast_m, carrier_hz
        self._poses = [town.poses.total, *(town.poses.drawn(rng) for _ in range(_DRAWS))]

    @cached_property
    def _tracers(self) -> list[Tracer]:
        heights = self._town.heights(self._drawn)
        levels = [None, *heights.towns(_DRAWS)]
        return [
            Tracer(
                *(
                    self._drawn.moved_around(poses, self._town.masts_m),
                    heights.lower(level),
                    heights.model.step_m,
                ),
                *(self._mast_m, self._town.receiver_m, _LEAST_IF_DRAWN if k else _LEAST_CHANCE),
                turn=k / len(levels),
            )
            for k, (poses, level) in enumerate(zip(self._poses, levels, strict=True))
        ]

    def candidates(self, offsets_m: NDArray, count: int) -> Candidates:
        """The `count` most promising at positions that are relative to the base station."""
        positions_m = offsets_m + self._mast_m
        ground_m = self._drawn.ground_under(positions_m)
        each = [tracer.trace(positions_m, ground_m) for tracer in self._tracers]
        courses = Courses.joined(each)
        town = np.repeat(range(len(each)), [len(c.kind) for c in each])
        keys = np.column_stack([courses.receiver, courses.kind, courses.walls])
        order = np.lexsort(keys.T[::-1])
        is_first = np.append(True, np.diff(keys[order], axis=0).any(axis=1))
        chance = np.zeros((is_first.sum(), len(each)))
        chance[is_first.cumsum() - 1, town[order]] = courses.chance[order]
        courses = courses[order[is_first]]

        paths = paths_of(courses, ground_m[courses.receiver], self._carrier_hz)
        ground_m = ground_m[courses.receiver]
        is_straight = courses.walls[:, 0] < 0
        mean = chance[:, 1:].mean(axis=1)
        # A path that is 12 dB stronger is worth twice the chance.
        promise = np.where(
            is_straight, np.inf, (chance[:, 0] + 2 * mean) * np.sqrt(np.abs(paths.gain))
        )
        ranked = np.lexsort((-promise, courses.receiver))
        rank = np.arange(len(ranked)) - np.searchsorted(courses.receiver, courses.receiver)
        column = np.full((len(positions_m), count), -1)
        column[courses.receiver[rank < count], rank[rank < count]] = ranked[rank < count]

        rays = paths.rays.rows[column]
        bounced = _off_the_ground(rays, ground_m[column] - self._mast_m[2], offsets_m)
        rays = np.stack([rays, bounced], axis=2)
        has_bounce = courses.ground_chance > courses.chance / 2
        gain = np.column_stack([paths.gain, paths.ground_gain * has_bounce])[column]
        phase = -2j * np.pi * self._carrier_hz / SPEED_OF_LIGHT_M_S * rays[..., LENGTH]
        ones = (10 ** np.column_stack([paths.walls, paths.walls + 1]) - 1) // 9
        codes = np.where(courses.kind[:, None] == SPECULAR, ones, Interaction.DIFFRACTION)
        support = np.column_stack(
            [
                *(chance[:, 0], np.log1p(300 * chance[:, 0]) / 3, mean, np.log1p(300 * mean) / 3),
                *(
                    chance.max(axis=1),
                    (chance > 0).mean(axis=1),
                    paths.walls / 2,
                    courses.kind == CORNER,
                ),
            ]
        )
        is_there = (column >= 0)[..., None]
        return Candidates(
            rays, gain * np.exp(phase) * is_there, codes[column], support[column] * is_there
        )


def _off_the_ground(rays: NDArray, ground_m: NDArray, offsets_m: NDArray) -> NDArray:
    """Rays (receivers, candidates, width) with their anchors mirrored in the ground."""
    bounced = rays.copy()
    bounced[..., ANCHOR + 2] = 2 * ground_m - rays[..., ANCHOR + 2]
    bounced[..., MIRROR + 2 : MIRROR + 9 : 3] *= -1
    bounced[..., LENGTH] = unit(bounced[..., ANCHOR:MIRROR] - offsets_m[:, None])[1]
    return bounced
