"""Running one of the paper's figures as a sweep."""

import json
from collections.abc import Sequence
from importlib.resources import files
from typing import Any

from beamsim.base.errors import InputError, check_choice, check_count
from beamsim.base.files import PathLike
from beamsim.base.progress import Progress, silent
from beamsim.config import RunConfig
from beamsim.config.trials import MOST_TRIALS
from beamsim.measurement.sources import as_site
from beamsim.paper.figures import FIGURES
from beamsim.paper.localization import LocalizationStudy, LocalizeConfig
from beamsim.paper.synthetic import SyntheticStudy
from beamsim.studies.beams import BeamStudy
from beamsim.studies.runner import Execution, run_study
from beamsim.studies.store import SweepResult
from beamsim.studies.study import Published, Study, check_point_count
from beamsim_datasets.measurements.fingerprints import Fingerprints
from beamsim_datasets.sites.site import Site

_QUICK_UNLABELLED = 4000


def reproduce(
    name: str,
    out: PathLike,
    *,
    quick: bool = False,
    trials: int | None = None,
    n: Sequence[int] | None = None,
    max_unlabelled: int | None = None,
    seed: int = 0,
    site: Site | PathLike = "etoile",
    fingerprints: Fingerprints | None = None,
    preset: str | Sequence[str] = ("paper", "default"),
    execution: Execution | None = None,
    reuse: str = "built-in",
    progress: Progress = silent,
) -> SweepResult:
    """Draw one of the paper's figures, with our curves beside the published ones. It resumes.

    Parameters
    ----------
    name : {"mean", "regression", "localization", "antennas", "labels", "neural", "meta"}
    out : path
        The sweep's folder.
    quick : bool
        Fewer points and trials, and at most 4,000 unlabelled positions.
    trials, n : optional
        The number of trials and the label counts, in place of the figure's own.
    max_unlabelled : int, optional
    seed : int
    site : Site or path
        For the last four figures.
    fingerprints : Fingerprints, optional
        For "localization", which needs them.
    preset : str or sequence of str
        For the last four figures. Each preset is drawn in a column of its own.
    execution : Execution, optional
    reuse : {"built-in", "all", "none"}
        With "none", the points that `out` has are computed again.
    progress : callable(stage, done, total)

    Returns
    -------
    SweepResult

    Raises
    ------
    InputError
        If an argument is not allowed, or the folder holds something else.
    """
    check_choice("NAME", name, FIGURES)
    figure, published = FIGURES[name], published_values(name)
    extent = figure.quick if quick else figure.full
    sizes = tuple(dict.fromkeys(n or extent.n))
    trials = extent.trials if trials is None else trials
    check_count("trials", trials, 1, MOST_TRIALS)
    check_point_count(len(sizes) * len(figure.schemes) * len(extent.antennas), trials)
    check_count("seed", seed, 0)
    for size in sizes:
        check_count("n", size, 8)
    study: Study
    if name in ("mean", "regression"):
        study = SyntheticStudy(
            name, sizes, tuple(map(float, published.values["mse"])), trials, seed, published
        )
    elif name == "localization":
        if fingerprints is None:
            raise InputError(
                "`fingerprints`: localization needs UJIIndoorLoc's trainingData.csv "
                "(UCI data set 310). Give its path."
            )
        study = LocalizationStudy(
            fingerprints,
            LocalizeConfig(schemes=figure.schemes, trials=trials, seed=seed),
            sizes,
            published,
        )
    else:
        limit = _QUICK_UNLABELLED if quick and max_unlabelled is None else max_unlabelled
        config = RunConfig(
            schemes=figure.schemes,
            selector=figure.selector,
            trials=trials,
            seed=seed,
            max_unlabelled=limit,
        )
        presets = preset.replace(" ", "").split(",") if isinstance(preset, str) else preset
        axes: dict[str, Sequence[Any]] = {
            "preset": presets,
            "antennas": extent.antennas,
            "n": sizes,
        }
        study = BeamStudy(as_site(site), config, axes, published)
    return run_study(study, out, execution, progress, reuse=reuse)


def published_values(name: str) -> Published:
    stored = json.loads(files("beamsim.paper").joinpath("published.json").read_bytes())
    return Published(**stored["figures"][name])
