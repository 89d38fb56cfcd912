"""Training each map on 300 receivers, and asking it for a beam at every position."""

from functools import partial

import beamsim
from _measure import timed
from beamsim.deployment.mapping import sample_receivers
from beamsim_datasets import load_site
from ckm import train_map

site, link = load_site("etoile"), beamsim.LinkConfig().link()
survey = sample_receivers(site, 300)
for kind in ("anchor", "knn", "mlp"):
    training_s, trained = timed(partial(train_map, survey, kind), 2)
    asking_s, _ = timed(partial(trained.beams, site.positions_m, link), 2)
    print(f"{kind} map: trains in {training_s:.2f} s, {len(site) / asking_s:,.0f} positions/s.")
