"""Scoring a trained map on the receivers of a site that it has not seen."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from beamsim.base.errors import InputError, check_count, warn
from beamsim.base.tabular import Tabular
from beamsim.config import LinkConfig
from beamsim.config.labels import LabelConfig
from beamsim.measurement.metrics import gain_metrics
from beamsim.measurement.observations import Observations
from beamsim.measurement.observe import labels_for_map, with_the_maps_levels
from beamsim.simulator.channels import PathChannels
from beamsim_datasets.measurements.record import Measurements
from beamsim_datasets.sites.site import Site, check_covered
from ckm.coverage.prediction import CoverageModel
from ckm.radio.cells import one_cell
from ckm.radio.forecast import Forecast
from ckm.radio.link import Link, as_link, described
from ckm.radio.multipath import total_gain_db
from ckm.radio.survey import Survey, with_positions
from ckm.trained.matching import check_same_cell
from ckm.trained.trained_map import TrainedMap

_SAME_PLACE_M, _SAME_PLACE_ERRORS = 1e-3, 4
_OF_LEVELS = ("power_dbm", "bandwidth_hz", "noise_dbm_per_hz", "subcarrier_spacing_hz")


@dataclass(frozen=True, repr=False)
class MapScores(Tabular):
    """How a map does on receivers that it was not trained on.

    Attributes
    ----------
    receivers, outside : int
        Those scored, which have a path, and those of them outside the training area.
    gain_error_db, departure_error_deg, arrival_error_deg : [float, float]
        The median and the 90th percentile. Angles are those of the strongest path.
    capacity, fraction_of_perfect, top1_accuracy, within_1db, gain_loss_db : float
        Means for the chosen beams, as in a run.
    interval_coverage, interval_width_db : float or None
        The share of heard receivers whose gain is in its 90% interval, and the median width.
        The width is None if the intervals are unbounded.
    outage_share, coverage_brier, coverage_accuracy : float or None
        Over all unseen receivers: the share that hear nothing, the mean squared error of the
        chance of coverage, and the share on its right side of ½. A constant chance has a squared
        error of at least outage_share·(1 − outage_share). These five are None for a map without
        labels, or from a file of format 1.
    compared_with : str
        The beams, of which the best counts as perfect.
    """

    receivers: int
    outside: int
    gain_error_db: list[float]
    departure_error_deg: list[float]
    arrival_error_deg: list[float] | None
    capacity: float
    fraction_of_perfect: float
    top1_accuracy: float
    within_1db: float
    gain_loss_db: float
    interval_coverage: float | None = None
    interval_width_db: float | None = None
    outage_share: float | None = None
    coverage_brier: float | None = None
    coverage_accuracy: float | None = None
    compared_with: str = ""

    def _table(self) -> list[dict[str, Any]]:
        """Each pair of errors becomes two columns, such as gain_error_p50_db and _p90_db."""
        row = {}
        for name, value in vars(self).items():
            if "_error_" not in name:
                row[name] = value
                continue
            for percentile, error in zip((50, 90), value or (None, None), strict=True):
                row[name.replace("_error_", f"_error_p{percentile}_")] = error
        return [row]

    def __repr__(self) -> str:
        return f"<MapScores: {self.fraction_of_perfect:.3f} of perfect, n={self.receivers:,}>"


def evaluate_map(
    trained: TrainedMap,
    site: Site | Measurements,
    config: LinkConfig | Link | None = None,
    *,
    probes: int = 1,
    stated: Collection[str] = (),
) -> MapScores:
    """Score a map on a site's receivers, except those where it was trained.

    Parameters
    ----------
    trained : TrainedMap
    site : Site or Measurements
        The truth, with the map's own base station. Of a tracker's log, whose beams are the link's,
        the truth is only the paths that the tracker found.
    config : LinkConfig or Link, optional
        The arrays and the link budget. A log's levels are read by its power and band, or where
        those have their default values, by the map's own.
    probes : int
        How many of the map's beams are tried, of which the best is kept.
    stated : collection of str
        Options of `config` that count although they have their default value.

    Returns
    -------
    MapScores

    Raises
    ------
    InputError
        If the site has another base station, or no receiver that the map has not seen.

    Examples
    --------
    >>> from beamsim_datasets import load_site
    >>> from ckm import train_map
    >>> site = load_site("etoile")
    >>> scores = evaluate_map(train_map(site[::130], "knn"), site[7::100])
    >>> 0.85 < scores.interval_coverage < 0.95
    True
    """
    trained, site = one_cell(trained, "map"), one_cell(site, "site")
    if isinstance(site, Measurements):
        return _evaluate_on_log(trained, site, config, probes, stated)
    if np.linalg.norm(site.transmitter_m - trained.survey.transmitter_m) > 0.1:
        raise InputError(
            f"`site`: {site.name} has another base station than the map. Give the map's own site."
        )
    check_covered(site)
    site, outlook = with_positions(site), trained.fitted_outlook
    labelled_m = np.vstack([trained.survey.positions_m, *([outlook.silent_m] if outlook else [])])
    unseen = KDTree(labelled_m).query(site.positions_m)[0] > _SAME_PLACE_M
    if reach_m := _SAME_PLACE_ERRORS * trained.findings.get("errors", {}).get("position_m", 0):
        gap_m, nearest = KDTree(site.positions_m).query(labelled_m)
        unseen[nearest[gap_m < reach_m]] = False  # A label is not quite where it was measured.
    if not (unseen & site.covered).any():
        raise InputError(
            f"`site`: the map was trained on all of {site.name}. Train with a lower `n`."
        )
    link = as_link(config or LinkConfig())
    truth = PathChannels.of(site[unseen], link)
    check_count("probes", probes, 1, link.size)
    perfect = truth.capacity_with(truth.beams, truth.gains)
    if link == trained.link and link.tx.array.size == 1 < link.tx.size:
        warn(
            f"The map's {link.size:,} beams were learnt from sweeps, and their peaks count "
            f"as 0 dB. So perfect here is the best of those, {perfect.mean():.2f} bit/s/Hz, "
            "and not what the real array reaches. To compare with that, describe the swept beams "
            "in training."
        )
    beams = trained.beams(truth.source.positions_m, link, probes)
    each = truth.received(beams)
    kept = beams[np.arange(len(beams)), each.argmax(axis=1)]
    gain = each.max(axis=1)
    scores = {"capacity": truth.capacity_with(kept, gain), **gain_metrics(gain, truth.gains)}
    found = _scores(trained, truth.source, link, scores, perfect)
    return (
        found
        if outlook is None
        else replace(found, **_coverage_scores(trained, outlook, site[unseen]))
    )


def _evaluate_on_log(
    trained: TrainedMap,
    log: Measurements,
    config: LinkConfig | Link | None,
    probes: int,
    stated: Collection[str],
) -> MapScores:
    if log.probed is None:
        raise InputError("`site`: it holds sweeps, and is no tracker's log. Score it with run.")
    given = config.changed() if isinstance(config, LinkConfig) else {}
    reading = LabelConfig(**{name: given[name] for name in _OF_LEVELS if name in given})
    reading = with_the_maps_levels(reading, trained, stated)
    link = as_link(config or trained.link or LinkConfig())
    if isinstance(config, LinkConfig):  # Options of the levels alone describe no other beams.
        beams = trained.link if trained.link and set(given) <= set(_OF_LEVELS) else link
        link = replace(beams, budget_db=reading.budget_db)
    check_count("probes", probes, 1, link.size)
    labels = labels_for_map(log, replace(trained, link=link), reading)
    check_same_cell(trained.survey, trained.area, labels)
    if len(trained.survey):
        seen = KDTree(trained.survey.positions_m).query(labels.positions_m)[0] < _SAME_PLACE_M
        labels = labels[~np.isin(labels.groups, labels.groups[seen])]  # type: ignore[arg-type, index]
    if not len(labels):
        raise InputError(
            "`site`: the map has learnt from all its trips. Give a log of other trips."
        )
    best = Forecast.certain(labels.paths).beams(link)
    found = Observations(positions_m=labels.positions_m, beams=best[:, 0], link=link, survey=labels)
    scores = found.score(trained.beams(labels.positions_m, link, probes))
    scored = _scores(trained, labels, link, scores, found.score(best)["capacity"])
    return replace(scored, compared_with=f"{described(link)}, for the paths that the log shows")


def _scores(
    trained: TrainedMap, truth: Survey, link: Link, scores: dict[str, NDArray], perfect: NDArray
) -> MapScores:
    true, predicted = truth.paths, trained.predict(truth.positions_m)
    ours, theirs = predicted.strongest(1), true.strongest(1)
    means: dict[str, Any] = {name: float(values.mean()) for name, values in scores.items()}
    return MapScores(
        receivers=len(truth),
        compared_with=described(link),
        outside=int(trained.outside(truth.positions_m).sum()),
        gain_error_db=_spread(
            np.abs(10 * np.log10(predicted.power.sum(axis=1) / true.power.sum(axis=1)))
        ),
        departure_error_deg=_angle_errors(
            *(_as_front(paths.departure, truth.mirror_axis) for paths in (ours, theirs))
        ),
        arrival_error_deg=None
        if ours.arrival is None or theirs.arrival is None
        else _angle_errors(ours.arrival, theirs.arrival),
        fraction_of_perfect=float(scores["capacity"].mean() / perfect.mean()),
        **means,
    )


def _as_front(directions: NDArray, mirror_axis: NDArray | None) -> NDArray:
    """Directions (..., 3) folded to the front of an array that cannot tell front from back."""
    if mirror_axis is None:
        return directions
    return directions - 2 * (directions @ mirror_axis).clip(max=0)[..., None] * mirror_axis


def _coverage_scores(trained: TrainedMap, outlook: CoverageModel, site: Site) -> dict[str, Any]:
    true_db = total_gain_db(site.paths)
    prospects = trained.outlook(site.positions_m)
    heard = site.covered
    labels_db = total_gain_db(trained.survey.paths)
    swept = trained.survey.paths.delay_s is None
    if outlook.noise_db or swept:  # A radio gave the labels, and it hears nothing under its noise.
        heard = true_db >= labels_db.min()
    low, high = prospects.gain_low_db, prospects.gain_high_db
    held, width_db = ((low <= true_db) & (true_db <= high))[heard], (high - low)[heard]
    bounded = heard.any() and np.isfinite(width_db).all()
    served = heard & (true_db >= outlook.floor_db)
    return {
        "interval_coverage": float(held.mean()) if heard.any() else None,
        "interval_width_db": float(np.median(width_db)) if bounded else None,
        "outage_share": float(np.mean(~served)),
        "coverage_brier": float(np.mean((prospects.coverage - served) ** 2)),
        "coverage_accuracy": float(np.mean(prospects.likely == served)),
    }


def _spread(errors: NDArray) -> list[float]:
    return np.quantile(errors, [0.5, 0.9]).tolist()


def _angle_errors(ours: NDArray, theirs: NDArray) -> list[float]:
    return _spread(np.degrees(np.arccos(np.sum(ours * theirs, axis=-1).clip(-1, 1))))
