"""The feedback search with 4 probes: many receivers in the simulator, and one of them live."""

from functools import partial

import numpy as np

import beamsim
from _measure import timed
from beamsim.config.probing import SearchOptions
from beamsim.evaluation.searches import simulate
from beamsim.measurement.observe import observe
from beamsim.selectors.references import MapRule
from ckm import AnchorMap
from ckm.beam_search.feedback import Search

labels, rng = beamsim.label("etoile"), np.random.default_rng(0)
link, known = labels.link, labels[rng.choice(len(labels), 300, replace=False)]
observed = observe(known.site, beamsim.FitConfig())
rule = MapRule(AnchorMap().fit(known.site), link)
truth = labels[np.arange(0, len(labels), 3)]

for error_m in (0, 5):
    probing = SearchOptions(probes=4, probe_error_db=2, position_error_m=error_m)
    run = partial(simulate, channels=truth.first, positions_m=truth.positions_m, observed=observed)
    feedback_s, shortlist_s = (
        timed(partial(run, name, probing=probing, rule=rule))[0]
        for name in ("feedback", "shortlist")
    )
    print(
        f"{error_m} m of position error: {len(truth) / feedback_s:,.0f} receivers/s, "
        f"{feedback_s / shortlist_s:.1f} times a shortlist's time."
    )


def step(search: Search) -> None:
    search.report(search.next_beam(), rng.uniform(0, 30))


starts_s, steps_s = [], []
for position_m in truth.positions_m[::100]:
    start_s, search = timed(partial(Search, rule.model, position_m, link, position_error_m=5))
    starts_s.append(start_s)
    steps_s += [timed(partial(step, search))[0] for _ in range(4)]
print(
    f"Live: {np.median(starts_s) * 1e3:.2f} ms to start, {np.median(steps_s) * 1e3:.2f} ms a step."
)
