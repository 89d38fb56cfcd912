"""The ground truth: a network of one or more cells, each with its own link, and the same receivers.

A choice is a cell and one of its beams. The best choice has the greatest capacity, and a cell that
does not reach a receiver gives it nothing. That leaves out `interference`.

Only the simulator holds a `Truth`. The layers keep it from training and from searches.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from beamsim.base.files import PathLike
from beamsim.base.tabular import Tabular
from beamsim.config import LinkConfig
from beamsim.config.labels import LabelConfig
from beamsim.measurement.observations import BaseStation
from beamsim.measurement.observe import check_source
from beamsim.measurement.preparation import cell_config, in_one_unit
from beamsim.measurement.sectors import cells_of, for_a_lone_cell
from beamsim.measurement.sources import Source
from beamsim.measurement.splits import drive_or_area
from beamsim.simulator.channels import Channels, PathChannels, channels_of
from beamsim_datasets.measurements.record import Measurements
from beamsim_datasets.sites.io import load_site
from beamsim_datasets.sites.site import Site
from beamsim_datasets.tables.writing import write_table
from ckm.radio.cells import LONE, Cells, as_cells, for_each_cell
from ckm.radio.link import Link, as_link, capacity
from ckm.trained.cell_choice import from_own_cells

_SAME_PLACE_DECIMALS = 2  # Chosen: rows of two cells within a centimetre are one receiver.


@dataclass(frozen=True, eq=False, repr=False)
class Truth(Tabular):
    """Each receiver's best cell and beam, and what any other would give.

    Indexing selects receivers. `site`, `link`, `station` and `budget_db` are the first cell's.

    Attributes
    ----------
    cells : mapping of str to channels
        Each has all the receivers that any cell reaches, and its own `beams`, `gains` and `link`.
    """

    cells: Mapping[str, Channels]

    @staticmethod
    def lone(channels: Channels) -> "Truth":
        """A network of one cell, which has no name."""
        return Truth({LONE: channels})

    def __len__(self) -> int:
        return len(self.first)

    def __getitem__(self, rows: int | slice | NDArray) -> Self:
        rows = np.atleast_1d(np.arange(len(self))[rows])
        return replace(self, cells={name: own[rows] for name, own in self.cells.items()})

    def __repr__(self) -> str:
        cells = f", {len(self.cells)} cells" if len(self.cells) > 1 else ""
        return f"<Truth of {self.name}: {len(self):,} receivers, {self.beam_count:,} beams{cells}>"

    @property
    def first(self) -> Channels:
        """The first cell's channels."""
        return next(iter(self.cells.values()))

    @property
    def site(self) -> Site | None:
        """The receivers with their paths, or None for measured sweeps."""
        return self.first.site

    @property
    def name(self) -> str:
        """The site's."""
        return "measured sweeps" if self.site is None else self.site.name

    @property
    def positions_m(self) -> NDArray:
        """(receivers, 3)."""
        return self.first.source.positions_m

    @property
    def link(self) -> Link | None:
        """The beams, unless they are a table's and unknown."""
        return self.first.link

    @property
    def station(self) -> BaseStation | None:
        """The base station, if it is known."""
        return self.first.station

    @property
    def budget_db(self) -> float:
        """The SNR that a gain of 1 gives."""
        return self.first.budget_db

    @property
    def beam_count(self) -> int:
        """Of all the cells together."""
        return sum(own.beam_count for own in self.cells.values())

    @property
    def cell(self) -> NDArray:
        """(receivers,): the index of the best cell."""
        return self._best[0]

    @property
    def beams(self) -> NDArray:
        """(receivers,): the best beam of the best cell."""
        return self._best[1]

    @property
    def gains(self) -> NDArray:
        """(receivers,): its gain |uᴴHw|², linear. On several subcarriers it is their mean."""
        return self._best[2]

    @property
    def capacity(self) -> NDArray:
        """(receivers,): with perfect CSI, in bit/s/Hz."""
        return self.capacity_with(self.beams, self.gains)

    def received(self, beams: NDArray, cell: NDArray | None = None) -> NDArray:
        """The gain (receivers, k) of beams (receivers, k) of each one's `cell`, or of its best."""
        return self._in_own_cells(cell, lambda own, rows: own.received(beams[rows]))

    def snr(self, gains: NDArray, cell: NDArray) -> NDArray:
        """The linear SNR (receivers,) of a gain from each receiver's `cell`."""
        budgets_db = np.array([own.budget_db for own in self.cells.values()])
        return (10 ** (budgets_db / 10))[cell] * gains

    def capacity_with(self, beams: NDArray, gains: NDArray, cell: NDArray | None = None) -> NDArray:
        """The capacity (receivers,) over the tones, of beams (receivers,) and their gains."""
        return self._in_own_cells(cell, lambda own, r: own.capacity_with(beams[r], gains[r]))

    def capacity_of(self, gain: NDArray) -> NDArray:
        """The capacity in bit/s/Hz of gains of any shape, if all tones have that gain."""
        return capacity(gain, self.budget_db)

    def save(self, path: PathLike) -> None:
        """Write a table with each beam's angles, which `fit` also takes as measured sweeps."""
        write_table(path, self._table())

    def _table(self) -> dict[str, NDArray]:
        cells = list(self.cells.values())
        columns = from_own_cells(self.cell, lambda index, rows: _columns(cells[index][rows]))
        names = {} if LONE in self.cells else {"cell": np.array(list(self.cells))[self.cell]}
        return names | columns

    @cached_property
    def _best(self) -> tuple[NDArray, NDArray, NDArray]:
        """The most promising cell is searched first, and then only those that might beat it."""
        cell, beams, gains = *np.zeros((2, len(self)), int), np.zeros(len(self))
        if len(self.cells) == 1:
            return cell, self.first.beams, self.first.gains
        most = np.array([own.most_capacity for own in self.cells.values()])
        found = np.full(len(self), -np.inf)
        is_first = most.argmax(axis=0) == np.arange(len(most))[:, None]
        for in_turn in (is_first, ~is_first):
            for index, own in enumerate(self.cells.values()):
                if len(rows := np.flatnonzero(in_turn[index] & (most[index] > found))):
                    best = own.best_at(rows)
                    wins = best[2] > found[rows]
                    cell[rows[wins]] = index
                    beams[rows[wins]], gains[rows[wins]], found[rows[wins]] = (
                        x[wins] for x in best
                    )
        return cell, beams, gains

    def _in_own_cells(
        self, cell: NDArray | None, answer: Callable[[Channels, NDArray | slice], NDArray]
    ) -> NDArray:
        cell = self.cell if cell is None else cell
        cells = list(self.cells.values())
        if not len(cell) or (cell == cell[0]).all():  # Nothing then needs to be copied.
            return answer(cells[cell.max(initial=0)], slice(None))
        return from_own_cells(cell, lambda i, rows: {"": answer(cells[i][rows], rows)})[""]


