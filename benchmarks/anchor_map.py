"""Training each map on 300 receivers, and asking it for a beam at every position.

Then the anchor map on measured labels, and how its training grows with the number of sweeps.
"""

from dataclasses import replace
from functools import partial

import numpy as np

import beamsim
from _measure import timed
from beamsim.deployment.fitting import sample_receivers
from beamsim.measurement.instruments import sweep_powers
from beamsim_datasets import load_site
from ckm import Survey, TrainedMap, train_map
from ckm.estimation.survey import survey_from_sweeps

site, link = load_site("etoile"), beamsim.LinkConfig().link()
swept = replace(link, tx=replace(link.tx, kind="dft", oversampling=1))


def report(name: str, training_s: float, trained: TrainedMap) -> None:
    asking_s, _ = timed(partial(trained.beams, site.positions_m, link), 2)
    print(f"{name}: trains in {training_s:.2f} s, {len(site) / asking_s:,.0f} positions/s.")


def from_sweeps(labels: Survey, powers: np.ndarray) -> TrainedMap:
    survey = survey_from_sweeps(labels.positions_m, labels.transmitter_m, powers, swept)
    return train_map(survey, "anchor")


survey = sample_receivers(site, 300)
for kind in ("anchor", "knn", "mlp"):
    report(f"{kind} map", *timed(partial(train_map, survey, kind), 2))
for measurement in ("sounder", "handset"):
    measured = beamsim.measure(survey, beamsim.FitConfig(measurement=measurement))
    report(f"anchor map, {measurement}", *timed(partial(train_map, measured, "anchor"), 2))

seconds = {}
for n in (300, 3000):
    labels = sample_receivers(site, n)
    powers = sweep_powers(labels.paths, swept, 2, np.random.default_rng(0))
    seconds[n], trained = timed(partial(from_sweeps, labels, powers), 2)
    report(f"anchor map, {n:,} sweeps and their path fitting", seconds[n], trained)
print(f"Ten times the sweeps take {seconds[3000] / seconds[300]:.1f} times as long.")
