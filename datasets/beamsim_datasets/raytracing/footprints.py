"""Footprints for a map: from a street map, or from a site that was traced here."""

from collections.abc import Sequence
from dataclasses import astuple, replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.spatial import KDTree

from beamsim.base.errors import InputError
from beamsim.base.files import PathLike
from beamsim.base.reports import report, report_left_out
from beamsim_datasets.raytracing.street_file import read_extract, street_format
from beamsim_datasets.raytracing.streets import (
    BuildingPart,
    outline_area,
    outlines_within,
    raise_buildings,
)
from beamsim_datasets.raytracing.town import shapely
from beamsim_datasets.sites.site import Site
from ckm.buildings.footprints import HANDSET_M, REACH_M, Footprints, check_wall_count
from ckm.geometry.geodesy import Origin
from ckm.radio.cells import Cells, first_cell
from ckm.radio.survey import with_positions

# These are chosen.
_HILLY_M = 1.0  # Receivers whose z varies by more stand on a slope.
_STRAIGHT_M = 0.05  # A corner that lies so near to a straight wall is left out.
_OVERHEAD_M = 2.5  # A part that starts higher, over open ground, is a canopy or a bridge.
# The error of a height, as a share of it. Storeys differ in height, and say nothing of the roof.
_ERROR_SHARE = {"stated": 0.06, "from storeys": 0.2}


def read_buildings(
    source: PathLike | Site | Cells[Site],
    origin: Origin | None = None,
    *,
    around_m: ArrayLike = (0.0, 0.0),
) -> Footprints:
    """The footprints of a street map, or those that a site holds.

    Parameters
    ----------
    source : path or Site
        A street map in any form that `trace_site` reads, whose heights and storeys are kept. Or a
        site that was traced here, which gives no heights.
    origin : Origin, optional
        Where x = y = 0 is on Earth. A street map needs it.
    around_m : array (2 or 3,) or (masts, 2 or 3)
        A street map's buildings are read within 750 m of these places.

    Returns
    -------
    Footprints

    Raises
    ------
    InputError
        If the file is no street map, lies elsewhere or is too large, or the site has no footprints.

    Examples
    --------
    >>> from beamsim_datasets import load_site
    >>> read_buildings(load_site("etoile"))  # doctest: +ELLIPSIS
    <Footprints: ... buildings of site>
    """
    if isinstance(source, Site | Cells):
        return _of_site(first_cell(source))
    if (kind := street_format(str(source))) is None:
        cause = "it is no street map" if Path(source).exists() else "no such file"
        raise InputError(
            f"`buildings`: {source}: {cause}. Give OpenStreetMap or GeoJSON, or the word site."
        )
    extract = read_extract(Path(source), kind).above_ground()
    masts_m = np.atleast_2d(around_m)[:, :2]
    reach = shapely.union_all(shapely.box(*(masts_m - REACH_M).T, *(masts_m + REACH_M).T))
    near = outlines_within(reach, extract.outlines, source, origin)
    assert origin is not None
    check_wall_count(
        sum(len(ring) - 1 for own in near for ring in (*own.outer_deg, *own.inner_deg))
    )
    blocks = [BuildingPart(outline, outline_area(outline, origin)) for outline in near]
    raised = raise_buildings([block for block in blocks if not block.area.is_empty])
    parts = [part for own in raised for part in own if min(p.base_m for p in own) < _OVERHEAD_M]
    if not parts:
        raise InputError(
            f"{source}: no building stands within {REACH_M:g} m of the base station. Check "
            "`origin`, and the base station's place."
        )
    found = _of_parts(parts, str(source))

    known = int(np.isfinite(found.height_m).sum())
    counts = {"buildings": len(found), "heights, stated or in storeys": known}
    frame = "x east and y north of {:.6f},{:.6f}".format(*astuple(origin))
    report(source, counts=counts, facts={"frame": frame}, assumed=extract.assumed)
    left_out = {
        **extract.left_out,
        "outlines too far from the base station": len(extract.outlines) - len(near),
        "outlines without an area": sum(block.area.is_empty for block in blocks),
        "roofs without walls": sum(map(len, raised)) - len(parts),
    }
    for why, count in left_out.items():
        report_left_out(source, why, count)
    return replace(found, credit=extract.credit or "")


def _of_parts(parts: Sequence[BuildingPart], name: str) -> Footprints:
    areas = shapely.orient_polygons(shapely.simplify([part.area for part in parts], _STRAIGHT_M))
    rings = [
        [shapely.get_coordinates(ring) for ring in shapely.get_rings(shapely.get_parts(area))]
        for area in areas
    ]
    share = np.array([_ERROR_SHARE.get(part.basis, np.nan) for part in parts])
    height_m = np.where(np.isnan(share), np.nan, [part.top_m for part in parts])
    found = Footprints.of_rings(rings, name)
    return replace(found, height_m=height_m, height_error_m=share * height_m)


def _of_site(site: Site) -> Footprints:
    """On a slope, each building stands on the ground of the nearest receiver."""
    if not (rings := _grouped(site.buildings)):
        raise InputError(f"`buildings`: {site.name} holds no footprints. Give a street map's file.")
    found = replace(Footprints.of_rings(rings, "site"), credit=site.metadata.get("credit", ""))
    positions_m = with_positions(site).positions_m
    if not len(positions_m) or np.ptp(positions_m[:, 2]) < _HILLY_M:
        return found
    nearest = KDTree(positions_m[:, :2]).query(found.centres_m)[1]
    return replace(found, ground_m=positions_m[nearest, 2] - HANDSET_M)


def _grouped(rings: Sequence[NDArray]) -> list[list[NDArray]]:
    """Each anticlockwise ring with the courtyards that follow it. One with no area is left out."""
    buildings: list[list[NDArray]] = []
    for ring in rings:
        x, y = (ring - ring[0]).T
        if (area := x[:-1] @ y[1:] - x[1:] @ y[:-1]) > 0:
            buildings.append([ring])
        elif area < 0 and buildings:
            buildings[-1].append(ring)
    return buildings
