"""Measured sweeps under DeepSense's published split: 60% to train, 20% to test, five shuffles.

The validation fifth is unused. With n labels, the other training rows give only their positions.
"""

import sys

import numpy as np

import beamsim
from beamsim.measurement.metrics import Estimate
from beamsim.output.text import with_interval
from beamsim.ppi.schemes import SCHEMES
from beamsim_datasets import read_measurements

if len(sys.argv) != 2:
    print("deepsense.py: skipped. Give the path of a table of measured sweeps.")
    sys.exit()

sweeps = read_measurements(sys.argv[1])
training, fifth = round(0.6 * len(sweeps)), round(0.2 * len(sweeps))
references = [("softmax", "nearest"), ("mlp", "erm")]
cases = [(training, *case, 5) for case in (*references, ("softmax", "erm"))]
cases += [(training, "mlp", "erm", 25)]  # Five shuffles leave a wide interval.
few = [*references, ("mlp", "tuned-cppi"), *(("softmax", name) for name in SCHEMES)]
cases += [(n, *case, 5) for n in (50, 200) for case in few]

for n, selector, scheme, shuffles in cases:
    runs = []
    for seed in range(shuffles):
        order = np.random.default_rng(seed).permutation(len(sweeps))
        test, config = sweeps[order[-fifth:]], beamsim.FitConfig(selector=selector, seed=seed)
        others = sweeps.positions_m[order[n:training]] if n < training else None
        fitted = beamsim.fit(sweeps[order[:n]], others, config, scheme=scheme, cv_folds=0)
        chosen = fitted.select(test.positions_m).ravel()
        share = test.powers[np.arange(len(test)), chosen] / test.powers.max(axis=1)
        runs.append([100 * np.mean(chosen == test.beams), -10 * np.log10(share).mean()])
    top1, loss = (Estimate.of(values) for values in np.transpose(runs))
    print(
        f"n = {n}, {selector} {scheme}, {shuffles} shuffles: top-1 {with_interval(top1, 1)}%, "
        f"power loss {with_interval(loss, 2)} dB.",
        flush=True,
    )
