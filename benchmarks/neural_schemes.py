"""The neural schemes against ERM, and whether unequal training could explain the paper's gains."""

from dataclasses import replace
from unittest.mock import patch

import numpy as np

import beamsim
from beamsim.base.memo import Memo
from beamsim.evaluation.trial import Trial
from beamsim.measurement.metrics import Estimate
from beamsim.training.classifiers import network_loss

TRIALS, MANY_STEPS = 5, 2000
FEW_STEPS = 100, 15  # With the second, ERM scores about what the paper publishes.
truth = beamsim.label("etoile")
base = beamsim.RunConfig(selector="mlp", seed=7001, holdout=0.1)


def fractions(config: beamsim.RunConfig, schemes: list[str]) -> np.ndarray:
    """(schemes, trials)."""
    trials = (Trial(truth, config, index, Memo()) for index in range(TRIALS))
    return np.transpose([[t.run(s).values["fraction_of_perfect"] for s in schemes] for t in trials])


def say(title: str, erm: np.ndarray, schemes: list[str], others: np.ndarray) -> None:
    leads = (Estimate.of(own - erm) for own in others)
    said = (f"{s} {x.mean:+.3f}±{x.half_width:.3f}" for s, x in zip(schemes, leads, strict=True))
    print(f"{title}: ERM has {erm.mean():.3f}, and the leads are", ", ".join(said), flush=True)


schemes = ["ss", "ppi", "tuned-ppi", "cppi", "tuned-cppi", "mcppi"]
for n in (128, 256, 1024):
    erm, *others = fractions(replace(base, n=n), ["erm", *schemes])
    say(f"n = {n}", erm, schemes, np.array(others))

paper, schemes = replace(base, n=256, preset="paper"), ["cppi", "tuned-cppi"]
erm, *others = fractions(paper, ["erm", *schemes])
say("The paper's preset", erm, schemes, np.array(others))
for few in FEW_STEPS:
    with patch(
        "beamsim.training.teachers.network_loss",
        lambda task, steps=few: replace(network_loss(task), steps=steps),
    ):
        students = fractions(replace(paper, steps=MANY_STEPS), schemes)
    for steps in (few, MANY_STEPS):
        title = f"{few} steps for teachers, {MANY_STEPS:,} for students and {steps:,} for ERM"
        say(title, fractions(replace(paper, steps=steps), ["erm"])[0], schemes, students)
