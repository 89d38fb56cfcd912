"""Findings as sentences, for the terminal and the page alike."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

_SPLITS = {
    "group": "Split by drive or group, so that no scored row has a near copy in training.",
    "area": "Split by area, as the table has no drive or group column.",
}
_UNITS = {"m": (1, " m"), "rad": (180 / math.pi, "°"), "s": (1e9, " ns"), "db": (1, " dB")}


def sentences(findings: Mapping[str, Any]) -> Iterator[str]:
    """What a reader should know of the findings of a run, a selector or a map.

    >>> list(sentences({"errors": {"position_m": 1.62, "delay_s": 3e-9}}))
    ['Errors of the labels, stated or estimated: position 1.6 m, delay 3 ns.']
    """
    if findings.get("split") in _SPLITS:
        yield _SPLITS[findings["split"]]
    if "errors" in findings:
        errors = ", ".join(_error(name, value) for name, value in findings["errors"].items())
        yield f"Errors of the labels, stated or estimated: {errors}."
    if "twin_trust" in findings:
        yield f"Trust in the twin, from 0 to 1: {findings['twin_trust']:.2f}."
    if "bearing_rad" in findings:
        yield f"The array was found to face {math.degrees(findings['bearing_rad']):.1f}°."
    if "caveat" in findings:
        yield findings["caveat"]


def _error(name: str, value: float) -> str:
    quantity, unit = name.split("_")
    factor, symbol = _UNITS[unit]
    return f"{quantity} {float(f'{value * factor:.2g}'):g}{symbol}"
