"""The values that the paper plots, for comparison."""

import json
from dataclasses import dataclass
from importlib.resources import files
from typing import Any

from beamsim.measuring.metrics import Estimate

CREDIT = "Published values: Sifaou and Simeone, arXiv:2405.15415, on their own data."


@dataclass(frozen=True)
class Published:
    """One figure. `values` is by metric, panel and scheme, with a list of (x, y) points for each.

    `across` names the horizontal axis, and `panel` the one that tells panels apart. `label`
    replaces ours where the units differ.
    """

    values: dict[str, dict[str, dict[str, list[tuple[Any, float]]]]]
    across: str = "n"
    panel: str | None = None
    label: str | None = None

    @staticmethod
    def load(name: str) -> "Published":
        stored = json.loads(files("beamsim.experiments").joinpath("published.json").read_bytes())
        return Published(**stored["figures"][name])

    @property
    def same_units(self) -> bool:
        return self.label is None

    def curves(self, metric: str, panel: object) -> dict[str, dict[Any, Estimate]]:
        schemes = self.values.get(metric, {}).get(str(panel) if self.panel else "", {})
        return {
            scheme: {x: Estimate(y, None) for x, y in points} for scheme, points in schemes.items()
        }
