"""Time and memory of the main command as one size grows."""

import json
import tempfile
from dataclasses import replace

import numpy as np

from _measure import BEAMSIM, process
from beamsim_datasets import load_site, save_site

with tempfile.TemporaryDirectory() as folder:
    # The bundled receivers, repeated and moved within their grid squares.
    site, rng = load_site("etoile"), np.random.default_rng(0)
    large = site[np.resize(np.flatnonzero(site.covered), 400_000)]
    shift = rng.uniform(-1, 1, (len(large), 3)) * [1, 1, 0]
    save_site(replace(large, positions_m=large.positions_m + shift), f"{folder}/large.h5")
    del site, large, shift
    cases = {
        "defaults": (),
        "400,000 receivers": ("--site", f"{folder}/large.h5"),
        "n = 3,000": ("--n", "3000"),
        "64x16 array": ("--antennas", "64x16"),
        "2x2 receiver": ("--ue-antennas", "2x2"),
    }
    first = None
    for name, options in cases.items():
        done = process(*BEAMSIM, "run", "--json", *options)
        first, share = first or done, json.loads(done.out)["results"][0]["fraction_of_perfect"]
        print(
            f"{name}: {done.seconds:.0f} s ({done.seconds / first.seconds:.1f}x), "
            f"{done.peak_gb:.2f} GB ({done.peak_gb / first.peak_gb:.1f}x), {share:.3f} of perfect.",
            flush=True,
        )
