"""Using the machine's cores, and sharing them with other programs."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

from beamsim.base.errors import InputError

T = TypeVar("T")
R = TypeVar("R")
MOST_THREADS = 8

# An idle thread spins before it sleeps: by default for milliseconds, on a core that the thread it
# waits for may need. These still bridge most gaps between a network's products. On two cores,
# 1,000 turns slowed a lone run, and 5,000 made two runs take three times as long as one.
_BRIEF_SPINS = {
    "GOMP_SPINCOUNT": "2500",  # Turns of GNU OpenMP's loop.
    "KMP_BLOCKTIME": "0",  # Milliseconds, in LLVM's and Intel's OpenMP.
    "OPENBLAS_THREAD_TIMEOUT": "16",  # A power of two of cycles.
}


def share_cores() -> None:
    """Let idle threads sleep soon, unless the user has said how they wait. No result changes.

    The libraries read this as they load, so call it before importing NumPy or torch.
    """
    if "OMP_WAIT_POLICY" not in os.environ:
        for name, value in _BRIEF_SPINS.items():
            os.environ.setdefault(name, value)


def for_each(work: Callable[[T], R], chunks: Sequence[T]) -> list[R]:
    """Work on chunks side by side, where their products are too small for BLAS to share out.

    It uses as many threads as BLAS may, so a limit on those also holds here.
    """
    threads = min(MOST_THREADS, *(pool["num_threads"] for pool in _blas().info()), len(chunks))
    if threads < 2:
        return [work(chunk) for chunk in chunks]
    with _blas().limit(limits=1), ThreadPoolExecutor(threads) as executor:
        return list(executor.map(work, chunks))


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def check_device(device: str) -> None:
    if device == "cpu":
        return
    import torch

    try:
        torch.zeros(1, device=device)
    except (RuntimeError, AssertionError, ImportError) as error:
        raise InputError(
            f"`device`: torch cannot use {device} here. Use cpu, or install a build that can."
        ) from error
