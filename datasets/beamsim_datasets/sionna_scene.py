"""Starting Sionna RT safely, and finding a scene's outdoor points."""

from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError, check_choice, import_extra
from beamsim_datasets.recipe import TraceRecipe

_OLDEST_LLVM = 16  # With LLVM 15 the process aborts in the middle of a trace.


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
    """The XML file of a user's scene or a built-in one."""
    if Path(scene).is_file():
        return Path(scene)
    if Path(scene).suffix:
        raise InputError(f"{scene}: no such file. Give a Mitsuba XML scene or a built-in name.")
    built_in = {
        name: Path(value)
        for name, value in vars(import_sionna().scene).items()
        if isinstance(value, str) and value.endswith(".xml")
    }
    check_choice("SCENE", scene, sorted(built_in))
    return built_in[scene]


def load_scene(recipe: TraceRecipe, *, merge_shapes: bool = True) -> Any:
    """The scene with isotropic vertical antennas and the base station in place."""
    rt, file = import_sionna(), scene_file(recipe.scene)
    try:
        scene = rt.load_scene(str(file), merge_shapes=merge_shapes)
        scene.frequency = recipe.carrier_hz
    except (RuntimeError, ValueError, SyntaxError, KeyError) as error:
        raise InputError(
            f"{recipe.scene}: Sionna RT cannot load it at {recipe.carrier_hz / 1e9:g} GHz "
            f"({' '.join(str(error).split())[:200]}). Mend the scene, or change `carrier_hz`."
        ) from error
    scene.tx_array = scene.rx_array = rt.PlanarArray(
        num_rows=1, num_cols=1, pattern="iso", polarization="V"
    )
    scene.add(rt.Transmitter("beamsim-tx", position=[float(c) for c in recipe.transmitter_m]))
    return scene


def outdoor_points(recipe: TraceRecipe) -> NDArray:
    """(receivers, 3): the grid points where a ray from above hits the ground first."""
    scene = load_scene(recipe, merge_shapes=False)
    mitsuba = import_extra("mitsuba", "trace")
    meshes = {name: item.mi_mesh for name, item in scene.objects.items()}
    if not meshes:
        raise InputError(f"{recipe.scene}: the scene is empty. Give it a ground mesh.")
    ground = recipe.ground or max(
        meshes, key=lambda k: np.prod(np.array(meshes[k].bbox().extents())[:2])
    )
    check_choice("ground", ground, meshes)
    steps = int(recipe.radius_m / recipe.spacing_m + 1e-9)
    offsets = recipe.spacing_m * np.arange(-steps, steps + 1)
    x, y = (a.ravel() for a in np.meshgrid(*(c + offsets for c in recipe.transmitter_m[:2])))
    above = np.full(len(x), scene.mi_scene.bbox().max.z + 1)
    rays = mitsuba.Ray3f(mitsuba.Point3f(x, y, above), mitsuba.Vector3f(0, 0, -1))
    hits = scene.mi_scene.ray_intersect(rays)
    outdoors = np.array(hits.shape == mitsuba.ShapePtr(meshes[ground]))
    if not outdoors.any():
        raise InputError(
            f"{recipe.scene}: no grid point lies on the ground object {ground!r}. "
            "Check `transmitter_m` and `radius_m`, or name the ground with `ground`."
        )
    return np.column_stack([x, y, np.array(hits.p.z, float) + recipe.height_m])[outdoors]
