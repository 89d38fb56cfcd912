"""The ground truth of several cells, and `label`, which finds the truth of one cell or several.

A choice is a cell and a beam. The best one has the greatest capacity, and a cell that does not
reach a receiver gives it nothing. Cells do not interfere with each other.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from beamsim.base.files import PathLike
from beamsim.config import LinkConfig
from beamsim.config.labels import LabelConfig
from beamsim.measurement.observations import BaseStation
from beamsim.measurement.observe import check_source
from beamsim.measurement.preparation import cell_config, in_one_unit
from beamsim.measurement.splits import drive_or_area
from beamsim.measurement.truth import (
    Labels,
    SiteTruth,
    Source,
    SweptTruth,
    Truth,
    label_columns,
    label_site,
    truth_of,
)
from beamsim_datasets.measurements.record import Measurements
from beamsim_datasets.sites.io import load_site
from beamsim_datasets.sites.site import Site
from beamsim_datasets.tables.writing import write_table
from ckm.radio.cells import Cells, first_cell, for_each_cell, members_of
from ckm.radio.link import Link, as_link
from ckm.trained.cell_choice import from_own_cells

_SAME_PLACE_DECIMALS = 2  # Chosen: rows of two cells within a centimetre are one receiver.


@dataclass(frozen=True, eq=False, repr=False)
class CellLabels:
    """Each receiver's best cell and beam. Indexing selects receivers.

    It has the members of a `Truth`, in which a "beam" is a choice: the cell's index times `stride`,
    plus the beam in that cell. `link`, `site` and `station` are those of the first cell.

    Attributes
    ----------
    cells : mapping of str to Truth
        Each has all the receivers that any cell reaches, with a gain of 0 where it does not.
    """

    cells: Mapping[str, Truth]

    def __len__(self) -> int:
        return len(self._first)

    def __getitem__(self, rows: NDArray) -> Self:
        return replace(self, cells={name: truth[rows] for name, truth in self.cells.items()})

    def __repr__(self) -> str:
        return f"<Labels of {self.name}: {len(self):,} receivers, {len(self.cells)} cells>"

    @property
    def _first(self) -> Truth:
        return next(iter(self.cells.values()))

    @property
    def name(self) -> str:
        return self._first.name

    @property
    def positions_m(self) -> NDArray:
        return self._first.positions_m

    @property
    def groups(self) -> NDArray | None:
        return self._first.groups

    @property
    def link(self) -> Link | None:
        return self._first.link

    @property
    def site(self) -> Site | None:
        return self._first.site

    @property
    def station(self) -> BaseStation | None:
        return self._first.station

    @property
    def budget_db(self) -> float:
        return self._first.budget_db

    @property
    def stride(self) -> int:
        return max(truth.beam_count for truth in self.cells.values())

    @property
    def beam_count(self) -> int:
        return sum(truth.beam_count for truth in self.cells.values())

    @cached_property
    def cell(self) -> NDArray:
        """(receivers,): the index of the best cell."""
        # Where a capacity rounds to 0, a cell with a path must still beat one without.
        worth = [np.where(own.gains > 0, own.capacity, -1) for own in self.cells.values()]
        return np.argmax(worth, axis=0)

    @property
    def beams(self) -> NDArray:
        return self.cell * self.stride + self._of_best_cell("beams")

    @property
    def gains(self) -> NDArray:
        return self._of_best_cell("gains")

    @property
    def capacity(self) -> NDArray:
        return self._of_best_cell("capacity")

    def received(self, beams: NDArray) -> NDArray:
        """The gain (receivers, k) of choices (receivers, k)."""
        cell, beam = np.divmod(beams, self.stride)
        gains = np.zeros(beams.shape)
        for index, truth in enumerate(self.cells.values()):
            if len(rows := np.flatnonzero((own := cell == index).any(axis=1))):
                gains[rows] += truth[rows].received((beam * own)[rows]) * own[rows]
        return gains

    def capacity_with(self, beams: NDArray, gains: NDArray) -> NDArray:
        (cell, beam), truths = np.divmod(beams, self.stride), list(self.cells.values())

        def of_cell(index: int, rows: NDArray) -> dict[str, NDArray]:
            return {"capacity": truths[index][rows].capacity_with(beam[rows], gains[rows])}

        return from_own_cells(cell, of_cell)["capacity"]

    def save(self, path: PathLike) -> None:
        """Write the table of `Labels.save`, with each receiver's best cell."""
        truths: list[Any] = list(self.cells.values())
        columns = from_own_cells(self.cell, lambda index, rows: label_columns(truths[index][rows]))
        write_table(path, {"cell": np.array(list(self.cells))[self.cell], **columns})

    def _of_best_cell(self, member: str) -> NDArray:
        each = np.array([getattr(truth, member) for truth in self.cells.values()])
        return each[self.cell, np.arange(len(self))]


