"""Pictures of a site from above."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from beamsim.base.files import PathLike
from beamsim.reports.style import house_style, save_figure
from beamsim_datasets.site import Site
from ckm.link import Link
from ckm.positions import spacing

_AXES_POINTS = 280


def plan_view(
    axes: Axes,
    positions_m: NDArray,
    transmitter_m: NDArray,
    values: NDArray,
    label: str,
    **colours: Any,
) -> None:
    """Squares about as wide as the receivers are apart, coloured by `values`."""
    plan = positions_m[:, :2]
    extent = np.ptp(np.vstack([plan, transmitter_m[:2]]), axis=0).max() or 1
    size = np.clip(1.15 * _AXES_POINTS * spacing(plan) / extent, 0.5, 9) ** 2
    squares = axes.scatter(
        plan[:, 0],
        plan[:, 1],
        c=values,
        s=size,
        marker="s",
        linewidths=0,
        rasterized=True,
        **colours,
    )
    axes.scatter(
        transmitter_m[0],
        transmitter_m[1],
        s=70,
        marker="^",
        color="white",
        edgecolors="black",
        label="Base station",
        zorder=3,
    )
    axes.set(xlabel="x (m)", ylabel="y (m)", aspect="equal", facecolor="#f2f2f2")
    axes.grid(visible=False)
    axes.figure.colorbar(squares, ax=axes, label=label, shrink=0.8)


def coverage_figure(site: Site, labelled: NDArray | None = None) -> Figure:
    figure, covered = Figure(figsize=(6, 5)), site[site.covered]
    axes = figure.subplots()
    gain_db = 10 * np.log10(covered.paths.power.sum(axis=1))
    plan_view(
        axes,
        covered.positions_m,
        site.transmitter_m,
        gain_db,
        "Path gain (dB)",
        vmin=np.quantile(gain_db, 0.02),
    )
    if not site.covered.all():
        axes.scatter(
            site.positions_m[~site.covered, 0],
            site.positions_m[~site.covered, 1],
            s=2,
            color="#999999",
            linewidths=0,
            label="No path",
            rasterized=True,
        )
    if labelled is not None:
        axes.scatter(
            site.positions_m[labelled, 0],
            site.positions_m[labelled, 1],
            s=9,
            color="#D55E00",
            edgecolors="white",
            linewidths=0.4,
            label="Labelled",
        )
    axes.set_title(site.name)
    figure.legend(loc="outside lower center", ncols=3)
    return figure


def draw_beams(
    axes: Axes, positions_m: NDArray, transmitter_m: NDArray, beams: NDArray, link: Link
) -> None:
    """The index rises with the beam's column, so colour follows azimuth."""
    label = "Base-station beam index"
    plan_view(
        axes,
        positions_m,
        transmitter_m,
        beams // link.rx.size,
        label,
        cmap="viridis",
        vmin=0,
        vmax=link.tx.size - 1,
    )


def save_coverage(site: Site, path: PathLike) -> None:
    with house_style():
        save_figure(coverage_figure(site), path)


def save_beam_map(
    positions_m: NDArray, transmitter_m: NDArray, beams: NDArray, link: Link, path: PathLike
) -> None:
    with house_style():
        figure = Figure(figsize=(6, 5))
        draw_beams(figure.subplots(), positions_m, transmitter_m, beams, link)
        figure.legend(loc="outside lower center")
        save_figure(figure, path)
