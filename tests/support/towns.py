"""Small towns with known heights, and their paths by brute force in three dimensions."""

from dataclasses import replace
from itertools import pairwise, product

import numpy as np

from beamsim_datasets import Site
from ckm import Footprints, Multipath
from scenes import CARRIER_HZ, C, free_space_gain

MAST = np.array([1.0, -2.0, 22.0])
# The centre, the size, the turn in degrees, and the height.
BOXES = [
    ((-35, 25), (40, 24), 0, 12),
    ((30, 28), (30, 20), 8, 16),
    ((-30, -35), (28, 30), -12, 9),
    ((38, -30), (24, 36), 0, 14),
    ((0, 72), (80, 14), 3, 30),
    ((-75, 0), (14, 70), -5, 26),
    ((80, 0), (14, 80), 6, 28),
    ((0, -76), (70, 14), 0, 18),
]
HEIGHTS = np.array([box[3] for box in BOXES], float)


def ring(centre, size, turn_deg):
    corners = np.array([-1 - 1j, 1 - 1j, 1 + 1j, -1 + 1j, -1 - 1j]) / 2
    corners = corners.real * size[0] + 1j * corners.imag * size[1]
    corners = corners * np.exp(1j * np.radians(turn_deg)) + complex(*centre)
    return np.column_stack([corners.real, corners.imag])


RINGS = [ring(*box[:3]) for box in BOXES]
UNKNOWN = Footprints.of_rings([[own] for own in RINGS], "site")
KNOWN = replace(UNKNOWN, height_m=HEIGHTS, height_error_m=0 * HEIGHTS)


def outdoor_points(count, seed):
    plan = np.random.default_rng(seed).uniform(-66, 66, (3 * count, 2))
    near = (UNKNOWN.around(plan + step) >= 0 for step in product((-1, 1), repeat=2))
    return np.column_stack([plan, np.full(len(plan), 1.5)])[~np.any(list(near), axis=0)][:count]


def brute_force(positions, mast=MAST, depth=2):
    """Every sequence of up to `depth` walls is tried at every receiver. A wall takes 6 dB."""
    start, end = UNKNOWN.walls_m.swapaxes(0, 1)
    top, along = HEIGHTS[UNKNOWN.building], end - start
    normal = np.column_stack([along[:, 1], -along[:, 0], 0 * top])
    normal /= np.linalg.norm(normal, axis=1, keepdims=True)
    offset = (normal[:, :2] * start).sum(axis=1)

    def meet(a, b, walls):
        """Where legs meet the walls' planes, and whether that is on the wall within the leg."""
        da, db = (p @ normal[walls].T - offset[walls] for p in (a, b))
        with np.errstate(divide="ignore", invalid="ignore"):
            t = da / (da - db)
            point = a[:, None] + t[..., None] * (b - a)[:, None]
        share = ((point[..., :2] - start[walls]) * along[walls]).sum(-1) / (along[walls] ** 2).sum(
            -1
        )
        on_it = (share >= 0) & (share <= 1) & (point[..., 2] < top[walls])
        return point, on_it & (t > 1e-7) & (t < 1 - 1e-7)

    columns, every = [], np.arange(len(top))
    for walls in (own for k in range(depth + 1) for own in product(every, repeat=k)):
        images = [mast]
        for w in walls:
            images.append(images[-1] - 2 * (images[-1] @ normal[w] - offset[w]) * normal[w])
        if any(image @ normal[w] <= offset[w] for image, w in zip(images, walls, strict=False)):
            continue
        points, exists = [positions], np.ones(len(positions), bool)
        for w, image in zip(walls[::-1], images[::-1], strict=False):
            point, on_it = meet(points[-1], np.tile(image, (len(positions), 1)), [w])
            points.append(point[:, 0])
            exists &= on_it[:, 0]
        points.append(np.tile(mast, (len(positions), 1)))
        for a, b in pairwise(points) if exists.any() else ():
            exists &= ~meet(a, b, every)[1].any(axis=1)
        if exists.any():
            length = np.linalg.norm(images[-1] - positions, axis=1)
            gain = exists * free_space_gain(length) * (-0.5) ** len(walls)
            code = np.full(len(positions), int("1" * len(walls) or 0))
            columns.append((gain, points[-2] - mast, points[1] - positions, length / C, code))
    gain, departure, arrival, delay, code = (np.stack(own, 1) for own in zip(*columns, strict=True))
    paths = Multipath.from_vectors(gain, departure, arrival, delay_s=delay, interactions=code)
    fields = {"transmitter_m": mast, "carrier_hz": CARRIER_HZ, "buildings": tuple(RINGS)}
    return Site(positions_m=positions, paths=paths.strongest(), name="town", **fields)
