"""The options of the arrays and the link budget."""

import math
import os
from dataclasses import dataclass, fields, replace
from functools import lru_cache
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from beamsim.base.errors import InputError, check_choice, check_number
from beamsim.base.files import PathLike
from beamsim.base.own_code import name_of
from beamsim.base.reports import FileReport, file_reports, report
from ckm.radio.accuracy import Accuracy
from codebooks.shapes import parse_shape

if TYPE_CHECKING:
    from ckm.radio.link import Link
    from codebooks.arrays import PlanarArray
    from codebooks.beams import Beams

Group = TypeVar("Group")

_CODEBOOKS = ("angular", "dft")
NO_BEARING = (
    "`bearing_rad` can be fitted only to a table of sweeps whose beams are known. Give its value."
)


@dataclass(frozen=True, repr=False, kw_only=True)
class LinkConfig:
    """The arrays, their beams and the link budget. It serves wherever a `Link` does.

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
        Its element.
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
    """

    antennas: str = "20x10"
    ue_antennas: str = "1x1"
    codebook: PathLike = "angular"
    oversampling: int = 4
    spacing_wavelengths: float = 0.5
    bearing_rad: float | None = 0.0
    downtilt_rad: float = 0.0
    pattern: str = "isotropic"
    power_dbm: float = 10.0
    bandwidth_hz: float = 10e6
    noise_dbm_per_hz: float = -174.0
    subcarriers: int = 1

    def __post_init__(self) -> None:
        for name in ("antennas", "ue_antennas"):
            ny, nz = parse_shape(getattr(self, name), name)
            object.__setattr__(self, name, f"{ny}x{nz}")
        check_number("power_dbm", self.power_dbm, -100, 100)
        check_number("bandwidth_hz", self.bandwidth_hz, 1, 1e12)
        check_number("noise_dbm_per_hz", self.noise_dbm_per_hz, -200, 0)
        check_beams("codebook", self.codebook)
        self._link(self.codebook, self.oversampling)

    def __repr__(self) -> str:
        given = ", ".join(f"{name}={value!r}" for name, value in self.changed().items())
        return f"{type(self).__name__}({given})"

    @property
    def budget_db(self) -> float:
        """P/σ², the transmit power over the noise power."""
        return self.power_dbm - self.noise_dbm_per_hz - 10 * math.log10(self.bandwidth_hz)

    def link(self) -> "Link":
        """The `Link` that these options describe. It is an `InputError` if the bearing is open."""
        if self.bearing_rad is None:
            raise InputError(NO_BEARING)
        return self._link(self.codebook, self.oversampling)

    def changed(self) -> dict[str, Any]:
        """The options that differ from their defaults, by name."""
        values = ((field, getattr(self, field.name)) for field in fields(self))
        return {field.name: value for field, value in values if value != field.default}

    def to_dict(self) -> dict[str, Any]:
        """The options as JSON can hold them. A site or a map of your own appears by name."""
        return {field.name: _plain(getattr(self, field.name)) for field in fields(self)}

    def _link(self, beams: PathLike, oversampling: int) -> "Link":
        from ckm.radio.link import Link
        from codebooks import Codebook, PlanarArray

        turn = self.bearing_rad or 0.0, self.downtilt_rad
        array = PlanarArray(
            *parse_shape(self.antennas), self.spacing_wavelengths, *turn, self.pattern
        )
        kind = beams if isinstance(beams, str) and beams in _CODEBOOKS else "angular"
        receiver = Codebook(PlanarArray(*parse_shape(self.ue_antennas)), kind, oversampling)
        band = self.budget_db, self.subcarriers, self.bandwidth_hz
        if beams in _CODEBOOKS:
            return Link(replace(receiver, array=array), receiver, *band)
        status = Path(beams).stat()
        stamp = status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
        found, reports = _read_beams(str(beams), array, stamp)
        for own in reports:
            report(**vars(own))
        return Link(found, receiver, *band)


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
