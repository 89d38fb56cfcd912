"""What a site holds, and whether its line-of-sight paths agree with physics."""

from dataclasses import dataclass

import numpy as np

from beamsim.base.errors import InputError
from beamsim_datasets.checks.physics import doubts, free_space_hz
from beamsim_datasets.checks.sight import Sight
from beamsim_datasets.site import Site


@dataclass(frozen=True, repr=False)
class SiteSummary:
    """What a site holds.

    Attributes
    ----------
    name : str
    receivers, uncovered, paths : int
        The receivers with a path, those without, and all their paths.
    transmitter_m, lowest_m, highest_m : [x, y, z]
        The base station, and the corners of the box around the receivers.
    carrier_hz : float or None
    line_of_sight_share : float
        Of the receivers with a path.
    gain_db : [least, median, greatest]
        Of their total path gains.
    quantities : list of str
        The fields of `Multipath` that are known.
    metadata : dict of str to str
    warnings : list of str
        What the checks against physics doubt.
    """

    name: str
    receivers: int
    uncovered: int
    paths: int
    transmitter_m: list[float]
    lowest_m: list[float]
    highest_m: list[float]
    carrier_hz: float | None
    line_of_sight_share: float
    gain_db: list[float]
    quantities: list[str]
    metadata: dict[str, str]
    warnings: list[str]

    def __repr__(self) -> str:
        return f"<SiteSummary: {self.name}, {len(self.warnings)} warnings>"


def check_covered(site: Site) -> None:
    if not site.covered.any():
        raise InputError(
            f"{site.name}: no receiver has a path. Choose another site or transmitter."
        )


def covered_part(site: Site) -> Site:
    """The receivers that have a path. The others have no best beam, and are left out."""
    check_covered(site)
    return site if site.covered.all() else site[site.covered]


def summarise(site: Site) -> SiteSummary:
    """Count what a site holds, and check it against physics.

    Parameters
    ----------
    site : Site

    Returns
    -------
    SiteSummary

    Raises
    ------
    InputError
        If no receiver has a path.
    """
    covered = covered_part(site)
    sight, found = Sight.of(covered), doubts(site)
    if site.carrier_hz is None and sight.direct.any():
        found.append(
            "The carrier is unknown, so gains are unchecked; they match free space at "
            f"{free_space_hz(sight) / 1e9:.3g} GHz. Give it with `carrier_hz`."
        )
    in_sight = sight.by_delay if sight.traced else sight.direct
    gain_db = 10 * np.log10(covered.paths.power.sum(axis=1))
    return SiteSummary(
        name=site.name,
        receivers=len(covered),
        uncovered=len(site) - len(covered),
        paths=int(site.paths.counts.sum()),
        transmitter_m=site.transmitter_m.tolist(),
        lowest_m=np.nanmin(site.positions_m, axis=0).tolist(),
        highest_m=np.nanmax(site.positions_m, axis=0).tolist(),
        carrier_hz=site.carrier_hz,
        line_of_sight_share=float(in_sight.any(axis=1).mean()),
        gain_db=np.quantile(gain_db, [0, 0.5, 1]).tolist(),
        quantities=list(site.paths.arrays()),
        metadata=dict(site.metadata),
        warnings=found,
    )
