"""Exporting a trained map's paths, channels and beams at chosen positions, for other tools."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from beamsim.base.errors import InputError, check_choice, warn
from beamsim.base.files import PathLike, check_ending
from beamsim.base.progress import Progress, silent
from beamsim.config import LinkConfig
from beamsim.output.channels import Arrays, channel_bytes
from beamsim.output.description import caption, description
from beamsim.output.export_places import grid_positions, route_places
from beamsim.output.lookup_table import Asker, TableGrid
from beamsim.output.onnx_graph import write_onnx
from beamsim.output.predicted_paths import (
    PredictedPaths,
    served_positions,
    write_channels,
    write_paths,
)
from beamsim.output.predictions import (
    beam_table,
    link_for,
    prospects_at,
)
from beamsim_datasets.routes.trip import Trip
from beamsim_datasets.tables.positions import Places
from beamsim_datasets.tables.writing import (
    TABLE_ENDINGS,
    check_arrays_fit,
    write_table,
)
from ckm.geometry.geodesy import Origin
from ckm.geometry.position_error import PoseError
from ckm.geometry.positions import with_height
from ckm.radio.cells import first_cell, members_of
from ckm.radio.link import Link, LinkLike, as_link
from ckm.trained.cell_maps import CellMaps, serving_cells
from ckm.trained.trained_map import TrainedMap, has_delays
from codebooks.kronecker import Codebook

PICTURES = (".png", ".pdf", ".svg")
_CHANNELS = ("channels", "deepmimo-channels", "sionna")

_TABLE_ENDINGS = (*TABLE_ENDINGS, ".gz")

_ENDINGS = {
    "paths": (*_TABLE_ENDINGS, ".h5"),
    "deepmimo": (),
    "channels": (".npz", ".mat"),
    "sionna": (".npz", ".mat"),
    "deepmimo-channels": (".npz", ".mat"),
    "beams": (*_TABLE_ENDINGS, *PICTURES),
    "onnx": (".onnx",),
    "heights": (".geojson", ".json", *PICTURES),
}


def export_map(
    trained: TrainedMap | CellMaps,
    path: PathLike,
    positions_m: ArrayLike | Places | Sequence[Trip] | None = None,
    *,
    format: str | None = None,
    link: LinkLike | None = None,
    top: int = 1,
    position_error_m: float = 0.0,
    everywhere: bool = False,
    heading_error_rad: float = 0.0,
    period_ms: float | None = None,
    carrier_hz: float | None = None,
    origin: Origin | None = None,
    spacing_m: float | None = None,
    height_m: float | None = None,
    progress: Progress = silent,
) -> None:
    """Write what a map predicts, for other tools.

    Parameters
    ----------
    trained : TrainedMap or CellMaps
    path : path-like
        Without `format`, its ending decides: paths in a table or .h5, a picture of beams in .png,
        .pdf or .svg, a graph in .onnx, the buildings' heights in .geojson, and a DeepMIMO v4
        folder with no ending.
    positions_m : array (receivers, 2 or 3), DataFrame, Places or sequence of Trip
        Where to predict. "onnx" and "heights" do without. The columns of `Places` come back in
        tables.
    format : str, optional
        "paths", "deepmimo", "channels", "deepmimo-channels", "sionna", "beams", "onnx" or
        "heights", which can also be a picture.
    link : Link or LinkConfig, optional
        The beams of "beams" and "onnx", and the arrays and tones of channels and of paths in .npz.
        By default a 20x10 array, or the measured or learnt beams that the map was trained with.
    top : int
        How many beams a table or a graph gives for each position. In a table, more than one
        implies "beams".
    position_error_m : float
        The mean error of the positions, for which those beams then allow.
    everywhere : bool
        Give paths also indoors and where coverage is unlikely.
    heading_error_rad : float
        The standard deviation of the direction in which a receiver's array faces.
    period_ms : float, optional
        The time between two instants of a trip. By default they are the trip's own.
    carrier_hz : float, optional
        The carrier to write with paths or a graph, for a map that knows none, such as a log's.
    origin : Origin, optional
        Gives the heights in degrees, for a map that has no origin of its own.
    spacing_m, height_m : float, optional
        The step and the height of a grid over the training area, in place of `positions_m`. For
        "onnx" they are those of the graph's table, and by default suit the beams and the site.
    progress : callable(stage, done, total)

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
    out, chosen = Path(path), format_for(path, format, listing=top != 1)
    given = {
        "positions_m": positions_m is not None,
        "top": top != 1,
        "position_error_m": position_error_m != 0,
        "heading_error_rad": heading_error_rad != 0,
        "everywhere": everywhere,
        "carrier_hz": carrier_hz is not None,
        "origin": origin is not None,
        "spacing_m": spacing_m is not None,
    }
    refuse_unused(out, chosen, link, given)
    error = PoseError(position_error_m, heading_error_rad)
    if chosen != "onnx" and (spacing_m, height_m) != (None, None):
        if spacing_m is None:
            raise InputError("`height_m` is that of a grid. Give `spacing_m`, or leave it out.")
        if positions_m is not None:
            raise InputError("`spacing_m` and `positions_m` both say where to predict. Give one.")
        positions_m = grid_positions(trained, spacing_m, height_m)
    places, velocities = _places(first_cell(trained), positions_m, period_ms)
    maps = members_of(trained)
    if chosen == "onnx":
        links = [link_for(own, link) for own in maps]
        grid = TableGrid.over(trained, links, spacing_m, height_m, top)
        write_onnx(Asker(trained, links, top, error, progress), grid, carrier_hz, out)
    elif chosen == "heights":
        _write_heights(trained, origin, out)
    elif places is None:
        raise InputError(f"{out}: {chosen} needs positions. Give `positions_m` or `spacing_m`.")
    elif chosen == "beams" and out.suffix.lower() not in PICTURES:
        write_table(out, beam_table(trained, places, link, top, error))
    elif chosen == "beams":
        _draw(trained, places.positions_m, link, out, everywhere)
    else:
        arrays = [link_for(own, link, beams=False) for own in maps if uses_arrays(out, chosen)]
        if arrays:
            _check_channels(maps, places, arrays, out)
        predicted = PredictedPaths.at(trained, places, velocities, out, everywhere, carrier_hz)
        about = description(trained, arrays, carrier_hz=carrier_hz)
        described: Arrays = {name: np.array(value) for name, value in about.items()}
        if chosen in ("paths", "deepmimo"):
            write_paths(predicted, out, chosen, arrays, described)
        else:
            write_channels(predicted, out, chosen, arrays, _bandwidth_hz(link), described)


