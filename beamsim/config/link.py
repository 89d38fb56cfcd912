"""The options of the arrays and the link budget."""

import math
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

from beamsim.base.errors import check_number
from codebooks.shapes import parse_shape

if TYPE_CHECKING:
    from ckm.link import Link


@dataclass(frozen=True, repr=False, kw_only=True)
class LinkConfig:
    """Spacing, bearing, downtilt and pattern describe the base station's array."""

    antennas: str = "20x10"
    ue_antennas: str = "1x1"
    codebook: str = "angular"
    oversampling: int = 4
    spacing_wavelengths: float = 0.5
    bearing_rad: float = 0.0
    downtilt_rad: float = 0.0
    pattern: str = "isotropic"
    power_dbm: float = 10.0
    bandwidth_hz: float = 10e6
    noise_dbm_per_hz: float = -174.0

    def __post_init__(self) -> None:
        for name in ("antennas", "ue_antennas"):
            ny, nz = parse_shape(getattr(self, name), name)
            object.__setattr__(self, name, f"{ny}x{nz}")
        check_number("power_dbm", self.power_dbm, -100, 100)
        check_number("bandwidth_hz", self.bandwidth_hz, 1, 1e12)
        check_number("noise_dbm_per_hz", self.noise_dbm_per_hz, -200, 0)
        self.link()

    def __repr__(self) -> str:
        given = [
            f"{f.name}={getattr(self, f.name)!r}"
            for f in fields(self)
            if getattr(self, f.name) != f.default
        ]
        return f"{type(self).__name__}({', '.join(given)})"

    def link(self) -> "Link":
        from ckm.link import Link  # Late, so that --help does without NumPy.
        from codebooks import Codebook, PlanarArray

        ny, nz = parse_shape(self.antennas)
        arrays = (
            PlanarArray(
                ny, nz, self.spacing_wavelengths, self.bearing_rad, self.downtilt_rad, self.pattern
            ),
            PlanarArray(*parse_shape(self.ue_antennas)),
        )
        tx, rx = (Codebook(array, self.codebook, self.oversampling) for array in arrays)
        return Link(
            tx, rx, self.power_dbm - self.noise_dbm_per_hz - 10 * math.log10(self.bandwidth_hz)
        )

    def to_dict(self) -> dict[str, Any]:
        """The options as JSON can hold them. A user's own map appears under its class's name."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        if not isinstance(values.get("ckm", ""), str):
            values["ckm"] = type(values["ckm"]).__name__
        return values
