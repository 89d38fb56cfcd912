"""The main command, alone and as two runs side by side."""

import os
from concurrent.futures import ThreadPoolExecutor

from _measure import BEAMSIM, process, timed

COMMAND = (*BEAMSIM, "run", "--antennas", "20x10", "--n", "300", "--scheme", "tuned-cppi")
THREAD_SETTINGS = ("OMP_", "GOMP_", "KMP_", "MKL_", "OPENBLAS_")


def run(_=None):
    unset = {k: v for k, v in os.environ.items() if not k.startswith(THREAD_SETTINGS)}
    return process(*COMMAND, env=unset)


alone = min(run(), run(), key=lambda done: done.seconds)
with ThreadPoolExecutor(2) as both:
    pair_s, _ = timed(lambda: list(both.map(run, "ab")))
print(
    f"{alone.seconds:.1f} s, {alone.peak_gb:.2f} GB. Two side by side take "
    f"{pair_s / alone.seconds:.2f} times as long."
)
