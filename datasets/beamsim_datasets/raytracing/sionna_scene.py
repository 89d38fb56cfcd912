"""Starting Sionna RT safely, and taking scenes from it and to it."""

from collections.abc import Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError, check_choice, import_extra
from beamsim_datasets.raytracing.recipe import TraceRecipe
from beamsim_datasets.raytracing.town import (
    OPENSTREETMAP_CREDIT,
    Mesh,
    Town,
    group_buildings,
    shapely,
)

_OLDEST_LLVM = 16  # With LLVM 15 the process aborts in the middle of a trace.
_OPENSTREETMAP_SCENES = ("etoile", "florence", "munich", "san_francisco")
GROUND = "beamsim-ground"


def import_sionna() -> ModuleType:
    """Import `sionna.rt`, unless it would abort for want of a recent LLVM."""
    drjit = import_extra("drjit", "trace")
    llvm = drjit.detail.llvm_version()[0]
    if llvm < _OLDEST_LLVM and not drjit.has_backend(drjit.JitBackend.CUDA):
        found = f"found LLVM {llvm}, which is too old" if llvm > 0 else "found no usable LLVM"
        raise InputError(
            f"The tracer {found}. Install LLVM 19 (Debian, Ubuntu: apt-get install libllvm19), "
            "or set DRJIT_LIBLLVM_PATH to its library."
        )
    return import_extra("sionna.rt", "trace")


def scene_file(scene: str) -> Path:
    """The file of a user's scene or a built-in one."""
    if Path(scene).is_file():
        return Path(scene)
    if Path(scene).suffix:
        raise InputError(
            f"{scene}: no such file. Give a street map, a Mitsuba XML scene or a built-in name."
        )
    built_in = {
        name: Path(value)
        for name, value in vars(import_sionna().scene).items()
        if isinstance(value, str) and value.endswith(".xml")
    }
    check_choice("SCENE", scene, sorted(built_in))
    return built_in[scene]


def read_town(recipe: TraceRecipe) -> Town:
    """A Mitsuba XML scene's ground and buildings."""
    rt, file = import_sionna(), scene_file(recipe.scene)
    if b"<!ENTITY" in file.read_bytes():
        raise InputError(f"{file}: it declares XML entities, which are not expanded. Remove them.")
    try:
        scene = rt.load_scene(str(file), merge_shapes=False)
    except (RuntimeError, ValueError, SyntaxError, KeyError, TypeError) as error:
        raise _unusable(recipe, error) from error
    meshes = {
        name: Mesh(
            np.array(item.mi_mesh.vertex_positions_buffer(), float).reshape(-1, 3),
            np.array(item.mi_mesh.faces_buffer()).reshape(-1, 3),
            item.radio_material,
        )
        for name, item in sorted(scene.objects.items())
    }
    if not meshes:
        raise InputError(f"{recipe.scene}: the scene is empty. Give it a ground mesh.")
    name = recipe.ground or max(meshes, key=lambda k: np.ptp(meshes[k].vertices_m, 0)[:2].prod())
    check_choice("ground", name, meshes)
    ground = meshes.pop(name)
    credit = {"credit": OPENSTREETMAP_CREDIT} if recipe.scene in _OPENSTREETMAP_SCENES else {}
    return Town(ground, group_buildings(list(meshes.values())), credit)


def build_scene(town: Town, recipe: TraceRecipe) -> Any:
    """Sionna RT's scene, with isotropic vertical antennas and the base station in place."""
    rt = import_sionna()
    alike: dict[str, list[Mesh]] = {}  # The solver's time grows with the number of objects.
    for mesh in (mesh for building in town.buildings for mesh in building.meshes):
        alike.setdefault(f"beamsim-all-{mesh.material.name}", []).append(mesh)
    scene = rt.load_scene()
    scene.edit(add=[_merge(*named) for named in {GROUND: [town.ground], **alike}.items()])
    try:
        scene.frequency = recipe.carrier_hz
    except ValueError as error:
        raise _unusable(recipe, error) from error
    scene.tx_array = scene.rx_array = rt.PlanarArray(
        num_rows=1, num_cols=1, pattern="iso", polarization="V"
    )
    scene.add(rt.Transmitter("beamsim-tx", position=[float(c) for c in recipe.transmitter_m]))
    return scene


