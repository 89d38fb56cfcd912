"""Run a search against the truth, and score what it found."""

from dataclasses import dataclass
from pkgutil import resolve_name

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import check_choice
from beamsim.config.probing import Probing
from beamsim.measuring.metrics import gain_metrics
from beamsim.measuring.observations import Observations
from beamsim.measuring.truth import Labels, Truth
from beamsim.searches.brief import Brief
from beamsim.searches.radio import Radio
from beamsim.searches.table import CONVENTIONAL, SEARCHES
from beamsim.selectors.rules import Rule
from ckm.geometry.position_error import PATCH, in_patches
from ckm.radio.beam_lists import first_distinct


@dataclass(frozen=True, eq=False, repr=False)
class Found:
    """Per receiver: the `beam` kept, the beams `listed` (receivers, k), and the probes it took.

    `listed` is padded with −1. Shared probes serve all users at once.
    """

    beam: NDArray
    listed: NDArray
    own_probes: NDArray
    shared_probes: NDArray

    @staticmethod
    def for_free(beam: NDArray) -> "Found":
        return Found(beam, beam[:, None], np.zeros(len(beam), int), np.zeros(len(beam), int))


def simulate(
    name: str,
    truth: Truth,
    positions_m: NDArray,
    observed: Observations,
    probing: Probing,
    *,
    rule: Rule | None = None,
    threshold: float | None = None,
    seed: int = 0,
) -> Found:
    """Search at each receiver of `truth`, which says that it is at `positions_m` (receivers, 3).

    Those in `SEARCHES` need a `rule`. A `threshold` from `calibrate` replaces a shortlist's length.
    """
    searches = SEARCHES | CONVENTIONAL
    check_choice("search", name, searches)
    brief = Brief(
        observed=observed,
        probing=probing,
        rule=rule,
        threshold=threshold,
        link=truth.link,
        size=_size(truth),
        budget_db=truth.budget_db,
        any_beam=isinstance(truth, Labels),
        rng=np.random.default_rng([seed, 30]),
    )
    searcher, noise = resolve_name(searches[name])(brief), np.random.default_rng([seed, 31])

    def search(rows: NDArray) -> NDArray:
        radio = Radio(truth[rows], probing.probe_error_db, noise)
        beam, listed = searcher(positions_m[rows], radio)
        shared = np.full(len(rows), radio.shared_probes)
        return np.column_stack([beam, radio.own_probes, shared, listed])

    # A shortlist holds little for each receiver, so many go at once.
    found = in_patches(search, positions_m, 32 * PATCH if name == "shortlist" else PATCH)
    listed = found[:, 3:]
    return Found(found[:, 0], listed[:, (listed >= 0).any(axis=0)], found[:, 1], found[:, 2])


def search_measures(
    truth: Truth, found: Found, probing: Probing
) -> tuple[dict[str, float], NDArray]:
    """The means of `score`, the cost of the search, and the measures of 3GPP TR 38.843.

    Top-K accuracy asks whether the best beam is among the one kept and the next K − 1 listed.
    `coverage` is the share of receivers for which one of all these is within 1 dB. Each
    receiver's own capacity follows the means.
    """
    named = np.column_stack([found.beam, found.listed])
    ranked = first_distinct(named, named.shape[1])
    ranked = ranked[:, (ranked >= 0).any(axis=0)]
    gain = truth.received(np.where(ranked < 0, ranked[:, :1], ranked))
    each, capacity = gain_metrics(gain, truth.gains[:, None]), truth.capacity_of(gain[:, 0])
    probes = (found.own_probes + found.shared_probes).mean()
    # A receiver waits for the shared probes, its own, and the mean of each other user's.
    waited = found.shared_probes + found.own_probes + (probing.users - 1) * found.own_probes.mean()
    values = {
        "capacity": capacity,
        **{name: values[:, 0] for name, values in each.items()},
        "probes": probes,
        "effective_rate": capacity * (1 - probing.probe_share * waited).clip(0),
        "overhead_saved": 1 - probes / _size(truth),
        "coverage": each["within_1db"].any(axis=1),
        **{f"top{k}_accuracy": each["top1_accuracy"][:, :k].any(axis=1) for k in (3, 5)},
        **{f"loss_p{p}_db": np.percentile(each["gain_loss_db"][:, 0], p) for p in (50, 90, 95)},
    }
    return {name: float(np.mean(value)) for name, value in values.items()}, capacity


def _size(truth: Truth) -> int:
    return truth.link.size if isinstance(truth, Labels) else truth.powers.shape[1]
