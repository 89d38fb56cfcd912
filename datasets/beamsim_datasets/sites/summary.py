"""What a site holds, and whether its line-of-sight paths agree with physics."""

from dataclasses import dataclass

import numpy as np

from beamsim_datasets.sites.checks import free_space_hz, physics_warnings
from beamsim_datasets.sites.line_of_sight import LineOfSight
from beamsim_datasets.sites.site import Site, covered_part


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
        What the checks against physics found.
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
    sight, found = LineOfSight.of(covered), physics_warnings(site)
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
