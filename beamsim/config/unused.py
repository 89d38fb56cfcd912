"""Finding the options that were given but have no effect, so that a command can warn of them.

Each method declares what it reads (`methods`), and so does each source of labels. What is read may
lead to more, as a teacher leads to a map, and a neural map to a device. The rest is unused.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

from beamsim.config.labels import Instrument, LabelConfig
from beamsim.config.link import options_of
from beamsim.config.methods import method_of, tracker_of
from beamsim.config.probing import Probing
from beamsim.config.reads import Reads
from beamsim.config.run import RunConfig
from beamsim.config.tracking import TrackConfig
from beamsim.config.training import FitConfig, TrainingOptions
from beamsim.ppi.schemes import SCHEMES

_OF_MAPS = {
    "mlp": [Reads.DEVICE],
    "knn": [],
    "auto": [Reads.DEVICE, Reads.FOLDS, Reads.STATED_ERRORS],
}
_OF_GUIDED_SAMPLING = Reads.INSTRUMENT, Reads.TWIN, Reads.BUILDINGS, Reads.STATED_ERRORS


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
    reads = [*_of_source(config, table=table, rsrp=rsrp), Reads.INSTRUMENT, Reads.LABEL_COUNT]
    reads += [Reads.SAMPLING, Reads.POSITION_ERROR, Reads.COMMON_ERROR]
    reads += [group for scheme in schemes for group in method_of(scheme).reads]
    return _unread(reads, config, table)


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


def unused_in_tracking(
    configs: Sequence[TrackConfig], *, table: bool, network: bool = False
) -> dict[str, str]:
    """The options that were given, but have no effect in any of these configs."""
    each = [_unread(_of_tracking(config, table, network), config, table) for config in configs]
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
        unused += " ".join(["", *Reads.ARRAYS.names, *Reads.BUDGET.names, "" if drawn else "seed"])
    given = [name for name in config.changed() if name in unused.split()]
    return dict.fromkeys(given, "this measurement does not depend on it")


def unused_in_localizing(config: Any) -> dict[str, str]:
    """The unused options of a `LocalizeConfig`."""
    schemes = [SCHEMES[name] for name in config.schemes if name in SCHEMES]
    used = {"features": schemes, "ridge": schemes, "lam": any(s.lam is None for s in schemes)}
    used["folds"] = any(scheme.design == "folds" for scheme in schemes)
    given = [name for name in used if getattr(config, name) != getattr(type(config), name)]
    return {name: "no scheme here uses it" for name in given if not used[name]}


def _unread(reads: Iterable[Reads], config: LabelConfig, table: bool) -> dict[str, str]:
    """The reason for each option that neither `reads` nor anything that they lead to holds."""
    can_map = not table or config.base_station is not None or config.twin is not None
    waiting, read = list(reads), set()
    while waiting:
        if (group := waiting.pop()) not in read and (can_map or group != Reads.MAP):
            read.add(group)
            waiting += _led_to(group, config, can_map)
    return {name: group.reason for group in Reads if group not in read for name in group.names}


def _led_to(group: Reads, config: Any, can_map: bool) -> Sequence[Reads]:
    training, probing = options_of(config, TrainingOptions), options_of(config, Probing)
    match group:
        case Reads.MAP:
            kind = "anchor" if config.has_surroundings else str(training.ckm)
            named = [Reads.KIND] if str(training.ckm) in (kind, "auto") else []
            of_kind = _OF_MAPS.get(kind, [Reads.STATED_ERRORS])
            return [Reads.INSTRUMENT, Reads.TWIN, Reads.BUILDINGS, *named, *of_kind]
        case Reads.SAVED_MAP if config.trained_map is None and not config.starts_from_nothing:
            return [Reads.MAP]
        case Reads.SAMPLING if getattr(config, "sampling", None) == "guided":
            return _OF_GUIDED_SAMPLING
        case Reads.CLASSIFIER:
            return [Reads.DEVICE, Reads.NETWORK if training.selector == "mlp" else Reads.SOFTMAX]
        case Reads.TEACHER:
            return [Reads.MAP if can_map and training.teaches_with_map else Reads.NETWORK]
        case Reads.RECTIFIER if training.selector == "mlp":
            return [Reads.RAMP]
        case Reads.CROSS_PREDICTED_LAMBDA if training.lam is None:
            return [Reads.BOOTSTRAP]
        case Reads.HIT_RATE if training.coverage is not None:
            return [Reads.FOLDS, Reads.PROBE_COST]
        case Reads.SEARCH if getattr(config, "search", None) == "feedback":
            return [Reads.FEEDBACK, Reads.PROBE_COST]
        # A shortlist of one beam is simply used, while a tracker probes even one.
        case Reads.PROBE_BUDGET if probing.probes > int(not isinstance(config, TrackConfig)):
            return [Reads.PROBE_COST]
        case Reads.SET_B:
            return [Reads.REPORT, Reads.PROBE_COST, Reads.SUBCARRIER]
        case Reads.PROBE_COST:
            return [Reads.PROBE_ERROR]
    return []


def _of_source(config: LabelConfig, *, table: bool, rsrp: bool) -> Iterator[Reads]:
    """What turning a site or a table into labels reads."""
    is_scored = isinstance(config, RunConfig | TrackConfig)
    among_swept = table and (config.swept is None or is_scored)
    from_file = Path(config.codebook).is_file() and config.ue_antennas == "1x1"
    is_placed = config.base_station is not None or config.twin is not None
    reads = {
        Reads.ARRAYS: not table or config.swept is not None,
        Reads.CODEBOOK: not among_swept or str(config.codebook) == str(config.swept),
        Reads.OVERSAMPLING: not among_swept and not from_file,
        Reads.BUDGET: not table or is_placed or is_scored,
        Reads.TONES: not table,
        Reads.SUBCARRIER: rsrp,
        Reads.TWIN: table,
        Reads.INSTRUMENT: table,
    }
    return (group for group, is_read in reads.items() if is_read)


def _of_tracking(config: TrackConfig, table: bool, network: bool) -> Iterator[Reads]:
    yield from _of_source(config, table=table, rsrp=True)
    yield from (group for tracker in config.trackers for group in tracker_of(tracker).reads)
    is_timed = isinstance(config.routes, tuple) and not any(trip.paced for trip in config.routes)
    is_labelled = table or config.trained_map is None
    reads = {
        Reads.PROBE_ERROR: True,
        Reads.SAVED_MAP: config.uses_map,
        Reads.HANDOVER: network,
        Reads.POSITION_ERROR: network and config.rules_use_map,
        Reads.LABEL_COUNT: is_labelled,
        Reads.SAMPLING: is_labelled and not config.starts_from_nothing,
        Reads.MOTION: not table,
        Reads.COMMON_ERROR: not table,
        Reads.SPEED: not table and not is_timed,
        Reads.BLOCKER_LOSS: not table and config.blockers != 0,
        Reads.WIDE_BEAMS: not table and config.ssb != "none",
    }
    yield from (group for group, is_read in reads.items() if is_read)


def unused_in_dataset(config: TrackConfig) -> dict[str, str]:
    """The options of tracking that were given, and that change nothing in a data set."""
    unused = unused_in_tracking([replace(config, trackers="best-of-b", learn=False)], table=False)
    unused.pop("position_error_m", None)
    names = "trackers learn trials probes probe_us users delay_ms"
    if not str(config.ssb).startswith("map:"):
        names += " n sampling measurement label_errors paths_kept swept trained_map ckm"
    given = [name for name in config.changed() if name in names.split()]
    if "ssb_period_ms" in config.changed() and config.ssb_period_ms <= config.period_ms:
        unused["ssb_period_ms"] = "a data set has only the latest burst of each period"
    return unused | dict.fromkeys(given, "no tracker runs in a data set")