def _write_heights(maps: TrainedMap | CellMaps, origin: Origin | None, out: Path) -> None:
    from beamsim.output.heights import heights_figure, write_heights
    from beamsim.output.pages import house_style, save_figure

    trained = first_cell(maps)
    if (heights := trained.heights) is None:
        raise InputError(f"{out}: this map has no heights. Train it again, with a street map.")
    if origin is not None and trained.survey.origin not in (None, origin):
        raise InputError("`origin`: the map has another origin of its own. Leave it out.")
    if out.suffix.lower() not in PICTURES:
        return write_heights(heights, origin or trained.survey.origin, description(maps), out)
    with house_style():
        save_figure(heights_figure(heights), out)


def _places(
    trained: TrainedMap, given: Any, period_ms: float | None
) -> tuple[Places | None, NDArray | None]:
    """Where to predict and, along trips, the velocities there."""
    trips = [given] if isinstance(given, Trip) else given
    if isinstance(trips, list | tuple) and trips and isinstance(trips[0], Trip):
        places, velocities = route_places(trips, trained.height_m, period_ms)
        return places, velocities
    if period_ms is not None:
        raise InputError("`period_ms` spaces the instants of `routes`. Give some, or leave it out.")
    if given is None or isinstance(given, Places):
        return given, None
    return Places(with_height(given, trained.height_m, trained.survey.origin)), None


def _bandwidth_hz(link: LinkLike | None) -> float:
    """A narrowband `Link` has none of its own."""
    return getattr(link, "bandwidth_hz", None) or LinkConfig.bandwidth_hz


