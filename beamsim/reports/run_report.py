"""The pictures of a single run."""

import json
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from beamsim.base.files import PathLike, write_text
from beamsim.reports.page import write_page
from beamsim.reports.site_pictures import coverage_figure, draw_beams, plan_view
from beamsim.reports.style import house_style, line_style, publish
from beamsim.reports.tables import run_table
from beamsim.scoring.runs import RunResult


def write_run_report(run: RunResult, folder: PathLike) -> None:
    """Write report.html, run.json and figures of the first trial. Maps show the best scheme."""
    out, site = Path(folder), run.labels.site
    chosen = [name for name in run.config.schemes if name != "perfect-csi"] or ["perfect-csi"]
    scheme = max(chosen, key=lambda name: run[name].capacity)
    name, summary = line_style(scheme)["label"], run.to_dict()
    with house_style():
        figures = {
            "The site and its labelled receivers.": publish(
                coverage_figure(site, run.split.labelled), out / "site"
            ),
            f"The best beam, and the first choice of {name}.": publish(
                _beams(run, scheme), out / "beams"
            ),
            f"Where {name} loses capacity.": publish(_loss(run, scheme), out / "loss"),
            "Capacity over the scored receivers.": publish(_distribution(run), out / "cdf"),
        }
    write_text(out / "run.json", json.dumps(summary, indent=1))
    write_page(
        out / "report.html",
        f"Beam selection on {site.name}",
        notes=[],
        figures=figures,
        table=run_table(run),
        settings={**summary["config"], **site.metadata, "beamsim": summary["version"]},
    )


def _beams(run: RunResult, scheme: str) -> Figure:
    truth, figure = run.labels[run.split.scored], Figure(figsize=(11, 4.6))
    panels = {
        "Perfect CSI": truth.beams,
        line_style(scheme)["label"]: run.outcomes[scheme].beams[:, 0],
    }
    for axes, (title, beams) in zip(
        figure.subplots(1, len(panels), squeeze=False).flat, panels.items(), strict=True
    ):
        draw_beams(axes, truth.positions_m, truth.site.transmitter_m, beams, truth.link)
        axes.set_title(title)
    return figure


def _loss(run: RunResult, scheme: str) -> Figure:
    truth, figure = run.labels[run.split.scored], Figure(figsize=(6, 4.8))
    lost, label = truth.capacity - run.outcomes[scheme].capacity, "Capacity lost (bit/s/Hz)"
    plan_view(
        figure.subplots(),
        truth.positions_m,
        truth.site.transmitter_m,
        lost,
        label,
        cmap="inferno_r",
        vmin=0,
    )
    return figure


def _distribution(run: RunResult) -> Figure:
    figure, shares = Figure(figsize=(6.4, 3.8)), np.linspace(0, 1, 401)
    axes = figure.subplots()
    for i, (scheme, outcome) in enumerate(run.outcomes.items()):
        axes.plot(
            np.quantile(outcome.capacity, shares),
            shares,
            markevery=(7 * i, 50),
            **line_style(scheme),
        )
    axes.set(xlabel="Capacity (bit/s/Hz)", ylabel="Share of receivers at or below", ylim=(0, 1))
    figure.legend(loc="outside right center")
    return figure
