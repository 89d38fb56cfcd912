"""A sweep's results, read back from its folder."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from beamsim.base.files import PathLike
from beamsim.measuring.metrics import Estimate
from beamsim.sweeps.store import Store
from beamsim.sweeps.study import Finished, Layout


@dataclass(frozen=True, eq=False, repr=False)
class SweepResult:
    """What a sweep's folder holds.

    Attributes
    ----------
    folder : Path
    config : mapping of str
        The options, with a list for each axis.
    versions : mapping of str to str
        Of the packages that last wrote to it.
    layout : Layout
        The title, the axes, the metrics that are drawn, and the findings.
    rows : sequence of mappings
        One for each finished cell and trial, as in results.csv.
    failures : sequence of Finished
        Each has the `cell` and its `error`.
    warnings : sequence of str
    """

    folder: Path
    config: Mapping[str, Any]
    versions: Mapping[str, str]
    layout: Layout
    rows: Sequence[Mapping[str, Any]]
    failures: Sequence[Finished]
    warnings: Sequence[str]

    def __repr__(self) -> str:
        return f"<SweepResult in {self.folder.name}: {len(self.rows):,} cells>"

    def varied(self) -> list[str]:
        """The axes that take more than one value."""
        return [axis for axis in self.layout.axes if len({row[axis] for row in self.rows}) > 1]

    def means(self, metric: str, by: Sequence[str]) -> dict[tuple, Estimate]:
        """A metric over the trials, for each combination of the columns `by`."""
        samples = defaultdict(list)
        for row in self.rows:
            if row.get(metric) is not None:
                samples[tuple(row[column] for column in by)].append(row[metric])
        return {key: Estimate.of(values) for key, values in samples.items()}


def load_sweep(folder: PathLike) -> SweepResult:
    """Read what a sweep has finished so far in its `folder`, also while it runs.

    Raises
    ------
    InputError
        If no sweep wrote the folder, or a newer release did.
    """
    store = Store(Path(folder))
    manifest = store.manifest()
    finished = [found for cell in manifest["cells"] if (found := store.get(cell))]
    layout = Layout(**manifest["layout"])
    unnamed = {axis: value for axis, value in layout.defaults.items() if axis in layout.axes}
    return SweepResult(
        folder=store.folder,
        config=manifest["config"],
        versions=manifest["versions"],
        layout=layout,
        rows=[
            {**f.cell, **unnamed, **f.cell, **f.values} for f in finished if f.values is not None
        ],
        failures=[f for f in finished if f.values is None],
        warnings=sorted({message for f in finished for message in f.warnings}),
    )
