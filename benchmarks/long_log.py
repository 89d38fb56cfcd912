"""Reading a long log of beams, at two lengths, against Python's csv module only splitting it."""

import csv
import sys
import tempfile
from pathlib import Path

import numpy as np

from _measure import process, timed

BEAMS = 64
READ = """
import sys, time
from beamsim_datasets.measurements import read_measurements
start = time.process_time()
print(len(read_measurements(sys.argv[1])), time.process_time() - start)
"""


def write_log(path: Path, sweeps: int) -> None:
    rng = np.random.default_rng(0)
    with path.open("w") as file:
        file.write("time,drive,sample,latitude,longitude,beam,rsrp_dbm\n")
        for sample in range(sweeps):
            latitude, longitude = rng.uniform(0, 0.01, 2) + np.array([48, 11])
            place = f"{sample // 500},{sample},{latitude:.8f},{longitude:.8f}"
            for beam, level in enumerate(rng.normal(-90, 8, BEAMS)):
                file.write(f"{sample * 0.02 + beam * 1e-4:.4f},{place},{beam},{level:.1f}\n")


def split(path: Path) -> int:
    with path.open(newline="") as file:
        return sum(map(len, csv.reader(file)))


with tempfile.TemporaryDirectory() as folder:
    log, seconds = Path(folder) / "long.csv", []
    for rows in (256_000, 1_024_000):
        write_log(log, rows // BEAMS)
        run = process(sys.executable, "-c", READ, str(log))
        sweeps, cpu_s = map(float, run.out.split())
        assert sweeps == rows // BEAMS
        seconds.append(cpu_s)
        ratio = cpu_s / timed(lambda: split(log))[0]
        print(
            f"{rows:,} rows: {cpu_s:.1f} s of CPU, {run.peak_gb:.2f} GB, {ratio:.1f} times csv's."
        )
    print(f"Four times the rows took {seconds[1] / seconds[0]:.1f} times as long.")
