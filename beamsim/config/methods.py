"""The table of everything that `scheme` can name, and of the searches.

Implementations are named as "module:name" and imported on use, so that checking the options imports
none of them.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Literal

from beamsim.base.errors import InputError
from beamsim.base.own_code import name_of
from beamsim.ppi.schemes import META_SCHEMES, SCHEMES


@dataclass(frozen=True)
class Method:
    """One way to choose beams.

    Attributes
    ----------
    kind : {"scheme", "reference", "search", "bound", "own"}
        A scheme trains a classifier. A reference is a `Rule` that needs none. A search is a
        conventional one, which needs no rule. The bound is perfect knowledge of the channel. A
        user's own scheme is an `OwnScheme`.
    source : str
        The class of a reference, or the function of a search.
    needs_labels, needs_station : bool
        Whether it cannot work without labels, or without the base station's position.
    is_map : bool
        Whether it is the map itself.
    takes_probes : bool
        Whether the option `probes` limits it.
    """

    kind: Literal["scheme", "reference", "search", "bound", "own"]
    source: str = ""
    needs_labels: bool = False
    needs_station: bool = False
    is_map: bool = False
    takes_probes: bool = True


MAP_ALONE = "ckm"
NEAREST_MAST = "nearest-mast"
"""A reference of runs on several cells: the nearest base station, and then its map's beam."""
PPI_SCHEMES = SCHEMES | META_SCHEMES
_RULES, _SEARCHES = "beamsim.selectors.references", "beamsim.alignment"

METHODS = {
    **{name: Method("scheme", needs_labels=s.design == "none") for name, s in PPI_SCHEMES.items()},
    "perfect-csi": Method("bound", takes_probes=False),
    "location": Method("reference", f"{_RULES}:LocationRule", needs_station=True),
    "nearest": Method("reference", f"{_RULES}:NearestRule", needs_labels=True),
    MAP_ALONE: Method("reference", f"{_RULES}:MapRule", needs_station=True, is_map=True),
    "exhaustive": Method("search", f"{_SEARCHES}.sweeping:exhaustive", takes_probes=False),
    "hierarchical": Method("search", f"{_SEARCHES}.sweeping:hierarchical", takes_probes=False),
    "fingerprint": Method("search", f"{_SEARCHES}.lookups:fingerprint", needs_labels=True),
    "set-b": Method("search", f"{_SEARCHES}.lookups:set_b", needs_labels=True),
}

SEARCHES = {
    "shortlist": f"{_SEARCHES}.guided:probe_shortlist",
    "feedback": f"{_SEARCHES}.guided:feedback",
}
"""The ways to spend probes on a trained rule, which the option `search` names."""


class OwnScheme(str):
    """The name of a user's scheme, which carries the function that trains it."""

    train: Callable[..., Any]

    @staticmethod
    def of(train: Callable[..., Any]) -> "OwnScheme":
        if not callable(train) or isinstance(train, type):
            raise InputError(
                f"`scheme`: {train!r} is neither a name nor a function. Give a function that takes "
                "a TrainingSet."
            )
        name = OwnScheme(name_of(train))
        if name in (*METHODS, NEAREST_MAST, "all", "feedback"):
            raise InputError(f"`scheme`: {name} is one of beamsim's names. Rename your function.")
        name.train = train
        return name


def method_of(name: str) -> Method:
    """A name that is not in the table is that of a user's own scheme."""
    return METHODS.get(
        MAP_ALONE if name == NEAREST_MAST else name, Method("own", needs_labels=True)
    )


def methods_of(*kinds: str) -> list[str]:
    return [name for name, method in METHODS.items() if method.kind in kinds]


def has_rule(name: str) -> bool:
    """Whether a method is trained into a rule from position to beams."""
    return method_of(name).kind in ("scheme", "reference", "own")


def scheme_names(given: Any, everything: list[str]) -> tuple[str, ...]:
    """Split a list, expand "all", name a user's own functions and drop repeats.

    >>> scheme_names("ERM, all", ["erm", "ss"])
    ('erm', 'ss')
    """
    if isinstance(given, str):
        given = given.split(",")
    names: list[str] = []
    for item in (given if isinstance(given, Iterable) else [given]) or [""]:
        if not isinstance(item, str):
            names.append(OwnScheme.of(item))
        elif isinstance(item, OwnScheme):
            names.append(item)
        else:
            names += everything if item.strip().lower() == "all" else [item.strip().lower()]
    functions: dict[str, object] = {}
    for name in names:
        if isinstance(name, OwnScheme) and functions.setdefault(name, name.train) != name.train:
            raise InputError(
                f"`scheme`: two functions are called {name}. Give each its own attribute name."
            )
    return tuple(dict.fromkeys(names))
