"""Refusing at once what does not fit in memory."""

from contextlib import suppress
from pathlib import Path

import psutil

from beamsim.base.errors import InputError

_BASE_BYTES = 6e8  # The interpreter, torch and the working chunks.


def memory_bytes() -> float:
    """The machine's memory, or its container's if that is less."""
    total = float(psutil.virtual_memory().total)
    with suppress(OSError, ValueError):
        total = min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return total


def check_memory(needed_bytes: float, fix: str) -> None:
    if _BASE_BYTES + needed_bytes > (limit := memory_bytes()):
        raise InputError(
            f"This needs about {(_BASE_BYTES + needed_bytes) / 1e9:,.1f} GB of memory, and there "
            f"are {limit / 1e9:,.1f} GB. {fix}."
        )
