"""Refusing at once what this machine cannot do."""

from contextlib import suppress
from pathlib import Path

import psutil

from ckm.link import Link
from codebooks.errors import InputError
from codebooks.search import bytes_per_channel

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


def check_search_fits(link: Link) -> None:
    beams = link.tx.size * (2 * link.tx.array.ny + 2) + 3 * link.rx.size * link.rx.array.size**2
    needed = 16 * beams + 24 * bytes_per_channel(link.tx, link.rx)
    check_memory(needed, "Lower --antennas, --ue-antennas or --oversampling")


def check_training_fits(
    labelled: int, unlabelled: int, features: int, beams: int, teachers: int
) -> None:
    """Features are held twice, the solver keeps about 35 copies of θ, and λ a few label rows."""
    rows = labelled + unlabelled
    columns = min(beams, rows)
    needed = 4 * (2 * rows * features + 35 * features * columns + 10 * labelled * columns)
    needed += 40 * features**2 + 50 * teachers * unlabelled
    check_memory(needed, "Lower --max-unlabelled, --features, --n or the number of beams")


def check_device(device: str) -> None:
    if device == "cpu":
        return
    import torch

    try:
        torch.zeros(1, device=device)
    except (RuntimeError, AssertionError, ImportError) as error:
        raise InputError(
            f"--device: torch cannot use {device} here. Use cpu, or install a build that can."
        ) from error
