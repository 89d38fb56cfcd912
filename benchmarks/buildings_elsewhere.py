"""A street map beside another tracer's paths, and a street map of the wrong town.

Give the folder of the public data. The first table is of `insite-newyork` with `osm-newyork`. The
second gives the bundled site the footprints of Helsinki, moved so that the masts coincide.
"""

import sys
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

import beamsim
from beamsim import RunConfig, Site
from beamsim_datasets import Origin
from ckm import Footprints

COLUMNS = ("exact", 0), ("exact", 30), ("exact", 300), ("sweep", 30), ("sweep", 300)
NEW_YORK = Origin(40.6855030, -73.8450928)


def row(title: str, site: Site, buildings: Footprints | None, columns: tuple) -> None:
    entries = []
    for measurement, n in columns:
        scheme = "ckm" if n or buildings is not None else "location"
        config = RunConfig(schemes=scheme, ckm="anchor", measurement=measurement, seed=7001)
        config = replace(config, trials=10, holdout=min(1500 / site.covered.sum(), 0.5))
        with warnings.catch_warnings(record=True, action="always") as said:
            config = replace(config, buildings=buildings, n=n if scheme == "ckm" else 1)
            found = beamsim.run(site, config, references=False)[scheme]
        warned = " (warned)" if any("`buildings`" in str(own.message) for own in said) else ""
        entries.append(f"{found.fraction_of_perfect:.3f}{warned} |")
    print(f"| {title} |", *entries, flush=True)


if sys.argv[1:]:
    for transmitter in (1, 2):
        site = beamsim.load_site(Path(sys.argv[1], "insite-newyork"), transmitter=transmitter)
        stated = beamsim.read_buildings(
            Path(sys.argv[1], "osm-newyork/map.osm"), NEW_YORK, around_m=site.transmitter_m
        )
        bare = replace(stated, height_m=np.nan * stated.height_m)
        for title, own in {"None": None, "Without heights": bare, "With heights": stated}.items():
            row(f"Mast {transmitter}: {title}", site, own, COLUMNS)

etoile, helsinki = beamsim.load_site("etoile"), beamsim.load_site("helsinki", transmitter=1)
other, shift_m = beamsim.read_buildings(helsinki), etoile.transmitter_m - helsinki.transmitter_m
row("Etoile: None", etoile, None, COLUMNS[1:])
row(
    "Etoile: Helsinki's",
    etoile,
    other.moved(np.tile([*shift_m[:2], 0], (len(other), 1))),
    COLUMNS[1:],
)
