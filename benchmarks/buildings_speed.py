"""From a street map and 300 labels to every receiver's beam, against tracing a twin and using it.

It also times the same labels in a town with ten times as many buildings, and a refusal.
"""

import tempfile
from contextlib import suppress
from pathlib import Path

import numpy as np

import beamsim
from _measure import BEAMSIM, compare, process, timed
from ckm import AnchorMap, Footprints
from ckm.maps.interface import predict_beams

RUN = *BEAMSIM, "run", "--scheme", "ckm", "--ckm", "anchor", "--n", "300"

site = beamsim.load_site("etoile")
site, drawn, link = site[site.covered], beamsim.read_buildings(site), beamsim.LinkConfig().link()
labels = site[np.random.default_rng(0).permutation(len(site))[:300]]


def divided(parts: int) -> Footprints:
    """Each building as so many copies in a row, which together cover about the same ground."""
    shifts_m = np.linspace(-2, 2, parts)[:, None] * [1, 0.6] if parts > 1 else np.zeros((1, 2))
    buildings = [[ring + by for ring in rings] for rings in drawn.rings() for by in shifts_m]
    return Footprints.of_rings(buildings, "site")


def to_beams(buildings: Footprints) -> None:
    predict_beams(AnchorMap(buildings=buildings).fit(labels), site.positions_m[::4], link)


to_beams(drawn)  # Nothing that is timed has to compile.
few_s, many_s = (timed(lambda own=own: to_beams(own))[0] for own in (divided(1), divided(10)))
print(f"Ten times the buildings take {many_s / few_s:.1f} times as long.")


def refusal(buildings: Footprints) -> None:
    with suppress(beamsim.InputError):
        beamsim.run(site, beamsim.RunConfig(schemes="ckm", buildings=buildings))


too_many = divided(60)
print(f"Sixty times as many are refused in {timed(lambda: refusal(too_many))[0]:.2f} s.")

with tempfile.TemporaryDirectory() as folder:
    ours, twin = process(*RUN, "--buildings", "site"), str(Path(folder, "twin.h5"))
    print(f"With buildings: {ours.seconds:.1f} s and {ours.peak_gb:.2f} GB.", flush=True)
    trace = "site", "trace", "etoile", "--position", "60,130,30", "--grid", "4", "--map-error"
    theirs_s = (
        process(*BEAMSIM, *trace, "--out", twin).seconds + process(*RUN, "--twin", twin).seconds
    )
compare("Beams from a street map", ours.seconds, "From a traced twin", theirs_s)
