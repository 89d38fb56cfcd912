"""Fit the visibility model, and write ckm/anchor/visibility.json.

Give a folder to work in, and the folder that holds osm-helsinki and osm-newyork. It traces the
sites of `_towns`, makes the cases of `_cases`, and keeps both for the next run. On two cores that
takes about an hour, and the fit ten minutes. It starts from the stored weights if they are of this
version, so run it twice after raising that. The loss has three parts:

- the capacity that is lost by choosing a beam by its expected capacity, softened;
- the likelihood of the true paths under a Poisson process whose intensity the candidates' chances
  give. Its optimum makes the chances of all guesses at one path sum to that path's own;
- the log loss of the chance of any path.
"""

import json
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import fields
from pathlib import Path

import numpy as np
import torch
from loky import get_reusable_executor
from torch.nn.functional import binary_cross_entropy_with_logits

import _cases
import _towns
from beamsim import InputError
from ckm.anchor.evidence import PAIR_FEATURES, PathEvidence
from ckm.anchor.sources import CANDIDATE_FEATURES, SITE_FEATURES
from ckm.anchor.visibility import WEIGHTS_VERSION, log_odds

OUT = Path(__file__).parents[1] / "ckm/anchor/visibility.json"
# The kind of each set of labels, as in `_cases`. Larger towns get more of them.
KINDS = ["full"] * 560 + ["cheap"] * 300 + ["mirrors"] * 140 + ["stale"] * 70
SURVEYS = len(KINDS)
STEPS, CASES_IN_A_STEP, QUERIES_IN_A_STEP, RATE = 5000, 8, 32, 4e-3
PAIR, VOTES, STATE, HEARD = 24, 12, 56, 8
LAYERS = {
    "pair": (PAIR_FEATURES, PAIR),
    "votes": (PAIR, VOTES),
    "site": (SITE_FEATURES, STATE),
    "own": (VOTES + CANDIDATE_FEATURES, STATE),
    **dict.fromkeys(("narrow", "wide", "all"), (STATE, HEARD)),
    "first": (STATE + 3 * HEARD, STATE),
    "second": (STATE, 32),
    "odds": (32, 2),
}
SOFTNESS_NATS, CHOICE_WEIGHT, ANY_WEIGHT, UNEXPLAINED = 0.15, 5.0, 0.3, 0.004
BEAMS, PATHS = 8, 12  # The likeliest, over which the expected capacity is taken.
# ln(1 + x) = ∫ exp(−t)·(1 − exp(−tx)) dt/t (Frullani), by the trapezoid rule in ln t.
NODE_STEP = 1.5
NODES = torch.exp(torch.arange(-13.0, 2, NODE_STEP))


def make_cases(folder: Path, path: Path, sites: list[Path], seed: int) -> None:
    if any((folder / "cases").glob(f"*_{seed}_*_alone.npz")):
        return
    with warnings.catch_warnings(action="ignore"):
        try:
            in_town = _cases.cases(path, sites, seed, KINDS[seed])
            made = dict(_cases.simple_cases(seed) if KINDS[seed] == "mirrors" else in_town)
        except InputError as error:  # A few labels may all be too weak to use.
            return print(f"Skipped {path.stem} with seed {seed}: {error}")
    for name, arrays in made.items():
        np.savez(folder / "cases" / name, **arrays)


def expected_capacity(chance: torch.Tensor, snr: torch.Tensor, group: torch.Tensor) -> torch.Tensor:
    """(queries, beams), for paths (queries, paths) of which those of a group exclude each other."""
    together = (group[:, :, None] == group[:, None]).float()
    heard = -torch.expm1(-snr[..., None] * NODES).flatten(2)
    missed = 1 - ((together * chance[:, None]) @ heard).clip(max=0.999)
    silent = torch.exp((1 / together.sum(2))[:, None] @ torch.log(missed))
    return (1 - silent.reshape(len(snr), -1, len(NODES))) @ (NODE_STEP * torch.exp(-NODES))


