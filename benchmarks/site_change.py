"""A map that is updated after a new building, against a map of the new labels alone.

In each trial, 40 dB comes off the line of sight around a random receiver that has one, and the same
places are measured again. The score is the fraction of perfect capacity at the changed receivers,
including any that were measured.
"""

import argparse
import warnings
from dataclasses import replace

import numpy as np

import beamsim
from beamsim.measurement.metrics import Estimate

RADIUS_M = 60.0  # Chosen: about a block.


def fraction(trained: beamsim.TrainedMap, truth: beamsim.Truth) -> float:
    received = truth.received(trained.beams(truth.positions_m, truth.link))
    return truth.capacity_of(received).mean() / truth.capacity.mean()


def trial(site: beamsim.Site, measurement: str, n: int, seed: int) -> tuple[float, float]:
    rng = np.random.default_rng(seed)
    is_direct = (site.paths.interactions == 0) & site.paths.present
    centre_m = rng.choice(site.positions_m[is_direct.any(axis=1)])
    is_cut = is_direct & (np.linalg.norm(site.positions_m - centre_m, axis=1) < RADIUS_M)[:, None]
    gain = site.paths.gain * np.where(is_cut, 0.01, 1)
    built = replace(site, paths=replace(site.paths, gain=gain))

    places = rng.choice(len(site), n, replace=False)
    measuring = beamsim.FitConfig(measurement=measurement)
    old = beamsim.measure(site[places], measuring, seed)
    new = beamsim.measure(built[places], measuring, seed + 1)
    config = beamsim.FitConfig(ckm="anchor")
    if measurement == "sweep":
        config = replace(config, base_station=tuple(site.transmitter_m), swept="dft:1")
    updated = beamsim.update_map(beamsim.fit_map(old, config), new)
    fresh = beamsim.fit_map(new, config)
    truth = beamsim.label(built[is_cut.any(axis=1)])
    return fraction(updated, truth), fraction(fresh, truth)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--site", default="etoile")
    parser.add_argument("--trials", type=int, default=10)
    parser.add_argument("--seed", type=int, default=7001)
    options = parser.parse_args()
    site = beamsim.load_site(options.site)
    site = site[site.covered]
    warnings.simplefilter("ignore")
    for measurement, n in (("exact", 300), ("sweep", 300), ("sweep", 1000)):
        seeds = range(options.seed, options.seed + options.trials)
        updated, alone = np.transpose([trial(site, measurement, n, seed) for seed in seeds])
        lead = Estimate.of(updated - alone)
        print(
            f"{n} labels, {measurement}: updated {updated.mean():.3f}, alone {alone.mean():.3f}, "
            f"difference {lead.mean:+.3f} ± {lead.half_width:.3f}.",
            flush=True,
        )
