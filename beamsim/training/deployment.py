"""Training a selector where there is no ground truth beyond the labels."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from beamsim.base.errors import InputError, check_count
from beamsim.base.progress import Progress, silent
from beamsim.config import FitConfig
from beamsim.measuring.observations import Observations
from beamsim.ppi.folds import held_out_sets
from beamsim.scoring.metrics import Estimate
from beamsim.selectors.selector import Selector, shortlist
from beamsim.training.task import Task
from beamsim.training.trainer import train
from beamsim_datasets.measurements import Measurements
from beamsim_datasets.site import Site
from beamsim_datasets.summary import covered_part
from ckm.area import Area
from ckm.geodesy import Origin
from ckm.positions import with_height

_VALIDATION_UNLABELLED = 4000


def fit(
    labelled: Site | Measurements,
    unlabelled_m: ArrayLike | None = None,
    config: FitConfig | None = None,
    *,
    scheme: str = "tuned-cppi",
    cv_folds: int = 5,
    origin: Origin | None = None,
    progress: Progress = silent,
) -> Selector:
    """Train on labelled receivers and unlabelled positions (receivers, 2 or 3).

    Its quality is estimated by repeating the whole training `cv_folds` times, each without one part
    of the labels; 0 skips that. `origin` lets the selector take latitude and longitude.
    """
    config = config or FitConfig()
    config.check_scheme(scheme)
    if scheme == "perfect-csi":
        raise InputError("`scheme`: perfect-csi needs each receiver's channel. Choose another.")
    known = (
        Observations.of_paths(covered_part(labelled), config.link())
        if isinstance(labelled, Site)
        else Observations.of_table(labelled)
    )
    if cv_folds:
        check_count("`cv_folds` (0 skips it)", cv_folds, 2, max(2, len(known)))
    fewest = len(known) - (-(-len(known) // cv_folds) if cv_folds else 0)
    config.check_labelled(fewest, (scheme,), "labelled")
    if unlabelled_m is None and scheme not in ("erm", "nearest", "location", "ckm"):
        raise InputError(
            f"`unlabelled_m`: {scheme} needs unlabelled positions. Give a table of them."
        )
    others = (
        known.positions_m if unlabelled_m is None else with_height(unlabelled_m, labelled.height_m)
    )
    if Area.around(known.positions_m).excludes(others).all():
        raise InputError(
            "`unlabelled_m`: no position lies among the labelled ones. Check their frame and units."
        )
    trained = train(Task(known, others, config, progress=progress), scheme)
    quality = _cross_validate(known, others, config, scheme, cv_folds, progress) if cv_folds else {}
    return Selector(
        scheme=scheme,
        lam=trained.lam,
        kappa=trained.kappa,
        quality=quality,
        config=config.to_dict(),
        link=known.link,
        origin=origin or getattr(labelled, "origin", None),
        height_m=labelled.height_m,
        area=Area.around(known.positions_m),
        rule=trained.rule,
    )


def _cross_validate(
    known: Observations,
    others_m: NDArray,
    config: FitConfig,
    scheme: str,
    folds: int,
    progress: Progress,
) -> dict[str, Estimate]:
    """Intervals are over the labelled receivers, each scored once by a selector that lacked it."""
    limit = min(config.max_unlabelled or _VALIDATION_UNLABELLED, _VALIDATION_UNLABELLED)
    config, parts = replace(config, max_unlabelled=limit), []
    sets = held_out_sets("folds", len(known), folds, config.seed + 1)
    for done, rows in enumerate(sets):
        progress("Cross-validating", done, folds)
        rest = known[np.setdiff1d(np.arange(len(known)), rows)]
        rule = train(Task(rest, others_m, config, progress=progress), scheme).rule
        parts.append(known[rows].score(shortlist(rule, known.link, known.positions_m[rows], 1)))
    scores = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    if "capacity" in scores:
        # A ratio of means, linearised so that its interval allows for the denominator too.
        perfect = known.score(known.beams[:, None])["capacity"][np.concatenate(sets)]
        ratio = scores["capacity"].mean() / perfect.mean()
        scores["fraction_of_perfect"] = (
            ratio + (scores["capacity"] - ratio * perfect) / perfect.mean()
        )
    return {name: Estimate.of(values) for name, values in scores.items()}
