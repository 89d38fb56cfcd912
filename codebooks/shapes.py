"""Array sizes as text. This needs no NumPy, so a command line is checked at once."""

import re

from beamsim.base.errors import InputError

MAX_ELEMENTS_PER_AXIS = 1024


def parse_shape(text: str, option: str = "antennas") -> tuple[int, int]:
    """Read an array size written as NyxNz.

    >>> parse_shape("20×10")
    (20, 10)
    """
    match = re.fullmatch(r"\s*([0-9]{1,6})\s*[xX×]\s*([0-9]{1,6})\s*", str(text))
    if not match or not all(1 <= int(n) <= MAX_ELEMENTS_PER_AXIS for n in match.groups()):
        raise InputError(
            f"`{option}`: {text!r} is not an array size. Write NyxNz, such as 20x10, "
            f"with each from 1 to {MAX_ELEMENTS_PER_AXIS}."
        )
    return int(match[1]), int(match[2])
