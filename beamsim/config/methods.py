"""The table of everything that `scheme` can name, and of the searches.

Implementations are named as "module:name" and imported on use, so that checking the options imports
none of them.
"""

from dataclasses import dataclass
from typing import Literal

from beamsim.ppi.schemes import META_SCHEMES, SCHEMES


@dataclass(frozen=True)
class Method:
    """One way to choose beams.

    Attributes
    ----------
    kind : {"scheme", "reference", "search", "bound"}
        A scheme trains a classifier. A reference is a `Rule` that needs none. A search is a
        conventional one, which needs no rule. The bound is perfect knowledge of the channel.
    source : str
        The class of a reference, or the function of a search.
    needs_labels, needs_station : bool
        Whether it cannot work without labels, or without the base station's position.
    is_map : bool
        Whether it is the map itself.
    takes_probes : bool
        Whether the option `probes` limits it.
    """

    kind: Literal["scheme", "reference", "search", "bound"]
    source: str = ""
    needs_labels: bool = False
    needs_station: bool = False
    is_map: bool = False
    takes_probes: bool = True


MAP_ALONE = "ckm"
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


def methods_of(*kinds: str) -> list[str]:
    return [name for name, method in METHODS.items() if method.kind in kinds]


def has_rule(name: str) -> bool:
    """Whether a method is trained into a rule from position to beams."""
    return METHODS[name].kind in ("scheme", "reference")


def scheme_names(given: str | tuple[str, ...], everything: list[str]) -> tuple[str, ...]:
    """Split a list, expand "all" and drop repeats.

    >>> scheme_names("ERM, all", ["erm", "ss"])
    ('erm', 'ss')
    """
    items = [
        item.strip().lower() for item in (given.split(",") if isinstance(given, str) else given)
    ]
    names = [name for item in items or [""] for name in (everything if item == "all" else [item])]
    return tuple(dict.fromkeys(names))
