"""Fit the coefficients that fuse a digital twin with labels, and print them.

Give pairs of a site and its twin, such as `etoile etoile-twin`. Each pair is labelled with several
numbers of exact labels and of beam sweeps. The objective is the mean fraction of perfect capacity
at other receivers. An evolution strategy climbs it (Salimans et al., arXiv:1703.03864).
"""

import sys
from collections.abc import Callable
from dataclasses import replace
from itertools import product

import numpy as np
from scipy.special import softmax

import beamsim
from beamsim.measurement.observe import observe
from ckm.radio.forecast import EXACT_LATTICE, independent_scenarios
from ckm.twin.coefficients import COEFFICIENTS
from ckm.twin.map import TwinMap

LABELS, SCORED, SEEDS = (10, 30, 100, 300, 1000), 500, (1, 2)
ROUNDS, PAIRS, NUDGE, STEP = 30, 12, 0.25, 0.35
SOFTNESS_NATS = 0.05  # Beams this near in expected capacity share a choice, which smooths it.


def case(site: beamsim.Site, twin: beamsim.Site, config: beamsim.FitConfig, n: int) -> Callable:
    """The fraction of perfect capacity with one set of labels, given the coefficients."""
    order, link = np.random.default_rng([config.seed, n]).permutation(len(site)), config.link()
    labels, truth = (
        observe(site[order[:n]], config, config.seed),
        beamsim.label(site[order[-SCORED:]]),
    )
    model = TwinMap(twin=twin).fit(labels.survey)
    fused = model.fused(truth.positions_m)
    beams = link.pointing_beams(fused.paths.departure, None)
    gains = link.array_gains(fused.paths.departure, None, beams)
    snr = np.float32(10 ** ((link.budget_db + fused.paths.level_db[..., None]) / 10) * gains)
    worth = truth.capacity_of(truth.received(beams)) / truth.capacity.mean()

    def fraction(coefficients: np.ndarray) -> float:
        chance = np.hstack(fused.terms.chances(coefficients))
        visible, weight = independent_scenarios(chance, EXACT_LATTICE)
        weight = weight / weight.sum(axis=1, keepdims=True)
        expected = (weight[:, None] @ np.log1p(visible.astype(np.float32) @ snr))[:, 0]
        return float((softmax(expected / SOFTNESS_NATS, axis=1) * worth).sum(axis=1).mean())

    return fraction


if len(sys.argv) < 3 or not len(sys.argv) % 2:
    print("fit_fusion.py: skipped. Give pairs of a site and its twin.")
    sys.exit()

cases = []
for names in zip(sys.argv[1::2], sys.argv[2::2], strict=True):
    site, twin = map(beamsim.load_site, names)
    for measurement, n, seed in product(("exact", "sweep"), LABELS, SEEDS):
        config = replace(beamsim.FitConfig(), measurement=measurement, seed=seed)
        cases.append(case(site[site.covered], twin, config, n))

rng, coefficients = np.random.default_rng(0), COEFFICIENTS.copy()
scale = 0.3 + np.abs(coefficients) / 3
for step in range(ROUNDS):
    nudges = rng.standard_normal((PAIRS, len(coefficients)))
    some = [cases[i] for i in rng.choice(len(cases), len(cases) // 2, replace=False)]
    rises = [
        sum(f(coefficients + move) - f(coefficients - move) for f in some)
        for move in NUDGE * scale * nudges
    ]
    direction = np.array(rises) @ nudges / PAIRS / np.sqrt(np.mean(np.square(rises)))
    coefficients += STEP * (1 - 0.8 * step / ROUNDS) * scale * direction
    coefficients[-1] = max(coefficients[-1], 1)
for name, values in (("Before", COEFFICIENTS), ("After", coefficients)):
    print(f"{name}: {np.mean([f(values) for f in cases]):.4f} with", values.round(2).tolist())
