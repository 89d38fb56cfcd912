"""A named survey."""

from dataclasses import dataclass

from numpy.typing import NDArray

from ckm.geometry.geodesy import Origin
from ckm.radio.survey import Survey

__all__ = ["Origin", "Site"]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Site(Survey):
    """A transmitter, its receivers and their paths, with a name and a provenance.

    It has the attributes of `Survey`, and these. Indexing selects receivers and keeps the rest.

    Attributes
    ----------
    name : str
        The title of its reports and pictures.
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
    buildings: tuple[NDArray, ...] = ()
