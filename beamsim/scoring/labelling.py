"""A trial's labels: choose receivers, measure them, and hand over only what was measured."""

from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamsim.config import RunConfig
from beamsim.measuring.measure import measure
from beamsim.measuring.observations import Observations
from beamsim.measuring.observe import interpret
from beamsim.measuring.splits import TABLE_HOLDOUT, Split
from beamsim.measuring.truth import Labels, Truth
from beamsim.measuring.twins import twin_of
from beamsim.planning.choosing import choose
from beamsim_datasets.logs.record import Measurements
from beamsim_datasets.site import Site
from ckm.radio.survey import Survey


def draw_split(truth: Truth, config: RunConfig, seed: int) -> Split:
    if isinstance(truth, Labels):
        return Split.draw(len(truth), config.n, config.holdout, seed)
    return Split.draw(
        len(truth), config.n, config.holdout or TABLE_HOLDOUT, seed, truth.table.groups
    )


def take_labels(truth: Truth, config: RunConfig) -> tuple[Split, Observations]:
    """Each labelled receiver is measured once, whichever round asks for it."""
    split, noise = draw_split(truth, config, config.seed), np.random.default_rng([config.seed, 11])
    own_beams = not isinstance(truth, Labels)
    taken: list[Site | Measurements] = []
    allowed = np.union1d(split.labelled, split.unlabelled)

    def take(rows: NDArray) -> None:
        part = truth[rows]
        taken.append(measure(part.site, config, noise) if isinstance(part, Labels) else part.table)

    def survey_of(picks: NDArray) -> Survey:
        take(allowed[picks])
        survey = interpret(_joined(taken), truth.site, config, own_beams=own_beams).survey
        assert survey is not None  # `check_run` has refused a table without a base station.
        return survey[-len(picks) :]

    rows = split.labelled
    if config.sampling != "random":
        candidates_m, twin = truth.positions_m[allowed], twin_of(config)
        link = truth.link or replace(config, bearing_rad=0.0).link()
        rows = allowed[
            choose(config.sampling, candidates_m, config.n, survey_of, twin, link, config.seed)
        ]
        split = split.with_labelled(rows)
    if not len(rows):  # The twin answers alone.
        assert truth.site is not None and truth.link is not None
        return split, Observations.none(truth.site, truth.link)
    take(rows[sum(map(len, taken)) :])
    return split, interpret(_joined(taken), truth.site, config, own_beams=own_beams).heard


def _joined(parts: list) -> Site | Measurements:
    if isinstance(parts[0], Site):
        return reduce(Site.followed_by, parts)
    names = [
        n for n in ("positions_m", "beams", "powers", "groups") if getattr(parts[0], n) is not None
    ]
    joined: Any = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
    return replace(parts[0], **joined)
