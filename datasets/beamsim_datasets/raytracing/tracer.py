"""Tracing a site with Sionna RT, batch by batch."""

import hashlib
import shutil
from collections.abc import Sequence
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError
from beamsim.base.files import PathLike, write_text
from beamsim.base.progress import Progress, silent
from beamsim_datasets.raytracing import sionna_scene
from beamsim_datasets.raytracing.recipe import TraceRecipe
from beamsim_datasets.raytracing.sionna_solver import PathHashTable, solve
from beamsim_datasets.raytracing.street_file import street_format
from beamsim_datasets.raytracing.streets import read_streets
from beamsim_datasets.raytracing.town import Town, perturb
from beamsim_datasets.sites.site import Site
from beamsim_datasets.sites.site_file import read_site_file, write_site_file
from ckm.radio.cells import Cells
from ckm.radio.multipath import Multipath


def trace_site(
    recipe: TraceRecipe, out: PathLike, *, progress: Progress = silent
) -> Site | Cells[Site]:
    """Trace a scene's outdoor points into a site file. This needs the ``trace`` extra.

    Parameters
    ----------
    recipe : TraceRecipe
        What to trace.
    out : path
        The site file. Finished batches are kept in ``<out>.partial``, so the same call resumes.
    progress : callable
        Called with a stage's name, the receivers done and their total.

    Returns
    -------
    Site, or Cells with one for each of several masts
        Every outdoor point, with or without a path, and the buildings' footprints.

    Raises
    ------
    InputError
        If the scene is unusable or has no outdoor point, the base station is inside a street map's
        building, LLVM is missing, or ``<out>.partial`` belongs to another trace.
    """
    table, town = PathHashTable.sized_for(recipe), load_town(recipe)
    scene = sionna_scene.build_scene(town, recipe)
    points = sionna_scene.outdoor_points(scene, recipe)
    partial = _claim_partial_folder(recipe, table, Path(f"{out}.partial"))
    sites, total = {}, len(points) * len(recipe.masts_m)
    for number, mast_m in enumerate(recipe.masts_m):
        sionna_scene.move_transmitter(scene, mast_m)
        batches = []
        for start in range(0, len(points), recipe.batch):
            progress("Tracing receivers", done := number * len(points) + start, total)
            file, batch = partial / f"{done}.h5", points[start : start + recipe.batch]
            if not file.exists():
                write_site_file(_site(batch, mast_m, solve(scene, batch, recipe, table)), file)
            batches.append(read_site_file(file).paths)
        site = _site(points, mast_m, Multipath.concatenate(batches))
        sites[str(number + 1)] = _described(site, recipe, town)
    progress("Tracing receivers", total, total)
    traced = Cells(sites) if recipe.other_masts_m else sites["1"]
    write_site_file(traced, out)
    shutil.rmtree(partial)
    return traced


def _site(points_m: NDArray, mast_m: Sequence[float], paths: Multipath) -> Site:
    return Site(positions_m=points_m, transmitter_m=np.array(mast_m), paths=paths)


def _described(site: Site, recipe: TraceRecipe, town: Town) -> Site:
    source = f"Sionna RT {version('sionna-rt')}"
    name = Path(recipe.scene.removesuffix(".gz")).stem.removesuffix(".osm")
    return replace(
        site,
        name=f"{name}-twin" if recipe.map_error else name,
        carrier_hz=recipe.carrier_hz,
        origin=recipe.origin,
        buildings=town.outlines(),
        metadata={"source": source, "recipe": recipe.command(), **town.metadata},
    )


def load_town(recipe: TraceRecipe) -> Town:
    """The recipe's ground and buildings, as they are traced."""
    kind = street_format(recipe.scene)
    town = read_streets(recipe, kind) if kind else sionna_scene.read_town(recipe)
    return perturb(town, recipe.map_seed, *recipe.masts_m) if recipe.map_error else town


def _claim_partial_folder(recipe: TraceRecipe, table: PathHashTable, folder: Path) -> Path:
    digest = hashlib.sha256(sionna_scene.scene_file(recipe.scene).read_bytes()).hexdigest()
    identity = f"{recipe.command()}\n# scene sha256 {digest}, {table.slots} slots per receiver\n"
    marker = folder / "recipe.txt"
    if not folder.exists():
        write_text(marker, identity)
    elif not marker.is_file() or marker.read_text(encoding="utf-8") != identity:
        raise InputError(
            f"{folder} does not hold an unfinished trace of this recipe and scene. "
            "Repeat the command in its recipe.txt, delete the folder, or choose another `out`."
        )
    return folder
