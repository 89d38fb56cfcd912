"""A streaming parser of one Wireless InSite paths file, in any of its three layouts."""

import math
import re
from array import array
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError
from beamsim_datasets.tables.text import read_lines
from ckm.radio.multipath import UNKNOWN_INTERACTIONS

_DIGITS = {"R": "1", "D": "2", "d": "2", "DS": "3", "T": "4", "F": "4", "X": "4"}
_NOWHERE = (math.nan,) * 3


@dataclass(frozen=True, eq=False)
class P2m:
    """`values` has a row per path: dBm, phase (if the file has it), delay, and four angles."""

    counts: NDArray
    positions_m: NDArray
    transmitter_m: NDArray | None
    values: NDArray
    interactions: NDArray


class _Lines:
    """The lines that hold data. `number` is the place in the file of the last one taken."""

    def __init__(self, stream: Iterator[str]) -> None:
        self.number = 0
        self.next = self._data(stream).__next__

    def _data(self, stream: Iterator[str]) -> Iterator[str]:
        for self.number, line in enumerate(stream, 1):
            if (text := line.strip()) and text[0] != "#":
                yield text
        raise EOFError

    def numbers(self, what: str, *widths: int, text: str | None = None) -> list[float]:
        """The numbers of the next line, or of the `text` just taken."""
        cells = (text or self.next()).split()
        try:
            values = list(map(float, cells))
        except ValueError:
            values = [_fortran(cell) for cell in cells]
        if len(values) not in widths or not math.isfinite(sum(values)):
            raise ValueError(f"expected {what}, found {' '.join(cells)[:60]!r}")
        return values


def parse_p2m(path: Path) -> P2m:
    with closing(read_lines(path)) as stream:
        lines = _Lines(stream)
        try:
            return _parse(lines)
        except EOFError:
            raise InputError(
                f"{path}, line {lines.number}: the file ends too early. Copy or export it again."
            ) from None
        except InputError:
            raise
        except ValueError as error:
            raise InputError(
                f"{path}, line {lines.number}: {error}. Truncated or damaged: export it again."
            ) from None


def _parse(lines: _Lines) -> P2m:
    counts, codes, positions, values = array("q"), array("q"), array("d"), array("d")
    transmitter: list[float] | None = None
    widths: tuple[int, ...] = (8, 9)
    checked = None  # All paths of a receiver end in the same line, which is parsed once.
    for _ in range(_whole(lines.numbers("the number of receivers", 1)[0])):
        count = _whole(lines.numbers("a receiver's number and path count", 2)[1])
        counts.append(count)
        if not count:
            positions.extend(_NOWHERE)
            continue
        lines.numbers("a receiver's summary", 3)
        for path in range(count):
            row = lines.numbers("a path's numbers", *widths)
            widths, bounces = (len(row),), _whole(row[1])
            values.fromlist(row[2:])
            codes.append(_code(lines.next()))
            if transmitter is None:
                transmitter = lines.numbers("the transmitter's x y z", 3)
            else:
                lines.next()
            for _ in range(bounces):
                lines.next()
            if (end := lines.next()) != checked:
                receiver, checked = lines.numbers("the receiver's x y z", 3, text=end), end
            if path == 0:
                positions.extend(receiver)
    try:
        lines.next()
    except EOFError:
        return P2m(
            counts=np.array(counts, np.int64),
            positions_m=np.array(positions).reshape(-1, 3),
            transmitter_m=None if transmitter is None else np.array(transmitter),
            values=np.frombuffer(values).reshape(-1, widths[-1] - 2),
            interactions=np.array(codes, np.int64),
        )
    raise ValueError("there are more receivers than the file declares")


def _whole(value: float) -> int:
    if not 0 <= value < 2**62 or value % 1:
        raise ValueError(f"{value:g} is not a count")
    return int(value)


def _fortran(cell: str) -> float:
    """Read 0.15D-06, and 0.15-106, where a long exponent has pushed its letter out."""
    try:
        return float(re.sub(r"(?<=\d)(?:[dD]|(?=[+-]))", "e", cell))
    except ValueError:
        return math.nan


@lru_cache(maxsize=4096)
def _code(label: str) -> int:
    steps = label.split("-")
    if steps[0] != "Tx" or steps[-1] != "Rx":
        raise ValueError(f"expected a label such as Tx-R-Rx, found {label[:60]!r}")
    digits = "".join(_DIGITS.get(step, "9") for step in steps[1:-1])
    return int(digits or 0) if len(digits) <= 18 else UNKNOWN_INTERACTIONS
