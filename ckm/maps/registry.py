"""The table of built-in maps. Each is imported on use, because one of them needs torch."""

from pkgutil import resolve_name
from typing import TYPE_CHECKING

from beamsim.base.errors import check_choice

if TYPE_CHECKING:
    from ckm.maps.interface import BaseMap

MAPS = {
    "mlp": "ckm.maps.mlp:MlpMap",
    "knn": "ckm.maps.knn:KnnMap",
    "anchor": "ckm.anchor.map:AnchorMap",
}


def map_class(kind: str) -> "type[BaseMap]":
    check_choice("ckm", kind, MAPS)
    return resolve_name(MAPS[kind])