def _columns(channels: Channels) -> dict[str, NDArray]:
    x_m, y_m, z_m = channels.source.positions_m.T
    columns = {"x_m": x_m, "y_m": y_m, "z_m": z_m, "beam": channels.beams}
    if not isinstance(channels, PathChannels):
        return columns
    link, beams, gains, site = channels.link, channels.beams, channels.gains, channels.source
    if link.rx.size > 1:
        columns["tx_beam"], columns["rx_beam"] = np.divmod(beams, link.rx.size)
    columns["channel_gain_db"] = 10 * np.log10(gains)
    columns["capacity"] = channels.capacity_with(beams, gains)
    angles = np.degrees(link.directions(beams)).round(3)
    columns |= {"zenith_deg": angles[0], "azimuth_deg": angles[1]}
    columns["array"] = np.full(len(site), link.name)
    if site.receiver_ids is not None:
        columns["receiver"] = site.receiver_ids
    return columns


def label(
    site: Site | Cells[Site] | PathLike = "etoile", config: LinkConfig | Link | None = None
) -> Truth:
    """Search the codebook for every receiver that has a path. The others are left out.

    Parameters
    ----------
    site : Site, Cells or path
        A site, or what `load_site` takes.
    config : LinkConfig or Link, optional
        By default a 20x10 array.

    Returns
    -------
    Truth

    Raises
    ------
    InputError
        If no receiver has a path, or the search does not fit in memory.

    Examples
    --------
    >>> label(load_site("etoile")[::1000], LinkConfig(antennas="8x4")).link.size
    512
    """
    source = site if isinstance(site, Site | Cells) else load_site(site)
    options = config or LinkConfig()
    sites = as_cells(source)
    if isinstance(options, LinkConfig):
        sites = cells_of(source, options := for_a_lone_cell(options, source))

    def of_cell(name: str) -> PathChannels:
        return PathChannels.of(sites[name], as_link(options, cell=name))

    return _joined(for_each_cell(sites, of_cell), sites)


def truth_of(source: Source, config: LabelConfig) -> Truth:
    """The truth under the config's link. A table's beams are the only ones that it can score."""
    check_source(source, config)
    cells = in_one_unit(cells_of(source, config), config)
    each = for_each_cell(cells, lambda name: channels_of(cells[name], cell_config(config, name)))
    return _joined(each, cells)


def uncovered_count(source: Source, truth: Truth) -> int:
    """How many receivers hear no cell. It is a lower bound if the cells' receivers differ."""
    sources: Cells[Any] = as_cells(source)
    return max(0, max(map(len, sources.values())) - len(truth))


def _joined(each: Mapping[str, Channels], sources: Cells[Any]) -> Truth:
    """Give every cell the receivers of all."""
    if len(each) == 1:
        return Truth(each)
    own_m = [channels.source.positions_m for channels in each.values()]
    receivers, first = _shared_receivers(own_m)
    positions_m, groups = np.vstack(own_m)[first], None
    if isinstance(table := sources.first, Measurements):
        if table.groups is not None:
            groups = np.concatenate([own.groups[own.covered] for own in sources.values()])[first]
        groups = drive_or_area(Measurements(positions_m, np.zeros(len(first), int), groups=groups))
    cells: dict[str, Channels] = {}
    for (name, channels), own in zip(each.items(), receivers, strict=True):
        rows = np.full(len(first), -1)
        rows[own] = np.arange(len(own))
        cells[name] = channels[rows].moved(positions_m, rows >= 0, groups)
    return Truth(cells)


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
