"""The page and pictures of a run of trackers."""

import json
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from beamsim.base.files import PathLike, check_ending, write_text
from beamsim.config.methods import PERFECT
from beamsim.output import heights
from beamsim.output.pages import house_style, line_style, publish, write_page
from beamsim.output.route_pictures import DOTS, handover_figure, route_panels, sinr_figure
from beamsim.output.track_text import track_heading, track_tables
from beamsim.output.view.of_results import track_overview
from beamsim.output.view.overview import IN_A_REPORT
from beamsim.tracking.records import Instants
from beamsim.tracking.simulation import TrackResult
from ckm.radio.cells import first_cell
from codebooks.directions import to_angles

_MOST_LOSS_DB, _LEVEL_RANGE_DB = 10, 40


def write_track_report(result: TrackResult, folder: PathLike) -> None:
    """Write report.html, track.json, view.h5 and the first trial's figures, as PNG and PDF.

    A map that learnt is saved as map.h5.

    Parameters
    ----------
    result : TrackResult
    folder : path
        It is made if need be.

    Raises
    ------
    InputError
        If the folder cannot be written.
    """
    check_ending(out := Path(folder), "")
    summary = result.to_dict()
    with house_style():
        figures = {
            "One user's beams and level.": publish(_timeline(result), out / "timeline"),
            "Where each tracker loses.": publish(_routes(result), out / "routes"),
        }
        if result.sinr_cdf:
            caption = "The serving cell along the routes, and the handovers and failures."
            figures[caption] = publish(handover_figure(result), out / "handovers")
            figures["The distribution of the SINR."] = publish(sinr_figure(result), out / "sinr")
        if result.learning_curve:
            caption = "The shortfall as the map learns, in equal parts of the traffic."
            figures[caption] = publish(_learning(result.learning_curve), out / "learning")
        if result.heights is not None:
            figure = heights.heights_figure(result.heights)
            figures[heights.CAPTION] = publish(figure, out / "heights")
    if result.trained_map is not None:
        result.trained_map.save(out / "map.h5")
    track_overview(result).save(out / IN_A_REPORT)
    write_text(out / "track.json", json.dumps(summary, indent=1))
    metadata = {} if result.site is None else first_cell(result.site).metadata
    write_page(
        out / "report.html",
        f"Tracking on {result.name}",
        lead=track_heading(result),
        notes=[],
        tables=track_tables(result),
        figures=figures,
        settings={**summary["config"], **metadata, "beamsim": summary["version"]},
    )


def _learning(curve: dict[str, list[float]]) -> Figure:
    figure = Figure(figsize=(6.6, 3.6))
    axes = figure.subplots()
    for name in (name for name in curve if name != "trips"):
        axes.plot(curve["trips"], curve[name], **line_style(name))
    axes.set(xlabel="Trips so far", ylabel="Shortfall (fraction of perfect)", xlim=(0, None))
    axes.set_ylim(bottom=min(0, axes.get_ylim()[0]))
    figure.legend(loc="outside right center")
    return figure


def _telling_route(timeline: Instants) -> int:
    """The route whose best beam changes most while it is over the noise."""
    served = timeline.snr_db[PERFECT] > 0
    routes = np.unique(timeline.route)
    beams = [np.unique(timeline.beam[PERFECT][served & (timeline.route == r)]) for r in routes]
    return int(routes[np.argmax([len(own) for own in beams])])


def _timeline(result: TrackResult) -> Figure:
    timeline, figure = result.timeline, Figure(figsize=(9, 5.2))
    own = timeline.route == (route := _telling_route(timeline))
    upper, lower = figure.subplots(2, sharex=True)
    # A NaN breaks the lines where nothing was scored.
    steps_s = np.diff(timeline.time_s[own])
    gaps = 1 + np.flatnonzero(steps_s > 1.5 * steps_s.min(initial=np.inf))

    def broken(values: NDArray) -> NDArray:
        return np.insert(values[own].astype(float), gaps, np.nan)

    time_s = broken(timeline.time_s)
    for name in (PERFECT, *(own.name for own in result.entrants)):
        style: Any = line_style(name) | {"marker": "", "linewidth": 1.1}
        if name == PERFECT:
            style |= {"linewidth": 3.5, "color": "#bbbbbb"}
        beam = timeline.beam[name]
        if result.site is not None:
            beam = _azimuths_deg(result, timeline.cell[name], beam)
        upper.plot(time_s, broken(beam), drawstyle="steps-mid", **style)
        lower.plot(time_s, broken(timeline.snr_db[name]), **style)
    if (blocked := broken(timeline.blocked) == 1).any():
        shade: Any = {"color": "#F0E442", "alpha": 0.35, "linewidth": 0, "label": "Blocked"}
        lower.fill_between(time_s, 0, 1, blocked, transform=lower.get_xaxis_transform(), **shade)
    top_db = timeline.snr_db[PERFECT][own].max() + 2
    beam_label = "Beam number" if result.site is None else "Beam's azimuth (°)"
    upper.set(title=f"Route {route}", ylabel=beam_label)
    bottom_db = max(lower.get_ylim()[0], top_db - _LEVEL_RANGE_DB)
    lower.set(xlabel="Time (s)", ylabel="SNR (dB)", ylim=(bottom_db, top_db))
    figure.legend(*lower.get_legend_handles_labels(), loc="outside right center")
    return figure


def _azimuths_deg(result: TrackResult, cell: NDArray, beam: NDArray) -> NDArray:
    """NaN where no narrow beam serves."""
    azimuth_rad = np.full(len(beam), np.nan)
    for index, own in enumerate(result.cells):
        rows = (cell == index) & (beam >= 0)
        azimuth_rad[rows] = to_angles(own.link.tx.peaks[beam[rows]])[1]
    return np.degrees(azimuth_rad)


def _routes(result: TrackResult) -> Figure:
    sample, (figure, panels) = result.sample, route_panels(result)
    served = sample.snr_db[PERFECT] > 0
    for name, axes in panels.items():
        if not served.all():
            unserved_m = sample.positions_m[~served, :2]
            axes.scatter(*unserved_m.T, color="#999999", label="Under the noise", **DOTS)
        loss_db = (sample.snr_db[PERFECT] - sample.snr_db[name])[served]
        order = np.argsort(loss_db)
        shown = axes.scatter(
            sample.positions_m[served][order, 0],
            sample.positions_m[served][order, 1],
            c=loss_db[order],
            cmap="plasma",
            vmin=0,
            vmax=_MOST_LOSS_DB,
            **DOTS,
        )
    figure.colorbar(shown, ax=list(panels.values()), label="Loss (dB)", shrink=0.6, extend="max")
    handles, labels = axes.get_legend_handles_labels()
    if handles:
        figure.legend(handles, labels, loc="outside lower center", ncols=3)
    return figure
