"""Reading a long log of beams, with all of its checks, against the last release."""

import sys
import tempfile
from pathlib import Path

import numpy as np

from _release import CHECKOUT, RELEASE, inside, unpack_release

BEAMS, ROWS, REPEATS = 64, 1_024_000, 2
READ = """
import sys, time
from beamsim_datasets import read_measurements
start = time.process_time()
print(len(read_measurements(sys.argv[1])), time.process_time() - start)
"""


def write_log(path: Path, sweeps: int) -> None:
    rng = np.random.default_rng(0)
    with path.open("w") as file:
        file.write("time,pci,drive,sample,latitude,longitude,beam,rsrp_dbm\n")
        for sample in range(sweeps):
            latitude, longitude = rng.uniform(0, 0.01, 2) + np.array([48, 11])
            place = f"101,{sample // 500},{sample},{latitude:.8f},{longitude:.8f}"
            for beam, level in enumerate(rng.normal(-90, 8, BEAMS)):
                file.write(f"{sample * 0.02 + beam * 1e-4:.4f},{place},{beam},{level:.1f}\n")


with tempfile.TemporaryDirectory() as folder:
    unpack_release(RELEASE, release := Path(folder))
    write_log(log := release / "long.csv", ROWS // BEAMS)
    seconds = []
    for name, tree in {"Ours": CHECKOUT, RELEASE: release}.items():
        runs = [inside(tree, sys.executable, "-c", READ, str(log)) for _ in range(REPEATS)]
        sweeps, cpu_s = min(tuple(map(float, run.out.split())) for run in runs)
        assert sweeps == ROWS // BEAMS
        seconds.append(cpu_s)
        print(f"{name}: {ROWS:,} rows in {cpu_s:.1f} s of CPU, and {runs[0].peak_gb:.2f} GB.")
    print(f"Ours takes {seconds[0] / seconds[1]:.2f} times as long.")
