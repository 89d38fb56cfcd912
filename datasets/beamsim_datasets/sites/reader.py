"""What a reader of sites must offer, what it may be told, and the rules that all readers share."""

import re
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError, check_number, warn
from beamsim.base.reports import report
from beamsim_datasets.sites.site import Site
from ckm.radio.cells import choose_cell
from ckm.radio.multipath import SPEED_OF_LIGHT_M_S

_NO_PATH_DB = -600.0  # Anything weaker is a placeholder, and its power would underflow.
_ENDING = re.compile(r"(\.paths(\.t\d+_\d+\.r\d+)?(?=\.p2m))?(\.[a-z][a-z0-9]*)?(\.gz)?$", re.I)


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
        report(path, counts={"cells": len(found)})
        return choose_cell(found, self.transmitter, path)

    def power_dbm(self, path: Path, stated: float | None) -> float:
        """The tracer's transmit power, which is never assumed."""
        power = _prefer(path, "traced_power_dbm", self.traced_power_dbm, stated, 1)
        if power is None:
            raise InputError(
                f"{path}: its powers depend on a transmit power that no file beside it states. "
                "Give it with `traced_power_dbm`."
            )
        return power

    def refuse_power(self, path: Path, fix: str = "Leave it out") -> None:
        """For a file of gains, on which a transmit power would have no effect."""
        if self.traced_power_dbm:
            raise InputError(f"{path}: it holds gains, which need no `traced_power_dbm`. {fix}.")

    def carrier(self, path: Path, stated: float | None) -> float | None:
        return _prefer(path, "carrier_hz", self.carrier_hz, stated, 1e9)


@dataclass(frozen=True)
class Reader:
    """A file format of sites.

    `recognises` says whether a file or folder is of this format, and `read` opens it. With
    `takes_power` False, the files hold gains, so a transmit power is refused.
    """

    recognises: Callable[[Path], bool]
    read: Callable[[Path, ReadOptions], Site]
    takes_power: bool = True


def _prefer(
    path: Path, option: str, given: float | None, stated: float | None, unit: float
) -> float | None:
    if given is not None and stated is not None and not np.isclose(given, stated):
        warn(f"{path}: the files state {stated / unit:g}; using {given / unit:g} from `{option}`.")
    return stated if given is None else given


def complex_gain(gain_db: NDArray, phase_rad: NDArray) -> NDArray:
    """α from its size and phase. NaN stays NaN, which marks padding."""
    if (gain_db > 300).any() or (np.isfinite(gain_db) & ~np.isfinite(phase_rad)).any():
        raise InputError("a path has a gain above 300 dB or no finite phase. Mend the data.")
    with np.errstate(invalid="ignore"):
        return 10 ** (gain_db / 20) * (gain_db > _NO_PATH_DB) * np.exp(1j * phase_rad)


def phase_from_delay(delay_s: NDArray, carrier_hz: float) -> NDArray:
    """−2πfτ, the carrier's phase after the travel time."""
    with np.errstate(over="ignore"):
        return -2 * np.pi * carrier_hz * delay_s


def warn_of_phases(path: Path, carrier_hz: float | None) -> None:
    """For a traced file without phases."""
    how = "are drawn at random. Give `carrier_hz` to take them from the delays"
    if carrier_hz is not None:
        how = (
            "come from delay and carrier. That is rough: phase shifts at walls are missing, and "
            f"{500 * SPEED_OF_LIGHT_M_S / carrier_hz:.2g} mm of rounding in a path's length flips "
            "its sign"
        )
    warn(f"{path}: it has no phases, so they {how}. Fading will differ from the tracer's.")


def name_of(path: Path) -> str:
    """A folder's name, or a file's without its ending.

    >>> name_of(Path("site_28.5GHz_v1.2.csv.gz")), name_of(Path("a.b.paths.t001_01.r002.p2m"))
    ('site_28.5GHz_v1.2', 'a.b')
    """
    name = path.absolute().name
    return name if path.is_dir() else _ENDING.sub("", name) or name


def parameters_file(folder: Path, name: str) -> Path:
    """The scenes of a dynamic DeepMIMO scenario share the file in the folder above them."""
    shared = folder.resolve().parent / name
    return shared if shared.is_file() and not (folder / name).exists() else folder / name


def user_sets(
    sizes: Mapping[int, int], transmitting: Collection[int], own: int | None
) -> list[int]:
    """Of sets of receivers, by id and size, those that are users and not base stations.

    The transmitter's `own` set is not. Another that transmits is, only if it has more points than
    any set that merely receives, as when a project makes every set a transceiver.
    """
    others = [number for number in sizes if number != own]
    largest = max([1, *(sizes[number] for number in others if number not in transmitting)])
    users = [n for n in others if n not in transmitting or sizes[n] > largest]
    return users or others or list(sizes)
