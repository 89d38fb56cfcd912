"""What a map found out about its labels."""

from typing import Any

from ckm.maps import ChannelMap


def findings_of(model: ChannelMap) -> dict[str, Any]:
    """The labels' "errors" as the map took them, and its "twin_trust", where it has either."""
    found: dict[str, Any] = {}
    accuracy = getattr(getattr(model, "labels_map_", model), "accuracy_", None)
    if accuracy is not None and any(accuracy.stated().values()):
        found["errors"] = accuracy.stated()
    if hasattr(model, "trust_"):
        found["twin_trust"] = model.trust_
    return found
