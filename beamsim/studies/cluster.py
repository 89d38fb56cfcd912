"""Running batches on Dask. Cells stream back as they finish, so workers need no shared disk."""

import json
import time
import uuid
from collections.abc import Generator, Sequence
from contextlib import ExitStack
from dataclasses import asdict
from queue import SimpleQueue

from beamsim.base.errors import InputError, import_extra
from beamsim.studies.study import Cell, Finished, Study, cell_key, compute

_CONNECT_SECONDS = 10


def compute_on_cluster(
    study: Study, batches: Sequence[Sequence[Cell]], threads: int, scheduler: str
) -> Generator[Finished, None, None]:
    """Yield each cell of the batches once, as the cluster at `scheduler` finishes them."""
    distributed, dask = import_extra("distributed", "cluster"), import_extra("dask", "cluster")
    with ExitStack() as stack:
        # The study travels in the task graph, not by scatter, so losing workers cannot lose it.
        stack.enter_context(
            dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"})
        )
        try:
            client = stack.enter_context(
                distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
            )
        except (OSError, ValueError) as error:
            raise InputError(
                f"`scheduler`: no Dask scheduler answers at {scheduler}. Check the address."
            ) from error
        topic, arrived = f"beamsim-{uuid.uuid4().hex}", SimpleQueue[str]()
        client.subscribe_topic(topic, lambda event: arrived.put(event[1]))
        shared = client.submit(_unwrap, _Parcel(study), pure=False)
        running = {
            client.submit(
                _run_batch, shared, json.dumps(cells), threads, topic, pure=False, priority=-i
            ): cells
            for i, cells in enumerate(batches)
        }
        waiting = {cell_key(cell) for cells in batches for cell in cells}
        while running:
            results = [Finished(**json.loads(arrived.get())) for _ in range(arrived.qsize())]
            for future in [future for future in running if future.done()]:
                cells = running.pop(future)
                try:
                    results += future.result()
                except Exception as error:
                    results += Finished.failed(cells, error)
            for finished in results:  # A batch that lost its worker repeats some cells.
                if cell_key(finished.cell) in waiting:
                    waiting.remove(cell_key(finished.cell))
                    yield finished
            time.sleep(0.05)


class _Parcel:
    """Keeps Dask from taking a study's fields apart in search of tasks."""

    def __init__(self, study: Study) -> None:
        self.study = study


def _unwrap(parcel: _Parcel) -> Study:
    return parcel.study


def _run_batch(study: Study, cells: str, threads: int, topic: str) -> list[Finished]:
    worker, results = import_extra("distributed", "cluster").get_worker(), []
    for finished in compute(study, json.loads(cells), threads):
        worker.log_event(topic, json.dumps(asdict(finished)))
        results.append(finished)
    return results
