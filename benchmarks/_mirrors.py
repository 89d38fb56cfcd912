"""Simple sites among a few large mirrors, such as a hall or a road, whose paths have closed forms.

In a city, no path reaches far. These teach the visibility model that elsewhere some do.
"""

from dataclasses import replace
from itertools import permutations

import numpy as np

from beamsim import Site
from ckm import Multipath
from ckm.radio.multipath import SPEED_OF_LIGHT_M_S

CARRIER_HZ, RECEIVERS = 28e9, 1200


def site_and_twin(rng: np.random.Generator) -> tuple[Site, Site]:
    """The twin has other receivers, and may have one path too few or too many."""
    size_m = np.exp(rng.uniform(np.log(8), np.log(200)))
    mast_m = np.array([0, 0, 1.5 + size_m * rng.uniform(0.02, 0.25)])
    ahead, width = np.exp(1j * rng.uniform(0, 2 * np.pi)), rng.uniform(0.08, 0.5)
    along = rng.uniform(rng.choice([-0.5, 0.1, 0.3]), 1, 2 * RECEIVERS)
    plan = size_m * ahead * (along + 1j * rng.uniform(-width, width, len(along)))
    positions_m = np.column_stack([plan.real, plan.imag, np.full(len(plan), 1.5)])

    walls = []
    for side in (
        ahead * 1j ** rng.permutation(4)[: rng.integers(1, 5)] * np.exp(1j * rng.normal(0, 0.1))
    ):
        normal = np.array([side.real, side.imag, 0])
        walls.append(
            (normal, (positions_m @ normal).max(initial=0) + size_m * rng.uniform(0.02, 0.4))
        )
    routes = [(own,) for own in walls] + list(permutations(walls, 2))
    routes = [route for route in routes if rng.random() < 0.9 / len(route) ** 2] or routes[:1]
    routes += [()] * (rng.random() < 0.65)
    shaded = rng.choice([0, 0, 0.3, 0.7])
    groups = [_columns(route, mast_m, positions_m, rng.random() < shaded, rng) for route in routes]
    if rng.random() < 0.25:
        edge_m = size_m * np.array([*rng.uniform(-0.3, 0.3, 2), 0])
        groups[: rng.integers(len(groups) + 1)] = [[_round_an_edge(edge_m, mast_m, positions_m)]]

    def site(groups: list, rows: slice) -> Site:
        columns = [column for group in groups for column in group]
        gain, departure, arrival, length_m, code = (
            np.stack(q, 1) for q in zip(*columns, strict=True)
        )
        gain = gain * SPEED_OF_LIGHT_M_S / (4 * np.pi * CARRIER_HZ * length_m)
        delay_s = length_m / SPEED_OF_LIGHT_M_S
        gain = gain * np.exp(-2j * np.pi * CARRIER_HZ * delay_s)
        paths = Multipath.from_vectors(gain, departure, arrival, delay_s=delay_s, interactions=code)
        whole = Site(positions_m=positions_m, transmitter_m=mast_m, paths=paths.strongest())
        return replace(whole, carrier_hz=CARRIER_HZ)[rows]

    few = groups[1:] or groups
    true, guessed = (
        (groups, groups) if rng.random() < 0.5 else ((groups, few), (few, groups))[rng.integers(2)]
    )
    return site(true, np.s_[:RECEIVERS]), site(guessed, np.s_[-rng.integers(100, RECEIVERS) :])


def _columns(
    route: tuple,
    mast_m: np.ndarray,
    positions_m: np.ndarray,
    shaded: bool,
    rng: np.random.Generator,
) -> list[tuple]:
    """A route's path, and perhaps its ground bounce. A shadow takes the departures to one side."""
    columns, strength = [], (-rng.uniform(0.3, 0.8)) ** len(route)
    for planes in [route, (*route, (np.array([0, 0, -1.0]), 0.0))][: rng.integers(1, 3)]:
        image_m, target_m = mast_m, positions_m
        for (normal, offset_m), (other, other_m) in zip(planes, planes[::-1], strict=True):
            image_m = image_m - 2 * (image_m @ normal - offset_m) * normal
            target_m = target_m - 2 * np.outer(target_m @ other - other_m, other)
        departure, arrival = target_m - mast_m, image_m - positions_m
        if not columns:
            aside = np.cross(departure[0], departure)[:, 2] * rng.choice([-1, 1])
            gain = strength * ((aside > 0) | (not shaded))
        code = np.full(len(gain), int("1" * len(planes) or 0))
        own = gain * (-0.5) ** len(columns)
        columns.append((own, departure, arrival, np.linalg.norm(arrival, axis=1), code))
    return columns


def _round_an_edge(edge_m: np.ndarray, mast_m: np.ndarray, positions_m: np.ndarray) -> tuple:
    before_m, after_m = np.hypot(*edge_m[:2]), np.hypot(*(positions_m - edge_m)[:, :2].T)
    z_m = mast_m[2] + (positions_m[:, 2] - mast_m[2]) * before_m / (before_m + after_m)
    points_m = edge_m + np.outer(z_m, [0, 0, 1])
    length_m = np.hypot(before_m + after_m, mast_m[2] - positions_m[:, 2])
    each = np.ones(len(z_m), int)
    return 0.03 * each, points_m - mast_m, points_m - positions_m, length_m, 2 * each
