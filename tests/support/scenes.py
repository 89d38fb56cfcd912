"""Scenes whose paths are known in closed form."""

import numpy as np

from beamsim_datasets import Site
from ckm import Multipath

C = 299_792_458.0
CARRIER_HZ = 28e9
GROUND = (np.array([0.0, 0.0, 1.0]), 0.0)


def wall(bearing_deg, distance_m, lean_deg=0.0):
    """The plane normal·x = distance."""
    a, b = np.radians([bearing_deg, lean_deg])
    return np.array([np.cos(a) * np.cos(b), np.sin(a) * np.cos(b), np.sin(b)]), distance_m


LEFT, RIGHT, END = wall(115, 30), wall(295, 25), wall(25, 130)
STREET = [(), (GROUND,), (LEFT,), (RIGHT,), (END,), (LEFT, GROUND), (LEFT, RIGHT), (RIGHT, END)]


def street_points(count, seed):
    """Random points in a street that runs 25° off the x axis."""
    along, across = np.random.default_rng(seed).uniform([15, -18], [110, 22], (count, 2)).T
    return along[:, None] * END[0] + across[:, None] * LEFT[0] + [0, 0, 1.5]


def mirror_site(positions, routes=STREET, transmitter=(0.0, 0.0, 12.0), reflection=-0.6):
    """The image method. Each route lists the planes that one path meets."""
    columns = []
    for route in routes:
        image, mirror = np.array(transmitter), np.eye(3)
        for normal, distance in route:
            image = image - 2 * (image @ normal - distance) * normal
            mirror = mirror @ (np.eye(3) - 2 * np.outer(normal, normal))
        length = np.linalg.norm(image - positions, axis=1)
        gain = reflection ** len(route) * free_space_gain(length)
        code = np.full(len(positions), int("1" * len(route) or 0))
        columns.append((gain, (positions - image) @ mirror.T, image - positions, length / C, code))
    gain, departure, arrival, delay, code = (np.stack(c, 1) for c in zip(*columns, strict=True))
    paths = Multipath.from_vectors(gain, departure, arrival, delay_s=delay, interactions=code)
    return Site(
        positions_m=positions, transmitter_m=transmitter, paths=paths, carrier_hz=CARRIER_HZ
    )


def free_space_gain(length_m):
    wavelength = C / CARRIER_HZ
    return wavelength / (4 * np.pi * length_m) * np.exp(-2j * np.pi * length_m / wavelength)


def random_paths(receivers, paths, seed):
    rng, shape = np.random.default_rng(seed), (receivers, paths)
    gain = 1e-6 * (rng.normal(size=shape) + 1j * rng.normal(size=shape))
    departure, arrival = rng.normal(size=(2, *shape, 3))
    return Multipath.from_vectors(gain, departure, arrival, delay_s=rng.uniform(1e-7, 1e-6, shape))


def assert_same_paths(ours, theirs, rtol=1e-9, phase=True):
    """Equal up to the order of each receiver's paths."""
    ours, theirs = ours.strongest(), theirs.strongest()
    present = theirs.present
    np.testing.assert_array_equal(ours.present, present)
    np.testing.assert_allclose(np.abs(ours.gain), np.abs(theirs.gain), rtol=10 * rtol)
    np.testing.assert_allclose(ours.delay_s, theirs.delay_s, rtol=rtol)
    np.testing.assert_allclose(ours.departure, theirs.departure, atol=rtol)
    np.testing.assert_allclose(ours.arrival, theirs.arrival, atol=rtol)
    if phase:
        assert np.abs(np.angle(ours.gain[present] / theirs.gain[present])).max() < 1e-6 + rtol


def street_site(spacing_m=2.0):
    """The street with a grid of receivers."""
    along, across = np.mgrid[15:110:spacing_m, -18:22:spacing_m].reshape(2, -1)
    return mirror_site(along[:, None] * END[0] + across[:, None] * LEFT[0] + [0, 0, 1.5])
