"""DeepSense scenario 1 with its ray-traced twin, by the protocol of Jiang and Alkhateeb.

Top-1 accuracy among the 16 beams 1, 5, ..., 61, on a shuffled fifth of the rows. The labels come
from the other rows, and hold only those 16 powers. They alone fit the boresight. With no label it
is the stated 12°.

Usage: python benchmarks/deepsense_twin.py FOLDER, which holds measured.csv.gz, patterns.csv and
scenario/.
"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

from beamsim.measurement.metrics import Estimate
from beamsim_datasets import load_site, read_measurements
from beamsim_datasets.measurements.beam_files import read_codebook
from ckm import AnchorMap, Link
from ckm.estimation.survey import survey_from_sweeps
from ckm.geometry.positions import with_height
from ckm.maps.interface import predict_beams
from ckm.twin.boresight import fit_boresight
from codebooks import PlanarArray

PUBLISHED = {0: 57.6, 10: 69.0, 20: 71.0, 100: 78.2}  # The best with or without the twin, in %.
SEEDS = range(1000, 1010)

if len(sys.argv) != 2 or not Path(sys.argv[1]).is_dir():
    print("deepsense_twin.py: skipped. Give the folder of the sweeps, patterns and twin.")
    sys.exit()

folder = Path(sys.argv[1])
twin, table = load_site(folder / "scenario"), read_measurements(folder / "measured.csv.gz")
positions, powers = with_height(table.positions_m[:, :2], twin.height_m), table.powers[:, 1::4]
patterns = read_codebook(folder / "patterns.csv", PlanarArray())


def facing(bearing_rad: float) -> Link:
    array = PlanarArray(bearing_rad=bearing_rad)
    return Link(replace(patterns, array=array, power=patterns.power[..., 1::4]))


def accuracy(n: int, seed: int) -> float:
    order = np.random.default_rng(seed).permutation(len(positions))
    labelled, scored = order[:n], order[-len(order) // 5 :]
    link, survey = facing(np.radians(12)), twin[:0]
    if n:
        link = facing(fit_boresight(twin, positions[labelled], powers[labelled], facing(0)))
        survey = survey_from_sweeps(positions[labelled], twin.transmitter_m, powers[labelled], link)
    beams = predict_beams(AnchorMap(twin=twin, seed=seed).fit(survey), positions[scored], link)
    return 100 * float(np.mean(beams[:, 0] == powers[scored].argmax(axis=1)))


for n, published in PUBLISHED.items():
    ours = Estimate.of([accuracy(n, seed) for seed in SEEDS])
    print(f"{n} labels: {ours.mean:.1f}% ± {ours.half_width:.1f}. Published: {published}%.")
