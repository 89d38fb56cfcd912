"""The table of methods: everything that `scheme` and `tracker` can name, and what each reads.

Implementations are named as "module:name" and imported on use, so that checking the options imports
none of them.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Literal

from beamsim.base.errors import InputError
from beamsim.base.own_code import name_of
from beamsim.config.reads import Reads
from beamsim.ppi.schemes import META_SCHEMES, SCHEMES, Scheme


@dataclass(frozen=True)
class Method:
    """One way to choose beams.

    Attributes
    ----------
    kind : {"scheme", "reference", "search", "bound", "own", "tracker"}
        A scheme trains a classifier. A reference is a `Rule` that needs none. A search is a
        conventional one, which needs no rule. The bound is perfect knowledge of the channel. A
        user's own scheme is an `OwnScheme`. A tracker only follows moving users.
    source : str
        The class of a reference, or the function of a search.
    reads : tuple of Reads
        The options that it depends on, beyond those of the site and the labels.
    tracker : str
        The function that makes its `Contender`, if it can follow moving users.
    needs_labels, needs_station : bool
        Whether it cannot work without labels, or without the base station's position.
    """

    kind: Literal["scheme", "reference", "search", "bound", "own", "tracker"]
    source: str = ""
    reads: tuple[Reads, ...] = (Reads.PROBE_BUDGET, Reads.PROBE_COST)
    tracker: str = ""
    needs_labels: bool = False
    needs_station: bool = False

    @property
    def is_map(self) -> bool:
        """Whether it is the map itself, which alone has a choice of searches."""
        return Reads.SEARCH in self.reads

    @property
    def takes_probes(self) -> bool:
        """Whether the option `probes` limits it."""
        return Reads.PROBE_BUDGET in self.reads

    @property
    def uses_map(self) -> bool:
        """Whether a tracker is given a map."""
        return Reads.SAVED_MAP in self.reads


MAP_ALONE = "ckm"
NEAREST_MAST = "nearest-mast"
"""A reference of runs on several cells: the nearest base station, and then its map's beam."""
REFERENCES = LAST_BEST, PERFECT = "last-best", "perfect-csi"
"""Those of tracking: the true best beam at the last report, and that at every instant."""

PPI_SCHEMES = SCHEMES | META_SCHEMES
_RULES, _SEARCHES = "beamsim.selectors.references", "beamsim.alignment"
_TRACKERS = "beamsim.tracking.contenders"
_SHORTLIST = Reads.PROBE_BUDGET, Reads.HIT_RATE
_PREDICTORS = "beamsim.tracking.predictors"
_REPORTING = Reads.PROBE_BUDGET, Reads.REPORT
_WITH_MAP = *_REPORTING, Reads.SAVED_MAP, Reads.POSITION_ERROR


def _of_scheme(scheme: Scheme) -> tuple[Reads, ...]:
    reads = {
        Reads.TEACHER: scheme.design != "none",
        Reads.FOLDS: scheme.design == "folds",
        Reads.RECTIFIER: scheme.rectified,
        Reads.LAMBDA: scheme.lam is None,
        Reads.CROSS_PREDICTED_LAMBDA: scheme.lam is None and scheme.design == "folds",
        Reads.KAPPA: scheme.kappa is None,
    }
    return (*_SHORTLIST, Reads.CLASSIFIER, *(group for group, is_read in reads.items() if is_read))


