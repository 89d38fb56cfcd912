"""One interactive page for a site, a map or a report. It holds Bokeh, and needs no server."""

import os
from pathlib import Path
from typing import Any

from beamsim.base import hdf5
from beamsim.base.errors import InputError
from beamsim.base.files import PathLike, check_ending, write_text
from beamsim.base.progress import Progress, silent
from beamsim.config import LinkConfig
from beamsim.evaluation.runs import RunResult
from beamsim.output.pages import template
from beamsim.output.view.of_places import map_overview, site_overview
from beamsim.output.view.of_results import run_overview, track_overview
from beamsim.output.view.overview import IN_A_REPORT, Overview
from beamsim.tracking.simulation import TrackResult
from beamsim_datasets.measurements.logs import holds_measurements
from beamsim_datasets.sites.io import BUNDLED, load_site
from beamsim_datasets.sites.site import Site
from ckm.radio.cells import first_cell
from ckm.radio.link import Link
from ckm.trained.cell_maps import load_map
from ckm.trained.trained_map import TrainedMap


def write_view(
    source: Any,
    path: PathLike,
    *,
    link: LinkConfig | Link | None = None,
    spacing_m: float | None = None,
    progress: Progress = silent,
) -> None:
    """Write an interactive page, which works offline.

    Parameters
    ----------
    source : Site, Cells, TrainedMap, CellMaps, RunResult, TrackResult or path
        A path is that of a site, a map, or the folder of a report.
    path : path-like
        An .html file, which is replaced.
    link : LinkConfig or Link, optional
        The beams that a site or a map is asked about, as in `export_map`.
    spacing_m : float, optional
        The step of the grid on which a map is asked.
    progress : callable(stage, done, total)

    Raises
    ------
    InputError
        If the source is none of those, or has no use for an argument.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_view(load_site("etoile")[::100], f"{folder}/site.html")
    """
    from bokeh.embed import components
    from bokeh.resources import Resources

    from beamsim.output.view.explorer import explorer
    from beamsim.output.view.player import player

    check_ending(path, ".html")
    overview = overview_of(source, link, spacing_m, progress)
    script, element = components(player(overview) if overview.instants else explorer(overview))
    library = Resources("inline", components=["bokeh", "bokeh-widgets", "bokeh-tables"])
    page = template("view.html").render(
        overview=overview, library=library.render_js(), script=script, element=element
    )
    write_text(path, page)


def kind_of_file(path: PathLike) -> str:
    """Whether it holds a "report" or a "map". Anything else is taken for a "site"."""
    if isinstance(path, str) and path in BUNDLED:
        return "site"
    if any(Path(path, name).is_file() for name in (IN_A_REPORT, "report.html", "sweep.json")):
        return "report"
    if (kind := hdf5.kind_of(path)) == "map":
        return "map"
    if kind == "view" or Path(path).suffix.lower() == ".html":
        raise InputError(f"{path}: it is a page, or a part of a report. Give the report's folder.")
    if kind is None and holds_measurements(path):
        raise InputError(f"{path}: it holds beam sweeps. Train a map on them, and give that.")
    return "site"


def overview_of(
    source: Any, link: Any, spacing_m: float | None, progress: Progress = silent
) -> Overview:
    """The arguments are those of `write_view`."""
    if isinstance(source, str | os.PathLike):
        opening: Any = {"site": load_site, "map": load_map, "report": _of_report}
        source = opening[kind_of_file(source)](source)
    if isinstance(first_cell(source), TrainedMap):
        return map_overview(source, link, spacing_m, progress)
    if spacing_m is not None:
        raise InputError("`spacing_m` is that of a map's grid, and this is no map. Leave it out.")
    if isinstance(first_cell(source), Site):
        return site_overview(source, link)
    if link is not None:
        raise InputError("A report has its own link. Leave out its options, such as `antennas`.")
    if isinstance(source, RunResult):
        return run_overview(source)
    if isinstance(source, TrackResult):
        return track_overview(source)
    if isinstance(source, Overview):
        return source
    raise InputError(
        f"`source`: a {type(source).__name__} cannot be shown. Give a site, a map, or the result "
        "of run or track."
    )


def _of_report(folder: PathLike) -> Overview:
    if not (file := Path(folder, IN_A_REPORT)).is_file():
        raise InputError(
            f"{folder}: it has no {IN_A_REPORT}, which run and track have written since beamsim "
            "0.3. Open its report.html, or write the report of either again."
        )
    return Overview.load(file)
