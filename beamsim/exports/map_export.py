"""Taking a trained map elsewhere: paths, channels and beams at chosen positions."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError, check_choice, check_number
from beamsim.base.files import PathLike
from beamsim.base.memory import check_memory
from beamsim.config import LinkConfig
from beamsim_datasets.formats import path_table
from beamsim_datasets.io import site_writer
from beamsim_datasets.site import Site
from ckm.channels import channel, path_coefficients
from ckm.link import Link
from ckm.maps import CHUNK_POSITIONS
from ckm.trained import TrainedMap

FORMATS = ("paths", "deepmimo", "channels", "beams", "onnx")
_TABLES = (".csv", ".gz", ".npz", ".mat")
_PICTURES = (".png", ".pdf", ".svg")
_ENDINGS = {
    "paths": (*_TABLES, ".h5"),
    "channels": (".npz", ".mat"),
    "beams": (*_TABLES, *_PICTURES),
    "onnx": (".onnx",),
}
_MOST_GRID_POINTS = 5_000_000
_BYTES_PER_COEFFICIENT = 3 * 8  # A complex64, and the two copies that writing a .mat file makes.


def format_for(path: PathLike, given: str | None = None) -> str:
    """The format that was given, or the one that the name's ending implies."""
    ending = Path(path).suffix.lower()
    implied = {"": "deepmimo", ".onnx": "onnx", **dict.fromkeys(_PICTURES, "beams")}
    chosen = given or implied.get(ending, "paths")
    check_choice("format", chosen, FORMATS)
    if chosen != "deepmimo":
        check_choice(f"`out` {path}, for {chosen}", ending, _ENDINGS[chosen])
    return chosen


def grid_positions(trained: TrainedMap, spacing_m: float, height_m: float | None = None) -> NDArray:
    """A square grid over the training area, by default at the labelled receivers' median height."""
    known = trained.survey.positions_m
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
    grid = np.column_stack([x.ravel(), y.ravel(), np.full(x.size, trained.survey.height_m)])
    grid = grid[~trained.outside(grid)]
    if not len(grid):
        raise InputError(
            f"`spacing_m`: no point of a {spacing_m:g} m grid is in the training area. Lower it."
        )
    if height_m is not None:
        grid[:, 2] = height_m
    return grid


def beam_columns(
    positions_m: NDArray, beams: NDArray, link: Link | None, outside: NDArray
) -> dict[str, NDArray]:
    """Positions and their beams, with each end's index where the receiver has several beams."""
    columns = dict(zip(("x_m", "y_m", "z_m"), positions_m.T, strict=True))
    for rank, beam in enumerate(beams.T, 1):
        columns[f"beam_{rank}"] = beam
        if link and link.rx.size > 1:
            columns[f"tx_beam_{rank}"], columns[f"rx_beam_{rank}"] = np.divmod(beam, link.rx.size)
    return {**columns, "outside": outside.astype(int)}


def export_map(
    trained: TrainedMap,
    path: PathLike,
    positions_m: NDArray | None = None,
    *,
    format: str | None = None,
    link: Link | None = None,
    top: int = 1,
) -> None:
    """Write what the map predicts at positions (receivers, 3), which only "onnx" does without.

    `link` sets the arrays of "channels", "beams" and the Sionna arrays in .npz paths.
    """
    out, chosen, link = Path(path), format_for(path, format), link or LinkConfig().link()
    if chosen == "onnx":
        from ckm.onnx_export import write_onnx

        write_onnx(trained, out)
    elif positions_m is None:
        raise InputError(f"{out}: {chosen} needs positions. Give `positions_m` or `spacing_m`.")
    elif chosen == "beams":
        _write_beams(trained, out, positions_m, link, top)
    elif chosen == "channels":
        _write_channels(trained, out, positions_m, link)
    else:
        _write_paths(trained, out, positions_m, link, chosen)


def _write_beams(
    trained: TrainedMap, out: Path, positions_m: NDArray, link: Link, top: int
) -> None:
    beams = trained.beams(positions_m, link, top)
    if out.suffix.lower() in _PICTURES:
        from beamsim.reports.site_pictures import save_beam_map

        save_beam_map(positions_m, trained.survey.transmitter_m, beams[:, 0], link, out)
    else:
        path_table.write_columns(
            out, beam_columns(positions_m, beams, link, trained.outside(positions_m))
        )


def _write_channels(trained: TrainedMap, out: Path, positions_m: NDArray, link: Link) -> None:
    shape = (len(positions_m), link.tx.array.size, link.rx.array.size)
    check_memory(
        _BYTES_PER_COEFFICIENT * np.prod(shape, dtype=float),
        "Export fewer positions, or lower `antennas`",
    )
    channels = np.empty(shape, np.complex64)
    for start in range(0, len(positions_m), CHUNK_POSITIONS):
        rows = slice(start, start + CHUNK_POSITIONS)
        channels[rows] = channel(trained.predict(positions_m[rows]), link.tx.array, link.rx.array)
    path_table.write_columns(
        out,
        {"positions_m": positions_m, "channel": channels, "outside": trained.outside(positions_m)},
    )


def _write_paths(
    trained: TrainedMap, out: Path, positions_m: NDArray, link: Link, chosen: str
) -> None:
    survey = trained.survey
    site = Site(
        name=out.name.split(".")[0],
        positions_m=positions_m,
        transmitter_m=survey.transmitter_m,
        paths=trained.predict(positions_m),
        carrier_hz=survey.carrier_hz,
        metadata={**trained.metadata, "source": f"predicted by beamsim's {trained.kind} map"},
    )
    if chosen == "deepmimo" or out.suffix.lower() == ".h5":
        site_writer("folder" if chosen == "deepmimo" else out)(site, out)
        return
    columns = path_table.to_columns(site)
    columns["outside"] = trained.outside(positions_m)[columns["receiver"]].astype(int)
    if out.suffix.lower() == ".npz" and site.paths.delay_s is not None:
        columns |= _sionna_arrays(site, site.paths.delay_s, link)
    path_table.write_columns(out, columns)


def _sionna_arrays(site: Site, delay_s: NDArray, link: Link) -> dict[str, NDArray]:
    """One `CIRDataset` sample per receiver.

    In each, `a` is [rx, rx_ant, tx, tx_ant, path, time] and `tau` is [rx, tx, path].
    """
    tx, rx = link.tx.array, link.rx.array
    shape = (len(site), 1, rx.size, 1, tx.size, delay_s.shape[1], 1)
    check_memory(8 * np.prod(shape, dtype=float), "Export fewer positions, or lower `antennas`")
    a = np.empty(shape, np.complex64)
    for start in range(0, len(site), CHUNK_POSITIONS):
        rows = slice(start, start + CHUNK_POSITIONS)
        coefficients = path_coefficients(site.paths[rows], tx, rx)
        a[rows, 0, :, 0, :, :, 0] = coefficients.transpose(0, 3, 2, 1)
    return {"a": a, "tau": delay_s.astype(np.float32)[:, None, None, :]}
