"""The library names Python parameters in its messages. Here they become flags."""

import re
from collections.abc import Collection

_PARAMETER = re.compile(r"""`([a-z]\w*)(?:=["']?([^`"']*)["']?)?`""")
_UNIT = re.compile(r"_(m|s|rad|deg|hz|wavelengths)$")
_OTHER_NAMES = {
    "bandwidth_hz": ["--bandwidth-mhz"],
    "carrier_hz": ["--carrier-ghz"],
    "fingerprints": ["--data"],
    "labelled": ["--labelled", "--site"],
    "lam": ["--lambda"],
    "path": ["--out"],
    "schemes": ["--scheme"],
    "seed": ["--ray-seed"],
    "spacing_m": ["--grid"],
    "transmitter_m": ["--position", "--base-station"],
}


def with_flags(message: str, flags: Collection[str]) -> str:
    """Put one of the running command's `flags` in the place of each parameter that it sets.

    >>> with_flags("Raise `lam`, or use `selector='mlp'`.", {"--lambda", "--selector"})
    'Raise --lambda, or use --selector mlp.'
    """

    def translate(match: re.Match[str]) -> str:
        name, value = match.groups()
        own = [f"--{spelling.replace('_', '-')}" for spelling in (name, _UNIT.sub("", name))]
        flag = next((f for f in [*_OTHER_NAMES.get(name, []), *own] if f in flags), None)
        if flag is None:
            return match[0]
        return flag if value in (None, "True") else f"{flag} {value}"

    return _PARAMETER.sub(translate, message)
