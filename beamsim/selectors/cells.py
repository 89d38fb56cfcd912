"""The selectors of several cells, and opening a selector's file, which may hold one or several."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from beamsim.base import hdf5
from beamsim.base.files import PathLike
from beamsim.base.reports import report
from beamsim.config.probing import MAX_PROBES
from beamsim.measurement.observations import Observations
from beamsim.selectors.references import LocationRule, MapRule
from beamsim.selectors.rules import Rule
from beamsim.selectors.selector import FORMAT_VERSION, Selector, read_selector, write_selector
from ckm.geometry.positions import described_frame, with_height
from ckm.radio.cells import Cells, first_cell
from ckm.radio.link import capacity, described
from ckm.trained.cell_choice import CellEvidence, best_cells, from_own_cells, nearest_masts


def evidence_of(observed: Observations, budget_db: float) -> CellEvidence:
    """The places of a cell's labels, with the capacity of the best beam as it was measured."""
    gain = observed.received(observed.beams[:, None])[:, 0] if len(observed) else np.zeros(0)
    silent_m = np.zeros((0, 3)) if observed.silent is None else observed.silent.positions_m
    capacities = np.append(capacity(gain, budget_db), np.zeros(len(silent_m)))
    return CellEvidence(np.vstack([observed.positions_m, silent_m]), capacities)


def choose_cells(
    rules: Sequence[Rule | None], evidence: Sequence[CellEvidence], positions_m: NDArray
) -> NDArray:
    """Each position's cell (receivers,), as one method chooses it, whose `rules` are by cell.

    Pointing at the user takes the nearest mast. A map asks itself, and all others ask the labels.
    """
    if masts_m := [rule.transmitter_m for rule in rules if isinstance(rule, LocationRule)]:
        return nearest_masts(masts_m, positions_m)
    cells = [
        CellEvidence.of_map(rule.model, rule.link, own.positions_m[own.capacity == 0])
        if isinstance(rule, MapRule)
        else own
        for rule, own in zip(rules, evidence, strict=True)
    ]
    return best_cells(cells, positions_m)


class CellSelector(Cells[Selector]):
    """A `Selector` for each cell, by the cells' names, as `fit` gives them for several cells.

    Parameters
    ----------
    members : mapping of str to Selector
    evidence : sequence
        For each cell, what its labels say of where it serves.

    Examples
    --------
    >>> import beamsim
    >>> selector = beamsim.fit(beamsim.load_site("etoile-cells"), scheme="location", cv_folds=0)
    >>> cells, beams = selector.select([[90, 130], [-100, -30]])
    >>> cells.tolist(), beams.shape
    (['1', '2'], (2, 1))
    """

    def __init__(self, members: Mapping[str, Selector], evidence: Sequence[CellEvidence]) -> None:
        super().__init__(members)
        self._evidence = evidence

    def select(
        self, positions: ArrayLike, top: int = 1, *, degrees: bool = False, **errors: float
    ) -> tuple[NDArray, NDArray]:
        """The cell that should serve each position, and the beams to try in it.

        Parameters
        ----------
        positions, top, degrees, **errors
            As for `Selector.select`.

        Returns
        -------
        cells : array of str (receivers,)
        beams : array (receivers, top)
        """
        selectors = list(self.values())
        points = with_height(positions, selectors[0].height_m, selectors[0].origin, degrees=degrees)
        cell = choose_cells([own.rule for own in selectors], self._evidence, points)

        def beams_of(index: int, rows: NDArray) -> dict[str, NDArray]:
            beams = selectors[index].select(points[rows], top, degrees=False, **errors)
            missing = 0 if selectors[index].threshold is None else MAX_PROBES - beams.shape[1]
            return {"beams": np.pad(beams, ((0, 0), (0, missing)), constant_values=-1)}

        beams = from_own_cells(cell, beams_of)["beams"]
        if selectors[0].threshold is not None:  # Such lists differ in length from cell to cell.
            beams = beams[:, (beams >= 0).any(axis=0)]
        return np.array(list(self))[cell], beams

    def save(self, path: PathLike) -> None:
        """Write one HDF5 file, which `load_selector` opens."""
        with hdf5.create(path, "selector", FORMAT_VERSION) as file:
            groups = hdf5.create_cells(file, self)
            for (name, group), own in zip(groups.items(), self._evidence, strict=True):
                write_selector(group, self[name])
                labels = {"positions_m": own.positions_m, "capacity": own.capacity}
                hdf5.write_arrays(group.create_group("labels"), labels)


def load_selector(path: PathLike) -> Selector | CellSelector:
    """Open the file at `path` that `save` wrote, in this release or an earlier one.

    Raises
    ------
    InputError
        If the file is damaged, of another kind, or newer than this release.
    """
    held: Selector | CellSelector
    with hdf5.open_checked(path, "selector", FORMAT_VERSION) as file:
        if groups := hdf5.cell_groups(file):
            labels: Any = [hdf5.read_arrays(group["labels"]) for group in groups.values()]
            selectors = {name: read_selector(group) for name, group in groups.items()}
            held = CellSelector(selectors, [CellEvidence(**arrays) for arrays in labels])
        else:
            held = read_selector(file)
    first = first_cell(held)
    beams = described(first.link) if first.link else "the labels' own"
    facts = {"selector": first.scheme, "beams": beams}
    facts |= {"cells": ", ".join(groups)} if groups else {}
    report(path, facts=facts | {"frame": described_frame(np.zeros((0, 3)), first.origin)})
    return held
