"""Reading a log of a million rows, with all of its checks, against only splitting its cells."""

import csv
import tempfile
from collections import deque
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path

import numpy as np

from _measure import timed
from beamsim_datasets import read_measurements

ROWS, START = 1_024_000, datetime(2025, 3, 14, 10)
TIMES = {
    "numbers": lambda seconds: f"{seconds:.4f}",
    "dates": lambda seconds: f"{START + timedelta(seconds=seconds):%Y-%m-%d %H:%M:%S.%f}",
}


def write_sweeps(path: Path, written_time) -> None:
    """A scanner's log, in which each of 64 beams has a row and a time of its own."""
    rng = np.random.default_rng(0)
    with path.open("w") as file:
        file.write("time,pci,drive,sample,latitude,longitude,beam,rsrp_dbm\n")
        for sample in range(ROWS // 64):
            latitude, longitude = rng.uniform(0, 0.01, 2) + np.array([48, 11])
            place = f"101,{sample // 500},{sample},{latitude:.8f},{longitude:.8f}"
            for beam, level in enumerate(rng.normal(-90, 8, 64)):
                time = written_time(sample * 0.02 + beam * 1e-4)
                file.write(f"{time},{place},{beam},{level:.1f}\n")


def write_serving_beams(path: Path, written_time) -> None:
    """A tracker's log of 100 users, in which every row is a report with a time of its own."""
    levels = np.random.default_rng(0).normal(-90, 8, ROWS)
    with path.open("w") as file:
        file.write("time,user,x_m,y_m,beam,rsrp_dbm\n")
        for row, level in enumerate(levels):
            period, user = divmod(row, 100)
            place = f"{user},{0.2 * period:.2f},{5 * user}"
            file.write(f"{written_time(row * 0.0016)},{place},{period // 40},{level:.0f}\n")


def split_cells(path: Path) -> None:
    with path.open(newline="") as file:
        deque(csv.reader(file), maxlen=0)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for write in (write_sweeps, write_serving_beams):
            for form, written_time in TIMES.items():
                write(log := Path(folder, "long.csv"), written_time)
                ours_s, found = timed(partial(read_measurements, log))
                ratio = ours_s / timed(partial(split_cells, log))[0]
                print(f"{found}, timed by {form}: {ours_s:.1f} s, {ratio:.0f} times csv's.")
