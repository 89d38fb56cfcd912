"""Fit the prior of `ckm.buildings.heights` to the sites of `_towns`, and print it.

Give a folder to work in, and the folder that holds osm-helsinki and osm-newyork. A site's usual
footprint and its level are geometric means, weighted by area. The level is fitted as powers of that
footprint and of the mast's height. Within the real cities, the heights of smaller buildings are
fitted as a power of their own footprints.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from _towns import recipes
from beamsim_datasets.raytracing.tracer import load_town

AREA_M2, MAST_M, NEAR_M = 400.0, 20.0, 300.0

if len(sys.argv) != 3:
    sys.exit("Give a folder to work in, and the folder of the street maps.")

warnings.simplefilter("ignore")
usual, smaller = [], []
for _, recipe in recipes(Path(sys.argv[1]), Path(sys.argv[2])):
    town, mast_m = load_town(recipe), np.array(recipe.transmitter_m, float)
    centres_m = np.array([own.vertices_m[:, :2].mean(axis=0) for own in town.buildings])
    ground = KDTree(town.ground.vertices_m[:, :2])
    ground_m = town.ground.vertices_m[ground.query(np.vstack([centres_m, mast_m[:2]]))[1], 2]
    tops_m = np.array([own.vertices_m[:, 2].max() for own in town.buildings])
    sizes = np.array([[own.footprint.area for own in town.buildings], tops_m - ground_m[:-1]])
    is_near = np.linalg.norm(centres_m - mast_m[:2], axis=1) < NEAR_M
    logs = np.log(sizes[:, is_near & (sizes > 1).all(axis=0)])
    mean = np.average(logs, axis=1, weights=np.exp(logs[0]).clip(max=3000))
    usual.append([*mean, np.log(mast_m[2] - ground_m[-1])])
    if not recipe.scene.endswith(".geojson"):
        smaller.append((logs - mean[:, None])[:, logs[0] < mean[0]])

log_area, log_level, log_mast = np.transpose(usual)
terms = np.column_stack(
    [np.ones(len(usual)), log_area - np.log(AREA_M2), log_mast - np.log(MAST_M)]
)
fitted = np.linalg.lstsq(terms, log_level)[0]
power = np.mean([area @ height / (area @ area) for area, height in smaller])
print(f"The level is {np.exp(fitted[0]):.1f} m at {AREA_M2:g} m², under a mast of {MAST_M:g} m.")
print(f"Its powers are {fitted[1]:.2f} and {fitted[2]:.2f}.")
print(f"Its log is missed by {np.std(log_level - terms @ fitted, ddof=3):.2f}.")
print(f"A smaller building's power is {power:.2f}.")
