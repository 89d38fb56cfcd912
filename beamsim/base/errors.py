"""Errors, warnings and the checks that raise them.

A message names a Python parameter in backticks, as in `n` or `selector='mlp'`. The command line
puts its own flag in that place.
"""

import difflib
import importlib
import math
import re
import warnings
from collections.abc import Iterable
from numbers import Integral, Real
from types import ModuleType


class InputError(ValueError):
    """Bad input. Its one line names the file or parameter, the cause and the fix."""


class InputWarning(UserWarning):
    """Input that can be used, but probably not as its owner expects."""


def warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=3)


def check_choice(option: str, value: object, choices: Iterable[str]) -> None:
    """Refuse a name that is not one of `choices`, and suggest the closest."""
    names = list(choices)
    if value in names:
        return
    close = difflib.get_close_matches(str(value).lower(), names, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise InputError(
        f"{_named(option)}: {value!r} is unknown.{hint} Choose from {', '.join(names)}."
    )


def check_count(option: str, value: object, low: int = 1, high: int | None = None) -> None:
    """Refuse anything but a whole number from `low` to `high`."""
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not (whole and low <= value and (high is None or value <= high)):  # type: ignore[operator]
        span = f"of {low} or more" if high is None else f"from {low} to {high:,}"
        raise InputError(f"{_named(option)}: {value!r} is not allowed. Give a whole number {span}.")


def check_number(
    option: str,
    value: object,
    low: float = -math.inf,
    high: float = math.inf,
    *,
    positive: bool = False,
) -> None:
    """Refuse anything but a finite number from `low` to `high`, above zero if `positive`."""
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if math.isfinite(number) and low <= number <= high and (number > 0 or not positive):
        return
    unit = " Hz" if re.fullmatch(r"[a-z]+_hz", option) else ""  # Flags take other multiples.
    limits = ["above 0"] if positive else [f"at least {low:g}{unit}"] if low > -math.inf else []
    limits += [f"at most {high:g}{unit}"] if high < math.inf else []
    span = f" that is {' and '.join(limits)}" if limits else ""
    raise InputError(
        f"{_named(option)}: {value!r}{unit} is not allowed. Give a finite number{span}."
    )


def _named(option: str) -> str:
    return f"`{option}`" if option.isidentifier() else option


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"This needs the '{extra}' extra, since {module} cannot be imported. "
            f'In beamsim\'s folder, run: pip install ".[{extra}]"'
        ) from error
