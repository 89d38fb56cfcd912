"""Exporting a trained map's paths, channels and beams at chosen positions, for other tools."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

from beamsim.base.errors import InputError, check_choice, check_number, warn
from beamsim.base.files import PathLike, check_ending
from beamsim.config import LinkConfig
from beamsim.output.predictions import (
    beam_columns,
    channels,
    coverage_columns,
    impulse_responses,
    prospects_at,
)
from beamsim_datasets.sites import deepmimo_export, path_table
from beamsim_datasets.sites.checks import PREDICTED
from beamsim_datasets.sites.io import save_site
from beamsim_datasets.sites.reader import name_of
from beamsim_datasets.sites.site import Site
from beamsim_datasets.tables.positions import Places
from beamsim_datasets.tables.writing import TABLE_ENDINGS, check_variable_fits, write_table
from ckm.coverage.prediction import Prospects
from ckm.geometry.position_error import PoseError
from ckm.geometry.positions import FARTHEST_M, with_height
from ckm.radio.link import Link, LinkLike, as_link, warn_of_other_link
from ckm.trained.trained_map import TrainedMap
from codebooks.kronecker import Codebook

PICTURES = (".png", ".pdf", ".svg")

_TABLE_ENDINGS = (*TABLE_ENDINGS, ".gz")

_ENDINGS = {
    "paths": (*_TABLE_ENDINGS, ".h5"),
    "deepmimo": (),
    "channels": (".npz", ".mat"),
    "sionna": (".npz", ".mat"),
    "beams": (*_TABLE_ENDINGS, *PICTURES),
    "onnx": (".onnx",),
}

_MOST_GRID_POINTS = 5_000_000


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
    heading_error_rad: float = 0.0,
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
    heading_error_rad : float
        The standard deviation of the direction in which a receiver's array faces.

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
        "heading_error_rad": heading_error_rad != 0,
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
        error = PoseError(position_error_m, heading_error_rad)
        write_table(out, beam_table(trained, positions_m, link_for(trained, link), top, error))
        return
    points = positions_m.positions_m
    arrays = link_for(trained, link, beams=False) if uses_arrays(out, chosen) else None
    if arrays is not None:
        _check_fits(out, len(points), arrays, paths=1)
    prospects = prospects_at(trained, points)
    kept = np.ones(len(points), bool) if everywhere else _served(out, prospects, len(points))
    if chosen == "beams":
        from beamsim.output.site_pictures import save_beam_map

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
    about = {"outside": trained.outside(points), **coverage_columns(prospects)}
    if arrays is not None and chosen == "sionna":
        _check_fits(out, len(points), arrays, paths.gain.shape[1])
    _write_paths(site, about, positions_m, out, chosen, arrays)


def _check_fits(out: Path, positions: int, link: Link, paths: int) -> None:
    coefficients = positions * link.tx.array.size * link.rx.array.size * paths
    check_variable_fits(out, "the channels", coefficients * np.dtype(np.complex64).itemsize)


def beam_table(
    trained: TrainedMap, places: Places, link: Link, top: int, error: PoseError
) -> dict[str, NDArray]:
    """Each place's beams, its prospects, and the user's own columns."""
    points = places.positions_m
    beams = trained.beams(
        points, link, top, position_error_m=error.position_m, heading_error_rad=error.heading_rad
    )
    columns = beam_columns(points, beams, link, trained.outside(points))
    return places.join(columns | coverage_columns(prospects_at(trained, points)))


def _served(out: Path, prospects: Prospects | None, count: int) -> NDArray:
    """(receivers,): True at the positions that get paths."""
    if prospects is None:
        warn(
            f"{out}: the map records no outage, as it has no labels or its file is of format 1, so "
            "no position is left out, even indoors. Train it again, or give `everywhere`."
        )
        return np.ones(count, bool)
    assert prospects.path_chance is not None
    if not (likely := prospects.path_chance >= 0.5).any():
        raise InputError(
            f"{out}: every position is indoors, or unlikely to be covered. Check the positions, or "
            "give `everywhere`."
        )
    return likely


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


def format_for(path: PathLike, given: str | None = None, top: int = 1) -> str:
    """The format that was given, or the one that the name's ending and `top` imply."""
    ending = Path(path).suffix.lower()
    implied = {"": "deepmimo", ".h5": "paths", ".onnx": "onnx", **dict.fromkeys(PICTURES, "beams")}
    chosen = given or implied.get(ending, "paths" if top == 1 else "beams")
    check_choice("format", chosen, _ENDINGS)
    if chosen == "deepmimo":
        check_ending(path, "")
    else:
        check_choice(f"`path` {path}, for {chosen}", ending, _ENDINGS[chosen])
    return chosen


