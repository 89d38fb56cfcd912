"""What training found out about the data, beyond a rule."""

from typing import Any

from beamsim.training.maps import whole_map
from beamsim.training.task import Task
from ckm.maps.interface import findings_of


def findings(task: Task, scheme: str) -> dict[str, Any]:
    """Those of the scheme's map, and the bearing if that was fitted."""
    found, link = {}, task.observed.link
    if task.config.uses_map(scheme) and task.observed.survey is not None:
        found = findings_of(whole_map(task))
    if task.config.bearing_rad is None and link is not None:
        found["bearing_rad"] = link.tx.array.bearing_rad
    return found
