"""What a graph's table loses against its map, by the step of its grid, with its time and size.

The site's receivers lie anywhere between the grid's points.
"""

import tempfile
from functools import partial
from pathlib import Path

import onnxruntime

import beamsim
from _measure import timed

CASES = [
    ("etoile", None, (None, 1.5, 3, 9)),
    ("etoile", "site", (None, 1.5, 3, 9)),
    ("helsinki", "site", (None,)),
]

for name, buildings, spacings_m in CASES:
    site = beamsim.load_site(name)
    config = beamsim.FitConfig(ckm="anchor", buildings=buildings, seed=7001)
    trained, truth = beamsim.fit_map(site, config, n=300), beamsim.label(site)[::2]
    if isinstance(trained, beamsim.CellMaps):
        names, beams = trained.select(truth.positions_m, config)
        own = (names[:, None] == list(trained)).argmax(axis=1), beams
    else:
        own = truth.cell, trained.beams(truth.positions_m, config)

    def fraction(cell, beams, truth=truth):
        return truth.capacity_of(truth.received(beams, cell)).mean() / truth.capacity.mean()

    print(f"{name}, buildings={buildings}: the map has {fraction(*own):.3f} of perfect.")
    for spacing_m in spacings_m:
        with tempfile.TemporaryDirectory() as folder:
            file = Path(folder, "map.onnx")
            seconds, _ = timed(partial(beamsim.export_map, trained, file, spacing_m=spacing_m))
            graph, size_mb = onnxruntime.InferenceSession(file), file.stat().st_size / 1e6
        loss = fraction(*own) - fraction(
            *graph.run(["cell", "beams"], {"positions_m": truth.positions_m})
        )
        step_m = graph.get_modelmeta().custom_metadata_map["grid_m"]
        print(
            f"  {step_m} m loses {loss:.4f}, in {seconds:.0f} s and {size_mb:.1f} MB.", flush=True
        )
