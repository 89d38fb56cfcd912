"""Axes beyond a study's usual ones: any numeric option, and a parameter of a user's own method.

The second kind is named METHOD.PARAMETER. It is an argument of a function or of a class, or else an
attribute. To change an argument of an object, we make it anew, as scikit-learn's `clone` does.
"""

import copy
import inspect
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from beamsim.base.errors import InputError, check_choice
from beamsim.base.own_code import blaming, name_of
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
    by_method: dict[str, dict[str, Any]] = {}
    for name in (name for name in values if "." in name):
        method, _, parameter = name.rpartition(".")
        by_method.setdefault(method, {})[parameter] = values[name]
    for method, parameters in by_method.items():
        change = partial(_changed, method, parameters)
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


def _changed(method: str, parameters: dict[str, Any], own: Any) -> Any:
    """`own` with those parameters, if it is that method."""
    if isinstance(own, OwnScheme):
        return OwnScheme.of(_changed(method, parameters, own.train))
    if own is None or isinstance(own, str) or name_of(own) != method:
        return own
    is_function = isinstance(own, partial) or inspect.isfunction(own)
    is_code = is_function or isinstance(own, type)
    taken = inspect.signature(own if is_code else type(own)).parameters
    arguments = {name: value for name, value in parameters.items() if name in taken}
    attributes = {name: value for name, value in parameters.items() if name not in taken}
    for name in attributes:
        if is_function or not hasattr(own, name):
            raise InputError(
                f"`axes`: {method} has no argument or attribute {name}. Check its name."
            )
    changed: Any
    if is_function:
        changed = partial(own, **arguments)
    elif is_code:
        changed = _subclass(own, arguments, attributes)
    else:
        changed = _made_anew(own, taken, arguments) if arguments else copy.deepcopy(own)
        for name, value in attributes.items():
            object.__setattr__(changed, name, value)
    if name_of(changed) != method:
        object.__setattr__(changed, "name", method)
    return changed


def _subclass(kind: type, arguments: dict[str, Any], attributes: dict[str, Any]) -> type:
    """The attributes hold both while an object is made, and afterwards."""

    def initialise(self: Any, *given: Any, **named: Any) -> None:
        kind.__init__(self, *given, **named | arguments)  # type: ignore[misc]
        vars(self).update(attributes)

    return type(kind.__name__, (kind,), {"__init__": initialise, **attributes})


def _made_anew(own: Any, taken: Mapping[str, inspect.Parameter], arguments: dict[str, Any]) -> Any:
    """Its other arguments are its attributes of the same names."""
    others = [k for k, p in taken.items() if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    kept: Any = {name: getattr(own, name, ...) for name in others if name not in arguments}
    if all(value is not ... for value in kept.values()):
        with blaming(f"{name_of(own)}()", own):
            anew = type(own)(**kept | arguments)
        if all(np.array_equal(getattr(anew, name), value) for name, value in kept.items()):
            return anew
    raise InputError(
        f"`axes`: {name_of(own)} must be made anew with another {', '.join(arguments)}. Let its "
        f"__init__ keep {', '.join(kept)} unchanged, as attributes of those names."
    )
