"""What the bundled site loses against a trace with a far larger hash table."""

import sys

import numpy as np

import beamsim
from beamsim_datasets import TraceRecipe, load_site
from beamsim_datasets.raytracing.sionna_scene import build_scene
from beamsim_datasets.raytracing.sionna_solver import PathHashTable, solve
from beamsim_datasets.raytracing.tracer import load_town

LARGER = 20

site, link = load_site("etoile"), beamsim.LinkConfig().link()
count = int(sys.argv[1]) if sys.argv[1:] else 300
sample = site[np.random.default_rng(1000).choice(len(site), count, replace=False)]
recipe = TraceRecipe(scene="etoile", transmitter_m=tuple(site.transmitter_m))
assert recipe.command() == site.metadata["recipe"]
table = PathHashTable.sized_for(recipe)
larger = PathHashTable(LARGER * table.slots + 1, max(1, table.receivers // 10))
full = solve(build_scene(load_town(recipe), recipe), sample.positions_m, recipe, larger)
heard = full.counts > 0
(beams, gains), (true_beams, true_gains) = (link.best_beams(p[heard]) for p in (sample.paths, full))
print(
    f"Of {heard.sum()} receivers with a path, against a table {LARGER} times as large: "
    f"{np.mean(gains < true_gains * 10**-0.1):.1%} lose over 1 dB with their best beam, and "
    f"{np.mean(beams != true_beams):.1%} have another."
)
