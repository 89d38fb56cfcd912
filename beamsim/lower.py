"""The names of the lower packages that a whole task needs, so that `import beamsim` is enough."""

from beamsim.base.errors import InputError, InputWarning
from beamsim_datasets import (
    Measurements,
    Site,
    load_site,
    read_measurements,
    read_positions,
    save_site,
)
from ckm import Accuracy, TrainedMap, load_map, train_map

__all__ = [
    "Accuracy",
    "InputError",
    "InputWarning",
    "Measurements",
    "Site",
    "TrainedMap",
    "load_map",
    "load_site",
    "read_measurements",
    "read_positions",
    "save_site",
    "train_map",
]
