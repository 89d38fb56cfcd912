"""What a rule is, and the table of them. Each is imported on use."""

from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any, ClassVar, Protocol

if TYPE_CHECKING:
    import h5py
    from numpy.typing import NDArray

REFERENCES = {
    "location": "beamsim.selectors.location:LocationRule",
    "nearest": "beamsim.selectors.nearest:NearestRule",
    "ckm": "beamsim.selectors.map_rule:MapRule",
}
"""The rules that need no classifier. Each is made by `learn(observed, train_map)`."""

_RULES = {**REFERENCES, "classifier": "beamsim.selectors.classifier:ClassifierRule"}


class Rule(Protocol):
    """From positions to beams. Its class also has `read(group, link)`."""

    kind: ClassVar[str]

    def beams(self, positions_m: "NDArray", top: int) -> "NDArray":
        """(receivers, top), best first, with −1 where the rule has nothing more to offer."""

    def write(self, group: "h5py.Group") -> None: ...


def rule_class(kind: str) -> Any:
    return resolve_name(_RULES[kind])