def move_transmitter(scene: Any, mast_m: Sequence[float]) -> None:
    scene.get("beamsim-tx").position = [float(coordinate) for coordinate in mast_m]


def outdoor_points(scene: Any, recipe: TraceRecipe) -> NDArray:
    """(receivers, 3): the grid points where a ray from above hits the ground first."""
    mitsuba = import_extra("mitsuba", "trace")
    x, y = _grid(recipe).T
    above = np.full(len(x), scene.mi_scene.bbox().max.z + 1)
    rays = mitsuba.Ray3f(mitsuba.Point3f(x, y, above), mitsuba.Vector3f(0, 0, -1))
    hits = scene.mi_scene.ray_intersect(rays)
    outdoors = np.array(hits.shape == mitsuba.ShapePtr(scene.objects[GROUND].mi_mesh))
    if not outdoors.any():
        raise InputError(
            f"{recipe.scene}: no grid point lies on the ground object. "
            "Check `transmitter_m` and `radius_m`, or name the ground with `ground`."
        )
    return np.column_stack([x, y, np.array(hits.p.z, float) + recipe.height_m])[outdoors]


def _grid(recipe: TraceRecipe) -> NDArray:
    """(points, 2): a square around each mast, on a lattice through the first, row after row."""
    steps = int(recipe.radius_m / recipe.spacing_m + 1e-9)
    square = np.mgrid[-steps : steps + 1, -steps : steps + 1].reshape(2, -1).T
    masts_m = np.array(recipe.masts_m, float)[:, :2]
    centres = np.rint((masts_m - masts_m[0]) / recipe.spacing_m)[:, None, ::-1]
    rows_and_columns = np.unique((centres + square).reshape(-1, 2), axis=0)
    return masts_m[0] + recipe.spacing_m * rows_and_columns[:, ::-1]


def ground_rim(scene: Any) -> Any:
    """Where the ground ends in plan, as shapely lines: the edges that only one triangle has."""
    mesh = scene.objects[GROUND].mi_mesh
    vertices_m = np.array(mesh.vertex_positions_buffer(), float).reshape(-1, 3)
    points_m, number = np.unique(vertices_m, axis=0, return_inverse=True)
    faces = number.ravel()[np.array(mesh.faces_buffer()).reshape(-1, 3)]
    edges = np.sort(faces[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2), axis=1)
    edges, uses = np.unique(edges, axis=0, return_counts=True)
    return shapely.multilinestrings(points_m[edges[uses == 1], :2])


def _merge(name: str, meshes: Sequence[Mesh]) -> Any:
    mitsuba = import_extra("mitsuba", "trace")
    starts = np.cumsum([0] + [len(mesh.vertices_m) for mesh in meshes])
    faces = np.vstack([mesh.faces + start for mesh, start in zip(meshes, starts, strict=False)])
    merged = mitsuba.Mesh(name, int(starts[-1]), len(faces))
    buffers = mitsuba.traverse(merged)
    buffers["vertex_positions"] = np.vstack([m.vertices_m for m in meshes]).astype("f4").ravel()
    buffers["faces"] = faces.astype(np.uint32).ravel()
    buffers.update()
    return import_sionna().SceneObject(merged, name=name, radio_material=meshes[0].material)


def _unusable(recipe: TraceRecipe, error: Exception) -> InputError:
    return InputError(
        f"{recipe.scene}: Sionna RT cannot load it at {recipe.carrier_hz / 1e9:g} GHz "
        f"({' '.join(str(error).split())[:200]}). Mend the scene, or change `carrier_hz`."
    )
