"""Pictures of a site from above."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from numpy.typing import NDArray

from beamsim.base.files import PathLike
from beamsim.output.pages import house_style, save_figure
from beamsim_datasets.sites.site import Site
from ckm.geometry.positions import spacing
from ckm.radio.cells import Cells
from ckm.radio.link import Link
from ckm.radio.multipath import total_gain_db

_AXES_POINTS = 280
_LONG_M = 1e4  # Labels from here on, such as UTM eastings, would run into each other.


def plan_view(
    axes: Axes,
    positions_m: NDArray,
    transmitter_m: NDArray | None,
    values: NDArray,
    label: str,
    **colours: Any,
) -> None:
    """Squares about as wide as the receivers are apart, coloured by `values`."""
    plan = positions_m[:, :2]
    shown = plan if transmitter_m is None else np.vstack([plan, transmitter_m[:2]])
    extent = np.ptp(shown, axis=0).max() or 1
    size = np.clip(1.15 * _AXES_POINTS * spacing(plan) / extent, 0.5, 9) ** 2
    style: Any = {"s": size, "marker": "s", "linewidths": 0, "rasterized": True}
    squares = axes.scatter(plan[:, 0], plan[:, 1], c=values, **style, **colours)
    if transmitter_m is not None:
        draw_station(axes, transmitter_m)
    axes.set(xlabel="x (m)", ylabel="y (m)", aspect="equal", facecolor="#f2f2f2")
    axes.grid(visible=False)
    axes.ticklabel_format(style="plain", useOffset=False)
    if np.nanmax(np.abs(shown)) >= _LONG_M:
        axes.locator_params(axis="x", nbins=4)
    if label:
        axes.figure.colorbar(squares, ax=axes, label=label, shrink=0.8)


def draw_station(axes: Axes, transmitter_m: NDArray, label: str | None = "Base station") -> None:
    x, y, _ = transmitter_m
    axes.scatter(x, y, s=70, marker="^", c="white", ec="black", label=label, zorder=3)


def draw_buildings(axes: Axes, buildings: Sequence[NDArray]) -> None:
    """Draw `Site.buildings` over the points so far, and leave the limits as they are."""
    if buildings:
        rings = Path.make_compound_path(*(Path(ring, closed=True) for ring in buildings))
        style: Any = {"facecolor": "#d9d0c3", "edgecolor": "#6b6257", "linewidth": 0.4}
        axes.add_artist(PathPatch(rings, label="Building", **style))


def coverage_figure(site: Site | Cells[Site]) -> Figure:
    """A panel for each cell."""
    titled = (
        {f"Cell {k}": v for k, v in site.items()} if isinstance(site, Cells) else {site.name: site}
    )
    columns = min(len(titled), 3)
    rows = math.ceil(len(titled) / columns)
    figure = Figure(figsize=(6 * columns, 5 * rows))
    for number, (title, own) in enumerate(titled.items(), 1):
        _draw_coverage(axes := figure.add_subplot(rows, columns, number), own)
        axes.set_title(title)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def _draw_coverage(axes: Axes, site: Site) -> None:
    covered = site[site.covered]
    gain_db = total_gain_db(covered.paths)
    lowest = np.quantile(gain_db, 0.02) if len(covered) else None
    plan_view(axes, covered.positions_m, site.transmitter_m, gain_db, "Path gain (dB)", vmin=lowest)
    draw_buildings(axes, site.buildings)
    if not site.covered.all():
        x, y, _ = site.positions_m[~site.covered].T
        axes.scatter(x, y, s=2, color="#999999", linewidths=0, label="No path", rasterized=True)


def beam_angles(link: Link) -> tuple[str, NDArray]:
    """A title, and the angle in degrees by which each of the base station's beams is coloured."""
    zenith, azimuth = link.directions(np.arange(link.tx.size) * link.rx.size)
    # Azimuths run on from the middle beam, so that a sector across ±180° keeps one scale.
    middle = np.angle(np.exp(1j * azimuth).sum())
    label = "Beam azimuth (° from +x)"
    angle = middle + np.angle(np.exp(1j * (azimuth - middle)))
    if link.tx.array.ny == 1 and link.tx.array.nz > 1:
        label, angle = "Beam elevation (°)", np.pi / 2 - zenith
    return label, np.degrees(angle)


def draw_beams(
    axes: Axes, positions_m: NDArray, transmitter_m: NDArray, beams: NDArray, link: Link
) -> None:
    """Colour by where each beam points, on a scale that spans the codebook."""
    label, degrees = beam_angles(link)
    values = np.where(beams < 0, np.nan, degrees[beams // link.rx.size])
    plan_view(axes, positions_m, transmitter_m, values, label, vmin=min(degrees), vmax=max(degrees))


def cell_colours(count: int) -> NDArray:
    palette = colormaps["tab10" if count <= 10 else "tab20"]
    return palette(np.arange(count) % palette.N)


def draw_cells(
    axes: Axes, positions_m: NDArray, masts_m: Mapping[str, NDArray | None], cell: NDArray
) -> None:
    """Colour each receiver by the index of its `cell`. Each mast has its own cell's colour."""
    colours = cell_colours(len(masts_m))
    plan_view(axes, positions_m, None, colours[cell], "")
    for (name, mast_m), colour in zip(masts_m.items(), colours, strict=True):
        x, y = (np.nan, np.nan) if mast_m is None else mast_m[:2]
        axes.scatter(
            x, y, s=110, marker="^", color=colour, ec="black", label=f"Cell {name}", zorder=3
        )


def save_cell_map(
    positions_m: NDArray, masts_m: Mapping[str, NDArray], cell: NDArray, title: str, path: PathLike
) -> None:
    with house_style():
        figure = Figure(figsize=(6, 5))
        draw_cells(figure.add_subplot(title=title), positions_m, masts_m, cell)
        figure.legend(loc="outside lower center", ncols=5)
        save_figure(figure, path)


def save_coverage(site: Site | Cells[Site], path: PathLike) -> None:
    with house_style():
        save_figure(coverage_figure(site), path)


def save_beam_map(
    positions_m: NDArray,
    transmitter_m: NDArray,
    beams: NDArray,
    link: Link,
    title: str,
    path: PathLike,
) -> None:
    with house_style():
        figure = Figure(figsize=(6, 5))
        draw_beams(figure.add_subplot(title=title), positions_m, transmitter_m, beams, link)
        figure.legend(loc="outside lower center")
        save_figure(figure, path)
