"""The visibility model: the chance that each candidate path reaches a position.

It is one small network, which weighs the evidence of labels, walls and a twin. Labels and
candidates are sets, so it pools over both (Zaheer et al., Deep Sets, NeurIPS 2017).

1. Each nearby label casts a few votes on each candidate, from the features of that pair. The log of
   their sum is the labels' verdict. This learns what a kernel would otherwise fix: how far a label
   speaks along a ray and across it, and what the absence of a path is worth.
2. The verdict, the candidate's own features and those of the site give its state.
3. Each candidate hears from those that leave in its direction, and from all at its position. So
   sources confirm each other, and guesses at one path share its chance.
4. The result is the log odds of the candidate, and of there being any path at all.

benchmarks/fit_visibility.py fits the weights once, on several cities and made-up towns. They are
never fitted to a user's site.
"""

import json
from collections.abc import Mapping
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from ckm.anchor.evidence import PathEvidence

WEIGHTS_VERSION = 1
"""It rises whenever the features or the layers change, which needs a new fit."""

_NARROW_RAD, _WIDE_RAD = 0.012, 0.045  # Chosen: within these, candidates hear from each other.


def chances(evidence: PathEvidence) -> tuple[NDArray, NDArray]:
    """That of each candidate (receivers, candidates), and of any path (receivers,)."""
    of_candidates, of_any = log_odds(_fitted(), evidence, np)
    return expit(of_candidates) * evidence.present, expit(of_any)


def log_odds(weights: Mapping[str, Any], evidence: PathEvidence, xp: Any) -> tuple[Any, Any]:
    """The same as log odds. `xp` is NumPy, or torch while the weights are fitted."""

    def layer(name: str, inputs: Any) -> Any:
        flat = inputs.reshape(-1, inputs.shape[-1]) @ weights[name]
        flat += weights[f"{name}_bias"]
        return flat.reshape(*inputs.shape[:-1], flat.shape[-1])

    def hidden(name: str, *inputs: Any) -> Any:
        return layer(name, xp.concatenate(inputs, axis=-1) if inputs[1:] else inputs[0]).clip(min=0)

    def pooled(weight: Any, votes: Any) -> Any:
        return xp.log(weight @ xp.exp(votes.clip(min=-20, max=20)) + 0.01) / 2

    def nearness(directions: Any, width_rad: float) -> Any:
        squares = (directions**2).sum(axis=-1)
        apart = squares[:, :, None] + squares[:, None] - 2 * directions @ directions.swapaxes(1, 2)
        return others / (1 + apart.clip(min=0) / (2 * width_rad**2)) ** 2

    votes = layer("votes", hidden("pair", evidence.of_pairs))
    verdict = pooled(xp.ones(votes.shape[2], dtype=votes.dtype), votes)
    site = layer("site", evidence.of_site)[:, None]
    own = layer("own", xp.concatenate([verdict, evidence.of_candidates], axis=-1))
    state = (own + site).clip(min=0)

    present = evidence.present[:, None]
    others = present * (1 - xp.eye(present.shape[2], dtype=present.dtype))
    heard = (
        pooled(nearness(evidence.departure, _NARROW_RAD), layer("narrow", state)),
        pooled(nearness(evidence.measured, _WIDE_RAD), layer("wide", state)),
        pooled(others, layer("all", state)),
    )
    state = hidden("second", hidden("first", state, *heard))
    odds = layer("odds", state)
    return odds[..., 0], odds[:, 0, 1]


@cache
def _fitted() -> dict[str, NDArray]:
    stored = json.loads(files("ckm.anchor").joinpath("visibility.json").read_text("utf-8"))
    assert stored["version"] == WEIGHTS_VERSION, "The features have changed. Fit the weights again."
    return {name: np.array(values, np.float32) for name, values in stored["weights"].items()}
