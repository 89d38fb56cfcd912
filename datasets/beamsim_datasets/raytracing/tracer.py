"""Tracing a site with Sionna RT, batch by batch."""

import hashlib
import shutil
from importlib.metadata import version
from pathlib import Path

import numpy as np

from beamsim.base.errors import InputError, import_extra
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
from ckm.radio.multipath import Multipath


def trace_site(recipe: TraceRecipe, out: PathLike, *, progress: Progress = silent) -> Site:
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
    Site
        Every outdoor point, with or without a path, and the buildings' footprints.

    Raises
    ------
    InputError
        If the scene is unusable or has no outdoor point, the base station is inside a street map's
        building, LLVM is missing, or ``<out>.partial`` belongs to another trace.
    """
    table, town = PathHashTable.sized_for(recipe), load_town(recipe)
    scene = sionna_scene.build_scene(town, recipe)
    points, transmitter = sionna_scene.outdoor_points(scene, recipe), np.array(recipe.transmitter_m)
    partial = _claim_partial_folder(recipe, table, Path(f"{out}.partial"))
    batches = []
    for start in range(0, len(points), recipe.batch):
        progress("Tracing receivers", start, len(points))
        file, batch = partial / f"{start}.h5", points[start : start + recipe.batch]
        if not file.exists():
            paths = solve(scene, batch, recipe, table)
            write_site_file(Site(positions_m=batch, transmitter_m=transmitter, paths=paths), file)
        batches.append(read_site_file(file).paths)
    progress("Tracing receivers", len(points), len(points))
    source = f"Sionna RT {version('sionna-rt')}"
    name = Path(recipe.scene.removesuffix(".gz")).stem.removesuffix(".osm")
    site = Site(
        name=f"{name}-twin" if recipe.map_error else name,
        positions_m=points,
        transmitter_m=transmitter,
        paths=Multipath.concatenate(batches),
        carrier_hz=recipe.carrier_hz,
        origin=recipe.origin,
        buildings=town.outlines(),
        metadata={"source": source, "recipe": recipe.command(), **town.metadata},
    )
    write_site_file(site, out)
    shutil.rmtree(partial)
    return site


def load_town(recipe: TraceRecipe) -> Town:
    """The recipe's ground and buildings, as they are traced."""
    import_extra("shapely", "trace")
    kind = street_format(recipe.scene)
    town = read_streets(recipe, kind) if kind else sionna_scene.read_town(recipe)
    return perturb(town, recipe.map_seed, recipe.transmitter_m) if recipe.map_error else town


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
