"""Opening what a command learns from: a site or a table of sweeps, and perhaps a twin."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from beamsim.base.errors import InputError
from beamsim_cli.options.common import parse_origin
from beamsim_cli.options.reading import Reading
from beamsim_cli.options.tables import Tables

if TYPE_CHECKING:
    from beamsim_datasets import Measurements, Origin, Site


@dataclass(frozen=True)
class Sources:
    labelled: "Site | Measurements | None"
    twin: "Site | None"
    origin: "Origin | None"

    @property
    def height_m(self) -> float:
        """That of positions which come without one."""
        heights = [s.height_m for s in (self.labelled, self.twin) if s is not None]
        return next(filter(None, heights), 0.0)

    def idle_origin(self, given: str | None) -> dict[str, str]:
        """For a command that keeps no origin, and so needs one only to read degrees."""
        unused = given is not None and not self.is_table and self.twin is None
        return {"origin": "no position is in degrees"} if unused else {}

    @property
    def is_table(self) -> bool:
        return self.labelled is not None and not hasattr(self.labelled, "paths")


def open_sources(
    labelled: str | None,
    twin: object,
    origin: str | None,
    reading: Reading,
    tables: Tables,
    *,
    other_table: bool = False,
) -> Sources:
    """`reading` is for the labels if they are a site, and else for the twin.

    `other_table` says that the command reads a table of its own, which `tables` may be meant for.
    """
    place = parse_origin(origin)
    is_table = labelled is not None and tables.holds_measurements(labelled)
    is_site = labelled is not None and not is_table
    if not (is_table or other_table):
        tables.refuse_unused()
    if not is_site and twin is None and reading != Reading():
        name = next(name for name, value in vars(reading).items() if value is not None)
        raise InputError(f"`{name}` says how to read a site, and none is read. Leave it out.")
    guess = None if twin is None else (Reading() if is_site else reading).load(str(twin))
    if guess is not None and guess.origin is None and place is not None:
        guess = replace(guess, origin=place)
    if labelled is None:
        return Sources(None, guess, place or (guess.origin if guess else None))
    if is_table:
        table = tables.measurements(labelled, place or (guess.origin if guess else None))
        if guess is not None and guess.origin is None and table.origin is not None:
            raise InputError(
                f"--twin has no origin, so the degrees in {labelled} cannot be put in its frame. "
                "Give --origin LAT,LON."
            )
        return Sources(table, guess, table.origin)
    site = reading.load(labelled)
    if place is not None and site.origin not in (None, place):
        raise InputError(f"--origin: {labelled} has another origin of its own. Leave it out.")
    site = replace(site, origin=place) if place else site
    return Sources(site, guess, site.origin or (guess.origin if guess else None))
