"""Running a search against the ground truth, and scoring what it found."""

import math
from dataclasses import dataclass, replace
from pkgutil import resolve_name
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamsim.alignment.interface import RANKED, SearchContext, level_db
from beamsim.config.methods import METHODS, SEARCHES
from beamsim.config.probing import Probing
from beamsim.measurement.cells import AnyTruth
from beamsim.measurement.metrics import gain_metrics
from beamsim.measurement.observations import Observations
from beamsim.measurement.truth import Truth
from beamsim.selectors.rules import Rule
from ckm.geometry.position_error import PATCH, in_patches
from ckm.radio.beam_lists import first_distinct
from ckm.radio.link import Link

_MOST_RANKED = 3000  # Chosen: this many receivers show what further beams add to within 1.5%.


class SimulatedRadio:
    """The `Radio` of a simulation, and a search's only way to the truth.

    `own_probes` (receivers,) counts those that were sent to one receiver, and `shared_probes` those
    that all heard at once.
    """

    def __init__(self, truth: Truth, probing: Probing, rng: np.random.Generator) -> None:
        self._truth, self._error_db, self._rng = truth, probing.own_error_db, rng
        self._common_db: NDArray = np.zeros((len(truth), 1))
        if probing.common_error_db:
            self._common_db = rng.normal(0, probing.common_error_db, (len(truth), 1))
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
            return self._measure(self._in_band(link).sweep(self._truth.site.paths)[:, beams])
        return self._measure(self._gains(np.tile(beams, (len(self._truth), 1)), link))

    def _gains(self, beams: NDArray, link: Link | None) -> NDArray:
        if link is None:
            return self._truth.received(beams)
        assert self._truth.site is not None
        return self._in_band(link).gains(self._truth.site.paths, beams)

    def _in_band(self, beams: Link) -> Link:
        """A search's own beams, on the tones of the truth."""
        assert self._truth.link is not None
        return replace(self._truth.link, tx=beams.tx, rx=beams.rx)

    def _measure(self, gain: NDArray) -> NDArray:
        return level_db(gain, self._truth.budget_db, self._error_db, self._rng) + self._common_db


@dataclass(frozen=True, eq=False, repr=False)
class Found:
    """Per receiver: the `beam` kept, the beams `listed` (receivers, k), and the probes it took.

    `listed` is padded with −1. Shared probes serve all users at once. `further` (sampled, k) holds
    what the method would have named next, for the receivers in `sampled`.
    """

    beam: NDArray
    listed: NDArray
    own_probes: NDArray
    shared_probes: NDArray
    sampled: NDArray | None = None
    further: NDArray | None = None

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
    rank_further: bool = True,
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
    searcher = resolve_name(SEARCHES.get(name) or METHODS[name].source)(context)
    noise = np.random.default_rng([seed, 31])

    def search(rows: NDArray) -> NDArray:
        radio = SimulatedRadio(truth[rows], probing, noise)
        beam, listed = searcher(positions_m[rows], radio)
        shared = np.full(len(rows), radio.shared_probes)
        return np.column_stack([beam, radio.own_probes, shared, listed])

    # A shortlist holds little for each receiver, so many go at once.
    found = in_patches(search, positions_m, 32 * PATCH if name == "shortlist" else PATCH)
    listed = found[:, 3:]
    result = Found(found[:, 0], listed[:, (listed >= 0).any(axis=0)], found[:, 1], found[:, 2])
    if not rank_further or ((listed >= 0).sum(axis=1) >= RANKED).all():
        return result
    if name not in SEARCHES and not METHODS[name].takes_probes:
        return result

    # Top-K accuracy needs as many beams of every method, so ask for a longer list too.
    rows = np.arange(0, len(truth), math.ceil(len(truth) / _MOST_RANKED))
    longer = replace(probing, probes=min(RANKED, truth.beam_count))
    name = name if rule is None else "shortlist"
    more = simulate(
        name,
        truth[rows],
        positions_m[rows],
        observed,
        longer,
        rule=rule,
        seed=seed,
        rank_further=False,
    )
    return replace(result, sampled=rows, further=more.listed)


def search_measures(
    truth: AnyTruth, found: Found, probing: Probing
) -> tuple[dict[str, float | None], NDArray]:
    """The means of `score`, the cost of the search, and the measures of 3GPP TR 38.843.

    Top-K accuracy asks whether the best beam is among the one kept and the next K − 1 named.
    `coverage` is the hit rate: the share of receivers for which one of all these is within 1 dB.
    The second result is each receiver's own capacity.
    """
    named = np.column_stack([found.beam, found.listed])
    ranked = first_distinct(named, named.shape[1])
    ranked = ranked[:, (ranked >= 0).any(axis=0)]
    gain = truth.received(np.where(ranked < 0, ranked[:, :1], ranked))
    each = gain_metrics(gain, truth.gains[:, None])
    rate = truth.capacity_with(ranked[:, 0], gain[:, 0])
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
        **_top_k(truth, found, ranked, each["top1_accuracy"]),
        **_percentiles(each["gain_loss_db"][:, 0]),
    }
    means: dict[str, float | None] = {name: float(np.mean(v)) for name, v in values.items()}
    return means | _among_served(truth, {name: v[:, 0] for name, v in each.items()}), rate


def _top_k(truth: AnyTruth, found: Found, ranked: NDArray, is_best: NDArray) -> dict[str, float]:
    """The share whose best beam is among the first K `ranked`, and what further beams add to it."""
    shares: dict[int, Any] = {k: is_best[:, :k].any(axis=1) for k in (3, 5)}
    if (rows := found.sampled) is None or found.further is None:
        return {f"top{k}_accuracy": hit.mean() for k, hit in shares.items()}
    sample, longer = truth[rows], first_distinct(np.hstack([ranked[rows], found.further]), RANKED)
    gain = sample.received(np.where(longer < 0, longer[:, :1], longer))
    more = gain_metrics(gain, sample.gains[:, None])["top1_accuracy"]
    return {
        f"top{k}_accuracy": min(1, hit.mean() + np.mean(more[:, :k].any(axis=1) & ~hit[rows]))
        for k, hit in shares.items()
    }


def _percentiles(loss_db: NDArray) -> dict[str, float]:
    return {f"loss_p{p}_db": np.percentile(loss_db, p) for p in (50, 90, 95)}


def _among_served(truth: AnyTruth, kept: dict[str, NDArray]) -> dict[str, float | None]:
    """The measures of the receivers whose best beam is over the noise."""
    served = truth.gains * 10 ** (truth.budget_db / 10) >= 1
    among: dict[str, float | None] = dict.fromkeys([*kept, *_percentiles(np.zeros(1))])
    if served.any():
        among |= {name: float(values[served].mean()) for name, values in kept.items()}
        among |= {k: float(v) for k, v in _percentiles(kept["gain_loss_db"][served]).items()}
    return {"served_share": float(served.mean()), **{f"served_{k}": v for k, v in among.items()}}
