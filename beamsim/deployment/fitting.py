"""Training a selector to deploy."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike, NDArray

from beamsim.base.errors import InputError, check_count
from beamsim.base.progress import Progress, silent
from beamsim.config import FitConfig
from beamsim.measuring.observations import Observations
from beamsim.measuring.observe import observe
from beamsim.measuring.splits import split_by
from beamsim.measuring.twins import matched_to_twin, twin_of, with_twin_open
from beamsim.searches.table import CONVENTIONAL
from beamsim.selectors.rules import REFERENCES
from beamsim.selectors.selector import Selector
from beamsim.training.findings import findings
from beamsim.training.task import Task
from beamsim.training.trainer import train
from beamsim.training.validation import coverage_threshold, cross_validate
from beamsim_datasets.logs.record import Measurements
from beamsim_datasets.site import Site
from beamsim_datasets.summary import check_covered
from ckm.geometry.geodesy import Origin
from ckm.geometry.positions import Area, with_height


def fit(
    labelled: Site | Measurements | None,
    unlabelled_m: ArrayLike | None = None,
    config: FitConfig | None = None,
    *,
    scheme: str = "tuned-cppi",
    cv_folds: int = 5,
    origin: Origin | None = None,
    progress: Progress = silent,
) -> Selector:
    """Train a selector on labelled receivers, and estimate how good it is.

    Parameters
    ----------
    labelled : Site, Measurements or None
        Paths, or measured sweeps. With None, `config.twin` answers alone.
    unlabelled_m : array (receivers, 2 or 3) or DataFrame, optional
        Other positions, which every scheme with a teacher needs. A twin's own will serve.
    config : FitConfig, optional
    scheme : str
        A scheme, "ckm", "nearest" or "location".
    cv_folds : int
        Training is repeated this many times, each without one part of the labels. 0 skips that.
        The parts of a table of sweeps are whole drives or groups, or else areas.
    origin : Origin, optional
        Lets a selector that was trained in metres take latitude and longitude.
    progress : callable(stage, done, total)

    Returns
    -------
    Selector

    Raises
    ------
    InputError
        If the labels are too few or cannot feed the scheme, or the positions lie elsewhere.

    Examples
    --------
    >>> import beamsim
    >>> site = beamsim.load_site("etoile")
    >>> selector = fit(site[::400], config=FitConfig(ckm="anchor"), scheme="ckm")
    >>> selector.select([[20.0, 60.0]], top=3).shape
    (1, 3)
    """
    config = with_twin_open(config or FitConfig())
    config.check_scheme(scheme)
    if scheme in ("perfect-csi", *CONVENTIONAL):
        raise InputError(f"`scheme`: {scheme} needs each receiver's channel. Choose another.")
    source, twin = matched_to_twin(labelled, config), twin_of(config)
    if isinstance(labelled, Site):
        check_covered(labelled)
    known = observe(source, config, config.seed).heard
    cv_folds *= len(known) > 0
    if cv_folds:
        check_count("cv_folds", cv_folds, 2, max(2, len(known)))
    config.check_labelled(len(known), (scheme,), "labelled")
    traced_m = np.zeros((0, 3)) if twin is None else twin.positions_m[twin.covered]
    area = Area.around(np.vstack([known.positions_m, traced_m]))
    origin = origin or source.origin or (twin.origin if twin is not None else None)
    height_m = (source if len(source) or twin is None else twin).height_m
    if unlabelled_m is None and twin is None and scheme not in ("erm", *REFERENCES):
        raise InputError(f"`unlabelled_m`: {scheme} needs unlabelled positions. Give some.")
    others = _others(unlabelled_m, known, traced_m, height_m, origin)
    if area.excludes(others).all():
        raise InputError(
            "`unlabelled_m`: no position lies among the labelled ones. Check their frame and units."
        )
    task = Task(known, others, config, progress=progress)
    trained = train(task, scheme)
    return Selector(
        scheme=scheme if len(known) or scheme in REFERENCES else "ckm",
        lam=trained.lam,
        kappa=trained.kappa,
        quality=cross_validate(task, scheme, cv_folds) if cv_folds else {},
        config=config.to_dict(),
        link=known.link,
        origin=origin,
        height_m=height_m,
        area=area,
        rule=trained.rule,
        threshold=coverage_threshold(task, scheme),
        findings=findings(task, scheme) | dict(_validation(source, cv_folds)),
    )


def _others(
    given: ArrayLike | None,
    known: Observations,
    traced_m: NDArray,
    height_m: float,
    origin: Origin | None,
) -> NDArray:
    if given is not None:
        return with_height(given, height_m, origin)
    return traced_m if len(traced_m) else known.positions_m


def _validation(source: Site | Measurements, cv_folds: int) -> Iterator[tuple[str, str]]:
    if cv_folds:
        yield "split", "random" if isinstance(source, Site) else split_by(source)
