"""Tracing a site with Sionna RT, batch by batch."""

import hashlib
import shutil
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError
from beamsim.base.files import PathLike, write_text
from beamsim.base.progress import Progress, silent
from beamsim_datasets import sionna_scene
from beamsim_datasets.formats.site_file import read_site_file, write_site_file
from beamsim_datasets.recipe import TraceRecipe
from beamsim_datasets.sionna_paths import from_sionna
from beamsim_datasets.site import Site
from ckm.multipath import Multipath

_OPENSTREETMAP_SCENES = ("etoile", "florence", "munich", "san_francisco")
_OPENSTREETMAP_CREDIT = "Map data © OpenStreetMap contributors, Open Database License (ODbL) 1.0"


def trace_site(recipe: TraceRecipe, out: PathLike, *, progress: Progress = silent) -> Site:
    """Trace `recipe` into the site file `out`.

    Finished batches are kept in the folder `<out>.partial`, so the same call resumes.
    """
    points = sionna_scene.outdoor_points(recipe)
    scene = sionna_scene.load_scene(recipe)
    partial = _claim_partial_folder(recipe, Path(f"{out}.partial"))
    batches = []
    for start in range(0, len(points), recipe.batch):
        progress("Tracing receivers", start, len(points))
        file = partial / f"{start}.h5"
        if not file.exists():
            write_site_file(_trace_batch(scene, points[start : start + recipe.batch], recipe), file)
        batches.append(read_site_file(file).paths)
    progress("Tracing receivers", len(points), len(points))
    metadata = {"source": f"Sionna RT {version('sionna-rt')}", "recipe": recipe.command()}
    if recipe.scene in _OPENSTREETMAP_SCENES:
        metadata["credit"] = _OPENSTREETMAP_CREDIT
    site = Site(
        name=Path(recipe.scene).stem,
        positions_m=points,
        transmitter_m=np.array(recipe.transmitter_m),
        paths=Multipath.concatenate(batches),
        carrier_hz=recipe.carrier_hz,
        metadata=metadata,
    )
    write_site_file(site, out)
    shutil.rmtree(partial)
    return site


def _claim_partial_folder(recipe: TraceRecipe, folder: Path) -> Path:
    digest = hashlib.sha256(sionna_scene.scene_file(recipe.scene).read_bytes()).hexdigest()
    identity = f"{recipe.command()}\n# scene sha256 {digest}\n"
    marker = folder / "recipe.txt"
    if not folder.exists():
        write_text(marker, identity)
    elif not marker.is_file() or marker.read_text(encoding="utf-8") != identity:
        raise InputError(
            f"{folder} does not hold an unfinished trace of this recipe and scene. "
            "Repeat the command in its recipe.txt, delete the folder, or choose another `out`."
        )
    return folder


def _trace_batch(scene: Any, points: NDArray, recipe: TraceRecipe) -> Site:
    rt = sionna_scene.import_sionna()
    for name in list(scene.receivers):
        scene.remove(name)
    for i, point in enumerate(points):
        scene.add(rt.Receiver(f"beamsim-rx{i}", position=point.tolist()))
    site = from_sionna(
        rt.PathSolver(deterministic=True)(
            scene,
            max_depth=recipe.depth,
            samples_per_src=recipe.rays,
            refraction=recipe.refraction,
            diffraction=recipe.diffraction,
            edge_diffraction=recipe.diffraction,
            seed=recipe.seed,
        )
    )
    return replace(site, paths=site.paths.strongest(recipe.max_paths))