def uses_arrays(path: Path, chosen: str) -> bool:
    return chosen in ("channels", "sionna") or (chosen, path.suffix.lower()) == ("paths", ".npz")


def refuse_unused(
    path: Path, chosen: str, link: LinkLike | None, given: Mapping[str, bool]
) -> None:
    """Refuse what the format would ignore. `given` says which parameters were changed."""
    ending, default = path.suffix.lower(), LinkConfig().link()
    radio = as_link(link) if link else default
    is_table = chosen == "beams" and ending not in PICTURES
    uses = {
        "positions_m": chosen != "onnx",
        "top": is_table,
        "position_error_m": is_table,
        "heading_error_rad": is_table and radio.steers_receiver,
        "everywhere": not is_table and chosen != "onnx",
    }
    unused = [f"`{name}`" for name in given if given[name] and not uses[name]]
    if chosen != "beams" and radio != default:
        if not uses_arrays(path, chosen):
            unused.append("a link's options, such as `antennas`")
        elif radio != Link(Codebook(radio.tx.array), Codebook(radio.rx.array), default.budget_db):
            unused.append("a link's `codebook`, `oversampling` or powers")
    if unused:
        raise InputError(
            f"{path}: {chosen} in {ending or 'a folder'} has no use for {unused[0]}. Leave that "
            "out, or choose another `format`."
        )


def link_for(trained: TrainedMap, link: LinkLike | None, *, beams: bool = True) -> Link:
    """The link to answer with. Only its arrays matter where no `beams` are chosen.

    Measured or learnt beams exist only in the map, so they are the default where it has them.
    """
    default, own = LinkConfig().link(), trained.link
    if link is None and beams and own is not None and not isinstance(own.tx, Codebook):
        return own
    used = as_link(link) if link else default
    if not beams:  # `TrainedMap.beams` gives the warning otherwise.
        warn_of_other_link(own, used, beams=False)
    return used


def grid_positions(trained: TrainedMap, spacing_m: float, height_m: float | None = None) -> NDArray:
    """A square grid over the training area, by default at the labelled receivers' median height."""
    twin = trained.model.twin_
    surveys = [trained.survey] if twin is None else [trained.survey, twin]
    known = np.vstack([survey.positions_m[survey.covered] for survey in surveys])
    check_number("spacing_m", spacing_m, positive=True)
    low, high = known[:, :2].min(axis=0), known[:, :2].max(axis=0)
    if (count := np.prod((high - low) / spacing_m + 1)) > _MOST_GRID_POINTS:
        raise InputError(
            f"`spacing_m`: {spacing_m:g} m gives {count:,.0f} points, over {_MOST_GRID_POINTS:,}. "
            "Raise it."
        )
    x, y = np.meshgrid(
        *(np.arange(a, b + spacing_m / 2, spacing_m) for a, b in zip(low, high, strict=True))
    )
    grid = np.column_stack([x.ravel(), y.ravel(), np.full(x.size, trained.height_m)])
    grid = grid[~trained.outside(grid)]
    if not len(grid):
        raise InputError(
            f"`spacing_m`: no point of a {spacing_m:g} m grid is in the training area. Lower it."
        )
    if height_m is not None:
        check_number("height_m", height_m, -FARTHEST_M, FARTHEST_M)
        grid[:, 2] = height_m
    return grid
