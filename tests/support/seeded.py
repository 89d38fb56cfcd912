"""Seeded cases of every method, through the public interface alone, and three ways to use them.

`python tests/support/seeded.py record` notes every number exactly, and `compare` lists those that
have moved since. That checks a refactoring, on one machine: another processor rounds differently.

`spread` writes what the test suite holds each case to on any machine: its scores, and how much they
vary from seed to seed. Run it only after a change that is meant to move them.

Each takes the first words of some cases' names, and otherwise runs them all.
"""

import json
import os
import re
import sys
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict, replace
from functools import cache, partial
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")

import numpy as np
import pytest

import beamsim

FOLDER = Path(__file__).parents[1] / "samples" / "seeded"
SPREAD, RECORD = FOLDER / "spread.json", Path(__file__).parents[2] / ".recorded.json"
SEEDS = range(5, 11)
SCORE = re.compile(r"fraction_of_perfect|capacity$|^gain_db|^coverage$|error_m|^rows")
SMALL = {"antennas": "8x4", "n": 80, "folds": 3, "features": 40}
SWEPT = {"antennas": "8x4", "base_station": (60, 130, 30), "swept": "dft:1"}


@cache
def site():
    return beamsim.load_site(FOLDER / "site.h5")


@cache
def twin():
    return beamsim.load_site(FOLDER / "twin.h5")


