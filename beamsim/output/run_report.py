"""The page and pictures of a single run."""

import json
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from beamsim.base.files import PathLike, check_ending, write_text
from beamsim.config.methods import method_of
from beamsim.config.unused import inactive_options
from beamsim.evaluation.runs import RunResult
from beamsim.output import heights
from beamsim.output.pages import house_style, line_style, publish, write_page
from beamsim.output.site_pictures import (
    draw_beams,
    draw_buildings,
    draw_cells,
    draw_station,
    plan_view,
)
from beamsim.output.text import run_heading, run_tables, sentences
from beamsim.output.view.of_results import run_overview
from beamsim.output.view.overview import IN_A_REPORT
from beamsim.selectors.references import MapRule
from beamsim.simulator.truth import Truth
from ckm.maps.interface import predict_beams, predict_paths


def write_run_report(run: RunResult, folder: PathLike) -> None:
    """Write report.html, run.json, view.h5 and the first trial's figures, as PNG and PDF.

    Parameters
    ----------
    run : RunResult
        Pictures of the site show the best of the schemes that it was asked for.
    folder : path
        It is made if need be.

    Raises
    ------
    InputError
        If the folder cannot be written.
    """
    check_ending(out := Path(folder), "")
    scheme = run.best_scheme
    name, summary = _style(run, scheme)["label"], run.to_dict()
    with house_style():
        drawn = {
            "cdf": ("Capacity over the scored receivers.", _distribution(run)),
            **_choices(run, scheme),
            "loss": (f"Where {name} loses capacity.", _loss(run, scheme)),
            "site": (
                "The site, the places that were labelled, and what any map predicted.",
                _site(run),
            ),
        }
        if run.heights is not None:
            drawn["heights"] = heights.CAPTION, heights.heights_figure(run.heights)
        figures = {text: publish(figure, out / stem) for stem, (text, figure) in drawn.items()}
    run_overview(run).save(out / IN_A_REPORT)
    write_text(out / "run.json", json.dumps(summary, indent=1))
    metadata = {} if run.labels.station is None else run.labels.station.metadata
    write_page(
        out / "report.html",
        f"Beam selection on {run.labels.name}",
        lead=[*run_heading(run), *sentences(run.findings)],
        notes=[],
        tables=run_tables(run),
        figures=figures,
        settings={**_used(run, summary["config"]), **metadata, "beamsim": summary["version"]},
    )


def _style(run: RunResult, scheme: str) -> dict[str, Any]:
    searched = method_of(scheme).is_map and run.config.search != "shortlist"
    return line_style(run.config.search if searched else scheme)


def _used(run: RunResult, options: dict[str, Any]) -> dict[str, Any]:
    """The options, less those that nothing in this run reads."""
    unused = inactive_options(
        run.config, run.outcomes, table=run.labels.site is None, rsrp=run.labels.site is None
    )
    return {name: value for name, value in options.items() if name not in unused}


def _panels(count: int) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(0.5 + 5.3 * count, 4.7))
    return figure, list(figure.subplots(1, count, squeeze=False).flat)


def _plan(
    run: RunResult, axes: Axes, at_m: NDArray, values: NDArray, label: str, **style: Any
) -> None:
    site, station = run.labels.site, run.labels.station
    plan_view(axes, at_m, station.transmitter_m if station else None, values, label, **style)
    for mast_m in list(_masts(run.labels).values())[1:]:
        if mast_m is not None:
            draw_station(axes, mast_m, label=None)
    draw_buildings(axes, () if site is None else site.buildings)


