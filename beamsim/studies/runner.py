"""Running a study into a folder, from wherever it stopped."""

from collections.abc import Collection, Generator
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import groupby
from operator import itemgetter
from pathlib import Path

from beamsim.base.errors import InputError, check_choice, check_count, warn
from beamsim.base.files import PathLike
from beamsim.base.progress import Progress
from beamsim.studies.parallel import compute_in_workers, compute_on_cluster
from beamsim.studies.store import SweepResult, claim, load_sweep
from beamsim.studies.study import Finished, Point, Study, compute, point_key
from beamsim_datasets.tables.writing import write_table


@dataclass(frozen=True, kw_only=True)
class Execution:
    """Where a sweep's points run. By default, in this process.

    Attributes
    ----------
    scheduler : str, optional
        The address of a Dask cluster.
    jobs : int
        Worker processes on this machine.
    threads : int
        Each point uses this many wherever it runs, so that its rounding is the same.

    Raises
    ------
    InputError
        If a count is out of range, or both `scheduler` and `jobs` are given.
    """

    scheduler: str | None = None
    jobs: int = 1
    threads: int = 2

    def __post_init__(self) -> None:
        check_count("jobs", self.jobs, 1, 1024)
        check_count("threads", self.threads, 1, 1024)
        if self.scheduler and self.jobs > 1:
            raise InputError(
                "`jobs` starts local workers and `scheduler` uses a cluster's. Give only one."
            )


def run_study(
    study: Study,
    out: PathLike,
    execution: Execution | None,
    progress: Progress,
    only: Collection[str] | None = None,
    reuse: str = "built-in",
) -> SweepResult:
    """Compute the points that `out` lacks or may not reuse, then write results.csv and the report.

    `only` holds the keys of the points that are wanted, if not all are.
    """
    from beamsim.studies.report import write_sweep_report

    check_choice("reuse", reuse, ("built-in", "all", "none"))
    execution, batches = execution or Execution(), study.batches()
    if only is not None:
        batches = [[point for point in batch if point_key(point) in only] for batch in batches]
    points = [point for batch in batches for point in batch]
    config = {**study.identity(), "threads": execution.threads}
    with claim(Path(out), config, study.layout(), points, reuse) as (store, stale):
        for source in study.source_files():
            store.keep_copy(source)
        wanted = set(map(point_key, points))
        others = {key: point for point in stale if (key := point_key(point)) not in wanted}
        adopted = _adopted(study, list(others.values()), store.folder)
        points += adopted
        by_trial = groupby(sorted(adopted, key=itemgetter("trial")), itemgetter("trial"))
        batches = [*batches, *(list(batch) for _, batch in by_trial)]
        missing = [[point for point in batch if not store.has(point)] for batch in batches]
        missing = [batch for batch in missing if batch]
        done = len(points) - sum(map(len, missing))
        kept = load_sweep(out).rows
        progress("Points", done, len(points))
        results: Generator[Finished, None, None]
        if missing and execution.scheduler:
            results = compute_on_cluster(study, missing, execution.threads, execution.scheduler)
        elif missing and execution.jobs > 1:
            results = compute_in_workers(study, missing, execution.threads, execution.jobs)
        else:
            results = (f for batch in missing for f in compute(study, batch, execution.threads))
        with closing(results):
            for count, finished in enumerate(results, done + 1):
                store.put(finished)
                progress("Points", count, len(points))
        again = len(set(map(point_key, stale)) & set(map(point_key, points)))
        result = replace(load_sweep(out), reused=len(kept), recomputed=again)
        names = dict.fromkeys(name for row in result.rows or points for name in row)
        write_table(
            store.folder / "results.csv", {n: [row.get(n) for row in result.rows] for n in names}
        )
        write_sweep_report(result, study.published)
    return result


def _adopted(study: Study, points: list[Point], folder: Path) -> list[Point]:
    """Of the stale points of earlier commands, those that this study can compute again."""
    adopted = [point for point in points if study.adopt(point)]
    if lost := len(points) - len(adopted):
        warn(
            f"{folder}: {lost:,} earlier results may be stale, and this command cannot compute "
            f"them. They were moved to {folder / 'superseded'}. Run their own command again."
        )
    return adopted
