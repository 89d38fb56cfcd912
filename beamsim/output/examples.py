"""The files that the manual's examples read. All but the street map come from the bundled site."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from beamsim.base.files import write_text
from beamsim.config import FitConfig
from beamsim.measurement.instruments import measure, save_measured
from beamsim_datasets.measurements.record import Measurements
from beamsim_datasets.raytracing.example import example_streets
from beamsim_datasets.sites.site import Site
from beamsim_datasets.tables.writing import write_table

_DRIVES, _STOPS = 100, 3


def _drawn(site: Site, count: int, seed: int) -> Site:
    return site[np.sort(np.random.default_rng(seed).permutation(len(site))[:count])]


def _swept(site: Site, antennas: str) -> Measurements:
    sweeps = measure(site, FitConfig(measurement="sweep", antennas=antennas))
    assert isinstance(sweeps, Measurements)
    return sweeps


def _positions(site: Site, path: Path) -> None:
    x, y, _ = _drawn(site[site.covered], 1000, 0).positions_m.T
    write_table(path, {"id": [f"{i:04}" for i in range(len(x))], "x_m": x, "y_m": y})


def _sweeps(site: Site, path: Path) -> None:
    """Each drive stops at a few neighbouring points of the grid."""
    starts = np.random.default_rng(1).permutation(np.flatnonzero(site.covered[:-_STOPS]))[:_DRIVES]
    stops = site[(starts[:, None] + np.arange(_STOPS)).ravel()]
    save_measured(replace(_swept(stops, "20x10"), groups=np.arange(len(stops)) // _STOPS), path)


def _paths(site: Site, path: Path) -> None:
    save_measured(measure(_drawn(site, 500, 2), FitConfig(measurement="handset")), path)


def _fingerprints(site: Site, path: Path) -> None:
    """The beams of a small array stand in for access points."""
    sweeps = _swept(_drawn(site[site.covered], 600, 3), "6x4")
    x, y, _ = sweeps.positions_m.round(2).T
    levels = np.rint(10 * np.log10(np.asarray(sweeps.powers))).astype(int)
    write_table(path, {"x_m": x, "y_m": y} | {f"ap_{j}": v for j, v in enumerate(levels.T, 1)})


EXAMPLES: dict[str, Callable[[Site, Path], None]] = {
    "positions.csv": _positions,
    "sweeps.csv": _sweeps,
    "paths.csv": _paths,
    "fingerprints.csv": _fingerprints,
    "streets.geojson": lambda site, path: write_text(path, example_streets()),
    "sweep.toml": lambda site, path: write_text(
        path,
        'scheme = ["ckm", "nearest"]\nckm = "anchor"\nposition-error = [0, 2]\nout = "errors"\n',
    ),
}
