"""A site, which is a survey with a name."""

from dataclasses import dataclass

from numpy.typing import NDArray

from beamsim.base.errors import InputError
from ckm.geometry.geodesy import Origin
from ckm.radio.survey import Survey

__all__ = ["Origin", "Site", "check_covered", "covered_part"]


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


def check_covered(site: Site) -> None:
    if not site.covered.any():
        raise InputError(
            f"{site.name}: no receiver has a path. Choose another site or transmitter."
        )


def covered_part(site: Site) -> Site:
    """The receivers that have a path. The others have no best beam, and are left out."""
    check_covered(site)
    return site if site.covered.all() else site[site.covered]
