"""Each method of a parameter sweep against a baseline, on paired trials.

Every method met the same labels in a trial. So a difference is taken trial by trial, and its
interval is Student's over those differences. That removes the luck of the labels, which is often
larger than the difference itself.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from beamsim.base.errors import InputError, check_choice, warn
from beamsim.base.files import PathLike
from beamsim.config.methods import PPI_SCHEMES, REFERENCES, method_of
from beamsim.config.training import TrainingOptions
from beamsim.measurement.metrics import Estimate
from beamsim.output.pages import line_style
from beamsim.studies.comparison_table import ComparedRows
from beamsim.studies.store import SweepResult, load_sweep

_METHOD_AXES = ("ckm", "search", "preset", "handover")
"""The axes that tell methods apart. The others tell problems apart."""


class Comparison(ComparedRows):
    """What `compare` gives. Printing it shows a table."""

    def save(self, folder: PathLike) -> None:
        """Write what a paper needs: means.pdf, differences.pdf, table.tex and numbers.csv.

        Parameters
        ----------
        folder : path
            Files of those names in it are replaced.

        Raises
        ------
        InputError
            If there are too many methods or panels for one column of a page.
        """
        from beamsim.studies.publication import write_publication

        write_publication(self, folder)


def compare(
    result: SweepResult | PathLike,
    baseline: str,
    metric: str | None = None,
    methods: Sequence[str] | None = None,
    names: Mapping[str, str] | None = None,
) -> Comparison:
    """Each method's mean, and its paired difference from a baseline, at each point of a sweep.

    A method is named by its scheme. If the sweep varied the map, the search, the preset or the
    handover rule, and that matters to the scheme, the value follows a slash, as in "ckm/anchor".

    Parameters
    ----------
    result : SweepResult or path
        A parameter sweep, or its folder.
    baseline : str
        The method that is subtracted.
    metric : str, optional
        A column of results.csv. By default it is fraction_of_perfect, or else the sweep's first.
    methods : sequence of str, optional
        Those to keep beside the baseline, in order. By default all.
    names : mapping of str to str, optional
        What to call methods in tables and figures. Ours have readable names by default.

    Returns
    -------
    Comparison

    Raises
    ------
    InputError
        If the sweep has no such method or metric.
    """
    result = result if isinstance(result, SweepResult) else load_sweep(result)
    if result.failures:
        warn(
            f"{len(result.failures):,} points failed, and are left out. The first: "
            f"{result.failures[0].error}"
        )
    metric = result.checked_metric(metric)
    axes = [axis for axis in result.varied() if axis not in _METHOD_AXES]
    samples = _samples(result, metric, axes)
    for name, option in [(baseline, "baseline"), *((name, "methods") for name in methods or ())]:
        check_choice(option, name, samples)
    for name, title in (names or {}).items():
        check_choice("names", name, samples)
        if not title:
            raise InputError(f"`names`: {name} has no name. Give METHOD=NAME.")
    titles = {name: _title(name, names or {}) for name in samples}
    if len(set(titles.values())) < len(titles):
        raise InputError("`names`: two methods would have one name. Give each its own.")

    rows = []
    for name in dict.fromkeys([baseline, *(methods or samples)]):
        for point, trials in samples[name].items():
            theirs = samples[baseline].get(point, {})
            paired = [value - theirs[trial] for trial, value in trials.items() if trial in theirs]
            mean = Estimate.of(list(trials.values()))
            difference = Estimate.of(paired) if paired else None
            rows.append(
                {
                    **dict(zip(axes, point, strict=True)),
                    "method": name,
                    "name": titles[name],
                    "trials": len(paired or trials),
                    "mean": mean.mean,
                    "mean_ci95": mean.half_width,
                    "difference": difference and difference.mean,
                    "difference_ci95": difference and difference.half_width,
                }
            )
    labels = {
        metric: result.layout.metrics.get(metric, metric),
        **{axis: result.layout.axes[axis] for axis in axes},
    }
    return Comparison(metric, baseline, labels, rows)


def _title(method: str, names: Mapping[str, str]) -> str:
    scheme, *variant = method.split("/")
    usual = line_style(scheme)["label"] + (f" ({', '.join(variant)})" if variant else "")
    return names.get(method, usual)


_Samples = dict[tuple, dict[int, float]]
"""One method's values by point, and then by trial."""


def _samples(result: SweepResult, metric: str, axes: Sequence[str]) -> dict[str, _Samples]:
    telling = [axis for axis in result.varied() if axis in _METHOD_AXES]

    variants: dict[str, dict[str, _Samples]] = defaultdict(dict)
    for row in result.rows:
        if row.get(metric) is not None:
            parts = [str(row[a]) for a in telling if _matters(a, row["scheme"], result.config)]
            samples = variants[row["scheme"]].setdefault("/".join([row["scheme"], *parts]), {})
            samples.setdefault(tuple(row[axis] for axis in axes), {})[row["trial"]] = row[metric]
    found: dict[str, _Samples] = {}
    for scheme, own in variants.items():
        first, *others = own.values()
        # Only its results show whether a user's scheme asked the map.
        alike = scheme in result.layout.own and all(other == first for other in others)
        alike &= bool(others) or not telling
        found |= {scheme: first} if alike else own
    return found


def _matters(axis: str, scheme: str, config: Mapping[str, Any]) -> bool:
    method = method_of(scheme)
    if axis == "ckm":
        training = {name: config[name] for name in ("selector", "teacher") if name in config}
        return TrainingOptions(**training).uses_map(scheme)
    if axis == "handover":
        return scheme not in REFERENCES
    if axis == "search":
        return method.is_map
    return scheme in PPI_SCHEMES or method.is_map or method.kind == "own"
