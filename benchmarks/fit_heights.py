"""Fit the prior of `ckm.buildings.heights` to the heights of three cities, and print it.

Give the folder that holds osm-helsinki and osm-newyork. A town's usual footprint and its level are
geometric means, weighted by area. The level is fitted as a power of that footprint. Within towns,
the heights of smaller buildings are fitted as a power of their own.
"""

import sys
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

import beamsim
from _towns import HELSINKI, NEW_YORK
from beamsim_datasets import TraceRecipe
from beamsim_datasets.raytracing.tracer import load_town

AREA_M2 = 400.0

if len(sys.argv) != 2:
    sys.exit("Give the folder of the street maps.")

scene = load_town(TraceRecipe(scene="san_francisco", transmitter_m=(0, 0, 200)))
ground_m = scene.ground.vertices_m
under = KDTree(ground_m[:, :2]).query(
    [own.vertices_m[:, :2].mean(axis=0) for own in scene.buildings]
)[1]
tops_m = np.array([own.vertices_m[:, 2].max() for own in scene.buildings])
towns = [np.array([[own.footprint.area for own in scene.buildings], tops_m - ground_m[under, 2]])]
for name, origin in (
    ("osm-helsinki/buildings.osm.pbf", HELSINKI),
    ("osm-newyork/map.osm", NEW_YORK),
):
    found = beamsim.read_buildings(Path(sys.argv[1], name), origin)
    towns.append(np.array([found.areas_m2, found.height_m]))

usual, smaller = [], []
for town in towns:
    logs = np.log(town[:, (town > 1).all(axis=0)])
    usual.append(np.average(logs, axis=1, weights=np.exp(logs[0]).clip(max=3000)))
    smaller.append((logs - usual[-1][:, None])[:, logs[0] < usual[-1][0]])
log_area, log_level = np.transpose(usual)
town_power, intercept = np.polyfit(log_area - np.log(AREA_M2), log_level, 1)
size_power = np.mean([area @ height / (area @ area) for area, height in smaller])
print(
    f"Level {np.exp(intercept):.1f} m at {AREA_M2:g} m², "
    f"town power {town_power:.2f}, size power {size_power:.2f}."
)
