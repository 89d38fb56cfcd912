"""Training a map on part of a site, and scoring it on the rest."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from beamsim.base.errors import InputError, check_count
from beamsim.config import LinkConfig
from beamsim.measuring.truth import label, score
from beamsim.scoring.trial import Split, trial_seed
from beamsim_datasets.site import Site
from beamsim_datasets.summary import covered_part
from ckm.trained import TrainedMap

_SAME_PLACE_M = 1e-3


@dataclass(frozen=True)
class MapScores:
    """Errors are a median and a 90th percentile. Angles are those of the strongest path."""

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


def sample_receivers(site: Site, n: int | None, seed: int = 0) -> Site:
    """The n receivers that a run with this seed labels in its first trial, or all with a path."""
    covered = covered_part(site)
    check_count("seed", seed, 0)
    if n is None or n == len(covered):
        return covered
    check_count("n", n, 1, len(covered))
    return covered[Split.draw(len(covered), n, 0, trial_seed(seed, 0)).labelled]


def evaluate_map(
    trained: TrainedMap, site: Site, config: LinkConfig | None = None, *, probes: int = 1
) -> MapScores:
    """Score the map on the site's receivers, except those where it was trained."""
    if np.linalg.norm(site.transmitter_m - trained.survey.transmitter_m) > 0.1:
        raise InputError(
            f"`site`: {site.name} has another base station than the map. Give the map's own site."
        )
    site = covered_part(site)
    unseen = KDTree(trained.survey.positions_m).query(site.positions_m)[0] > _SAME_PLACE_M
    if not unseen.any():
        raise InputError(
            f"`site`: the map was trained on all of {site.name}. Train with a lower `n`."
        )
    truth = label(site[unseen], config)
    check_count("probes", probes, 1, truth.link.size)
    true, predicted = truth.site.paths, trained.predict(truth.positions_m)
    scores = score(truth, trained.beams(truth.positions_m, truth.link, probes))
    ours, theirs = predicted.strongest(1), true.strongest(1)
    return MapScores(
        receivers=len(truth),
        outside=int(trained.outside(truth.positions_m).sum()),
        gain_error_db=_spread(
            np.abs(10 * np.log10(predicted.power.sum(axis=1) / true.power.sum(axis=1)))
        ),
        departure_error_deg=_angle_errors(ours.departure, theirs.departure),
        arrival_error_deg=None
        if ours.arrival is None or theirs.arrival is None
        else _angle_errors(ours.arrival, theirs.arrival),
        fraction_of_perfect=float(scores["capacity"].mean() / truth.capacity.mean()),
        **{name: float(values.mean()) for name, values in scores.items()},
    )


def _spread(errors: NDArray) -> list[float]:
    return np.quantile(errors, [0.5, 0.9]).tolist()


def _angle_errors(ours: NDArray, theirs: NDArray) -> list[float]:
    return _spread(np.degrees(np.arccos(np.sum(ours * theirs, axis=-1).clip(-1, 1))))
