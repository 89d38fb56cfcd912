"""What a parameter sweep can vary."""

from typing import Any

from beamsim.config import RunConfig

AXES = {
    "antennas": "Base-station array",
    "n": "Labelled receivers n",
    "probes": "Probed beams",
    "position_error_m": "Mean position error (m)",
    "users": "Users",
    "period_ms": "Period of alignment (ms)",
    "probe_error_db": "Probe error (dB)",
    "ckm": "Map",
    "measurement": "Measurement",
    "sampling": "Sampling",
    "search": "Search",
    "preset": "Preset",
    "building_error": "Errors of the footprints",
}

TRACK_AXES = {
    "speed": "Speed (m/s)",
    "period_ms": "Period of reports (ms)",
    "probes": "Narrow probes",
    "ssb": "Wide beams",
    "ssb_period_ms": "Period of wide beams (ms)",
    **{name: AXES[name] for name in ("users", "antennas", "n", "position_error_m")},
    **{name: AXES[name] for name in ("probe_error_db", "ckm", "measurement", "sampling")},
    "routes": "Routes",
    "hysteresis_db": "Hysteresis (dB)",
    "time_to_trigger_ms": "Time to trigger (ms)",
    "filter_coefficient": "Filter coefficient",
    "scheduling": "Scheduler",
    "handover": "Handover rule",
}

LATER_OPTIONS: dict[str, Any] = {
    "more_axes": [],
    "twin_sha256": None,
    "buildings_sha256": None,
    "common_error_db": 0.0,
} | {
    name: getattr(RunConfig, name)
    for name in (
        *("users", "period_ms", "probe_error_db", "measurement", "sampling", "search"),
        *("probe_us", "stop_within_db", "coverage", "label_errors", "paths_kept"),
        *("stated_errors", "base_station", "swept", "twin"),
        *("subcarrier_spacing_hz", "heading_error_rad", "preset"),
        *("subcarriers", "buildings", "building_error", "sectors", "set_b", "reported"),
    )
}
"""The defaults of the options that a folder of an earlier format may not name.

A point names these only where they differ, so that such a folder's points keep their files.
"""
