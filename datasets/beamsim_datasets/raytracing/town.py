"""A scene as its ground and its buildings, and perturbing it as a public street map would."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import lazy_loader
import numpy as np
from numpy.typing import NDArray

from ckm.buildings.footprints import HEIGHT_SHARE, LOWEST_STRETCH, MISSING_SHARE, SHIFT_M, TURN_DEG

shapely = lazy_loader.load("shapely")

OPENSTREETMAP_CREDIT = "Map data © OpenStreetMap contributors, Open Database License (ODbL) 1.0"
_TOUCHING_M = 0.5  # Above a modeller's gaps between wall and roof, and below a storey.
_SEAM_M = 0.01  # Above single precision's rounding at the edge of a city.


@dataclass(frozen=True, eq=False)
class Mesh:
    """Vertices (vertices, 3), triangles (faces, 3) that index them, and a Sionna RT material."""

    vertices_m: NDArray
    faces: NDArray
    material: Any

    def only(self, faces: NDArray) -> Self:
        used, renumbered = np.unique(self.faces[faces], return_inverse=True)
        return replace(self, vertices_m=self.vertices_m[used], faces=renumbered.reshape(-1, 3))


@dataclass(frozen=True, eq=False)
class Building:
    """Walls and roofs that belong together, and the shapely area that they cover."""

    meshes: Sequence[Mesh]
    footprint: Any

    @property
    def vertices_m(self) -> NDArray:
        return np.vstack([mesh.vertices_m for mesh in self.meshes])

    def covers(self, point_m: Sequence[float]) -> bool:
        """Whether a wall or roof lies straight above the point."""
        x, y, z = point_m
        if not shapely.intersects_xy(self.footprint, x, y):
            return False
        corners = np.vstack([mesh.vertices_m[mesh.faces] for mesh in self.meshes])
        return shapely.intersects_xy(_shadow(corners[corners[..., 2].max(axis=1) > z]), x, y)


@dataclass(frozen=True, eq=False)
class Town:
    """What is traced. `metadata` goes into the site."""

    ground: Mesh
    buildings: Sequence[Building]
    metadata: Mapping[str, str] = field(default_factory=dict)

    def outlines(self) -> tuple[NDArray, ...]:
        """The footprints as `Site.buildings` holds them."""
        areas = shapely.get_parts([building.footprint for building in self.buildings])
        rings = shapely.get_rings(shapely.orient_polygons(shapely.simplify(areas, _SEAM_M)))
        return tuple(shapely.get_coordinates(ring).round(2) for ring in rings)


def group_buildings(meshes: Sequence[Mesh]) -> list[Building]:
    """Tell the buildings among a 3D scene's objects by their shape, since names follow no rule.

    An object that rests on another, such as a roof, joins the one whose plan is most like its own.
    Objects that hold several buildings, apart from each other, are split.
    """
    if not meshes:
        return []
    low = np.array([mesh.vertices_m.min(axis=0) for mesh in meshes]) - _TOUCHING_M / 2
    high = np.array([mesh.vertices_m.max(axis=0) for mesh in meshes]) + _TOUCHING_M / 2
    groups: dict[int, list[Mesh]] = {}
    root = np.arange(len(meshes))
    for i in np.argsort(low[:, 2], kind="stable"):
        # likeness = shared area / joint area, of the boxes around the two plans.
        area = np.prod((high - low)[:, :2], axis=1)
        overlap = (np.minimum(high, high[i]) - np.maximum(low, low[i])).clip(0)
        shared = np.prod(overlap[:, :2], axis=1)
        carries = (low[:, 2] < low[i, 2] - _TOUCHING_M) & (overlap[:, 2] > 0)
        likeness = shared / (area + area[i] - shared) * (carries & (shared > 0.9 * area[i]))
        if likeness.any():
            root[i] = root[likeness.argmax()]
        groups.setdefault(root[i], []).append(meshes[i])
    return [building for _, group in sorted(groups.items()) for building in _split(group)]


def _split(meshes: Sequence[Mesh]) -> list[Building]:
    footprint = _shadow(np.vstack([mesh.vertices_m[mesh.faces] for mesh in meshes]))
    areas = shapely.get_parts(footprint)
    if len(areas) < 2:
        return [Building(meshes, footprint)]
    tree = shapely.STRtree(areas)
    pieces = [list[Mesh]() for _ in areas]
    for mesh in meshes:
        nearest = tree.nearest(shapely.points(mesh.vertices_m[mesh.faces].mean(axis=1)[:, :2]))
        for i in np.unique(nearest):
            pieces[i].append(mesh.only(nearest == i))
    return [Building(piece, area) for piece, area in zip(pieces, areas, strict=True)]


def _shadow(triangles_m: NDArray) -> Any:
    """The area under triangles (faces, 3, 3), with hairline gaps closed."""
    plans = shapely.polygons(triangles_m[..., :2])
    area = shapely.union_all(plans[shapely.area(plans) > _SEAM_M**2])
    return area.buffer(_SEAM_M, join_style="mitre").buffer(-_SEAM_M, join_style="mitre")


def perturb(town: Town, seed: int, *masts_m: Sequence[float]) -> Town:
    """Shift, turn, stretch or drop each building.

    One that would come to cover a base station stays true, as no user would trace such a twin.
    """
    rng, buildings = np.random.default_rng(seed), []
    for building in town.buildings:
        moved = _move(
            building,
            shift_m=rng.normal(0, SHIFT_M, 2),
            turn_rad=np.radians(rng.normal(0, TURN_DEG)),
            stretch=max(rng.normal(1, HEIGHT_SHARE), LOWEST_STRETCH),
        )
        if rng.random() >= MISSING_SHARE:
            buries = any(moved.covers(mast) and not building.covers(mast) for mast in masts_m)
            buildings.append(building if buries else moved)
    told = (
        f"{SHIFT_M:g} m per axis, {TURN_DEG:g}° and {HEIGHT_SHARE:.0%} in height; "
        f"{len(town.buildings) - len(buildings):,} of {len(town.buildings):,} buildings missing"
    )
    return replace(town, buildings=buildings, metadata={**town.metadata, "map error": told})


def _move(building: Building, shift_m: NDArray, turn_rad: float, stretch: float) -> Building:
    # p' = foot + shift + A (p − foot): A turns about z and stretches along it, and the foot is
    # the middle of the building's plan at its lowest level.
    low = building.vertices_m.min(axis=0)
    high = building.vertices_m.max(axis=0)
    foot = np.append((low + high)[:2] / 2, low[2])
    cos, sin = np.cos(turn_rad), np.sin(turn_rad)
    matrix = np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, stretch]])
    offset = foot + np.append(shift_m, 0) - matrix @ foot
    return Building(
        [replace(m, vertices_m=m.vertices_m @ matrix.T + offset) for m in building.meshes],
        shapely.transform(building.footprint, lambda xy: xy @ matrix[:2, :2].T + offset[:2]),
    )
