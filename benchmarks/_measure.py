"""Timing and memory, of a call or of a whole process."""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

T = TypeVar("T")
BEAMSIM = (sys.executable, "-m", "beamsim_cli")


@dataclass(frozen=True)
class Process:
    seconds: float
    peak_gb: float
    out: str


def timed(work: Callable[[], T], repeats: int = 1) -> tuple[float, T]:
    """The least time over the repeats, and the last result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return min(times), result


def process(*command: str, status: int = 0, **options: Any) -> Process:
    """`options` go to `subprocess.Popen`."""
    start = time.perf_counter()
    child = subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True, **options
    )
    out = child.stdout.read()
    _, ended, usage = os.wait4(child.pid, 0)
    child.returncode = os.waitstatus_to_exitcode(ended)
    if child.returncode != status:
        raise subprocess.CalledProcessError(child.returncode, command)
    return Process(time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e9, out)


def compare(work: str, ours_s: float, peer: str, theirs_s: float) -> None:
    print(f"{work}: {ours_s:.3g} s. {peer}: {theirs_s:.3g} s. Ratio {theirs_s / ours_s:.1f}.")