@cache
def table(drives=True, seed=1):
    """Beam sweeps in drives of four neighbouring rows."""
    config = beamsim.FitConfig(antennas="8x4", measurement="sweep", power_dbm=10)
    sweeps = beamsim.measure(site()[site().covered][:600], config, seed)
    return replace(sweeps, groups=np.arange(len(sweeps)) // 4 if drives else None)


@cache
def biased_road():
    """Beam sweeps in line of sight along a road, whose positions are all 3 m off."""
    from ckm import Multipath

    y = np.linspace(-25, 25, 120)
    offset = np.column_stack([np.full(120, 20.0), y, np.full(120, -3.0)])
    gain = 1e-3 / np.linalg.norm(offset, axis=1, keepdims=True)
    paths = Multipath.from_vectors(gain, offset[:, None])
    road = beamsim.Site(positions_m=offset, transmitter_m=[0, 0, 0], paths=paths)
    sweeps = beamsim.measure(road, beamsim.FitConfig(antennas="16x1", measurement="sweep"), 1)
    return replace(sweeps, positions_m=offset + np.array([0, 3.0, 0]))


def _options(options):
    return {**options, "twin": twin()} if options.get("twin") else options


def run(source=site, base=SMALL, **options):
    result = beamsim.run(source(), beamsim.RunConfig(**_options({**base, **options})))
    rows = {row.pop("scheme"): row for row in result.to_dict()["results"]}
    kept = ("fraction_of_perfect", "gain_loss_db", "effective_rate", "coverage", "lambda", "kappa")
    values = {f"{scheme} {key}": row[key] for scheme, row in rows.items() for key in kept}
    return {key: value for key, value in values.items() if value is not None} | _flat(
        result.findings
    )


def fit(source, scheme, **options):
    config = beamsim.FitConfig(**_options({"folds": 3, "features": 40, **options}))
    asked = site().positions_m[1::7]
    selector = beamsim.fit(
        source()[options["seed"] % 5 :: 5], asked, config, scheme=scheme, cv_folds=3
    )
    beams = selector.select(asked, 1 if selector.threshold else 3, position_error_m=2)
    quality = {name: estimate.mean for name, estimate in selector.quality.items()}
    return {"beams": beams.mean(), **quality, **_flat(selector.findings)}


def fit_map(source, **options):
    config = beamsim.FitConfig(**_options({"antennas": "8x4", **options}))
    trained = beamsim.fit_map(source(), config, n=80)
    asked = source().positions_m[1::7]
    paths, prospects = trained.predict(asked), trained.outlook(asked)
    search = trained.search(asked[:20], config, position_error_m=1)
    for level_db in (3.0, 12.0, 7.0, 1.0, 15.0, 9.0):
        search.report(search.next_beam(), np.full(len(asked[:20]), level_db))
    return {
        "gain_db": prospects.gain_db.mean(),
        "azimuth": paths.departure_azimuth_rad[:, 0].mean(),
        "coverage": prospects.coverage.mean(),
        "gain_high_db": prospects.gain_high_db.mean(),
        "beams": trained.beams(asked, config, 4).mean(),
        "searched": search.best_beam().mean(),
        **trained.scores,
        **_flat(trained.findings),
    }


def evaluate(kind, seed):
    trained = beamsim.train_map(site()[seed::12], kind, seed=seed)
    return _flat(asdict(beamsim.evaluate_map(trained, site(), probes=2))) | trained.scores


def plan(sampling, seed):
    chosen = beamsim.plan(
        None, 20, labelled=site()[seed::40], twin=twin(), sampling=sampling, seed=seed
    )
    return {"rows": chosen.rows.mean()}


def localize(seed):
    from beamsim_datasets import Fingerprints

    prints = Fingerprints(10 * np.log10(table().powers), table().positions_m)
    config = beamsim.LocalizeConfig(n=30, schemes="all", folds=2, features=30, seed=seed)
    return {
        f"{name} error_m": scores["error_m"].mean
        for name, scores in beamsim.localize(prints, config).items()
    }


def track(source=lambda: "etoile", **options):
    options = {"antennas": "8x4", "n": 80, "routes": 8, "seconds": 1.5, "speed": 5, **options}
    result = beamsim.track(source(), beamsim.TrackConfig(**_options(options)))
    return _flat({row.pop("tracker"): row for row in result.to_dict()["results"]})


@cache
def cells():
    return beamsim.Cells({k: own[::3] for k, own in beamsim.load_site("etoile-cells").items()})


@cache
def log(seed):
    config = beamsim.TrackConfig(
        antennas="8x4", trackers="filter", routes=30, seconds=3, speed=8, n=1, seed=seed
    )
    with tempfile.TemporaryDirectory() as folder:
        beamsim.track("etoile", config, log=f"{folder}/log.csv")
        return beamsim.read_measurements(f"{folder}/log.csv")


def updated(first, then, seed, **options):
    """The scores of a map from one kind of labels, after another kind has joined it if any."""
    of_log = {**SWEPT, "swept": "angular:4"}
    kinds = {
        "paths": (lambda k: site()[k::15], {"antennas": "8x4"}),
        "sweeps": (lambda k: table()[k % 5 :: 5], SWEPT),
        "log": (log, of_log),
    }
    rows, how = kinds[first]
    config = beamsim.FitConfig(**_options({"ckm": "anchor", "seed": seed, **how, **options}))
    trained = beamsim.fit_map(rows(seed), config)
    if then:
        rows, how = kinds[then]
        trained = beamsim.update_map(trained, rows(seed + 1), beamsim.FitConfig(seed=seed, **how))
    scores = beamsim.evaluate_map(trained, site(), beamsim.LinkConfig(antennas="8x4"))
    return _flat(asdict(scores)) | {"labels": len(trained.survey)}


def _flat(values, prefix=""):
    flat = {}
    for key, value in values.items() if isinstance(values, dict) else enumerate(values):
        if isinstance(value, dict | list):
            flat |= _flat(value, f"{prefix}{key} ")
        elif isinstance(value, int | float):
            flat[f"{prefix}{key}"] = value
    return flat


CONVENTIONAL = "ckm,exhaustive,hierarchical,fingerprint,set-b"
NOISY = {"ckm": "anchor", "probes": 4, "probe_error_db": 2, "holdout": 0.15}
WIDEBAND = {"subcarriers": 8, "bandwidth_hz": 100e6}
on_table = partial(run, table, {**SMALL, **SWEPT})
CASES = {
    "main command": partial(run, lambda: "etoile", {}),
    **{
        f"map {kind}, {measurement}": partial(run, schemes="ckm", ckm=kind, measurement=measurement)
        for kind in ("mlp", "knn", "anchor", "auto")
        for measurement in ("exact", "sounder", "handset", "sweep")
    },
    "softmax schemes": partial(run, schemes="all", ckm="anchor"),
    "softmax schemes, neural map": partial(run, schemes="ss,tuned-ppi,tuned-cppi", bootstrap=2),
    "neural schemes": partial(run, schemes="all", selector="mlp", steps=30, ckm="knn"),
    "classifier teachers": partial(run, schemes="cppi", teacher="classifier", steps=30, ckm="knn"),
    "receiver array": partial(run, schemes=CONVENTIONAL, ue_antennas="2x1", **NOISY),
    "exact probes": partial(run, schemes=CONVENTIONAL, ckm="anchor", probes=3, holdout=0.15),
    "shortlists": partial(run, schemes=f"{CONVENTIONAL},erm", position_error_m=5, **NOISY),
    "feedback": partial(run, schemes="ckm", search="feedback", **NOISY | {"probes": 7}),
    "feedback, stopping": partial(
        run, schemes="ckm", search="feedback", stop_within_db=2, position_error_m=20, **NOISY
    ),
    "hit rate": partial(run, schemes="ckm,erm,nearest", ckm="anchor", coverage=0.7, holdout=0.15),
    "spread": partial(run, schemes="ckm", ckm="anchor", sampling="spread"),
    "guided": partial(run, schemes="ckm", ckm="anchor", sampling="guided", measurement="handset"),
    "guided, beam sweeps": partial(
        run, schemes="ckm", ckm="anchor", sampling="guided", measurement="sweep"
    ),
    "twin alone": partial(run, schemes="ckm,tuned-cppi", twin=True, n=0),
    "twin": partial(run, schemes="ppi,cppi", twin=True, ckm="anchor"),
    "twin, beam sweeps": partial(run, schemes="ckm", twin=True, ckm="knn", measurement="sweep"),
    "twin, feedback": partial(run, schemes="ckm", twin=True, search="feedback", **NOISY),
    "twin, hit rate": partial(
        run, schemes="ckm", twin=True, ckm="anchor", coverage=0.7, holdout=0.15
    ),
    "table": partial(on_table, schemes="tuned-cppi,adaptive-cppi,exhaustive", ckm="anchor"),
    "table, auto": partial(on_table, schemes="ckm", ckm="auto"),
    "table, lookups": partial(on_table, schemes="fingerprint,set-b", ckm="knn", probes=3),
    "table, guided": partial(on_table, schemes="ckm", ckm="anchor", sampling="guided"),
    "table, twin": partial(on_table, schemes="ckm", ckm="anchor", twin=True, bearing_rad=None),
    "table, unknown beams": partial(on_table, schemes="ckm", ckm="anchor", swept=None),
    "table, no base station": partial(
        on_table, schemes="erm,cppi", swept=None, base_station=None, steps=30
    ),
    "table, areas": partial(run, partial(table, False), {**SMALL, **SWEPT}, ckm="knn"),
    "fit": partial(fit, site, "tuned-cppi", ckm="anchor", antennas="8x4"),
    "fit, hit rate": partial(fit, site, "ckm", ckm="knn", antennas="8x4", coverage=0.6),
    "fit, table": partial(fit, table, "ckm", ckm="anchor", **SWEPT),
    **{f"saved {kind}": partial(fit_map, site, ckm=kind) for kind in ("mlp", "knn", "anchor")},
    "saved auto": partial(fit_map, site, ckm="auto"),
    "saved handset": partial(fit_map, site, ckm="anchor", measurement="handset"),
    "saved twin": partial(fit_map, site, ckm="anchor", twin=True),
    "saved table": partial(fit_map, table, ckm="anchor", **SWEPT),
    "saved table, auto": partial(fit_map, table, ckm="auto", **SWEPT),
    **{
        f"azimuth bias, {kind}": partial(
            fit_map, biased_road, ckm=kind, antennas="16x1", base_station=(0, 0, 0), swept="dft:1"
        )
        for kind in ("mlp", "knn", "anchor")
    },
    **{f"evaluate {kind}": partial(evaluate, kind) for kind in ("anchor", "auto")},
    **{f"plan {sampling}": partial(plan, sampling) for sampling in ("random", "spread", "guided")},
    "localize": localize,
    "wideband": partial(run, schemes=CONVENTIONAL, **WIDEBAND, **NOISY),
    "cells": partial(run, cells, schemes="ckm,erm,nearest", ckm="anchor"),
    "cells, searches": partial(run, cells, schemes="ckm,exhaustive", measurement="sweep", **NOISY),
    "track": partial(track, blocker_db=20, report_loss=0.1),
    "track, few wide beams": partial(track, ssb="area:4", blockers=1, users=8, probes=6),
    "track, wideband": partial(track, ue_antennas="2x1", trackers="exhaustive,map", **WIDEBAND),
    "track, learning": partial(track, trackers="map", learn=True, routes=40, seconds=5),
    "track, drives": lambda seed: track(  # A replay draws nothing, so the table gets the seed.
        partial(table, seed=seed), trackers="standard,filter,map", probes=2, seed=seed, **SWEPT
    ),
    "log": partial(updated, "log", None),
    "update, log by log": partial(updated, "log", "log"),
    "update, paths by log": partial(updated, "paths", "log"),
    "update, paths by paths": partial(updated, "paths", "paths"),
    "update, sweeps by sweeps": partial(updated, "sweeps", "sweeps"),
    "update, twin by sweeps": partial(updated, "paths", "sweeps", twin=True),
}


def compute(name, seed=SEEDS[0]):
    with warnings.catch_warnings(action="ignore", category=beamsim.InputWarning):
        return {key: float(value) for key, value in CASES[name](seed=seed).items()}


def spread(name):
    """Each score's value at the first seed, and its standard deviation over the seeds."""
    results = [compute(name, seed) for seed in SEEDS]
    scores = {key: [own[key] for own in results] for key in results[0] if SCORE.search(key)}
    return {k: [round(v[0], 4), round(float(np.std(v, ddof=1)), 4)] for k, v in scores.items()}


def main(action, *starts):
    names = [name for name in CASES if name.startswith(starts or "")]
    file, work = (SPREAD, spread) if action == "spread" else (RECORD, compute)
    stored = json.loads(file.read_text()) if file.exists() else {}
    with ProcessPoolExecutor() as pool:
        found = dict(zip(names, pool.map(work, names), strict=True))
    if action != "compare":
        lines = (f" {json.dumps(k)}: {json.dumps(v)}" for k, v in (stored | found).items())
        file.write_text("{\n" + ",\n".join(lines) + "\n}\n")
        return 0
    moved = [
        f"{name}: {key} was {stored[name].get(key)}, and is {own.get(key)}"
        for name, own in found.items()
        for key in {**stored[name], **own}
        if own.get(key) != pytest.approx(stored[name].get(key), rel=1e-9)
    ]
    return "\n".join(moved) or 0


if __name__ == "__main__":
    if sys.argv[1:2] not in (["record"], ["compare"], ["spread"]):
        sys.exit(__doc__)
    sys.exit(main(*sys.argv[1:]))
