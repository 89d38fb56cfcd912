"""Options that were given but, with these schemes and labels, change nothing."""

import os
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

from beamsim.config.fit import FitConfig
from beamsim.config.run import RunConfig
from beamsim.measuring.instruments import Instrument
from beamsim.ppi.schemes import META_SCHEMES, SCHEMES
from beamsim.searches.table import CONVENTIONAL

_ARRAY = "antennas ue_antennas spacing_wavelengths bearing_rad downtilt_rad pattern"
_BUDGET = "power_dbm bandwidth_hz noise_dbm_per_hz"


def idle_options(
    config: FitConfig, schemes: Collection[str], *, table: bool = False
) -> dict[str, str]:
    """Why each such option has no effect, by name. `table` says that the labels are sweeps."""
    reasons = {
        name: reason
        for names, idle, reason in (*_of_link(config, table), *_of_training(config, schemes, table))
        for name in names.split()
        if idle
    }
    reasons |= dict(_of_probing(config, schemes))
    return {name: reasons[name] for name in config.changed() if name in reasons}


def idle_on_axes(
    config: RunConfig, axes: Mapping[str, Sequence[Any]], *, table: bool = False
) -> dict[str, str]:
    """The options that have no effect at any point of a sweep."""
    idle: dict[str, str] = {}
    active: set[str] = set()
    for values in product(*axes.values()):
        point = replace(config, **dict(zip(axes, values, strict=True)))
        idle |= (here := idle_options(point, point.schemes, table=table))
        active |= set(point.changed()) - set(here)
    return {name: reason for name, reason in idle.items() if name not in active}


def idle_in_measuring(config: FitConfig, *, drawn: bool) -> dict[str, str]:
    """Those of `measure`. `drawn` says that the seed also chose the receivers."""
    exact, from_file = config.instrument == Instrument(), os.path.isfile(config.codebook)  # noqa: PTH113
    idle = ["oversampling", *["codebook"] * (not from_file or config.swept is not None)]
    if not config.instrument.sweeps:
        idle += [
            "codebook",
            "swept",
            "spacing_wavelengths",
            "bearing_rad",
            "downtilt_rad",
            "pattern",
        ]
    idle += [*_ARRAY.split(), *_BUDGET.split(), *["seed"] * (not drawn)] * exact
    return {
        name: "this measurement does not depend on it" for name in config.changed() if name in idle
    }


def idle_in_localizing(config: Any) -> dict[str, str]:
    """Those of a `LocalizeConfig`."""
    schemes = [SCHEMES[name] for name in config.schemes if name in SCHEMES]
    used = {"features": schemes, "ridge": schemes, "lam": any(s.lam is None for s in schemes)}
    used["folds"] = any(scheme.design == "folds" for scheme in schemes)
    given = [name for name in used if getattr(config, name) != getattr(type(config), name)]
    return {name: "no scheme here uses it" for name in given if not used[name]}


def _of_link(config: FitConfig, table: bool) -> Iterator[tuple[str, bool, str]]:
    own = table and (config.swept is None or isinstance(config, RunConfig))
    from_file = os.path.isfile(config.codebook)  # noqa: PTH113
    yield "oversampling", from_file and config.ue_antennas == "1x1", "the beams come from a file"
    same = str(config.codebook) == str(config.swept)
    yield f"oversampling {'codebook' * (not same)}", own, "beams are chosen among the table's own"
    yield _ARRAY, table and config.swept is None, "nothing says which beams were swept"
    unplaced = table and config.base_station is None and config.twin is None
    yield (
        _BUDGET,
        unplaced and not isinstance(config, RunConfig),
        "the table's powers are only compared",
    )


def _of_training(
    config: FitConfig, names: Collection[str], table: bool
) -> Iterator[tuple[str, bool, str]]:
    schemes = [scheme for name, scheme in (SCHEMES | META_SCHEMES).items() if name in names]
    mappable = not table or config.base_station is not None or config.twin is not None
    taught = any(scheme.design != "none" for scheme in schemes)
    mapped = mappable and any(map(config.uses_map, names))
    neural = bool(schemes) and config.selector == "mlp"
    classifiers = taught and not (mappable and config.teaches_with_map)
    folded = any(scheme.design == "folds" for scheme in schemes) or config.coverage is not None
    tuned = [scheme for scheme in schemes if scheme.lam is None]
    guided = getattr(config, "sampling", None) == "guided"

    yield "ckm", not mapped, "no scheme here uses a map"
    yield "twin", not (mapped or guided or table), "no scheme here uses a map"
    anchored = mapped and config.ckm not in ("mlp", "knn")
    yield "stated_errors", not (anchored or guided), "only the anchor map weighs its labels' errors"
    yield "selector decision max_unlabelled", not schemes, "no scheme here trains a classifier"
    yield "teacher", not taught, "no scheme here has a teacher"
    yield "features length_scale_m ridge", neural or not schemes, "no softmax selector is trained"
    yield "steps", not (neural or classifiers), "no neural classifier is trained"
    yield "ramp", not (neural and any(s.rectified for s in schemes)), "no neural student rectifies"
    yield "folds", not (folded or (mapped and config.ckm == "auto")), "no scheme here has folds"
    yield "lam", not tuned, "no scheme here tunes lambda"
    yield "kappa", not any(scheme.kappa is None for scheme in schemes), "no scheme here tunes kappa"
    estimated = config.lam is None and any(s.design == "folds" and not s.adaptive for s in tuned)
    yield "bootstrap", not estimated, "no cross-predicted lambda is estimated"
    yield "device", not (schemes or (mapped and config.ckm in ("mlp", "auto"))), "torch is not used"


def _of_probing(config: FitConfig, schemes: Collection[str]) -> Iterator[tuple[str, str]]:
    searched = set(schemes) & set(CONVENTIONAL)
    if getattr(config, "probes", 1) == 1 and config.coverage is None and not searched:
        for name in ("probe_error_db", "probe_us", "period_ms", "users"):
            yield name, "one beam is simply used, and nothing is probed"
    if "ckm" not in schemes:
        yield "search", "only the scheme ckm has a choice of searches"
    if "ckm" not in schemes or getattr(config, "search", None) != "feedback":
        yield "stop_within_db", "no search here uses feedback"
    if set(schemes) <= {"exhaustive", "hierarchical", "perfect-csi"}:
        yield "probes", "these searches take as many probes as they need"
    if set(schemes) <= {*CONVENTIONAL, "perfect-csi"}:
        yield "coverage", "no scheme here has a shortlist to calibrate"
