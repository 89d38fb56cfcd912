"""Running batches in parallel: in worker processes on this machine, or on a Dask cluster.

Each point is sent back as it finishes, so workers need no shared disk. Local workers come from loky
and not from `multiprocessing`. They do not run the caller's script again, and they can be given a
map that the script or a notebook defines.
"""

import json
import os
import signal
import threading
import time
import uuid
from collections.abc import Generator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, suppress
from dataclasses import asdict
from queue import Empty, SimpleQueue
from typing import Any

import cloudpickle
import loky
import psutil

from beamsim.base.errors import InputError, import_extra, warn
from beamsim.studies.study import Finished, Point, Study, compute, point_key

_CONNECT_SECONDS = 10

_POLL_SECONDS, _CLUSTER_POLL_SECONDS, _PATIENCE_SECONDS = 0.05, 0.2, 5
_RESUME = "The finished points are kept, and the same command resumes."
_WORKER_DIED = "A worker process was killed, perhaps for lack of memory. Use fewer jobs."

_worker_state: dict[str, Any] = {}
"""In a worker process: the study, and the queue that carries its finished points."""


def compute_in_workers(
    study: Study, batches: Sequence[Sequence[Point]], threads: int, jobs: int
) -> Generator[Finished, None, None]:
    """Yield each point of the batches once, in the order in which `jobs` processes finish them."""
    arrived = loky.backend.get_context().Queue()
    pool = loky.ProcessPoolExecutor(
        min(jobs, len(batches)),
        initializer=_start_worker,
        initargs=(cloudpickle.dumps(study), arrived, os.getpid()),
    )
    waiting = {point_key(point) for points in batches for point in points}
    try:
        running = {pool.submit(_run_batch, points, threads): points for points in batches}
        while waiting:
            try:
                results = [arrived.get(timeout=_POLL_SECONDS)]
            except Empty:
                results = _points_of_failed_batches(running)
            for finished in results:
                if point_key(finished.point) in waiting:
                    waiting.remove(point_key(finished.point))
                    yield finished
    finally:
        pool.shutdown(kill_workers=True)


def _points_of_failed_batches(running: dict[Any, Sequence[Point]]) -> list[Finished]:
    """Remove the batches that have ended from `running`, and report those that ended badly."""
    failed = []
    for future in [future for future in running if future.done()]:
        points, error = running.pop(future), future.exception()
        if error is not None:
            died = isinstance(error, loky.BrokenProcessPool)
            failed += Finished.failed(points, _WORKER_DIED if died else error)
    return failed


def _start_worker(study: bytes, arrived: Any, parent_pid: int) -> None:
    # Ctrl-C reaches every process of the terminal. The parent answers it, and stops the workers.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_exit_with_parent, args=(parent_pid,), daemon=True).start()
    _worker_state.update(study=cloudpickle.loads(study), arrived=arrived)


def _exit_with_parent(parent_pid: int) -> None:
    """After `kill -9` of the sweep nobody would store a worker's points, so it stops too."""
    with suppress(psutil.NoSuchProcess):
        psutil.Process(parent_pid).wait()
    os._exit(1)


def _run_batch(points: Sequence[Point], threads: int) -> None:
    for finished in compute(_worker_state["study"], points, threads):
        _worker_state["arrived"].put(finished)


def compute_on_cluster(
    study: Study, batches: Sequence[Sequence[Point]], threads: int, scheduler: str
) -> Generator[Finished, None, None]:
    """Yield each point of the batches once, as the cluster at `scheduler` finishes them."""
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
        topic = f"beamsim-{uuid.uuid4().hex}"
        arrived = SimpleQueue[str]()
        client.subscribe_topic(topic, lambda event: arrived.put(event[1]))
        shared = client.submit(_unwrap, _Parcel(study), pure=False)
        running = {
            client.submit(
                _run_on_cluster, shared, json.dumps(points), threads, topic, pure=False, priority=-i
            ): points
            for i, points in enumerate(batches)
        }
        waiting = {point_key(point) for points in batches for point in points}
        staffed_at, said = time.monotonic(), False
        while running:
            if not _has_workers(client, scheduler):
                if not said and time.monotonic() - staffed_at > _PATIENCE_SECONDS:
                    warn(
                        f"`scheduler`: {scheduler} has no workers, so this waits for one. Start "
                        f"some, or stop with Ctrl-C. {_RESUME}"
                    )
                    said = True
            else:
                staffed_at, said = time.monotonic(), False
            results = [Finished(**json.loads(arrived.get())) for _ in range(arrived.qsize())]
            for future in [future for future in running if future.done()]:
                points = running.pop(future)
                try:
                    results += future.result()
                except CancelledError as error:
                    raise _lost(scheduler) from error
                except Exception as error:
                    results += Finished.failed(points, error)
            for finished in results:  # A batch that lost its worker repeats some points.
                if point_key(finished.point) in waiting:
                    waiting.remove(point_key(finished.point))
                    yield finished
            time.sleep(_CLUSTER_POLL_SECONDS)


def _has_workers(client: Any, scheduler: str) -> bool:
    if client.status != "running":
        raise _lost(scheduler)
    try:
        return bool(client.nthreads())
    except (OSError, RuntimeError, AttributeError, CancelledError) as error:
        raise _lost(scheduler) from error


def _lost(scheduler: str) -> InputError:
    return InputError(
        f"`scheduler`: the connection to {scheduler} was lost. Start it again. {_RESUME}"
    )


class _Parcel:
    """Keeps Dask from taking a study's fields apart in search of tasks."""

    def __init__(self, study: Study) -> None:
        self.study = study


def _unwrap(parcel: _Parcel) -> Study:
    return parcel.study


def _run_on_cluster(study: Study, points: str, threads: int, topic: str) -> list[Finished]:
    worker = import_extra("distributed", "cluster").get_worker()
    results = []
    for finished in compute(study, json.loads(points), threads):
        worker.log_event(topic, json.dumps(asdict(finished)))
        results.append(finished)
    return results
