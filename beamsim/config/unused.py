"""Finding the options that were given but have no effect, so that a command can warn of them.

Each rule is a tuple: the names of some options, whether they are unused, and the reason.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

from beamsim.config.labels import Instrument, LabelConfig
from beamsim.config.methods import PPI_SCHEMES, has_rule, method_of
from beamsim.config.run import RunConfig
from beamsim.config.tracking import TrackConfig
from beamsim.config.training import FitConfig
from beamsim.ppi.schemes import SCHEMES

_Rule = tuple[str, bool, str]
_ARRAY = "antennas ue_antennas spacing_wavelengths bearing_rad downtilt_rad pattern"
_BUDGET = "power_dbm bandwidth_hz noise_dbm_per_hz"


def unused_options(
    config: FitConfig, schemes: Collection[str], *, table: bool = False, rsrp: bool = False
) -> dict[str, str]:
    """The `inactive_options` that were given."""
    reasons = inactive_options(config, schemes, table=table, rsrp=rsrp)
    return {name: reasons[name] for name in config.changed() if name in reasons}


def inactive_options(
    config: FitConfig, schemes: Collection[str], *, table: bool, rsrp: bool
) -> dict[str, str]:
    """Why each option that has no effect has none, by name.

    `table` says that the labels are beam sweeps, and `rsrp` that their powers are RSRP.
    """
    run = config if isinstance(config, RunConfig) else None
    rules = [*_of_link(config, run, table), *_of_training(config, run, schemes, table)]
    rules += _of_probing(run or RunConfig(), config.coverage, schemes)
    rules.append(("subcarrier_spacing_hz", not rsrp, "no log of RSRP is read"))
    return {name: reason for names, unused, reason in rules if unused for name in names.split()}


def unused_on_axes(
    config: RunConfig, axes: Mapping[str, Sequence[Any]], *, table: bool = False, rsrp: bool = False
) -> dict[str, str]:
    """The options that have no effect at any point of a parameter sweep."""
    unused: dict[str, str] = {}
    active: set[str] = set()
    for values in product(*axes.values()):
        point = replace(config, **dict(zip(axes, values, strict=True)))
        unused |= (here := unused_options(point, point.schemes, table=table, rsrp=rsrp))
        active |= set(point.changed()) - set(here)
    return {name: reason for name, reason in unused.items() if name not in active}


def unused_in_tracking(configs: Sequence[TrackConfig], *, table: bool) -> dict[str, str]:
    """The options that were given, but have no effect in any of these configs."""
    each = [
        {
            name: why
            for names, unused, why in _of_tracking(c, table)
            if unused
            for name in names.split()
        }
        for c in configs
    ]
    given = dict.fromkeys(name for config in configs for name in config.changed())
    return {name: each[0][name] for name in given if all(name in reasons for reasons in each)}


def unused_in_updating(
    config: FitConfig, *, table: bool, rsrp: bool = False, is_log: bool = False
) -> dict[str, str]:
    """The unused options of `ckm update`. A tracker's log has the codebook's beams by default."""
    if not table:
        return unused_in_measuring(config, drawn=False) | {
            name: why
            for name, why in unused_options(config, ["ckm"]).items()
            if name == "subcarrier_spacing_hz"
        }
    unused = ["seed", "noise_dbm_per_hz", "ue_antennas", "subcarriers"]
    unused += ["measurement", "label_errors", "paths_kept"]
    unused += [] if rsrp else ["subcarrier_spacing_hz", "bandwidth_hz"]
    if config.swept is not None or not (is_log or Path(config.codebook).is_file()):
        unused += ["codebook", "oversampling"]
    given = [name for name in config.changed() if name in unused]
    return dict.fromkeys(given, "these rows are read without it")


def unused_in_measuring(config: FitConfig, *, drawn: bool) -> dict[str, str]:
    """The unused options of `measure`. `drawn` says that the seed also chose the receivers."""
    unused = "oversampling"
    if config.swept is not None or not Path(config.codebook).is_file():
        unused += " codebook"
    if not config.instrument.sweeps:
        unused += " codebook swept spacing_wavelengths bearing_rad downtilt_rad pattern subcarriers"
    if config.instrument == Instrument():
        unused += f" {_ARRAY} {_BUDGET}" if drawn else f" {_ARRAY} {_BUDGET} seed"
    given = [name for name in config.changed() if name in unused.split()]
    return dict.fromkeys(given, "this measurement does not depend on it")


def unused_in_localizing(config: Any) -> dict[str, str]:
    """The unused options of a `LocalizeConfig`."""
    schemes = [SCHEMES[name] for name in config.schemes if name in SCHEMES]
    used = {"features": schemes, "ridge": schemes, "lam": any(s.lam is None for s in schemes)}
    used["folds"] = any(scheme.design == "folds" for scheme in schemes)
    given = [name for name in used if getattr(config, name) != getattr(type(config), name)]
    return {name: "no scheme here uses it" for name in given if not used[name]}


def _of_link(config: FitConfig, run: RunConfig | None, table: bool) -> Iterator[_Rule]:
    from_file = Path(config.codebook).is_file()
    yield "oversampling", from_file and config.ue_antennas == "1x1", "the beams come from a file"
    own_beams = table and (config.swept is None or run is not None)
    names = "oversampling" if str(config.codebook) == str(config.swept) else "oversampling codebook"
    yield names, own_beams, "beams are chosen among the table's own"
    yield _ARRAY, table and config.swept is None, "nothing says which beams were swept"
    yield "subcarriers", table, "a table's powers are already means over its radio's tones"
    unplaced = table and config.base_station is None and config.twin is None
    yield _BUDGET, unplaced and run is None, "the table's powers are only compared"


def _of_training(
    config: FitConfig, run: RunConfig | None, names: Collection[str], table: bool
) -> Iterator[_Rule]:
    schemes = [scheme for name, scheme in PPI_SCHEMES.items() if name in names]
    if any(method_of(name).kind == "own" for name in names):
        schemes.append(SCHEMES["cppi"])  # It may train our classifier, with teachers in folds.
    mappable = not table or config.base_station is not None or config.twin is not None
    taught = any(scheme.design != "none" for scheme in schemes)
    mapped = mappable and any(map(config.uses_map, names))
    neural = bool(schemes) and config.selector == "mlp"
    classifiers = taught and not (mappable and config.teaches_with_map)
    folded = any(scheme.design == "folds" for scheme in schemes) or config.coverage is not None
    tuned = [scheme for scheme in schemes if scheme.lam is None]
    guided = run is not None and run.sampling == "guided"

    yield "ckm", not mapped, "no scheme here uses a map"
    yield "twin", not (mapped or guided or table), "no scheme here uses a map"
    anchored = mapped and config.ckm not in ("mlp", "knn")
    yield "stated_errors", not (anchored or guided), "only the anchor map weighs its labels' errors"
    yield (
        "selector decision max_unlabelled preset",
        not schemes,
        "no scheme here trains a classifier",
    )
    yield "teacher", not taught, "no scheme here has a teacher"
    yield "features length_scale_m ridge", neural or not schemes, "no softmax selector is trained"
    yield "steps", not (neural or classifiers), "no neural classifier is trained"
    yield "ramp", not (neural and any(s.rectified for s in schemes)), "no neural student rectifies"
    yield "folds", not (folded or (mapped and config.ckm == "auto")), "no scheme here has folds"
    yield "lam", not tuned, "no scheme here tunes lambda"
    yield "kappa", not any(scheme.kappa is None for scheme in schemes), "no scheme here tunes kappa"
    estimated = config.lam is None and any(s.design == "folds" for s in tuned)
    yield "bootstrap", not estimated, "no cross-predicted lambda is estimated"
    yield "device", not (schemes or (mapped and config.ckm in ("mlp", "auto"))), "torch is not used"


def _of_probing(run: RunConfig, hit_rate: float | None, names: Collection[str]) -> Iterator[_Rule]:
    methods = [method_of(name) for name in names]
    probed = run.probes > 1 or hit_rate is not None or any(m.kind == "search" for m in methods)
    timing = "probe_error_db probe_us period_ms users"
    yield timing, not probed, "one beam is simply used, and nothing is probed"
    has_map = any(method.is_map for method in methods)
    yield "search", not has_map, "only the scheme ckm has a choice of searches"
    yield "stop_within_db", not has_map or run.search != "feedback", "no search here uses feedback"
    limited = any(method.takes_probes for method in methods)
    yield "probes", not limited, "these searches take as many probes as they need"
    yield "coverage", not any(map(has_rule, names)), "no scheme here has a shortlist to calibrate"


def _of_tracking(config: TrackConfig, table: bool) -> Iterator[_Rule]:
    labelling = config.for_the_map(table=table)
    for name, why in inactive_options(labelling, ["ckm"], table=table, rsrp=True).items():
        yield name, name in (*vars(LabelConfig()), "ckm", "folds", "device"), why
    simulated = "routes speed seconds blockers blocker_db delay_ms common_error_db subcarriers"
    of_wide_beams = "ssb_period_ms ssb_power ssb_threshold_db"
    yield f"{simulated} {of_wide_beams}", table, "measured drives are replayed as they were"
    timed = isinstance(config.routes, tuple) and not any(trip.paced for trip in config.routes)
    yield "speed", timed, "the routes have their own times"
    yield "blocker_db", config.blockers == 0, "no blocker passes"
    yield of_wide_beams, config.ssb == "none", "no wide beam is sent"
    probed = config.probes or "exhaustive" in config.trackers
    yield "users probe_us", not probed, "nothing is probed"
    yield "probes", config.trackers == ("exhaustive",), "exhaustive takes as many as it needs"
    training = (
        "ckm folds device"
        if table
        else "ckm folds device measurement label_errors paths_kept stated_errors swept twin"
    )
    if config.trained_map is not None:
        yield f"{training} {'' if table else 'n sampling'}", True, "the map is already trained"
    yield f"{training} sampling", config.starts_from_nothing, "the map starts from nothing"
    if config.sampling != "guided":
        yield (
            f"{training} position_error_m trained_map",
            not config.uses_map,
            "no tracker here uses a map",
        )
