"""Running a search against one cell's truth, and the measures of the beams that it ranked."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pkgutil import resolve_name
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamsim.alignment.interface import RANKED, SearchContext
from beamsim.base.streams import Stream
from beamsim.config.methods import SEARCHES, OwnScheme, method_of
from beamsim.config.probing import SearchOptions
from beamsim.measurement.metrics import gain_metrics
from beamsim.measurement.observations import Observations
from beamsim.selectors.rules import Rule
from beamsim.simulator.channels import Channels
from beamsim.simulator.period import Choice
from beamsim.simulator.radio import SimulatedRadio
from beamsim.simulator.truth import Truth
from ckm.geometry.position_error import PATCH, in_patches
from ckm.radio.beam_lists import first_distinct

_MOST_RANKED = 3000  # Chosen: this many receivers show what further beams add to within 1.5%.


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

    def choice(self, cell: NDArray) -> Choice:
        return Choice(cell, self.beam, self.own_probes, self.shared_probes)


def simulate(
    name: str,
    channels: Channels,
    positions_m: NDArray,
    observed: Observations,
    probing: SearchOptions,
    *,
    rule: Rule | None = None,
    threshold: float | None = None,
    seed: int = 0,
    noise_dbm: float = 0.0,
    rank_further: bool = True,
) -> Found:
    """Search at each receiver of `channels`, which says that it is at `positions_m` (receivers, 3).

    Those in `SEARCHES` need a `rule`. A `threshold` from `calibrate` replaces a shortlist's length.
    """
    context = SearchContext(
        observed=observed,
        probing=probing,
        rule=rule,
        threshold=threshold,
        link=channels.link,
        size=channels.beam_count,
        budget_db=channels.budget_db,
        any_beam=channels.forms_any_beam,
        rng=np.random.default_rng([seed, Stream.SEARCH]),
        noise_dbm=noise_dbm,
    )
    own = [name.train] if isinstance(name, OwnScheme) else []
    searcher = resolve_name(SEARCHES.get(name) or method_of(name).source)(*own, context)
    noise = np.random.default_rng([seed, Stream.PROBE_ERRORS])

    def search(rows: NDArray) -> NDArray:
        radio = SimulatedRadio.under(probing, channels[rows], noise)
        beam, listed = searcher(positions_m[rows], radio)
        shared = np.full(len(rows), radio.shared_probes)
        return np.column_stack([beam, radio.own_probes, shared, listed])

    # A shortlist holds little for each receiver, so many go at once.
    found = in_patches(search, positions_m, 32 * PATCH if name == "shortlist" else PATCH)
    listed = found[:, 3:]
    result = Found(found[:, 0], listed[:, (listed >= 0).any(axis=0)], found[:, 1], found[:, 2])
    if not rank_further or ((listed >= 0).sum(axis=1) >= RANKED).all():
        return result
    if name not in SEARCHES and not method_of(name).takes_probes:
        return result

    # Top-K accuracy needs as many beams of every method, so ask for a longer list too.
    rows = np.arange(0, len(channels), math.ceil(len(channels) / _MOST_RANKED))
    longer = replace(probing, probes=min(RANKED, channels.beam_count))
    name = name if rule is None else "shortlist"
    more = simulate(
        name,
        channels[rows],
        positions_m[rows],
        observed,
        longer,
        rule=rule,
        seed=seed,
        noise_dbm=noise_dbm,
        rank_further=False,
    )
    return replace(result, sampled=rows, further=more.listed)


def in_chosen_cells(each: Sequence[Found], cell: NDArray) -> Found:
    """What was found in each receiver's own `cell`, given what was found in every one."""

    def chosen(lists: list[NDArray], cell: NDArray) -> NDArray:
        joined = np.full((len(cell), max(own.shape[1] for own in lists)), -1)
        for index, own in enumerate(lists):
            joined[cell == index, : own.shape[1]] = own[cell == index]
        return joined

    lists = [np.column_stack([f.beam, f.own_probes, f.shared_probes, f.listed]) for f in each]
    joined = chosen(lists, cell)
    found = Found(joined[:, 0], joined[:, 3:], joined[:, 1], joined[:, 2])
    if (rows := next((own.sampled for own in each if own.sampled is not None), None)) is None:
        return found
    further = [own.listed[rows] if own.further is None else own.further for own in each]
    return replace(found, sampled=rows, further=chosen(further, cell[rows]))


def list_measures(truth: Truth, cell: NDArray, found: Found) -> dict[str, float]:
    """The measures of 3GPP TR 38.843 that ask for more than one beam.

    Top-K accuracy asks whether the best beam is among the one kept and the next K − 1 named.
    `coverage` is the hit rate: the share of receivers for which one of all these is within 1 dB.
    """

    def measures(truth: Truth, cell: NDArray, ranked: NDArray) -> dict[str, NDArray]:
        gain = truth.received(np.where(ranked < 0, ranked[:, :1], ranked), cell)
        return gain_metrics(truth.snr(gain.T, cell).T, truth.snr(truth.gains, truth.cell)[:, None])

    named = np.column_stack([found.beam, found.listed])
    ranked = first_distinct(named, named.shape[1])
    ranked = ranked[:, (ranked >= 0).any(axis=0)]
    each = measures(truth, cell, ranked)
    hits: dict[int, Any] = {k: each["top1_accuracy"][:, :k].any(axis=1) for k in (3, 5)}
    shares = {k: hit.mean() for k, hit in hits.items()}
    if (rows := found.sampled) is not None and found.further is not None:
        longer = first_distinct(np.hstack([ranked[rows], found.further]), RANKED)
        is_best = measures(truth[rows], cell[rows], longer)["top1_accuracy"]
        for k, hit in hits.items():
            shares[k] = min(1, shares[k] + np.mean(is_best[:, :k].any(axis=1) & ~hit[rows]))
    return {
        "coverage": float(each["within_1db"].any(axis=1).mean()),
        **{f"top{k}_accuracy": float(share) for k, share in shares.items()},
    }
