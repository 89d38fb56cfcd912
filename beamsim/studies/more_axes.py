"""Axes beyond a study's usual ones: any numeric option, and a parameter of a user's own method.

The second kind is named METHOD.PARAMETER. It is an argument of a function or of a class, or else an
attribute of a class or of an object.
"""

import copy
import inspect
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from functools import partial
from numbers import Real
from typing import Any

from beamsim.base.errors import InputError, check_choice
from beamsim.base.own_code import name_of
from beamsim.config.methods import OwnScheme

_ROLES = ("schemes", "ckm", "trackers", "handover", "scheduling")
_NO_AXES = ("trials", "seed")  # Trials are what a mean is taken over.


def more_axes(
    axes: Mapping[str, Sequence[Any]], usual: Mapping[str, str], config: Any
) -> dict[str, str]:
    """Check all the axes, and give a title to each that is not among the `usual` ones."""
    options = [field.name for field in fields(config) if field.name not in _NO_AXES]
    for name, values in axes.items():
        if isinstance(values, str) or not len(values):
            raise InputError(f"`axes`: {name} needs a list of one or more values.")
        if name in usual:
            continue
        if "." not in name:
            check_choice("axes", name, dict.fromkeys([*usual, *options]))
        kinds: Any = Real | str if "." in name else Real
        if not all(isinstance(value, kinds) for value in values):
            raise InputError(f"`axes`: {name} can be an axis only with numbers. Give it one value.")
    return {name: name for name in axes if name not in usual}


def at_point(config: Any, values: Mapping[str, Any]) -> Any:
    """The config with these values of some axes."""
    config = replace(config, **{name: value for name, value in values.items() if "." not in name})
    for name in (name for name in values if "." in name):
        method, _, parameter = name.rpartition(".")
        change = partial(_changed, method, parameter, values[name])
        given = {role: getattr(config, role) for role in _ROLES if hasattr(config, role)}
        config = replace(
            config,
            **{
                k: tuple(map(change, v)) if isinstance(v, tuple) else change(v)
                for k, v in given.items()
            },
        )
    return config


def check_own_axes(axes: Mapping[str, Any], own: Mapping[str, Any]) -> None:
    """Refuse a parameter of a method that the study does not have."""
    for name in axes:
        if "." in name and name.rpartition(".")[0] not in own:
            raise InputError(
                f"`axes`: {name} is of no method of your own. Name it as METHOD.PARAMETER. Yours "
                f"here are: {', '.join(own) or 'none'}."
            )


def plain(value: Any) -> Any:
    """A value as JSON holds it, so that 10 and 10.0 are one point."""
    if isinstance(value, str | bool):
        return value
    return int(value) if float(value).is_integer() else float(value)


def _changed(method: str, parameter: str, value: Any, own: Any) -> Any:
    """`own` with that parameter, if it is that method."""
    if isinstance(own, OwnScheme):
        return OwnScheme.of(_changed(method, parameter, value, own.train))
    if own is None or isinstance(own, str) or name_of(own) != method:
        return own
    is_code = isinstance(own, type | partial) or inspect.isfunction(own)
    if is_code and parameter in inspect.signature(own).parameters:
        changed: Any = partial(own, **{parameter: value})
        changed.name = method
    elif not hasattr(own, parameter):
        raise InputError(
            f"`axes`: {method} has no argument or attribute {parameter}. Check its name."
        )
    elif isinstance(own, type):
        changed = type(own.__name__, (own,), {parameter: value})
    else:
        object.__setattr__(changed := copy.deepcopy(own), parameter, value)
    return changed
