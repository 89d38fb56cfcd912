"""Taking a trained map elsewhere: paths, channels and beams at chosen positions."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

from beamsim.base.errors import InputError, InputWarning
from beamsim.base.files import PathLike
from beamsim.exports.channels import channels, impulse_responses
from beamsim.exports.columns import beam_columns, outlook_columns, prospects_at
from beamsim.exports.formats import PICTURES, format_for, link_for, refuse_unused, uses_arrays
from beamsim_datasets.checks.physics import PREDICTED
from beamsim_datasets.formats import deepmimo_export, path_table
from beamsim_datasets.formats.options import name_of
from beamsim_datasets.io import save_site
from beamsim_datasets.positions import Places
from beamsim_datasets.site import Site
from beamsim_datasets.table import write_table
from ckm.coverage.prediction import Prospects
from ckm.geometry.positions import with_height
from ckm.radio.link import Link, LinkLike
from ckm.trained.trained_map import TrainedMap


def export_map(
    trained: TrainedMap,
    path: PathLike,
    positions_m: ArrayLike | Places | None = None,
    *,
    format: str | None = None,
    link: LinkLike | None = None,
    top: int = 1,
    position_error_m: float = 0.0,
    everywhere: bool = False,
) -> None:
    """Write what a map predicts, for other tools.

    Parameters
    ----------
    trained : TrainedMap
    path : path-like
        Without `format`, its ending decides: paths in a table or .h5, a picture of beams in .png,
        .pdf or .svg, the network in .onnx, and a DeepMIMO v4 folder with no ending.
    positions_m : array (receivers, 2 or 3), DataFrame or Places
        Where to predict. Only "onnx" does without. The columns of `Places` come back in tables.
    format : {"paths", "deepmimo", "channels", "sionna", "beams", "onnx"}, optional
    link : Link or LinkConfig, optional
        The beams of "beams", and the arrays of "channels", "sionna" and paths in .npz. By
        default a 20x10 array, or the measured or learnt beams that the map was trained with.
    top : int
        How many beams a table gives for each position. More than one implies "beams".
    position_error_m : float
        The mean error of the positions, for which a table's beams then allow.
    everywhere : bool
        Give paths also indoors and where coverage is unlikely.

    Raises
    ------
    InputError
        If the name promises another format, or the format has no use for an argument.

    Examples
    --------
    >>> import tempfile
    >>> from beamsim_datasets import load_site
    >>> from ckm import train_map
    >>> trained = train_map(load_site("etoile")[::130], "knn")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     export_map(trained, f"{folder}/paths.csv", [[40, 100], [44, 100]])
    ...     load_site(f"{folder}/paths.csv")
    <Site: 2 receivers, 2 with a path>
    """
    out, chosen = Path(path), format_for(path, format, top)
    given = {
        "positions_m": positions_m is not None,
        "top": top != 1,
        "position_error_m": position_error_m != 0,
        "everywhere": everywhere,
    }
    refuse_unused(out, chosen, link, given)
    if chosen == "onnx":
        from ckm.trained.onnx_export import write_onnx

        write_onnx(trained, out)
        return
    if positions_m is None:
        raise InputError(f"{out}: {chosen} needs positions. Give `positions_m` or `spacing_m`.")
    survey = trained.survey
    if not isinstance(positions_m, Places):
        positions_m = Places(with_height(positions_m, trained.height_m, survey.origin))
    if chosen == "beams" and out.suffix.lower() not in PICTURES:
        write_table(
            out, beam_table(trained, positions_m, link_for(trained, link), top, position_error_m)
        )
        return
    points = positions_m.positions_m
    prospects = prospects_at(trained, points)
    kept = np.ones(len(points), bool) if everywhere else _served(out, prospects, len(points))
    if chosen == "beams":
        from beamsim.reports.site_pictures import save_beam_map

        radio = link_for(trained, link)
        beams = trained.beams(points[kept], radio)[:, 0]
        save_beam_map(points[kept], survey.transmitter_m, beams, radio, out)
        return
    paths = trained.predict(points)
    site = Site(
        name=name_of(out) if out.suffix else out.name,
        positions_m=points,
        transmitter_m=survey.transmitter_m,
        paths=replace(paths, gain=paths.gain * kept[:, None]),
        carrier_hz=survey.carrier_hz,
        origin=survey.origin,
        metadata={**trained.metadata, "source": f"{PREDICTED} beamsim's {trained.kind} map"},
    )
    about = {"outside": trained.outside(points), **outlook_columns(prospects)}
    arrays = link_for(trained, link, beams=False) if uses_arrays(out, chosen) else None
    _write_paths(site, about, positions_m, out, chosen, arrays)


def beam_table(
    trained: TrainedMap, places: Places, link: Link, top: int, position_error_m: float
) -> dict[str, NDArray]:
    """Each place's beams, its prospects, and the user's own columns."""
    points = places.positions_m
    beams = trained.beams(points, link, top, position_error_m=position_error_m)
    columns = beam_columns(points, beams, link, trained.outside(points))
    return places.join(columns | outlook_columns(prospects_at(trained, points)))


def _served(out: Path, prospects: Prospects | None, count: int) -> NDArray:
    """(receivers,): True at the positions that get paths."""
    if prospects is None:
        warnings.warn(
            f"{out}: the map records no outage, as it has no labels or its file is of format 1, so "
            "no position is left out, even indoors. Train it again, or give `everywhere`.",
            InputWarning,
            stacklevel=3,
        )
        return np.ones(count, bool)
    if not prospects.likely.any():
        raise InputError(
            f"{out}: every position is indoors, or unlikely to be covered. Check the positions, or "
            "give `everywhere`."
        )
    return prospects.likely


def _write_paths(
    site: Site, about: dict[str, NDArray], places: Places, out: Path, chosen: str, link: Link | None
) -> None:
    """`about` holds what is known of each position beside its paths."""
    if chosen == "deepmimo":
        deepmimo_export.write(site, out, about)
    elif out.suffix.lower() == ".h5":
        save_site(site, out)
    elif chosen == "paths":
        columns = path_table.to_columns(site)
        rows = columns["receiver"]
        columns |= {name: 1 * values[rows] for name, values in about.items()}
        own = {title: cells[rows] for title, cells in places.columns.items()}
        columns = Places(site.positions_m[rows], columns=own).join(columns)
        if link is not None and site.paths.delay_s is not None:
            columns |= impulse_responses(site.paths, link, sionna_order=False)
        write_table(out, columns)
    else:
        assert link is not None
        arrays = (
            impulse_responses(site.paths, link, sionna_order=True)
            if chosen == "sionna"
            else {"channel": channels(site.paths, link)}
        )
        write_table(out, places.join({"positions_m": site.positions_m, **arrays, **about}))
