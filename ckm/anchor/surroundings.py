"""What an anchor map knows besides its labels, and what the labels say of that."""

import math
from dataclasses import dataclass, field, replace

import h5py
import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from beamsim.base.memo import Memo
from ckm.buildings.footprints import Footprints
from ckm.radio.survey import Survey, read_survey, with_positions, write_survey
from ckm.radio.thinning import spot_m, squares

USUAL_CARRIER_HZ = 28e9
"""Chosen: it stands in where labels state none. The labels then show the unit of power."""

# These are chosen.
_MOST_LABELS = 1200  # Of each cell, so many are compared with a twin or with walls.
_SPOTS_APART = 1.5  # Shallow labels that lie closer say the same of the walls.
_SAME_PLACE_M = 0.01


@dataclass(frozen=True, eq=False)
class Network:
    """The labels of all the `cells` that share a street map. A map is that of cell number `own`.

    Their maps come to the same town, so they share that work through the `memo`.
    """

    cells: tuple[Survey, ...]
    own: int
    memo: Memo = field(default_factory=Memo, compare=False)

    def with_own(self, survey: Survey) -> list[Survey]:
        """Each cell's labels, given this cell's. Places that it holds out are held out of all."""
        whole_m = with_positions(self.cells[self.own]).positions_m
        left_out = KDTree(whole_m[~_is_among(whole_m, KDTree(survey.positions_m))])
        cells = [
            cell[~_is_among(cell.positions_m, left_out)] for cell in map(with_positions, self.cells)
        ]
        return [*cells[: self.own], survey, *cells[self.own + 1 :]]

    def without_own(self) -> "Network":
        """All that a trained map needs to keep."""
        cells = [
            cell[:0] if k == self.own else compared_part(cell) for k, cell in enumerate(self.cells)
        ]
        return Network(tuple(cells), self.own)


@dataclass(frozen=True, eq=False)
class Surroundings:
    """A digital twin and a street map, of which either or both may be missing."""

    twin: Survey | None = None
    buildings: Footprints | None = None
    network: Network | None = None

    def __bool__(self) -> bool:
        return self.twin is not None or self.buildings is not None

    def places_m(self, transmitter_m: NDArray) -> NDArray:
        """(places, 3): where the twin has a path, or else the ground between the buildings."""
        if self.twin is not None:
            return self.twin.positions_m[self.twin.covered]
        if self.buildings is not None:
            return self.buildings.outdoor_grid(transmitter_m)
        return np.zeros((0, 3))

    def write(self, group: h5py.Group) -> None:
        """Store all that a map uses."""
        if self.twin is not None:
            from ckm.anchor.twin_paths import TWIN_PATHS

            used = self.twin[self.twin.covered]
            used = replace(used, paths=used.paths.strongest(TWIN_PATHS))
            write_survey(group.create_group("twin"), used)
        if self.buildings is not None:
            self.buildings.write(group.create_group("buildings"))
        if self.network is not None:
            (network := group.create_group("network")).attrs["own"] = self.network.own
            for number, cell in enumerate(self.network.without_own().cells):
                write_survey(network.create_group(str(number)), cell)

    @staticmethod
    def read(group: h5py.Group) -> "Surroundings":
        network = None
        if "network" in group:
            cells = [read_survey(group[f"network/{k}"]) for k in range(len(group["network"]))]
            network = Network(tuple(cells), range(len(cells))[group["network"].attrs["own"]])
        return Surroundings(
            read_survey(group["twin"]) if "twin" in group else None,
            Footprints.read(group["buildings"]) if "buildings" in group else None,
            network,
        )


def _is_among(positions_m: NDArray, tree: KDTree) -> NDArray:
    return tree.query(positions_m, distance_upper_bound=_SAME_PLACE_M)[0] < np.inf


def compared_part(survey: Survey) -> Survey:
    """A bounded number of the labels, with none that crowd."""
    survey = with_positions(survey)
    if survey.is_shallow.any():
        size_m = _SPOTS_APART * spot_m(survey.positions_m - survey.transmitter_m)
        order = np.argsort(-survey.paths.power.max(axis=1), kind="stable")
        first = np.unique(squares(survey.positions_m[order], size_m), return_index=True)[1]
        survey = survey[np.union1d(order[first], np.flatnonzero(~survey.is_shallow))]
    part = survey[:: max(1, math.ceil(len(survey) / _MOST_LABELS))]
    return part if part.covered.any() else survey


def compare_twin(twin: Survey, survey: Survey) -> dict[str, NDArray]:
    """The parameters that align a twin with labels, and say how well they agree."""
    from ckm.anchor.inference import measured_labels
    from ckm.anchor.twin_paths import TwinPaths

    if not survey.covered.any():
        return {"twin_comparison": np.zeros(4)}
    labels = compared_part(survey)
    turn_rad = measured_labels(labels, USUAL_CARRIER_HZ).turn_rad
    return {"twin_comparison": np.array([turn_rad, *TwinPaths.of(twin).compared(labels, turn_rad)])}


def compare_buildings(surroundings: Surroundings, survey: Survey) -> dict[str, NDArray]:
    """The parameters of the town that all cells' labels give, and of this cell's alignment."""
    from ckm.anchor.inference import measured_labels
    from ckm.buildings.inference import infer_town

    assert surroundings.buildings is not None
    network = surroundings.network or Network((survey,), 0)
    cells, twin = network.with_own(survey), surroundings.twin
    carrier_hz = (None if twin is None else twin.carrier_hz) or USUAL_CARRIER_HZ
    labels = {
        k: measured_labels(compared_part(cell), cell.carrier_hz or carrier_hz)
        for k, cell in enumerate(cells)
        if cell.covered.any()
    }
    masts_m = np.array([cell.transmitter_m for cell in cells])
    town, gains_db = network.memo.call(
        infer_town, surroundings.buildings.in_reach(masts_m), masts_m, list(labels.values())
    )
    alignment = [0.0, 0.0]
    if network.own in labels:
        alignment = [labels[network.own].turn_rad, gains_db[list(labels).index(network.own)]]
    return town.stored() | {"walls_alignment": np.array(alignment), "walls_unseen": np.array(0)}


def surroundings_of(model: object) -> Surroundings:
    """Those of any map. Only the anchor map has some."""
    found = getattr(model, "surroundings", None)
    return found if isinstance(found, Surroundings) else Surroundings()
