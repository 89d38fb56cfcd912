"""The table of built-in maps. They are imported on use, since one of them needs torch."""

import importlib
from typing import TYPE_CHECKING

from beamsim.base.errors import check_choice

if TYPE_CHECKING:
    from ckm.maps import BuiltInMap

MAPS = {"mlp": "ckm.mlp:MlpMap", "knn": "ckm.knn:KnnMap", "anchor": "ckm.anchor.map:AnchorMap"}


def map_class(kind: str) -> "type[BuiltInMap]":
    check_choice("ckm", kind, MAPS)
    module, name = MAPS[kind].split(":")
    return getattr(importlib.import_module(module), name)
