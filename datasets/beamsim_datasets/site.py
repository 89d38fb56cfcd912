"""A named survey."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from numpy.typing import NDArray

from ckm.geodesy import Origin
from ckm.survey import Survey

__all__ = ["Origin", "Site"]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Site(Survey):
    """A transmitter, its receivers and their paths, with a name and a provenance.

    It has the attributes of `Survey`, and these. Indexing selects receivers and keeps the rest.

    Attributes
    ----------
    name : str
        The title of its reports and pictures.
    metadata : mapping of str to str
        Free text by topic, such as "source", "credit", "recipe" and "frame".
    buildings : tuple of arrays (corners, 2)
        Footprints in metres, if the site was traced here. Each is a closed ring: anticlockwise
        around a building, and clockwise around a courtyard.

    Examples
    --------
    >>> from beamsim_datasets import load_site
    >>> load_site("etoile")[:100].positions_m.shape
    (100, 3)
    """

    name: str = "site"
    metadata: Mapping[str, str] = field(default_factory=dict)
    buildings: tuple[NDArray, ...] = ()
