"""Sweeps of beam selection over arrays, label counts, schemes, maps, probes and position error."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import TYPE_CHECKING, Any

from beamsim.base.errors import InputError, check_choice
from beamsim.base.files import PathLike
from beamsim.base.progress import Progress, silent
from beamsim.base.threads import check_device
from beamsim.config import RunConfig
from beamsim.measuring.truth import Labels, as_site, label
from beamsim.scoring.runs import check_site
from beamsim.scoring.trial import Trial
from beamsim.sweeps.results import SweepResult
from beamsim.sweeps.runner import Execution, run_study
from beamsim.sweeps.study import Cell, Layout, Values, digest
from beamsim.training.memo import Memo
from beamsim_datasets.site import Site

if TYPE_CHECKING:
    from beamsim.experiments.published import Published

AXES = {
    "antennas": "Base-station array",
    "n": "Labelled receivers n",
    "probes": "Probed beams",
    "position_error_m": "Mean position error (m)",
    "ckm": "Map",
}
_METRICS = {
    "capacity": "Capacity (bit/s/Hz)",
    "fraction_of_perfect": "Fraction of perfect-CSI capacity",
}


class BeamStudy:
    """A batch is one n and trial, so its maps serve every array, scheme, probe count and error."""

    def __init__(
        self,
        site: Site,
        config: RunConfig,
        axes: Mapping[str, Sequence[Any]],
        published: "Published | None" = None,
    ) -> None:
        self.site, self.config, self.published = site, config, published
        for name, values in axes.items():
            check_choice("axes", name, AXES)
            if isinstance(values, str) or not len(values):
                raise InputError(f"axes: {name} needs a list of one or more values.")
        self._points: dict[tuple, RunConfig] = {}
        for values in product(*axes.values()):
            point = replace(config, **dict(zip(axes, values, strict=True)))
            check_site(site, point)
            point.link().check_search_fits()
            self._points[tuple(point.to_dict()[axis] for axis in AXES)] = point
        self._labels: dict[str, Labels] = {}

    def identity(self) -> dict[str, Any]:
        swept = {
            axis: list(dict.fromkeys(key[i] for key in self._points)) for i, axis in enumerate(AXES)
        }
        arrays = [
            self.site.positions_m,
            self.site.transmitter_m,
            *self.site.paths.arrays().values(),
        ]
        site = {
            "site": self.site.name,
            "site_sha256": digest(arrays),
            "carrier_hz": self.site.carrier_hz,
        }
        credit = {"credit": self.site.metadata["credit"]} if "credit" in self.site.metadata else {}
        return {**site, **credit, **self.config.to_dict(), **swept}

    def layout(self) -> Layout:
        return Layout(f"Beam selection on {self.site.name}", AXES, _METRICS)

    def batches(self) -> list[list[Cell]]:
        points = [dict(zip(AXES, key, strict=True)) for key in self._points]
        return [
            [
                {**p, "scheme": s, "trial": trial}
                for p in points
                if p["n"] == n
                for s in self.config.schemes
            ]
            for trial in range(self.config.trials)
            for n in dict.fromkeys(point["n"] for point in points)
        ]

    def worker(self) -> Callable[[Cell], Values]:
        memo = Memo()

        def compute(cell: Cell) -> Values:
            config = self._points[tuple(cell[axis] for axis in AXES)]
            if config.antennas not in self._labels:
                self._labels[config.antennas] = label(self.site, config)
            trial = Trial(self._labels[config.antennas], config, cell["trial"], memo)
            return trial.run(cell["scheme"]).values

        return compute


def sweep(
    site: Site | PathLike,
    config: RunConfig,
    axes: Mapping[str, Sequence[Any]],
    out: PathLike,
    *,
    execution: Execution | None = None,
    progress: Progress = silent,
) -> SweepResult:
    """Run `config.schemes` on every combination of `axes`, into the folder `out`. It resumes.

    The axes may be antennas, n, ckm, probes and position_error_m.
    """
    if not (execution and execution.scheduler):
        check_device(config.device)
    return run_study(BeamStudy(as_site(site), config, axes), out, execution, progress)
