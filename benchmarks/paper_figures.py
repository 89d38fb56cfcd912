"""The two slowest of the paper's figures, against an earlier release that does the same work.

Both sides compute one trial of each figure with the default preset, on this checkout's site.
"""

import argparse
import csv
import tempfile
from pathlib import Path
from statistics import mean

from _measure import BEAMSIM
from _release import CHECKOUT, RELEASE, give_our_site, inside, unpack_release

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("figures", nargs="*", default=["meta", "neural"])
parser.add_argument("--threads", default="2")
options = parser.parse_args()


def reproduce(tree: Path, figure: str, out: Path, *more: str) -> tuple[float, float]:
    """The seconds that it takes, and the mean fraction of perfect capacity over its cells."""
    flags = (
        "--trials",
        "1",
        "--seed",
        "7001",
        "--threads",
        options.threads,
        "--out",
        str(out),
        *more,
    )
    seconds = inside(tree, *BEAMSIM, "reproduce", figure, *flags).seconds
    with (out / "results.csv").open(encoding="utf-8-sig") as file:
        return seconds, mean(float(row["fraction_of_perfect"]) for row in csv.DictReader(file))


with tempfile.TemporaryDirectory() as name:
    folder = Path(name)
    unpack_release(RELEASE, release := folder / "release")
    give_our_site(release)
    for figure in options.figures:
        ours_s, ours = reproduce(CHECKOUT, figure, folder / figure, "--preset", "default")
        theirs_s, theirs = reproduce(release, figure, folder / f"released-{figure}")
        print(
            f"{figure}: {ours_s:.0f} s against {theirs_s:.0f} s at {RELEASE}, which is "
            f"{ours_s / theirs_s:.0%}. Mean fraction of perfect: {ours:.3f} against {theirs:.3f}.",
            flush=True,
        )
