"""The channel at any position, from the paths of the nearest traced receiver.

Each path is carried to the exact position by its mirror image (`ckm.geometry.rays`). If its length
changes by ΔL there, its gain turns by exp(−j2π·ΔL/λ). Fading and Doppler shifts follow from that.
A path appears or vanishes halfway between two receivers, so shadows are as sharp as the grid.
"""

from dataclasses import fields

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from beamsim.base.errors import InputError
from beamsim.measurement.instruments import reach_m
from beamsim_datasets.sites.site import Site
from ckm.geometry.rays import Rays
from ckm.radio.multipath import SPEED_OF_LIGHT_M_S, Multipath
from ckm.radio.survey import with_positions
from ckm.radio.unfolding import ExactPaths, unfold

_TILE = 256  # Chosen: so many neighbouring receivers are unfolded together, when first needed.
_FARTHEST_HEIGHT_M = 5.0  # Chosen: a z further from the receivers' counts from another level.
_RAY_SHAPES = {"mirror": (3, 3), "length_m": ()}


class SiteChannel:
    """A site's channel between its receivers. `site` holds those whose position is known."""

    def __init__(self, site: Site) -> None:
        if site.paths.delay_s is None or site.paths.arrival_zenith_rad is None:
            raise InputError(
                f"`site`: {site.name} has no delays or no arrival angles, and a path cannot be "
                "moved without them. Export them from the ray tracer too."
            )
        if site.carrier_hz is None:
            raise InputError(
                f"`site`: {site.name} states no carrier, which fading needs. Give `carrier_hz`."
            )
        self.wavelength_m = SPEED_OF_LIGHT_M_S / site.carrier_hz
        self.site = site = with_positions(site)
        self._tree = KDTree(site.positions_m[:, :2])
        self._reach_m = reach_m(site)
        self._tile = np.argsort(self._tree.indices) // _TILE
        self._is_unfolded = np.zeros(self._tile.max() + 1, bool)
        self._rays = {
            field.name: np.zeros((*site.paths.gain.shape, *_RAY_SHAPES.get(field.name, (3,))))
            for field in fields(Rays)
        }

    def nearest(self, positions_m: NDArray) -> tuple[NDArray, NDArray]:
        """The nearest receiver (n,) in plan, or −1 off the site, and the positions with heights.

        A position without a usable height gets that receiver's.
        """
        gap_m, receiver = self._tree.query(positions_m[:, :2])
        height_m = self.site.positions_m[receiver, 2]
        usable = np.abs(positions_m[:, 2] - height_m) < _FARTHEST_HEIGHT_M
        placed_m = np.column_stack(
            [positions_m[:, :2], np.where(usable, positions_m[:, 2], height_m)]
        )
        return np.where(gap_m <= self._reach_m, receiver, -1), placed_m

    def paths(self, receiver: NDArray, positions_m: NDArray) -> Multipath:
        """The paths at positions (n, 3), given what `nearest` says. Off the site there are none."""
        traced = self.site.paths[receiver]
        present = traced.present & (receiver >= 0)[:, None]
        row, slot = np.nonzero(present)
        self._unfold(receiver[row])
        rays = Rays(**{name: values[receiver[row], slot] for name, values in self._rays.items()})
        every = np.arange(len(row))
        there = rays.carry(every, positions_m[row] - self.site.transmitter_m)
        # The model is compared with itself, so that at a receiver it gives just what was traced.
        here = rays.carry(every, rays.receiver_m)
        longer_m = there.length_m - here.length_m

        gain, departure, arrival = traced.gain * present, traced.departure, traced.arrival
        assert arrival is not None and traced.delay_s is not None
        gain[present] *= there.scale * np.exp(-2j * np.pi * longer_m / self.wavelength_m)
        departure[present] += there.departure - here.departure
        arrival[present] += there.arrival - here.arrival
        traced.delay_s[present] += longer_m / SPEED_OF_LIGHT_M_S
        rest = {"delay_s": traced.delay_s, "interactions": traced.interactions}
        return Multipath.from_vectors(gain, departure, arrival, **rest)

    def _unfold(self, receivers: NDArray) -> None:
        tiles = np.unique(self._tile[receivers])
        for tile in tiles[~self._is_unfolded[tiles]]:
            members = self._tree.indices[tile * _TILE : (tile + 1) * _TILE]
            paths = self.site.paths[members]
            row, slot = np.nonzero(paths.present)
            receivers_m = self.site.positions_m[members[row]] - self.site.transmitter_m
            rays = unfold(ExactPaths.of(paths, receivers_m)).rays
            for name, values in self._rays.items():
                values[members[row], slot] = getattr(rays, name)
            self._is_unfolded[tile] = True
