"""Running a search against the ground truth, and scoring what it found."""

from dataclasses import dataclass
from pkgutil import resolve_name

import numpy as np
from numpy.typing import NDArray

from beamsim.alignment.interface import SearchContext, level_db
from beamsim.config.methods import METHODS, SEARCHES
from beamsim.config.probing import Probing
from beamsim.measurement.metrics import gain_metrics
from beamsim.measurement.observations import Observations
from beamsim.measurement.truth import Truth
from beamsim.selectors.rules import Rule
from ckm.geometry.position_error import PATCH, in_patches
from ckm.radio.beam_lists import first_distinct
from ckm.radio.link import Link, capacity


class SimulatedRadio:
    """The `Radio` of a simulation, and a search's only way to the truth.

    Probes are exact if `error_db` is None. `own_probes` (receivers,) counts those that were sent to
    one receiver, and `shared_probes` those that all heard at once.
    """

    def __init__(self, truth: Truth, error_db: float | None, rng: np.random.Generator) -> None:
        self._truth, self._error_db, self._rng = truth, error_db, rng
        self.own_probes, self.shared_probes = np.zeros(len(truth), int), 0

    def probe(self, beams: NDArray, link: Link | None = None) -> NDArray:
        sent = beams >= 0
        if not sent.any():
            return np.full(beams.shape, -np.inf)
        self.own_probes += sent.sum(axis=1)
        return np.where(sent, self._measure(self._gains(beams * sent, link)), -np.inf)

    def broadcast(self, beams: NDArray, link: Link | None = None) -> NDArray:
        self.shared_probes += len(beams)
        if link is not None and self._truth.site is not None and len(beams) == link.size:
            return self._measure(link.sweep(self._truth.site.paths)[:, beams])
        return self._measure(self._gains(np.tile(beams, (len(self._truth), 1)), link))

    def _gains(self, beams: NDArray, link: Link | None) -> NDArray:
        if link is None:
            return self._truth.received(beams)
        assert self._truth.site is not None
        return link.gains(self._truth.site.paths, beams)

    def _measure(self, gain: NDArray) -> NDArray:
        return level_db(gain, self._truth.budget_db, self._error_db, self._rng)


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

    context = SearchContext(
        observed=observed,
        probing=probing,
        rule=rule,
        threshold=threshold,
        link=truth.link,
        size=truth.beam_count,
        budget_db=truth.budget_db,
        any_beam=truth.site is not None,
        rng=np.random.default_rng([seed, 30]),
    )
    searcher, noise = (
        resolve_name(SEARCHES.get(name) or METHODS[name].source)(context),
        np.random.default_rng([seed, 31]),
    )

    def search(rows: NDArray) -> NDArray:
        radio = SimulatedRadio(truth[rows], probing.probe_error_db, noise)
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
    `coverage` is the hit rate: the share of receivers for which one of all these is within 1 dB.
    The second result is each receiver's own capacity.
    """
    named = np.column_stack([found.beam, found.listed])
    ranked = first_distinct(named, named.shape[1])
    ranked = ranked[:, (ranked >= 0).any(axis=0)]
    gain = truth.received(np.where(ranked < 0, ranked[:, :1], ranked))
    each, rate = gain_metrics(gain, truth.gains[:, None]), capacity(gain[:, 0], truth.budget_db)
    probes = (found.own_probes + found.shared_probes).mean()
    # A receiver waits for the shared probes, its own, and the mean of each other user's.
    waited = found.shared_probes + found.own_probes + (probing.users - 1) * found.own_probes.mean()
    values = {
        "capacity": rate,
        **{name: values[:, 0] for name, values in each.items()},
        "probes": probes,
        "effective_rate": rate
        * (1 - probing.probe_us / (1000 * probing.period_ms) * waited).clip(0),
        "overhead_saved": 1 - probes / truth.beam_count,
        "coverage": each["within_1db"].any(axis=1),
        **{f"top{k}_accuracy": each["top1_accuracy"][:, :k].any(axis=1) for k in (3, 5)},
        **{f"loss_p{p}_db": np.percentile(each["gain_loss_db"][:, 0], p) for p in (50, 90, 95)},
    }
    return {name: float(np.mean(value)) for name, value in values.items()}, rate
