"""A named survey."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from ckm.geodesy import Origin
from ckm.survey import Survey

__all__ = ["Origin", "Site"]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Site(Survey):
    """A transmitter, its receivers and their paths, with a name and a provenance.

    `metadata` is free text by topic, such as "source", "credit", "recipe" and "frame".
    """

    name: str = "site"
    metadata: Mapping[str, str] = field(default_factory=dict)