def _site(run: RunResult) -> Figure:
    rules = (outcome.rule for outcome in run.outcomes.values())
    truth = run.labels
    map_rule = next((rule for rule in rules if isinstance(rule, MapRule)), None)
    figure, panels = _panels(1 if map_rule is None else 2)
    gain_db = 10 * np.log10(truth.gains)
    floor_db = np.quantile(gain_db, 0.02)
    _plan(run, panels[0], truth.positions_m, gain_db, "Gain of the best beam (dB)", vmin=floor_db)
    x, y, _ = truth.positions_m[run.split.labelled].T
    marks: Any = {"s": 9, "color": "#D55E00", "edgecolors": "white", "linewidths": 0.4}
    panels[0].scatter(x, y, label="Labelled", **marks)
    if run.unheard:
        x, y, _ = run.unheard.positions_m.T
        panels[0].scatter(
            x, y, s=2, color="#999999", linewidths=0, label="No path", rasterized=True, zorder=0.5
        )
    panels[0].set_title("The truth")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    if map_rule is not None:
        paths = predict_paths(map_rule.model, truth.positions_m)
        beams = predict_beams(map_rule.model, truth.positions_m, map_rule.link)
        expected_db = 10 * np.log10(map_rule.link.expected_gains(paths, beams)[:, 0].clip(1e-40))
        _plan(
            run,
            panels[1],
            truth.positions_m,
            expected_db,
            "Gain of the best beam (dB)",
            vmin=floor_db,
            vmax=gain_db.max(),
        )
        panels[1].set_title(f"The run's {run.config.to_dict()['ckm']} map")
    return figure


def _masts(truth: Truth) -> dict[str, NDArray | None]:
    return {k: own.station.transmitter_m if own.station else None for k, own in truth.cells.items()}


def _choices(run: RunResult, scheme: str) -> dict[str, tuple[str, Figure]]:
    """The picture of the cells that were chosen, or with one cell that of the beams."""
    truth, name = run.labels[run.split.scored], _style(run, scheme)["label"]
    if len(truth.cells) == 1:
        return {"beams": (f"The best beam, and the one that {name} kept.", _beams(run, scheme))}
    figure, panels = _panels(2)
    shown: Any = [("Perfect CSI", truth.cell), (name, run.outcomes[scheme].cell)]
    for axes, (title, cell) in zip(panels, shown, strict=True):
        draw_cells(axes, truth.positions_m, _masts(truth), cell)
        draw_buildings(axes, () if truth.site is None else truth.site.buildings)
        axes.set_title(title)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=8)
    return {"cells": (f"The best cell, and the serving cell that {name} chose.", figure)}


def _beams(run: RunResult, scheme: str) -> Figure:
    truth, (figure, panels) = run.labels[run.split.scored], _panels(2)
    shown = {"Perfect CSI": truth.beams, _style(run, scheme)["label"]: run.outcomes[scheme].chosen}
    for axes, (title, beams) in zip(panels, list(shown.items()) * 2, strict=False):
        if truth.link is None or truth.station is None:
            _plan(
                run, axes, truth.positions_m, beams, "Beam number", vmin=0, vmax=truth.beams.max()
            )
        else:
            draw_beams(axes, truth.positions_m, truth.station.transmitter_m, beams, truth.link)
            draw_buildings(axes, () if truth.site is None else truth.site.buildings)
        axes.set_title(title)
    return figure


def _loss(run: RunResult, scheme: str) -> Figure:
    truth, outcome = run.labels[run.split.scored], run.outcomes[scheme]
    varies = bool(np.ptp(outcome.probes))
    (figure, panels) = _panels(1 + varies)
    lost = truth.capacity - outcome.capacity
    label = "Capacity lost (bit/s/Hz)"
    _plan(run, panels[0], truth.positions_m, lost, label, cmap="inferno_r", vmin=0)
    if varies:
        _plan(run, panels[1], truth.positions_m, outcome.probes, "Probes used", cmap="cividis")
    return figure


def _distribution(run: RunResult) -> Figure:
    figure = Figure(figsize=(6.4, 3.8))
    draw_distribution(figure.subplots(), run)
    figure.legend(loc="outside right center")
    return figure


def draw_distribution(axes: Axes, run: RunResult) -> None:
    """Each scheme's capacity over the receivers of the first trial."""
    shares = np.linspace(0, 1, 401)
    for i, (scheme, outcome) in enumerate(run.outcomes.items()):
        capacities = np.quantile(outcome.capacity, shares)
        axes.plot(capacities, shares, markevery=(7 * i, 50), **_style(run, scheme))
    axes.set(xlabel="Capacity (bit/s/Hz)", ylabel="Share of receivers at or below", ylim=(0, 1))
