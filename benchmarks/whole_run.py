"""The main command against an earlier release, alone and as two runs side by side.

Both read this checkout's bundled site. `--trials 10` also compares their capacity over ten trials.
"""

import argparse
import json
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from _measure import BEAMSIM, timed
from _release import CHECKOUT, RELEASE, give_our_site, inside, unpack_release

COMMAND = ("run", "--antennas", "20x10", "--n", "300", "--json")


def compare_time(trees: dict[str, Path], command: tuple[str, ...], repeats: int) -> None:
    """The least time of each. They take turns, so that a slow spell of the machine hits both."""
    rounds = [[inside(tree, *command) for tree in trees.values()] for _ in range(repeats)]
    best = [min(runs, key=lambda done: done.seconds) for runs in zip(*rounds, strict=True)]
    for (name, tree), alone in zip(trees.items(), best, strict=True):
        with ThreadPoolExecutor(2) as both:
            pair_s, _ = timed(lambda t=tree: list(both.map(lambda _: inside(t, *command), "ab")))
        print(
            f"{name}: {alone.seconds:.1f} s, {alone.peak_gb:.2f} GB. "
            f"Two side by side take {pair_s / alone.seconds:.2f} times as long.",
            flush=True,
        )
    print(f"Ours takes {best[0].seconds / best[1].seconds:.0%} of the release's time.", flush=True)


def compare_capacity(trees: dict[str, Path], command: tuple[str, ...]) -> None:
    ours, theirs = (
        {row["scheme"]: row for row in json.loads(inside(tree, *command).out)["results"]}
        for tree in trees.values()
    )
    for scheme in (name for name in theirs if name in ours):
        new, old = (rows[scheme]["fraction_of_perfect"] for rows in (ours, theirs))
        print(
            f"  {scheme}: {new:.4f} of perfect against {old:.4f} ({new - old:+.4f}), "
            f"in {ours[scheme]['seconds']:.1f} s against {theirs[scheme]['seconds']:.1f} s."
        )


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--trials", default="1", help="trials over which capacity is compared")
parser.add_argument("--repeats", type=int, default=2, help="timed runs of each; 0 skips timing")
parser.add_argument("--scheme", default="tuned-cppi")
parser.add_argument("--seed", default="1000")
parser.add_argument("--release", default=RELEASE, help="the commit to compare with")
options = parser.parse_args()

with tempfile.TemporaryDirectory() as folder:
    unpack_release(options.release, Path(folder))
    give_our_site(Path(folder))
    trees = {"Ours": CHECKOUT, options.release: Path(folder)}
    command = (*BEAMSIM, *COMMAND, "--scheme", options.scheme, "--seed", options.seed)
    compare_capacity(trees, (*command, "--trials", options.trials))  # It also warms both up.
    if options.repeats:
        compare_time(trees, command, options.repeats)
