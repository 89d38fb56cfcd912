"""What a sweep of beam selection can vary."""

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
}

LATER_OPTIONS = {"twin_sha256": None} | {
    name: getattr(RunConfig, name)
    for name in (
        *("users", "period_ms", "probe_error_db", "measurement", "sampling", "search"),
        *("probe_us", "stop_within_db", "coverage", "label_errors", "paths_kept"),
        *("stated_errors", "base_station", "swept", "twin"),
        *("subcarrier_spacing_hz", "heading_error_rad", "common_error_db", "preset"),
    )
}
"""The defaults of the options that a folder of an earlier format may not name.

A cell names these only where they differ, so that such a folder's cells keep their files.
"""
