"""Running batches in worker processes on this machine. Each cell is sent back as it finishes.

The workers come from loky and not from `multiprocessing`. They do not run the caller's script
again, and they can be given a map that the script or a notebook defines.
"""

import os
import signal
import threading
from collections.abc import Generator, Sequence
from contextlib import suppress
from queue import Empty
from typing import Any

import cloudpickle
import loky
import psutil

from beamsim.studies.study import Cell, Finished, Study, cell_key, compute

_POLL_SECONDS = 0.05
_WORKER_DIED = "A worker process was killed, perhaps for lack of memory. Use fewer jobs."

_worker_state: dict[str, Any] = {}
"""In a worker process: the study, and the queue that carries its finished cells."""


def compute_in_workers(
    study: Study, batches: Sequence[Sequence[Cell]], threads: int, jobs: int
) -> Generator[Finished, None, None]:
    """Yield each cell of the batches once, in the order in which `jobs` processes finish them."""
    arrived = loky.backend.get_context().Queue()
    pool = loky.ProcessPoolExecutor(
        min(jobs, len(batches)),
        initializer=_start_worker,
        initargs=(cloudpickle.dumps(study), arrived, os.getpid()),
    )
    waiting = {cell_key(cell) for cells in batches for cell in cells}
    try:
        running = {pool.submit(_run_batch, cells, threads): cells for cells in batches}
        while waiting:
            try:
                results = [arrived.get(timeout=_POLL_SECONDS)]
            except Empty:
                results = _cells_of_failed_batches(running)
            for finished in results:
                if cell_key(finished.cell) in waiting:
                    waiting.remove(cell_key(finished.cell))
                    yield finished
    finally:
        pool.shutdown(kill_workers=True)


def _cells_of_failed_batches(running: dict[Any, Sequence[Cell]]) -> list[Finished]:
    """Remove the batches that have ended from `running`, and report those that ended badly."""
    failed = []
    for future in [future for future in running if future.done()]:
        cells, error = running.pop(future), future.exception()
        if error is not None:
            died = isinstance(error, loky.BrokenProcessPool)
            failed += Finished.failed(cells, _WORKER_DIED if died else error)
    return failed


def _start_worker(study: bytes, arrived: Any, parent_pid: int) -> None:
    # Ctrl-C reaches every process of the terminal. The parent answers it, and stops the workers.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_exit_with_parent, args=(parent_pid,), daemon=True).start()
    _worker_state.update(study=cloudpickle.loads(study), arrived=arrived)


def _exit_with_parent(parent_pid: int) -> None:
    """After `kill -9` of the sweep nobody would store a worker's cells, so it stops too."""
    with suppress(psutil.NoSuchProcess):
        psutil.Process(parent_pid).wait()
    os._exit(1)


def _run_batch(cells: Sequence[Cell], threads: int) -> None:
    for finished in compute(_worker_state["study"], cells, threads):
        _worker_state["arrived"].put(finished)
