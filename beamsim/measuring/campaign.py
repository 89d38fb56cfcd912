"""Simulating a measurement campaign, into the file that a real one would give."""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from beamsim.base.errors import InputError
from beamsim.base.files import PathLike
from beamsim_datasets.io import save_site
from beamsim_datasets.logs.record import Measurements
from beamsim_datasets.logs.writing import write_sweeps
from beamsim_datasets.site import Site
from ckm.geometry.positions import Area


def nearest_receivers(site: Site, positions_m: NDArray) -> Site:
    """The receiver of the site that is nearest, in plan, to each position (places, 3)."""
    placed = site[np.isfinite(site.positions_m).all(axis=1)]
    level = np.column_stack([positions_m[:, :2], np.full(len(positions_m), site.height_m)])
    if Area.around(placed.positions_m).excludes(level).all():
        raise InputError(f"`positions_m`: none lies in {site.name}. Check their frame and units.")
    return placed[KDTree(placed.positions_m[:, :2]).query(level[:, :2])[1]]


def save_measured(measured: Site | Measurements, path: PathLike) -> None:
    if isinstance(measured, Site):
        save_site(measured, path)
    else:
        write_sweeps(measured, path)
