"""The cases on which the visibility model is fitted: a map's evidence, beside the truth.

A case is a site, an instrument, a radio, a number of labels, and a twin, a street map, both or
neither. Its evidence is taken at receivers that were not labelled.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

import beamsim
from _mirrors import site_and_twin
from beamsim.measurement.observe import observe
from ckm import AnchorMap, Footprints, Link, Survey
from ckm.anchor.anchors import VirtualAnchors
from ckm.anchor.evidence import groups_of
from ckm.anchor.labels import LabelIndex
from ckm.geometry.rays import as_measured

QUERIES, TRUE_PATHS, TRIPS = 400, 8, 200
INSTRUMENTS = {
    "exact": 0.27,
    "sweep": 0.35,
    "handset": 0.1,
    "sounder": 0.06,
    "bare": 0.04,
    "log": 0.18,
}
WITH_LOGS = ["helsinki-0", "blocks-0", "blocks-0", "blocks-2", "blocks-3", "grid-7", "hills-0"]
WITH_LOGS += ["queens-0", "slabs-9"]
MAP_ERRORS = 0, 0, 0, 0.15, 0.33, 0.33, 0.6, 1, 1, 1.5
# A candidate stands for a true path that leaves within about this angle, at about this level.
SAME_RAD, SAME_DB = 0.017, 6.0


@cache
def site_of(path: Path) -> beamsim.Site:
    return beamsim.load_site(path)


@cache
def log_of(path: Path) -> beamsim.Measurements:
    """That of the tracker `filter`, on trips of 100 m under blockers."""
    if not (out := path.with_suffix(".csv")).exists():
        users = {"routes": TRIPS, "speed": 8, "seconds": 12.5, "blockers": 1 / 3}
        beamsim.track(site_of(path), beamsim.TrackConfig(trackers="filter", **users), log=out)
    return beamsim.read_measurements(out)


def cases(
    path: Path, others: list[Path], seed: int, kind: str
) -> Iterator[tuple[str, dict[str, np.ndarray]]]:
    """One set of labels on a site, with several surroundings. Each case has a name.

    Walls take most of the time, so the `kind` "cheap" has either many labels or a street map, and
    not both. With "stale", many buildings have been built since the street map was drawn.
    """
    cheap = kind == "cheap"
    site, rng = site_of(path), np.random.default_rng(seed)
    instrument = rng.choice(list(INSTRUMENTS), p=list(INSTRUMENTS.values()))
    if instrument == "log":
        path = path.with_stem(rng.choice(WITH_LOGS))
        site = site_of(path)
    config = beamsim.FitConfig(
        antennas=rng.choice(["20x10", "20x10", "20x10", "8x4", "16x16", "32x8"]),
        power_dbm=rng.choice([10, 10, 10, 5, 20, 30]),
        bearing_rad=rng.uniform(-np.pi, np.pi),
        measurement=instrument if instrument in ("sweep", "handset", "sounder") else "exact",
    )
    everyone = site if rng.random() < 0.3 and instrument != "log" else site[site.covered]
    everyone = everyone[rng.permutation(len(everyone))]
    queries, rest = everyone[:QUERIES], everyone[QUERIES:]
    if rng.random() < 0.1:  # Some surveys cover one side only.
        rest = rest[(rest.positions_m - rest.transmitter_m)[:, 0] > 0]
    n = int(
        np.exp(
            rng.uniform(
                np.log(3 if kind == "full" else 60), np.log(4000 if instrument == "exact" else 1500)
            )
        )
    )
    if instrument == "log":
        config = beamsim.FitConfig(swept="angular:4", base_station=tuple(site.transmitter_m))
        log, n = log_of(path), int(np.exp(rng.uniform(np.log(3), np.log(1.5 * TRIPS))))
        log = log[np.isin(log.groups, rng.permutation(TRIPS)[:n])]
        if rng.random() < 0.3:
            log = replace(log, probed=log.probed[:, :1], probed_powers=log.probed_powers[:, :1])
        survey = replace(observe(log, config).survey, carrier_hz=site.carrier_hz)
    else:
        survey = observe(rest[:n], config, seed).survey
    if instrument == "bare":
        unknown = ("delay_s", "arrival_zenith_rad", "arrival_azimuth_rad", "interactions")
        survey = replace(survey, paths=replace(survey.paths, **dict.fromkeys(unknown)))
    if not survey.covered.any():
        return

    buildings, twin = street_map(site, others, rng), twin_of(path, rest, rng)
    choices = {"alone": (survey, None, None)}
    if kind == "stale":
        buildings = buildings[rng.random(len(buildings)) > rng.uniform(0.08, 0.4)]
    if (rng.random() < 0.7 and not cheap) or kind == "stale":
        choices["walls"] = survey, buildings, None
    if rng.random() < (0.9 if twin.name.endswith("twin") else 0.25) and not cheap:
        choices["twin"] = survey, buildings if rng.random() < 0.2 else None, twin
    if rng.random() < (
        0.3 if cheap else 0.15
    ):  # Without labels, nothing could expose another town.
        own = street_map(site, [path], rng)
        choices["walls-0"] = site[:0], own, twin if rng.random() < 0.15 else None
        choices["twin-0"] = site[:0], None, twin
    for name, (labels, buildings, twin) in choices.items():
        asked = queries if len(labels) else queries[queries.covered]
        model = AnchorMap(buildings=buildings, twin=twin, seed=seed).fit(labels)
        yield (
            f"{path.stem}_{seed}_{instrument}{len(labels)}_{name}",
            case(model, asked, config.link()),
        )


def simple_cases(seed: int) -> Iterator[tuple[str, dict[str, np.ndarray]]]:
    """The same for a site among mirrors, which has no street map."""
    rng = np.random.default_rng(seed)
    site, twin = site_and_twin(rng)
    site, instrument = site[site.covered], rng.choice(["exact", "exact", "sweep", "handset"])
    config = beamsim.FitConfig(measurement=instrument, bearing_rad=rng.uniform(-np.pi, np.pi))
    queries, n = site[: len(site) // 4], int(np.exp(rng.uniform(np.log(6), np.log(500))))
    survey = observe(site[len(queries) :][:n], config, seed).survey
    choices = {"alone": (survey, None), "twin": (survey, twin), "twin-0": (site[:0], twin)}
    for kind in ["alone", "twin", "twin-0"][: rng.choice([1, 1, 2, 3])]:
        model = AnchorMap(twin=choices[kind][1], seed=seed).fit(choices[kind][0])
        yield f"mirrors_{seed}_{instrument}{n}_{kind}", case(model, queries, config.link())


def street_map(site: beamsim.Site, others: list[Path], rng: np.random.Generator) -> Footprints:
    """The site's own with errors, at times shifted as a whole, and at times another town's."""
    source = site_of(rng.choice(others)) if rng.random() < 0.06 else site
    drawn = beamsim.read_buildings(source).with_errors(rng.choice(MAP_ERRORS), rng)
    shift_m = (site.transmitter_m - source.transmitter_m)[:2]
    shift_m = shift_m + rng.normal(0, 2, 2) * (rng.random() < 0.2)
    return drawn.moved(np.tile([*shift_m, 0], (len(drawn), 1))).in_reach(site.transmitter_m)


def twin_of(path: Path, rest: beamsim.Site, rng: np.random.Generator) -> beamsim.Site:
    """A traced one with errors, or else other receivers of the site. It may cover only a part."""
    traced = path.with_stem(f"{path.stem}-twin")
    twin = site_of(traced) if traced.exists() and rng.random() < 0.85 else rest
    return twin[(twin.positions_m - twin.transmitter_m)[:, 1] > 0] if rng.random() < 0.1 else twin


def case(model: AnchorMap, queries: Survey, link: Link) -> dict[str, np.ndarray]:
    """The fields of `PathEvidence`, and what the loss needs. A beam points along each candidate."""
    _, power, evidence = model.sources_.evidence(queries.positions_m - queries.transmitter_m)
    order, group = groups_of(evidence.measured)
    beams = link.pointing_beams(evidence.departure, None)
    budget, array_size = 10 ** (link.budget_db / 10), link.tx.array.size
    snr = budget * power[..., None] * link.array_gains(evidence.departure, None, beams)

    true = LabelIndex(VirtualAnchors.exact_labels(queries), np.zeros((0, 3)), None).measured
    true = np.pad(true, ((0, 0), (0, TRUE_PATHS - true.shape[1]), (0, 0)))
    axis = model.survey_.mirror_axis
    apart = (
        true[:, :, None, :3] - evidence.departure[:, None],
        as_measured(true[..., :3], axis)[:, :, None] - evidence.measured[:, None],
    )
    alike = sum(np.exp(-(own**2).sum(axis=-1) / (2 * SAME_RAD**2)) for own in apart) / 2
    gap_db = 10 * np.log10((true[..., 6, None] + 1e-30) / (power[:, None] + 1e-30))

    def importance(power: np.ndarray) -> np.ndarray:
        return (np.log1p(budget * array_size * power) / 4).clip(0.15, 1.5) * (power > 0)

    compact = {
        "of_pairs": evidence.of_pairs,
        "log_snr": np.log(snr + 1e-6),
        "capacity": np.log1p(budget * link.expected_gains(queries.paths, beams)),
        "same": alike * np.exp(-(gap_db**2) / (2 * SAME_DB**2)),
        "group": np.take_along_axis(group, np.argsort(order, axis=1), axis=1),
        "importance": importance(power),
        "true_importance": importance(true[..., 6]),
        "covered": queries.covered,
        "best": np.log1p(budget * link.best_beams(queries.paths)[1]),
    }
    return vars(evidence) | {name: values.astype(np.float16) for name, values in compact.items()}
