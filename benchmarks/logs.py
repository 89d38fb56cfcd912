"""Maps from a tracker's log: their quality, ten updates against one training, and their cost.

Give a site, by default the bundled one. One log of 1,000 trips of 100 m is cut into separate sets.
Maps are scored at exact positions, on 200 other routes and anywhere on the site.
"""

import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

import beamsim
from _measure import BEAMSIM, process, timed
from beamsim.measurement.metrics import Estimate
from beamsim.tracking.channel import SiteChannel
from beamsim.tracking.routes import StreetRoute, Streets

SEED, TRIPS = 7001, 1000

site = beamsim.load_site(sys.argv[1] if sys.argv[1:] else "etoile")
config = beamsim.FitConfig(ckm="anchor", swept="angular:4", base_station=tuple(site.transmitter_m))
streets, channel = Streets(site), SiteChannel(site)
routes = (StreetRoute(streets, 1, 100, np.random.default_rng([SEED, 0, i])) for i in range(200))
places_m = np.vstack([route.at(np.arange(5.0, 100, 10)) for route in routes])
on_routes = replace(site[:0], positions_m=places_m, paths=channel.paths(*channel.nearest(places_m)))
truths = beamsim.label(on_routes), beamsim.label(site[:: len(site) // 3000])


def say(what: str, maps: list[beamsim.TrainedMap]) -> None:
    parts = []
    for name, truth in zip(("on other routes", "anywhere"), truths, strict=True):
        gains = [truth.received(trained.beams(truth.positions_m, truth.link)) for trained in maps]
        found = Estimate.of([truth.capacity_of(g).mean() / truth.capacity.mean() for g in gains])
        parts.append(
            f"{found.mean:.3f}{f' ± {found.half_width:.3f}' if len(maps) > 2 else ''} {name}"
        )
    print(f"{what}: {', '.join(parts)}.", flush=True)


def trips(log: beamsim.Measurements, first: int, count: int) -> beamsim.Measurements:
    return log[(log.groups >= first) & (log.groups < first + count)]


with tempfile.TemporaryDirectory() as name:
    path, out = Path(name, "log.csv"), Path(name, "map.h5")
    users = {"routes": TRIPS, "speed": 5, "seconds": 20, "blockers": 1 / 3, "seed": SEED}
    beamsim.track(site, beamsim.TrackConfig(trackers="filter", **users), log=path)
    reading = process(BEAMSIM[0], "-c", f"import beamsim; beamsim.read_measurements({str(path)!r})")
    mast = ",".join(map(str, site.transmitter_m))
    flags = "--site", str(path), f"--base-station={mast}", "--swept", "angular:4", "--out", str(out)
    training = process(*BEAMSIM, "ckm", "train", *flags)
    print(
        f"A million rows: reading takes {reading.seconds:.1f} s, and ckm train with its own "
        f"reading {training.seconds:.1f} s and {training.peak_gb:.2f} GB. The map has "
        f"{out.stat().st_size / 1e6:.1f} MB."
    )
    log = beamsim.read_measurements(path)

serving = replace(log, probed=log.probed[:, :1], probed_powers=log.probed_powers[:, :1])
for kind, rows in (("whole reports", log), ("the best beam alone", serving)):
    for count in (100, 400):
        sets = (trips(rows, first, count) for first in range(0, 800, count))
        say(f"{count} trips, {kind}", [beamsim.fit_map(some, config) for some in sets])

trained, times_s = beamsim.fit_map(trips(log, 0, 40), config), []
for first in range(40, TRIPS, 40):
    seconds, trained = timed(lambda t=trained, f=first: beamsim.update_map(t, trips(log, f, 40)))
    times_s.append(f"{seconds:.1f}")
    if first == 360:
        say("The first 400 trips in ten steps", [trained])
say("The first 400 trips at once", [beamsim.fit_map(trips(log, 0, 400), config)])
say(f"All trips in steps, {len(trained.survey):,} labels", [trained])
print("Seconds for each update of 40 trips:", *times_s)
