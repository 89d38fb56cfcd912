"""The options of the arrays and the link budget."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import lru_cache
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, TypeVar

from beamsim.base.errors import InputError, check_choice, check_count, check_number
from beamsim.base.files import PathLike
from beamsim.base.own_code import name_of
from beamsim.base.reports import FileReport, file_reports, report
from ckm.radio.accuracy import Accuracy
from ckm.radio.cells import SECTOR_LETTERS, mast_and_sector
from codebooks.shapes import parse_shape

if TYPE_CHECKING:
    from ckm.radio.link import Link
    from codebooks.arrays import PlanarArray
    from codebooks.beams import Beams

Group = TypeVar("Group")

_CODEBOOKS = ("angular", "dft")
_OF_EACH_CELL = ("antennas", "bearing_rad", "downtilt_rad", "power_dbm")
NO_BEARING = (
    "`bearing_rad` can be fitted only to a table of sweeps whose beams are known. Give its value."
)


@dataclass(frozen=True, repr=False, kw_only=True)
class LinkConfig:
    """The arrays, their beams and the link budget. It serves wherever a `Link` does.

    `antennas`, `bearing_rad`, `downtilt_rad` and `power_dbm` may map the names of cells or masts to
    their own values. Any that is not named has the default.

    Attributes
    ----------
    antennas, ue_antennas : str
        The base station's array and the receiver's, as "NyxNz".
    codebook : str or path
        "angular", "dft", or a file of measured patterns or complex weights.
    oversampling : int
        Beams per element along each axis of a built-in codebook.
    spacing_wavelengths : float
        Between the base station's elements.
    bearing_rad : float or None
        Where its array faces, from +x toward +y. With None, it is fitted to measured sweeps.
    downtilt_rad : float
        How far below the horizon it faces.
    pattern : {"isotropic", "tr38901"}
        Its element. By default it is isotropic, or "tr38901" with sectors.
    sectors : int
        Each mast becomes so many cells, whose names end in a, b and so on. The first has the mast's
        bearing, and the others are evenly turned from it.
    power_dbm, bandwidth_hz, noise_dbm_per_hz : float
        The transmit power, and the bandwidth and density of the noise.
    subcarriers : int
        The tones that span that bandwidth. With 1, the channel is narrowband.

    Raises
    ------
    InputError
        If a value is not allowed, or the codebook's file cannot be read.

    Examples
    --------
    >>> LinkConfig(antennas="8x4").link().size
    512
    >>> LinkConfig(sectors=4, power_dbm={"2": 20}).of_cell("2c")
    LinkConfig(bearing_rad=3.141592653589793, pattern='tr38901', power_dbm=20)
    """

    antennas: Any = "20x10"
    ue_antennas: str = "1x1"
    codebook: PathLike = "angular"
    oversampling: int = 4
    spacing_wavelengths: float = 0.5
    bearing_rad: Any = 0.0
    downtilt_rad: Any = 0.0
    pattern: str | None = None
    sectors: int = 1
    power_dbm: Any = 10.0
    bandwidth_hz: float = 10e6
    noise_dbm_per_hz: float = -174.0
    subcarriers: int = 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "ue_antennas", _shape(self.ue_antennas, "ue_antennas"))
        for option in _OF_EACH_CELL:
            if (each := self._by_cell(option)) is not None:
                object.__setattr__(self, option, each)
        # Arrays stay text even where each cell has its own, so that they can be an axis of a sweep.
        shapes = self._by_cell("antennas") or {}
        named = ";".join(f"{cell}={_shape(own, 'antennas')}" for cell, own in shapes.items())
        object.__setattr__(self, "antennas", named or _shape(self.antennas, "antennas"))
        check_count("sectors", self.sectors, 1, len(SECTOR_LETTERS))
        for cell in self.named_cells or [""]:
            check_number("power_dbm", self._values(cell)["power_dbm"], -100, 100)
        check_number("bandwidth_hz", self.bandwidth_hz, 1, 1e12)
        check_number("noise_dbm_per_hz", self.noise_dbm_per_hz, -200, 0)
        check_beams("codebook", self.codebook)
        self._each_link()

    def __repr__(self) -> str:
        given = ", ".join(f"{name}={value!r}" for name, value in self.changed().items())
        return f"{type(self).__name__}({given})"

    @property
    def budget_db(self) -> float:
        """P/σ², the transmit power over the noise power."""
        return self._budget_db(self._of_the_one_cell()["power_dbm"])

    @property
    def element(self) -> str:
        """`pattern`, or its default."""
        return self.pattern or ("tr38901" if self.sectors > 1 else "isotropic")

    @property
    def named_cells(self) -> list[str]:
        """The cells or masts to which some option gives a value of their own."""
        return list(dict.fromkeys(k for name in _OF_EACH_CELL for k in self._by_cell(name) or ()))

    def link(self) -> "Link":
        """The `Link` that these options describe.

        It is an `InputError` if the bearing is open, or if the cells differ.
        """
        if self.bearing_rad is None:
            raise InputError(NO_BEARING)
        return self._link(self.codebook, self.oversampling)

    def of_cell(self, name: str | None = None) -> Self:
        """The options of one cell, by default of the first that they name."""
        if self.sectors == 1 and not self.named_cells:
            return self
        values = self._values(next(iter(self.named_cells), "") if name is None else name)
        pattern = self.element if self.sectors > 1 else self.pattern
        return replace(self, **values, sectors=1, pattern=pattern)

    def changed(self) -> dict[str, Any]:
        """The options that differ from their defaults, by name."""
        values = ((field, getattr(self, field.name)) for field in fields(self))
        return {field.name: value for field, value in values if value != field.default}

    def to_dict(self) -> dict[str, Any]:
        """The options as JSON can hold them. A site or a map of your own appears by name."""
        options = {field.name: _plain(getattr(self, field.name)) for field in fields(self)}
        return options | {"pattern": self.element}

    def _by_cell(self, option: str) -> dict[str, Any] | None:
        given = getattr(self, option)
        if option == "antennas" and isinstance(given, str) and "=" in given:
            return by_cell(option, given)
        if isinstance(given, Mapping) and not given:
            raise InputError(f"`{option}` names no cell. Give a value, or one for each cell.")
        return {str(k): v for k, v in given.items()} if isinstance(given, Mapping) else None

    def _values(self, cell: str) -> dict[str, Any]:
        """The options that may differ from cell to cell."""
        mast, sector = mast_and_sector(cell, self.sectors)
        values = {option: getattr(self, option) for option in _OF_EACH_CELL}
        for option in _OF_EACH_CELL:
            if (each := self._by_cell(option)) is not None:
                values[option] = each.get(cell, each.get(mast, getattr(LinkConfig, option)))
        has_own_bearing = cell in (self._by_cell("bearing_rad") or ())
        if sector and not has_own_bearing and values["bearing_rad"] is not None:
            values["bearing_rad"] += 2 * math.pi * sector / self.sectors
        return values

    def _of_the_one_cell(self) -> dict[str, Any]:
        if self.sectors > 1:
            raise InputError(
                "`sectors` makes several cells, and this is done for one. Leave it out, and give "
                "that sector's `bearing_rad` and `pattern`."
            )
        if option := next(filter(self._by_cell, _OF_EACH_CELL), None):
            raise InputError(
                f"`{option}` has a value for each cell, and this is done for one. Give one value."
            )
        return self._values("")

    def _budget_db(self, power_dbm: float) -> float:
        return power_dbm - self.noise_dbm_per_hz - 10 * math.log10(self.bandwidth_hz)

    def _each_link(self) -> "list[Link]":
        """That of each cell that is named, or else the one that all are like."""
        cells = self.named_cells or [""]
        return [self._link(self.codebook, self.oversampling, self._values(own)) for own in cells]

    def _link(self, beams: PathLike, oversampling: int, own: dict | None = None) -> "Link":
        from ckm.radio.link import Link
        from codebooks import Codebook, PlanarArray

        own = own or self._of_the_one_cell()
        turn = own["bearing_rad"] or 0.0, own["downtilt_rad"]
        array = PlanarArray(
            *parse_shape(own["antennas"]), self.spacing_wavelengths, *turn, self.element
        )
        kind = beams if isinstance(beams, str) and beams in _CODEBOOKS else "angular"
        receiver = Codebook(PlanarArray(*parse_shape(self.ue_antennas)), kind, oversampling)
        band = self._budget_db(own["power_dbm"]), self.subcarriers, self.bandwidth_hz
        if beams in _CODEBOOKS:
            return Link(replace(receiver, array=array), receiver, *band)
        status = Path(beams).stat()
        stamp = status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
        found, reports = _read_beams(str(beams), array, stamp)
        for said in reports:
            report(**vars(said))
        return Link(found, receiver, *band)


def by_cell(option: str, text: str) -> dict[str, str]:
    """Each cell's part of a text.

    >>> by_cell("antennas", "1=8x4; 2=16x4")
    {'1': '8x4', '2': '16x4'}
    """
    parts = [part.rpartition("=") for part in text.split(";") if part.strip()]
    each = {name.strip(): value.strip() for name, _, value in parts}
    if "" in each or len(each) < len(parts):
        raise InputError(f"`{option}`: name each cell once, as in 'A=...;B=...'.")
    return each


def _shape(given: str, option: str) -> str:
    return "{}x{}".format(*parse_shape(given, option))


def options_of(config: object, group: type[Group]) -> Group:
    """One group of a config's options, as an object that has no others.

    Any that the config lacks keep their defaults.
    """
    names = (field.name for field in fields(group))  # type: ignore[arg-type]
    return group(**{name: getattr(config, name) for name in names if hasattr(config, name)})


@lru_cache(maxsize=4)
def _read_beams(
    path: str, array: "PlanarArray", stamp: tuple[int, ...]
) -> tuple["Beams", list[FileReport]]:
    """Every copy of a config builds its link, so a file is read again only if `stamp` changes."""
    from beamsim_datasets.measurements.beam_files import read_codebook

    with file_reports() as reports:
        return read_codebook(path, array), reports


def check_beams(option: str, beams: PathLike) -> None:
    """Refuse what is neither a built-in codebook nor a file."""
    if beams in _CODEBOOKS or os.path.isfile(beams):  # noqa: PTH113  A long text raises in pathlib.
        return
    if "." in str(beams) or os.sep in str(beams):
        raise InputError(
            f"`{option}`: {beams}: no such file. Give a file of beams, angular or dft."
        )
    check_choice(option, beams, _CODEBOOKS)


def _plain(value: Any) -> Any:
    if isinstance(value, Accuracy):
        return value.stated()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, dict):
        return value
    if isinstance(value, tuple):
        return tuple(str(item) if isinstance(item, str) else item for item in value)
    if isinstance(value, str | Real | None):
        return value
    return name_of(value)  # A site, footprints, or a user's own map.
