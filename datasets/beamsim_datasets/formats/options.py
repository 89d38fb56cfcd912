"""What a reader may need to be told, and the rules that all readers share."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError, InputWarning, check_number
from ckm.multipath import SPEED_OF_LIGHT_M_S

_NO_PATH_DB = -600.0  # Anything weaker is a placeholder, and its power would underflow.


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    transmitter: str | None = None
    traced_power_dbm: float | None = None
    carrier_hz: float | None = None

    def __post_init__(self) -> None:
        if self.traced_power_dbm is not None:
            check_number("traced_power_dbm", self.traced_power_dbm, -200, 200)
        if self.carrier_hz is not None:
            check_number("carrier_hz", self.carrier_hz, positive=True)

    def choose_transmitter(self, path: Path, names: Iterable[str]) -> str:
        found = sorted(set(names), key=lambda name: (len(name), name))
        if self.transmitter is None and len(found) == 1:
            return found[0]
        if self.transmitter in found:
            return self.transmitter
        fault = "several transmitters" if self.transmitter is None else "no such transmitter"
        shown = ", ".join(repr(name)[1:-1] for name in found[:50])
        raise InputError(f"{path}: {fault}. Set `transmitter` to one of: {shown}.")

    def power_dbm(self, path: Path, stated: float | None) -> float:
        """The tracer's transmit power, which is never assumed."""
        power = _prefer(path, "traced_power_dbm", self.traced_power_dbm, stated, 1)
        if power is None:
            raise InputError(
                f"{path}: its powers depend on a transmit power that no file beside it states. "
                "Give it with `traced_power_dbm`."
            )
        return power

    def carrier(self, path: Path, stated: float | None) -> float | None:
        return _prefer(path, "carrier_hz", self.carrier_hz, stated, 1e9)


def _prefer(
    path: Path, option: str, given: float | None, stated: float | None, unit: float
) -> float | None:
    if given is not None and stated is not None and not np.isclose(given, stated):
        message = (
            f"{path}: the files state {stated / unit:g}; using {given / unit:g} from `{option}`."
        )
        warnings.warn(message, InputWarning, stacklevel=2)
    return stated if given is None else given


def complex_gain(gain_db: NDArray, phase_rad: NDArray) -> NDArray:
    """α from its size and phase. NaN stays NaN, which marks padding."""
    if (gain_db > 300).any() or (np.isfinite(gain_db) & ~np.isfinite(phase_rad)).any():
        raise InputError("a path has a gain above 300 dB or no finite phase. Mend the data.")
    with np.errstate(invalid="ignore"):
        return 10 ** (gain_db / 20) * (gain_db > _NO_PATH_DB) * np.exp(1j * phase_rad)


def phase_from_delay(path: Path, delay_s: NDArray | None, carrier_hz: float | None) -> NDArray:
    """−2πfτ, for files without phases."""
    if delay_s is None or carrier_hz is None:
        fix = "Add phases or delays" if delay_s is None else "Give the carrier with `carrier_hz`"
        raise InputError(f"{path}: it has no phases, which then need delay and carrier. {fix}.")
    warnings.warn(
        f"{path}: it has no phases, so they come from delay and carrier. That is rough: phase "
        f"shifts at walls are missing, and {500 * SPEED_OF_LIGHT_M_S / carrier_hz:.2g} mm of "
        "rounding in a path's length flips its sign. Fading will differ from the tracer's.",
        InputWarning,
        stacklevel=2,
    )
    with np.errstate(over="ignore"):
        return -2 * np.pi * carrier_hz * delay_s
