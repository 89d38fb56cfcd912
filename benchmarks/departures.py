"""What each departure from the paper is worth: our defaults, minus the same with it taken back.

The difference is in the fraction of perfect capacity, and is paired by trial.
"""

import argparse
from dataclasses import replace

import beamsim
from _measure import timed
from beamsim.config.presets import PRESETS, Departures
from beamsim.measurement.metrics import Estimate

SOFTMAX = beamsim.RunConfig(n=300, schemes=("tuned-cppi",))
NEURAL = replace(SOFTMAX, n=500, selector="mlp")
META = replace(NEURAL, schemes=("mcppi",))
CASES = [
    (SOFTMAX, "narrow_teachers teach_by_power pool_positions direction_features expected_decision"),
    (NEURAL, "direction_features expected_decision spread_labels lambda_of_a_mean"),
    (NEURAL, "bounded_rectifier"),
    (META, "steady_meta"),
]


def fractions(config: beamsim.RunConfig, trials: int, seed: int) -> list[float]:
    scheme = config.schemes[0]
    runs = (beamsim.run(site, replace(config, seed=seed + trial)) for trial in range(trials))
    return [result[scheme].fraction_of_perfect for result in runs]


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--trials", type=int, default=5)
parser.add_argument("--seed", type=int, default=7001)
options = parser.parse_args()
site = beamsim.load_site("etoile")

for config, departures in CASES:
    seconds, ours = timed(lambda c=config: fractions(c, options.trials, options.seed))
    print(f"{config.schemes[0]}, {config.selector} selector, n = {config.n}:", flush=True)
    for name in departures.split():
        PRESETS[name] = Departures(**{name: False})
        without = replace(config, preset=name)
        longer, theirs = timed(lambda c=without: fractions(c, options.trials, options.seed))
        worth = Estimate.of([a - b for a, b in zip(ours, theirs, strict=True)])
        print(
            f"  {name}: {worth.mean:+.3f} ± {worth.half_width:.3f}, "
            f"in {seconds / longer:.0%} of the time.",
            flush=True,
        )
