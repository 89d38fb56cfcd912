"""A selector ready to deploy, and its file. docs/formats.md describes the file."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from pkgutil import resolve_name
from typing import Any

import h5py
from numpy.typing import ArrayLike, NDArray

from beamsim.base import hdf5
from beamsim.base.errors import InputError, check_count
from beamsim.base.files import PathLike
from beamsim.base.tabular import Tabular
from beamsim.config.methods import METHODS
from beamsim.config.probing import MAX_PROBES
from beamsim.measurement.metrics import Estimate, with_intervals
from beamsim.selectors.classifier import ClassifierRule
from beamsim.selectors.hit_rate import covering_lists
from beamsim.selectors.rules import Rule, shortlist
from ckm.geometry.geodesy import Origin
from ckm.geometry.position_error import PoseError
from ckm.geometry.positions import Area, with_height
from ckm.radio.link import Link

FORMAT_VERSION = 4


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Selector(Tabular):
    """A trained rule from position to beams, as `fit` and `load_selector` give it.

    Attributes
    ----------
    scheme : str
    lam, kappa : float or None
        The weights that the scheme used.
    quality : mapping of str to Estimate
        Metrics with 95% intervals, cross-validated against the labels as they were measured.
    config : mapping of str
        The options that it was trained with.
    link : Link or None
        The beams. None for a table's own, without a base station.
    origin : Origin or None
        Where x = y = 0 is.
    height_m : float
        The height of positions that come without one.
    area : Area
        Where it has seen data.
    rule : Rule
        What chooses the beams.
    threshold : float, optional
        Where lists are cut, if it was fitted with `coverage`.
    findings : mapping of str
        Those that apply of "split", "errors", "twin_trust", "buildings" and "bearing_rad".
    """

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
    threshold: float | None = None
    findings: Mapping[str, Any] = field(default_factory=dict)

    def __repr__(self) -> str:
        return f"<Selector: {self.scheme}, {self.link.name if self.link else 'own beams'}>"

    def _table(self) -> list[dict[str, Any]]:
        """One row, with its cross-validated quality."""
        weights = {"scheme": self.scheme, "lambda": self.lam, "kappa": self.kappa}
        return [weights | with_intervals(self.quality)]

    def select(
        self,
        positions: ArrayLike,
        top: int = 1,
        *,
        degrees: bool = False,
        position_error_m: float = 0.0,
        heading_error_rad: float = 0.0,
    ) -> NDArray:
        """The beams to try at each position, best first.

        Parameters
        ----------
        positions : array (receivers, 2 or 3) or DataFrame
            Metres, or with `degrees` latitude, longitude and height.
        top : int
            How many beams. A selector with a `threshold` decides that for each position.
        degrees : bool
        position_error_m : float
            The mean error of the positions, for which the lists then allow.
        heading_error_rad : float
            The standard deviation of the direction in which a receiver's array faces.

        Returns
        -------
        array (receivers, top)
            −1 fills the places beyond a list's end, or beyond the beams that the labels can rank.

        Raises
        ------
        InputError
            If a position is not finite, or is in degrees where there is no `origin`.
        """
        check_count("top", top, 1, min(MAX_PROBES, self.link.size if self.link else MAX_PROBES))
        error = PoseError(position_error_m, heading_error_rad)
        points = self._metres(positions, degrees)
        self.area.warn_if_far(points)

        if self.threshold is None:
            return shortlist(self.rule, self.link, points, top, error)
        if top != 1:
            raise InputError(
                "`top`: this selector's coverage sets each list's length. Leave it out."
            )
        lists = covering_lists(self.rule, self.link, points, self.threshold, error)
        return lists[:, (lists >= 0).any(axis=0)]

    def outside(self, positions: ArrayLike, *, degrees: bool = False) -> NDArray:
        """(receivers,): True outside the training area, where beams are extrapolated."""
        return self.area.excludes(self._metres(positions, degrees))

    def save(self, path: PathLike) -> None:
        """Write an HDF5 file, which `load_selector` opens."""
        with hdf5.create(path, "selector", FORMAT_VERSION) as file:
            write_selector(file, self)

    def _metres(self, positions: ArrayLike, degrees: bool) -> NDArray:
        return with_height(positions, self.height_m, self.origin, degrees=degrees)


def write_selector(group: h5py.Group, selector: Selector) -> None:
    plain = ("scheme", "lam", "kappa", "config", "height_m", "threshold", "findings")
    about = {name: getattr(selector, name) for name in plain}
    about["quality"] = {name: asdict(estimate) for name, estimate in selector.quality.items()}
    about["link"] = selector.link and selector.link.to_dict()
    about["origin"] = selector.origin and asdict(selector.origin)
    hdf5.write_json(group, "about", about)
    hdf5.write_text(group, "rule", selector.rule.kind)
    selector.area.write(group.create_group("area"))
    selector.rule.write(group.create_group("rule"))


def read_selector(group: h5py.Group) -> Selector:
    about = hdf5.read_json(group, "about")
    about["quality"] = {name: Estimate(**values) for name, values in about["quality"].items()}
    about["link"] = about["link"] and Link.from_dict(about["link"])
    about["origin"] = about["origin"] and Origin(**about["origin"])
    kind = hdf5.read_text(group, "rule")
    reader = ClassifierRule if kind == ClassifierRule.kind else resolve_name(METHODS[kind].source)
    rule = reader.read(group["rule"], about["link"])
    return Selector(**about, area=Area.read(group["area"]), rule=rule)
