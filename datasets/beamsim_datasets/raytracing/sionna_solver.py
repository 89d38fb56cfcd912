"""Sionna RT's path solver, made to give each receiver the paths that it would have alone.

The solver tells new paths from known ones by a hash table that all receivers of a call share, and
a collision silently drops a path. Here each receiver has a part of the table to itself.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import import_extra, warn
from beamsim.base.memory import check_memory, memory_bytes
from beamsim_datasets.raytracing.recipe import TraceRecipe
from beamsim_datasets.raytracing.sionna_paths import from_sionna
from beamsim_datasets.raytracing.sionna_scene import GROUND, ground_rim, import_sionna
from beamsim_datasets.raytracing.town import shapely
from ckm.radio.multipath import Multipath

# A bounce is one ray at one depth, and gives a receiver at most one candidate path. In a city about
# one in 250 does, so with five slots to a bounce about one candidate in 1,000 meets another.
_SLOTS_PER_BOUNCE, _FEWEST_SLOTS = 5, 250_000
_BOUNCES_PER_CANDIDATE = 40  # Sizes the first buffer of candidates, which grows if it fills.
_SLOT_BYTES, _BOUNCE_BYTES = 8, 45  # Two 32-bit tables; the solver's other arrays, as measured.
_MEMORY_SHARE = 0.25  # Dr.Jit rounds each array up to a power of two, and keeps freed ones.
_CALL_BYTES = 3.5e9  # Larger calls are no faster.
_ON_THE_RIM_M = 0.1  # Chosen: well above single precision's rounding at the edge of a city.
_MOST_SLOTS = 2**31  # Sionna RT indexes the table with 32 bits.


@dataclass(frozen=True)
class PathHashTable:
    """The hash table of one call: `slots` for each of up to `receivers`."""

    slots: int
    receivers: int

    @classmethod
    def sized_for(cls, recipe: TraceRecipe) -> Self:
        """The recipe sets the slots. Memory sets the receivers, which change no path."""
        bounces = recipe.rays * recipe.depth
        wanted = max(_SLOTS_PER_BOUNCE * bounces, _FEWEST_SLOTS)
        check_memory(_BOUNCE_BYTES * bounces, "Lower `rays` or `depth`")
        room = _MEMORY_SHARE * memory_bytes()
        slots = min(wanted, int(room / _SLOT_BYTES), _MOST_SLOTS)
        if slots < wanted:
            warn(
                f"There is memory for only {slots / wanted:.0%} of the tracer's table of paths, "
                "so some paths may be lost. Lower `rays` or `depth`."
            )
        each = _SLOT_BYTES * slots + _BOUNCE_BYTES * bounces
        return cls(slots, max(1, int(min(room, _CALL_BYTES) / each)))


def solve(scene: Any, points_m: NDArray, recipe: TraceRecipe, table: PathHashTable) -> Multipath:
    """The strongest paths to receivers at `points_m` (receivers, 3)."""
    rim = ground_rim(scene)
    calls = np.array_split(points_m, math.ceil(len(points_m) / table.receivers))
    return Multipath.concatenate([_call(scene, rim, part, recipe, table.slots) for part in calls])


def _call(scene: Any, rim: Any, points_m: NDArray, recipe: TraceRecipe, slots: int) -> Multipath:
    rt = import_sionna()
    for name in list(scene.receivers):
        scene.remove(name)
    for i, point in enumerate(points_m):
        scene.add(rt.Receiver(f"beamsim-rx{i}", position=point.tolist()))
    solver, found = rt.PathSolver(deterministic=True), []
    generate = solver._candidate_generator

    def generate_and_count(**options: Any) -> Any:
        candidates = generate(**options)
        candidates.schedule()
        found.append(np.array(candidates.paths_counter).item())
        return candidates

    solver._candidate_generator = generate_and_count
    room = len(points_m) * (recipe.rays * recipe.depth // _BOUNCES_PER_CANDIDATE + 2)
    while True:
        with _own_slots(slots, len(points_m)):
            paths = solver(
                scene,
                max_depth=recipe.depth,
                max_num_paths_per_src=room,
                samples_per_src=recipe.rays,
                refraction=recipe.refraction,
                diffraction=recipe.diffraction,
                edge_diffraction=recipe.diffraction,
                seed=recipe.seed,
            )
        if found[-1] < room:  # A full buffer drops paths silently too.
            every = from_sionna(paths).paths
            real = replace(every, gain=every.gain * ~_meets_the_rim(paths, scene, rim))
            return real.strongest(recipe.max_paths)
        room *= 4


def _meets_the_rim(paths: Any, scene: Any, rim: Any) -> NDArray:
    """(receivers, paths): True for a path that is diffracted where the model's ground ends.

    Sionna RT takes that for an edge like any other, but no real ground has it.
    """
    receivers, _, width = paths.tau.shape
    phantom = np.zeros((receivers, width), bool)
    if width:
        kinds, objects = (np.array(a)[:, :, 0] for a in (paths.interactions, paths.objects))
        diffracted = kinds == import_sionna().InteractionType.DIFFRACTION
        depth, receiver, path = np.nonzero(
            diffracted & (objects == scene.objects[GROUND].object_id)
        )
        points = shapely.points(np.array(paths.vertices)[depth, receiver, 0, path, :2])
        phantom[receiver, path] = shapely.distance(points, rim) < _ON_THE_RIM_M
    return phantom


@contextmanager
def _own_slots(slots: int, receivers: int) -> Iterator[None]:
    """Index the table as Sionna RT does for several sources, but by receiver.

    It has no option for this, so two of its names are replaced for the length of a call.
    """
    module = import_extra("sionna.rt.path_solvers.sb_deterministic", "trace")
    generator = module.SBCandidateGenerator
    shared, size = module.hash_for_target, generator.MIN_SPEC_COUNT_SIZE

    def own(receiver: Any, path_hash: Any, _size: int, _source: Any) -> Any:
        # slot = (the hash for a first receiver) mod slots + receiver · slots
        return shared(type(receiver)(0), path_hash, slots, receiver)

    vars(module)["hash_for_target"], generator.MIN_SPEC_COUNT_SIZE = own, slots * receivers
    try:
        yield
    finally:
        vars(module)["hash_for_target"], generator.MIN_SPEC_COUNT_SIZE = shared, size
