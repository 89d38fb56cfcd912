"""The names of the lower packages that a whole task needs, so that `import beamsim` is enough."""

# ruff: noqa: F401

from beamsim.base.errors import InputError, InputWarning
from beamsim_datasets import (
    Measurements,
    Site,
    load_site,
    read_buildings,
    read_measurements,
    read_positions,
    save_site,
)
from ckm import Accuracy, CellMaps, Cells, Tracker, TrainedMap, load_map, train_map
