"""The maps of several cells, and opening a map's file, which may hold one cell or several."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from beamsim.base import hdf5
from beamsim.base.files import PathLike
from beamsim.base.reports import report
from ckm.geometry.positions import Area, described_frame, described_point, with_height
from ckm.radio.cells import CellNames, Cells, first_cell, members_of, some_cells
from ckm.radio.link import Link, LinkLike, as_link
from ckm.trained.cell_choice import CellEvidence, best_cells, from_own_cells
from ckm.trained.trained_map import FORMAT_VERSION, TrainedMap, read_map, write_map


class CellMaps(Cells[TrainedMap]):
    """A `TrainedMap` for each cell, by the cells' names, as `beamsim.fit_map` gives them.

    Parameters
    ----------
    members : mapping of str to TrainedMap
        They must share one frame.

    Examples
    --------
    >>> import beamsim
    >>> config = beamsim.FitConfig(ckm="anchor")
    >>> maps = beamsim.fit_map(beamsim.load_site("etoile-cells"), config, n=100)
    >>> cells, beams = maps.select([[90, 130], [-100, -30]], config, top=2)
    >>> cells.shape, beams.shape
    ((2,), (2, 2))
    """

    def select(
        self, positions_m: ArrayLike, link: LinkLike, top: int = 1
    ) -> tuple[NDArray, NDArray]:
        """The cell that should serve each position, and the beams to try in it.

        Parameters
        ----------
        positions_m : array (receivers, 2 or 3) or DataFrame
        link : Link or LinkConfig
            That of every cell, unless a config gives each its own.
        top : int
            How many beams.

        Returns
        -------
        cells : array of str (receivers,)
        beams : array (receivers, top)
        """
        maps = list(self.values())
        links = [as_link(link, cell=name) for name in self]
        points = with_height(positions_m, maps[0].height_m, maps[0].survey.origin)
        cell = serving_cells(maps, links, points)
        found = from_own_cells(
            cell, lambda i, rows: {"beams": maps[i].beams(points[rows], links[i], top)}
        )
        return np.array(list(self))[cell], found["beams"]

    def save(self, path: PathLike) -> None:
        """Write all the maps to one HDF5 file, which `load_map` opens."""
        with hdf5.create(path, "map", FORMAT_VERSION) as file:
            for name, group in hdf5.create_cells(file, self).items():
                write_map(group, self[name])


def serving_cells(maps: Sequence[TrainedMap], links: Sequence[Link], points_m: NDArray) -> NDArray:
    """(receivers,): the index of the map whose cell is worth most, each with its own link."""
    if len(maps) == 1:
        return np.zeros(len(points_m), int)
    evidence = []
    for trained, link in zip(maps, links, strict=True):
        outlook = trained.fitted_outlook
        silent_m = np.zeros((0, 3)) if outlook is None else outlook.silent_m
        evidence.append(CellEvidence.of_map(trained.model, link, silent_m))
    return best_cells(evidence, points_m)


def area_of(trained: TrainedMap | CellMaps) -> Area:
    """Where any of the cells has seen data."""
    return Area.holding([own.area for own in members_of(trained)])


def load_map(path: PathLike, *, transmitter: CellNames = None) -> TrainedMap | CellMaps:
    """Open a file that `save` wrote, in this release or an earlier one.

    Parameters
    ----------
    path : path-like
    transmitter : str, int or list, optional
        Which cells to keep, of a file that holds several. By default all.

    Returns
    -------
    TrainedMap, or CellMaps for several cells

    Raises
    ------
    InputError
        If the file is damaged, of another kind, or newer than this release.
    """
    with hdf5.open_checked(path, "map", FORMAT_VERSION) as file:
        groups = hdf5.cell_groups(file)
        held = CellMaps({k: read_map(g) for k, g in groups.items()}) if groups else read_map(file)
    if not groups and str(transmitter) == first_cell(held).metadata.get("cell"):
        transmitter = None
    found = some_cells(held, transmitter, path)
    maps = members_of(found)
    masts = "; ".join(described_point(own.survey.transmitter_m) for own in maps)
    facts = {
        "map": ", ".join(dict.fromkeys(own.kind for own in maps)),
        "base station": f"{masts} m",
    }
    facts |= {"cells": ", ".join(found)} if isinstance(found, Cells) else {}
    labelled_m = np.vstack([own.survey.positions_m for own in maps])
    facts["frame"] = described_frame(labelled_m, maps[0].survey.origin)
    report(path, counts={"labels": len(labelled_m)}, facts=facts)
    return found