METHODS = {
    **{
        name: Method("scheme", reads=_of_scheme(scheme), needs_labels=scheme.design == "none")
        for name, scheme in PPI_SCHEMES.items()
    },
    PERFECT: Method("bound", reads=()),
    "location": Method("reference", f"{_RULES}:LocationRule", _SHORTLIST, needs_station=True),
    "nearest": Method("reference", f"{_RULES}:NearestRule", _SHORTLIST, needs_labels=True),
    MAP_ALONE: Method(
        "reference", f"{_RULES}:MapRule", (*_SHORTLIST, Reads.MAP, Reads.SEARCH), needs_station=True
    ),
    "standard": Method("tracker", reads=_REPORTING, tracker=f"{_TRACKERS}:standard"),
    "exhaustive": Method(
        "search", f"{_SEARCHES}.sweeping:exhaustive", (Reads.PROBE_COST,), f"{_TRACKERS}:FullSweep"
    ),
    "hierarchical": Method("search", f"{_SEARCHES}.sweeping:hierarchical", (Reads.PROBE_COST,)),
    "fingerprint": Method("search", f"{_SEARCHES}.lookups:fingerprint", needs_labels=True),
    "set-b": Method("search", f"{_SEARCHES}.lookups:set_b", needs_labels=True),
    "filter": Method("tracker", reads=_REPORTING, tracker=f"{_TRACKERS}:without_map"),
    "map": Method("tracker", reads=_WITH_MAP, tracker=f"{_TRACKERS}:with_map"),
    "best-of-b": Method(
        "search", f"{_SEARCHES}.set_b:best_of_b", (Reads.SET_B,), f"{_PREDICTORS}:BestOfSetB"
    ),
    "hold": Method(
        "tracker", reads=(Reads.PROBE_COST, Reads.REPORT), tracker=f"{_PREDICTORS}:HoldLastBeam"
    ),
}
SCHEME_NAMES = tuple(name for name, method in METHODS.items() if method.kind != "tracker")
TRACKER_NAMES = tuple(name for name, method in METHODS.items() if method.tracker)
TRACKERS = ("standard", "exhaustive", "filter", "map")
"""Those that run by default, and that "all" names."""

# A scheme of the user's own may ask for the map, and train our classifier with teachers in folds.
_OWN_SCHEME = Method("own", reads=(*METHODS["cppi"].reads, Reads.MAP), needs_labels=True)
_OWN_TRACKER = Method("tracker", reads=_WITH_MAP, tracker=f"{_TRACKERS}:own")
_OWN_PREDICTOR = Method(
    "search",
    f"{_SEARCHES}.set_b:predicting",
    (Reads.SET_B, Reads.PROBE_BUDGET, Reads.POSITION_ERROR),
    f"{_PREDICTORS}:Predicting",
)

SEARCHES = {
    "shortlist": f"{_SEARCHES}.guided:probe_shortlist",
    "feedback": f"{_SEARCHES}.guided:feedback",
}
"""The ways to spend probes on a trained rule, which the option `search` names."""


class OwnScheme(str):
    """The name of a user's scheme, which carries its function or its model of Set B."""

    train: Callable[..., Any]

    @staticmethod
    def of(train: Callable[..., Any]) -> "OwnScheme":
        if not is_predictor(train) and (not callable(train) or isinstance(train, type)):
            raise InputError(
                f"`scheme`: {train!r} is neither a name nor a function. Give a function that takes "
                "a TrainingSet, or a model with predict_beams."
            )
        name = OwnScheme(name_of(train))
        if name in (*SCHEME_NAMES, NEAREST_MAST, "all", "feedback"):
            raise InputError(f"`scheme`: {name} is one of beamsim's names. Rename your function.")
        name.train = train
        return name


def is_predictor(own: object) -> bool:
    """Whether a user's object or class is a model of Set B."""
    return hasattr(getattr(own, "func", own), "predict_beams")


def method_of(name: str) -> Method:
    """A name that is not in the table is that of a user's own scheme."""
    if is_predictor(getattr(name, "train", None)):
        return _OWN_PREDICTOR
    name = MAP_ALONE if name == NEAREST_MAST else name
    return METHODS[name] if name in SCHEME_NAMES else _OWN_SCHEME


def tracker_of(tracker: object) -> Method:
    """A tracker's name, or a user's own class."""
    if isinstance(tracker, str):
        return METHODS[tracker]
    return _OWN_PREDICTOR if is_predictor(tracker) else _OWN_TRACKER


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