def _check_channels(
    maps: Sequence[TrainedMap], places: Places, links: list[Link], out: Path
) -> None:
    link = links[0]
    if any(own.tx.array.size != link.tx.array.size for own in links):
        raise InputError(
            "`antennas`: one file of channels cannot hold arrays of different sizes. Export each "
            "cell by itself, with `transmitter`."
        )
    check_arrays_fit(out, [channel_bytes(len(places), len(maps), link)])
    if link.subcarriers == 1 or all(map(has_delays, maps)):
        return
    if any(own.model.predict(places.positions_m[:1]).delay_s is None for own in maps):
        raise InputError(
            "`subcarriers`: this map has not learnt delays, so it cannot tell the tones apart. Use "
            "1, or train an anchor map, which works them out from geometry."
        )
    warn(
        "`subcarriers`: this map has not learnt delays. They come from geometry alone, and are "
        "guesses except in line of sight."
    )


def _draw(
    trained: TrainedMap | CellMaps,
    points: NDArray,
    link: LinkLike | None,
    out: Path,
    everywhere: bool,
) -> None:
    from beamsim.output.site_pictures import save_beam_map, save_cell_map

    maps = members_of(trained)
    links = [link_for(own, link) for own in maps]
    if not everywhere:
        points = points[
            served_positions(out, [prospects_at(own, points) for own in maps], len(points)).any(0)
        ]
    if isinstance(trained, CellMaps):
        masts_m = {name: own.survey.transmitter_m for name, own in trained.items()}
        save_cell_map(
            points, masts_m, serving_cells(maps, links, points), caption(trained, links), out
        )
    else:
        beams = trained.beams(points, links[0])[:, 0]
        save_beam_map(
            points, trained.survey.transmitter_m, beams, links[0], caption(trained, links), out
        )


def format_for(path: PathLike, given: str | None = None, *, listing: bool = False) -> str:
    """The format that was given, or else the ending's. `listing` says that `top` was given."""
    ending = Path(path).suffix.lower()
    implied = {
        "": "deepmimo",
        ".h5": "paths",
        ".onnx": "onnx",
        ".geojson": "heights",
        **dict.fromkeys(PICTURES, "beams"),
    }
    chosen = given or ("beams" if listing and ending != ".onnx" else implied.get(ending, "paths"))
    check_choice("format", chosen, _ENDINGS)
    if chosen == "deepmimo":
        check_ending(path, "")
    else:
        check_choice(f"`path` {path}, for {chosen}", ending, _ENDINGS[chosen])
    return chosen


def uses_arrays(path: Path, chosen: str) -> bool:
    return chosen in _CHANNELS or (chosen, path.suffix.lower()) == ("paths", ".npz")


def refuse_unused(
    path: Path, chosen: str, link: LinkLike | None, given: Mapping[str, bool]
) -> None:
    """Refuse what the format would ignore. `given` says which parameters were changed."""
    ending, default = path.suffix.lower(), LinkConfig().link()
    link = link.of_cell() if isinstance(link, LinkConfig) else link
    radio = as_link(link) if link else default
    is_table = chosen == "onnx" or (chosen == "beams" and ending not in PICTURES)
    uses = {
        "positions_m": chosen not in ("onnx", "heights"),
        "top": is_table,
        "position_error_m": is_table,
        "heading_error_rad": is_table and radio.steers_receiver,
        "everywhere": not is_table and chosen != "heights",
        "spacing_m": chosen != "heights",
        "carrier_hz": chosen in ("paths", "deepmimo", "sionna", "onnx"),
        "origin": chosen == "heights" and ending not in PICTURES,
    }
    unused = [f"`{name}`" for name in given if given[name] and not uses[name]]
    if chosen not in ("beams", "onnx") and radio != default:
        if not uses_arrays(path, chosen):
            unused.append("a link's options, such as `antennas`")
        elif not _has_only_arrays_and_band(radio, link):
            unused.append("a link's `codebook`, `oversampling` or powers")
        elif (
            radio.subcarriers == 1
            and radio.budget_db != default.budget_db
            and chosen != "deepmimo-channels"
        ):
            unused.append("`bandwidth_hz` without `subcarriers`")
    if unused:
        raise InputError(
            f"{path}: written so, the format {chosen} has no use for {unused[0]}. Leave that out, "
            "or choose another `format`."
        )


def _has_only_arrays_and_band(radio: Link, link: LinkLike | None) -> bool:
    """Whether the codebooks and the powers, on which no channel depends, are the defaults."""
    budgets_db = LinkConfig(bandwidth_hz=_bandwidth_hz(link)).budget_db, Link.budget_db
    ends = Codebook(radio.tx.array), Codebook(radio.rx.array)
    return (radio.tx, radio.rx) == ends and radio.budget_db in budgets_db
