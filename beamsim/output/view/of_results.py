"""The overview of a run or of tracking, which is that of the first trial."""

import numpy as np
from numpy.typing import NDArray

from beamsim.config.methods import LAST_BEST
from beamsim.evaluation.runs import RunResult
from beamsim.output.pages import line_style
from beamsim.output.site_pictures import beam_angles
from beamsim.output.text import run_heading, sentences
from beamsim.output.track_text import track_heading
from beamsim.output.view.of_places import heights_table, marks_of
from beamsim.output.view.overview import (
    CellMark,
    Overview,
    Table,
    credits_of,
    footprints_of,
    in_plan,
    thinned,
)
from beamsim.tracking.cell_radio import CellRadio
from beamsim.tracking.simulation import TrackResult
from ckm.radio.cells import first_cell
from ckm.radio.survey import with_positions
from codebooks.directions import to_angles


def run_overview(run: RunResult) -> Overview:
    """The scored receivers, with what the best of the run's schemes lost at each."""
    scheme, truth = run.best_scheme, run.labels[run.split.scored]
    rows, notes = thinned(truth.positions_m)
    outcome, truth = run.outcomes[scheme], truth[rows]
    places = in_plan(truth.positions_m) | {
        "cell": truth.cell,
        "beam_gain_db": 10 * np.log10(truth.gains),
        "beam": truth.beams,
        "chosen_beam": outcome.chosen[rows],
        "loss": truth.capacity - outcome.capacity[rows],
    }
    beam_deg = np.full(len(truth), np.nan)
    for index, own in enumerate(truth.cells.values()):
        if own.link is not None:
            served = truth.cell == index
            beam_deg[served] = beam_angles(own.link)[1][truth.beams[served] // own.link.rx.size]
            places["beam_deg"] = beam_deg
    buildings = run.heights.footprints if run.heights else footprints_of(truth.site)
    notes += [f"The loss is that of {scheme}."]
    notes += credits_of(truth.station.metadata if truth.station else {}, buildings)
    return Overview(
        title=f"Beam selection on {truth.name}",
        notes=[*run_heading(run), *sentences(run.findings), *notes],
        cells=marks_of(truth),
        buildings=buildings,
        places=places,
        labels=in_plan(run.labels.positions_m[run.split.labelled]),
        heights=heights_table(run.heights),
    )


def track_overview(result: TrackResult) -> Overview:
    """The site's receivers, and the users under each tracker and under perfect CSI."""
    sample = result.sample
    site = None if result.site is None else first_cell(result.site)
    ground_m = np.zeros((0, 3)) if site is None else with_positions(site).positions_m
    methods = [own.name for own in result.results if own.tracker != LAST_BEST]
    each = [_instants(result, name) for name in methods]
    instants = {name: np.concatenate([own[name] for own in each]) for name in each[0]}
    instants["method"] = np.repeat(np.arange(len(methods)), len(each[0]["route"]))

    notes = [*track_heading(result), "A user is shown only while it is scored."]
    steps_s = np.diff(sample.time_s[np.isin(sample.route, sample.route[:1])])
    if len(steps_s) and steps_s.min() > 1.5 * result.config.period_ms / 1000:
        notes.append(f"Thinned: the users are shown every {steps_s.min():.3g} s.")
    buildings = footprints_of(site)
    return Overview(
        title=f"Tracking on {result.name}",
        notes=[*notes, *credits_of(site.metadata if site else {}, buildings)],
        cells=[CellMark.of(own.name, own.transmitter_m, own.link) for own in result.cells],
        buildings=buildings,
        places=in_plan(ground_m[thinned(ground_m)[0]]),
        instants=instants,
        methods=[line_style(name)["label"] for name in methods],
    )


def _instants(result: TrackResult, method: str) -> Table:
    """Those whose position is known."""
    sample = result.sample
    cell, beam = sample.cell[method], sample.beam[method]
    azimuth_deg = np.full(len(sample), np.nan)
    for index, own in enumerate(result.cells):
        rows = (cell == index) & (beam >= 0)
        azimuth_deg[rows] = _azimuths_deg(own, beam[rows], sample.positions_m[rows])
    columns = {"route": sample.route, "time_s": sample.time_s, **in_plan(sample.positions_m)}
    columns |= {"cell": cell, "beam": np.where(beam < 0, np.nan, beam), "azimuth_deg": azimuth_deg}
    columns["snr_db"] = np.where(cell < 0, np.nan, sample.snr_db[method])
    # A table without positions has them all at 0.
    is_placed = np.isfinite(sample.positions_m).all(axis=1) & sample.positions_m.any()
    return {name: values[is_placed] for name, values in columns.items()}


def _azimuths_deg(cell: CellRadio, beams: NDArray, users_m: NDArray) -> NDArray:
    """Isotropic elements radiate a mirror image backward, which serves the users behind them."""
    peaks, array = cell.link.tx.peaks[beams], cell.link.tx.array
    if cell.transmitter_m is not None and array.pattern == "isotropic" and array.size > 1:
        boresight = array.axes[0]
        is_behind = (users_m - cell.transmitter_m) @ boresight < 0
        peaks = peaks - 2 * (is_behind * (peaks @ boresight))[:, None] * boresight
    return np.degrees(to_angles(peaks)[1])