def losses(weights: dict, case: dict, rows: np.ndarray) -> torch.Tensor:
    """The three parts, and the fraction of perfect capacity."""
    own = {name: torch.from_numpy(values[rows]).float() for name, values in case.items()}
    odds, of_any = log_odds(
        weights, PathEvidence(*(own[f.name] for f in fields(PathEvidence))), torch
    )
    chance = torch.sigmoid(odds) * own["present"]
    explained = torch.log(UNEXPLAINED + (own["same"] @ chance[..., None])[..., 0])
    poisson = (chance * own["importance"]).sum(1) - (explained * own["true_importance"]).sum(1)

    paths = (chance * own["importance"]).topk(min(PATHS, chance.shape[1])).indices
    beams, each = paths[:, :BEAMS], torch.arange(len(rows))[:, None]
    snr = own["log_snr"][each[..., None], paths[..., None], beams[:, None]].exp()
    expected = expected_capacity(chance[each, paths], snr, own["group"][each, paths])
    capacity, best = own["capacity"][each, beams], own["best"].mean() + 1e-3
    soft = (torch.softmax(expected / SOFTNESS_NATS, 1) * capacity).sum(1).mean()
    hard = capacity[each[:, 0], expected.argmax(1)].mean()
    log_loss = binary_cross_entropy_with_logits(of_any, own["covered"])
    return torch.stack([own["best"].mean() - soft, poisson.mean(), log_loss, hard / best])


def fit(cases: list[dict]) -> dict[str, torch.Tensor]:
    torch.manual_seed(0)
    torch.set_num_threads(1)
    rng, weights = np.random.default_rng(0), {}
    for name, (inputs, outputs) in LAYERS.items():
        weights[name] = (torch.randn(inputs, outputs) / inputs**0.5).requires_grad_()
        weights[f"{name}_bias"] = torch.full(
            (outputs,), -2.0 * (name == "odds"), requires_grad=True
        )
    if OUT.exists() and (stored := json.loads(OUT.read_text()))["version"] == WEIGHTS_VERSION:
        weights = {k: torch.tensor(own, requires_grad=True) for k, own in stored["weights"].items()}
    optimiser = torch.optim.AdamW(weights.values(), RATE, betas=(0.9, 0.98), weight_decay=0.02)
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimiser, RATE, STEPS, pct_start=0.08, cycle_momentum=False
    )

    def gradients(batch: tuple[dict, np.ndarray]) -> tuple[tuple, torch.Tensor]:
        parts = losses(weights, *batch)
        total = CHOICE_WEIGHT * parts[0] + parts[1] + ANY_WEIGHT * parts[2]
        return torch.autograd.grad(total, list(weights.values())), parts.detach()

    history = []
    with ThreadPoolExecutor(2) as threads:
        for step in range(1, STEPS + 1):
            some = [cases[k] for k in rng.choice(len(cases), CASES_IN_A_STEP)]
            batches = [(own, rng.choice(len(own["best"]), QUERIES_IN_A_STEP)) for own in some]
            each, parts = zip(*threads.map(gradients, batches), strict=True)
            for weight, own in zip(weights.values(), zip(*each, strict=True), strict=True):
                weight.grad = sum(own) / CASES_IN_A_STEP
            torch.nn.utils.clip_grad_norm_(weights.values(), 4.0)
            optimiser.step()
            schedule.step()
            history += parts
            if not step % (STEPS // 10):
                print(step, torch.stack(history).mean(0).numpy().round(4), flush=True)
                history = []
    return weights


def main(folder: Path, data: Path) -> None:
    (folder / "cases").mkdir(parents=True, exist_ok=True)
    _towns.trace_all(folder, data)
    sites = [folder / f"{name}.h5" for name, _ in _towns.recipes(folder, data)]
    share = np.sqrt([_cases.site_of(path).covered.sum() for path in sites])
    chosen = np.random.default_rng(0).choice(sites, SURVEYS, p=share / share.sum())
    pool = get_reusable_executor(env={"OMP_NUM_THREADS": "1"})
    list(pool.map(_cases.log_of, {folder / f"{name}.h5" for name in _cases.WITH_LOGS}))
    list(pool.map(make_cases, [folder] * SURVEYS, chosen, [sites] * SURVEYS, range(SURVEYS)))
    pool.shutdown()

    weights = fit([dict(np.load(path)) for path in sorted((folder / "cases").iterdir())])
    rounded = {
        name: own.detach().double().numpy().round(4).tolist() for name, own in weights.items()
    }
    origin = {"script": "benchmarks/fit_visibility.py", "sites": [path.stem for path in sites]}
    OUT.write_text(json.dumps({"version": WEIGHTS_VERSION, **origin, "weights": rounded}) + "\n")


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit("Give a folder to work in, and the folder of the street maps.")
    main(Path(sys.argv[1]), Path(sys.argv[2]))
