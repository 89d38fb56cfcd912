"""The options of a network of cells: its handover rules and its scheduler."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from beamsim.base.errors import InputError, check_choice, check_number
from beamsim.base.own_code import name_of

RULES = {
    "a3": "beamsim.tracking.handover_rules:EventA3",
    "ltm": "beamsim.tracking.handover_rules:LowerLayerMobility",
    "map": "beamsim.tracking.handover_rules:MapHandover",
}
SCHEDULERS = {
    "proportional-fair": "beamsim.tracking.scheduling:ProportionalFair",
    "round-robin": "beamsim.tracking.scheduling:RoundRobin",
}
HANDOVER_PARAMETERS = ("hysteresis_db", "time_to_trigger_ms", "filter_coefficient")

MOST_USERS, MOST_LINKS, LONGEST_PERIOD_MS = 2000, 20_000, 1280
"""Chosen: the limits of a network. A link joins a user and a cell, and longer periods have steps
that are too coarse for a handover's timers."""


@dataclass(frozen=True, repr=False, kw_only=True)
class NetworkOptions:
    """How several cells share their users.

    Attributes
    ----------
    handover : str or sequence, optional
        Any of "a3", "ltm" and "map", or classes that work as `EventA3` does. By default "a3".
    hysteresis_db, time_to_trigger_ms, filter_coefficient : float, optional
        In place of each rule's own.
    scheduling : {"proportional-fair", "round-robin"} or class
        A class of your own works as `RoundRobin` does.
    """

    handover: Any = None
    hysteresis_db: float | None = None
    time_to_trigger_ms: float | None = None
    filter_coefficient: float | None = None
    scheduling: Any = "proportional-fair"

    @property
    def rules(self) -> dict[str, Any]:
        """`handover`, or its default, by name."""
        return {method_name(rule): rule for rule in self.handover or ("a3",)}

    @property
    def rules_use_map(self) -> bool:
        """Whether a rule needs a map. One of your own gets it unless its `uses_map` is False."""
        return any(
            rule == "map" if isinstance(rule, str) else getattr(rule, "uses_map", True)
            for rule in self.rules.values()
        )

    def _check_network(self) -> None:
        if (given := self.handover) is not None:
            given = given.split(",") if isinstance(given, str) else given
            rules = [
                own.strip().lower() if isinstance(own, str) else own
                for own in (given if isinstance(given, Iterable) else [given])
            ]
            object.__setattr__(self, "handover", tuple(dict.fromkeys(rules or [""])))
            for rule in self.handover:
                _check_method("handover", rule, RULES)
            if len(self.rules) < len(self.handover):
                raise InputError("`handover`: two rules have one name. Rename one of them.")
        _check_method("scheduling", self.scheduling, SCHEDULERS)
        for name, most in zip(HANDOVER_PARAMETERS, (100, 1e5, 19), strict=True):
            check_number(name, getattr(self, name) or 0, 0, most)


def method_name(method: Any) -> str:
    """A built-in method's name, or that of a user's own."""
    return method if isinstance(method, str) else name_of(method)


def _check_method(option: str, method: Any, ours: dict[str, str]) -> None:
    if isinstance(method, str):
        check_choice(option, method, ours)
    elif not callable(method):
        raise InputError(
            f"`{option}`: {method!r} is neither a name nor a class. Give the class itself."
        )
    elif name_of(method) in ours:
        raise InputError(f"`{option}`: the name {name_of(method)} is taken. Rename yours.")