AnyTruth = Truth | CellLabels


def label(
    site: Site | Cells[Site] | PathLike = "etoile", config: LinkConfig | Link | None = None
) -> Labels | CellLabels:
    """Search the codebook for every receiver that has a path. The others are left out.

    Parameters
    ----------
    site : Site, Cells or path
        A site, or what `load_site` takes.
    config : LinkConfig or Link, optional
        By default a 20x10 array.

    Returns
    -------
    Labels
        For several cells, `cell` is the index of each receiver's best one, `cells` holds each one's
        labels by name, and `beams` is `cell`·`stride` plus the beam in that cell.

    Raises
    ------
    InputError
        If no receiver has a path, or the search does not fit in memory.

    Examples
    --------
    >>> label(load_site("etoile")[::1000], LinkConfig(antennas="8x4")).link.size
    512
    """
    link = as_link(config or LinkConfig())
    held = site if isinstance(site, Site | Cells) else load_site(site)
    if isinstance(held, Site):
        return Labels(**vars(label_site(held, link)))
    return _joined(for_each_cell(held, lambda name: label_site(held[name], link)), held)


def any_truth_of(source: Source, config: LabelConfig) -> AnyTruth:
    """The truth of one cell or of several, under options that suit the source."""
    check_source(source, config)
    if not isinstance(source, Cells):
        return truth_of(source, config)
    cells = in_one_unit(source, config)
    truths = for_each_cell(cells, lambda name: truth_of(cells[name], cell_config(config, name)))
    return _joined(truths, cells)


def uncovered_count(source: Source, truth: AnyTruth | Labels) -> int:
    """How many receivers hear no cell. It is a lower bound if the cells' receivers differ."""
    sources: list[Any] = members_of(source)
    return max(0, max(map(len, sources)) - len(truth))


def _joined(truths: Mapping[str, Truth], sources: Cells[Any]) -> CellLabels:
    """Give every cell the receivers of all."""
    receivers, first = _shared_receivers([truth.positions_m for truth in truths.values()])
    positions_m = np.vstack([truth.positions_m for truth in truths.values()])[first]
    groups = None
    if isinstance(table := first_cell(sources), Measurements):
        if table.groups is not None:
            groups = np.concatenate([own.groups[own.covered] for own in sources.values()])[first]
        groups = drive_or_area(Measurements(positions_m, np.zeros(len(first), int), groups=groups))
    cells: dict[str, Truth] = {}
    for (name, truth), own in zip(truths.items(), receivers, strict=True):
        rows = np.full(len(first), -1)
        rows[own] = np.arange(len(own))
        cells[name] = _with_silence(truth[rows], rows >= 0, positions_m, groups)
    return CellLabels(cells)


def _shared_receivers(positions_m: Sequence[NDArray]) -> tuple[list[NDArray], NDArray]:
    """Each cell's rows as numbers of receivers, and each receiver's first row among all the rows.

    Where a log has several rows at one place, the k-th of each cell are one receiver.
    """
    keys = []
    for own_m in positions_m:
        rounded = own_m.round(_SAME_PLACE_DECIMALS) + 0.0
        place = np.unique(rounded, axis=0, return_inverse=True)[1].ravel()
        order = np.argsort(place, kind="stable")
        visit = np.arange(len(place)) - np.searchsorted(place[order], place[order])
        keys.append(np.column_stack([rounded, visit[np.argsort(order)]]))
    _, first, key = np.unique(np.vstack(keys), axis=0, return_index=True, return_inverse=True)
    receiver = np.argsort(np.argsort(first))[key.ravel()]
    return np.split(receiver, np.cumsum([len(own) for own in keys])[:-1]), np.sort(first)


def _with_silence(
    truth: Truth, heard: NDArray, positions_m: NDArray, groups: NDArray | None
) -> Truth:
    """The truth at shared positions, in which the rows that are not `heard` receive nothing."""
    if isinstance(truth, SweptTruth):
        table = truth.table
        powers = np.where(heard[:, None], np.asarray(table.powers), np.nan)
        beams = np.where(heard, table.beams, -1)
        table = replace(table, positions_m=positions_m, beams=beams, powers=powers, groups=groups)
        return replace(truth, table=table, powers=np.where(heard[:, None], truth.powers, 0))
    paths = replace(truth.site.paths, gain=truth.site.paths.gain * heard[:, None])
    site = replace(truth.site, positions_m=positions_m, paths=paths)
    return SiteTruth(site, truth.link, truth.beams * heard, truth.gains * heard)
