"""A selector ready to deploy, and its file. docs/formats.md describes the file."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from beamsim.base import hdf5
from beamsim.base.errors import InputError, check_count
from beamsim.base.files import PathLike
from beamsim.config import MAX_PROBES
from beamsim.scoring.metrics import Estimate
from beamsim.selectors.rules import Rule, rule_class
from ckm.area import Area
from ckm.geodesy import Origin
from ckm.link import Link
from ckm.positions import with_height
from ckm.shortlist import fill_with_neighbours

FORMAT_VERSION = 1


def shortlist(rule: Rule, link: Link | None, positions_m: NDArray, top: int) -> NDArray:
    """The rule's beams, with any gaps filled from around the first where the codebook is known."""
    beams = rule.beams(positions_m, top)
    return fill_with_neighbours(beams, link) if link and (beams < 0).any() else beams


@dataclass(frozen=True, eq=False, kw_only=True)
class Selector:
    """`link` is None for a user's own codebook. `quality` is cross-validated on the labels."""

    scheme: str
    lam: float | None
    kappa: float | None
    quality: Mapping[str, Estimate]
    config: Mapping[str, Any]
    link: Link | None
    origin: Origin | None
    height_m: float
    area: Area
    rule: Rule

    def select(self, positions: ArrayLike, top: int = 1, *, degrees: bool = False) -> NDArray:
        """The beams (receivers, top) to try, best first.

        `positions` is (receivers, 2 or 3): metres, or with `degrees` latitude, longitude and
        height. A missing height is the labelled receivers' median. In a user's own codebook, −1
        fills the places beyond the beams that the labels can rank.
        """
        check_count("top", top, 1, min(MAX_PROBES, self.link.size if self.link else MAX_PROBES))
        return shortlist(self.rule, self.link, self._metres(positions, degrees), top)

    def outside(self, positions: ArrayLike, *, degrees: bool = False) -> NDArray:
        """(receivers,): True outside the training area, where beams are extrapolated."""
        return self.area.excludes(self._metres(positions, degrees))

    def save(self, path: PathLike) -> None:
        about = {
            name: getattr(self, name) for name in ("scheme", "lam", "kappa", "config", "height_m")
        }
        about["quality"] = {name: asdict(estimate) for name, estimate in self.quality.items()}
        about["link"] = self.link and self.link.to_dict()
        about["origin"] = self.origin and asdict(self.origin)
        with hdf5.create(path, "selector", FORMAT_VERSION) as file:
            hdf5.write_json(file, "about", about)
            hdf5.write_text(file, "rule", self.rule.kind)
            self.area.write(file.create_group("area"))
            self.rule.write(file.create_group("rule"))

    def _metres(self, positions: ArrayLike, degrees: bool) -> NDArray:
        points = with_height(positions, self.height_m)
        if not degrees:
            return points
        if self.origin is None:
            raise InputError("This selector was trained in metres with no origin. Give metres.")
        return np.column_stack([self.origin.to_metres(points[:, 0], points[:, 1]), points[:, 2]])


def load_selector(path: PathLike) -> Selector:
    with hdf5.open_checked(path, "selector", FORMAT_VERSION) as file:
        about = hdf5.read_json(file, "about")
        about["quality"] = {name: Estimate(**values) for name, values in about["quality"].items()}
        about["link"] = about["link"] and Link.from_dict(about["link"])
        about["origin"] = about["origin"] and Origin(**about["origin"])
        rule = rule_class(hdf5.read_text(file, "rule")).read(file["rule"], about["link"])
        return Selector(**about, area=Area.read(file["area"]), rule=rule)
