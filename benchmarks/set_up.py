"""How often the check of a set-up warns: falsely of a right one, and rightly of usual mistakes.

Give a folder of public data sets to include them. Their names are in `PUBLIC_SITES`, `DRIVES` and
`TWIN`.
"""

import sys
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

import beamsim
from beamsim import FitConfig, InputWarning, Measurements, Site
from beamsim.measurement.preparation import checked_labels

LABELS, SEEDS = (30, 100, 300), range(1000, 1010)
PUBLIC_SITES = [
    ("insite-paper-site", None),
    ("insite-newyork", 1),
    ("insite-newyork", 2),
    ("deepmimo-v3-newyork", 1),
    ("deepmimo-v2-street", None),
    ("deepsense-twin/scenario", None),
    ("tampere/paths.csv", None),
]
DRIVES = {
    "deepsense-drives/scenario1.csv.gz": (33.42034722, -111.92915278),
    "deepsense-drives/scenario2.csv.gz": (33.42034722, -111.92915278),
    "deepsense-drives/scenario3.csv.gz": (33.41820833, -111.92610278),
}
TWIN = "deepsense-twin"

Case = tuple[Site | Measurements, FitConfig]


def warns(labels: Site | Measurements, config: FitConfig) -> bool:
    with warnings.catch_warnings(record=True, action="always", category=InputWarning) as caught:
        checked_labels(labels, config)
    return bool(caught)


def samples(source: Site | Measurements, n: int) -> Iterator[tuple[Site | Measurements, int]]:
    heard = np.flatnonzero(source.covered)
    for seed in SEEDS:
        yield source[np.random.default_rng(seed).permutation(heard)[:n]], seed


def swept(site: Site, n: int) -> Iterator[Case]:
    for part, seed in samples(site, n):
        sweeps = beamsim.measure(part, FitConfig(measurement="sweep"), seed)
        yield sweeps, FitConfig(base_station=tuple(site.transmitter_m), swept="dft:1")


def right_cases(sites: list[Site], folder: Path | None, n: int) -> Iterator[Case]:
    for site in sites:
        for part, seed in samples(site, n):
            yield part, FitConfig()
            yield beamsim.measure(part, FitConfig(measurement="handset"), seed), FitConfig()
        for sweeps, config in swept(site, n):
            yield from [(sweeps, config), (sweeps, replace(config, swept=None))]
    if folder is None:
        return
    tables = {name: FitConfig(base_station=station) for name, station in DRIVES.items()}
    tables[f"{TWIN}/measured.csv.gz"] = FitConfig(
        twin=beamsim.load_site(folder / TWIN / "scenario"),
        swept=folder / TWIN / "patterns.csv",
        bearing_rad=np.radians(12),
    )
    for name, config in tables.items():
        table = beamsim.read_measurements(folder / name)
        yield from ((part, config) for part, _ in samples(table, n))


def mistakes(config: FitConfig) -> dict[str, FitConfig]:
    x, y, z = config.base_station
    return {
        "x and y swapped": replace(config, base_station=(y, x, z)),
        "500 m too high": replace(config, base_station=(x, y, z + 500)),
        "10x20 for 20x10": replace(config, antennas="10x20"),
        "60° off": replace(config, bearing_rad=np.radians(60)),
    }


folder = Path(sys.argv[1]) if len(sys.argv) > 1 else None
sites = [beamsim.load_site(name) for name in ("etoile", "etoile-twin")]
if folder is not None:
    sites += [beamsim.load_site(folder / name, transmitter=one) for name, one in PUBLIC_SITES]
for n in LABELS:
    false = [warns(*case) for case in right_cases(sites, folder, n)]
    print(f"{n} labels: {sum(false)} false warnings in {len(false)} right set-ups.", flush=True)
    found: dict[str, int] = {}
    for sweeps, config in swept(sites[0], n):
        for name, wrong in mistakes(config).items():
            found[name] = found.get(name, 0) + warns(sweeps, wrong)
    print(f"  Mistakes found in {len(SEEDS)} tries: {found}")
