"""Chunks of NumPy work side by side. Their products are too small for BLAS to share out itself."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

from beamsim.base.errors import InputError

T = TypeVar("T")
MOST_THREADS = 8


def for_each(work: Callable[[T], None], chunks: Sequence[T]) -> None:
    """Use as many threads as BLAS may, so a limit on those also holds here."""
    threads = min(MOST_THREADS, *(pool["num_threads"] for pool in _blas().info()), len(chunks))
    with _blas().limit(limits=1), ThreadPoolExecutor(max(1, threads)) as executor:
        list(executor.map(work, chunks))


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
