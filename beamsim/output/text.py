"""Results and findings as text, for the terminal and the report's page alike."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from beamsim.config.methods import MAP_ALONE, PPI_SCHEMES
from beamsim.evaluation.runs import RunResult
from beamsim.measurement.metrics import Estimate

_NOTABLE_OFFSET_M = 0.5
_SPLITS = {
    "group": "Split by drive or group, so that no scored row has a near copy in training.",
    "area": "Split by area, as the table has no drive or group column.",
}

_UNITS = {"m": (1, " m"), "rad": (180 / math.pi, "°"), "s": (1e9, " ns"), "db": (1, " dB")}


@dataclass(frozen=True)
class TextTable:
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    caption: str = ""


def with_interval(estimate: Estimate | None, decimals: int | None = None) -> str:
    """By default to three significant digits.

    >>> with_interval(Estimate(0.03771, 0.0061))
    '0.0377±0.0061'
    """
    if estimate is None:
        return "-"
    if decimals is None:
        decimals = min(6, max(0, 2 - math.floor(math.log10(abs(estimate.mean) or 1))))
    text = f"{estimate.mean:.{decimals}f}"
    return text if estimate.half_width is None else f"{text}±{estimate.half_width:.{decimals}f}"


def run_heading(run: RunResult) -> list[str]:
    config, link = run.config, run.labels.link
    beams = f"{link.name}, {link.size:,} beams" if link else "The table's own beams"
    if len(run.labels.cells) > 1:
        names = dict.fromkeys(own.link.name for own in run.labels.cells.values() if own.link)
        beams = " or ".join(names) if len(names) > 1 else f"{beams[0].lower()}{beams[1:]}"
        beams = f"{len(run.labels.cells)} cells, each with {beams}"
    if config.subcarriers > 1 and run.labels.site is not None:
        beams += f", {config.subcarriers:,} tones in {config.bandwidth_hz / 1e6:g} MHz"
    measured = "" if config.measurement == "exact" else f" by {config.measurement}"
    parts = [beams, f"n = {config.n}{measured}"]
    if run.labels.station is not None and any(map(config.uses_map, run.outcomes)):
        given = {"a twin": config.twin, "buildings": config.buildings}
        besides = " and ".join(name for name, own in given.items() if own is not None)
        parts.append(f"{config.to_dict()['ckm']} map{besides and f' with {besides}'}")
    if config.n and set(config.schemes) & set(PPI_SCHEMES):
        parts.append(f"{config.selector} selector")
    if config.preset != "default":
        parts.append(f"{config.preset} preset")
    if config.search != "shortlist" and MAP_ALONE in run.outcomes:
        parts.append(f"{config.search} search")
    return [
        f"{run.labels.name}: {len(run.labels):,} receivers, "
        f"and {run.uncovered:,} without a path left out.",
        f"{', '.join(parts)}.",
    ]


def run_tables(run: RunResult) -> list[TextTable]:
    """Capacity, and where any beam was probed, what that cost."""
    if any(result.probes for result in run.results):
        tables = [_capacity_table(run), _probing_table(run)]
        return [*tables, _served_table(run)] if 0 < run.results[0].served_share < 1 else tables
    return [_capacity_table(run)]


def _probing_table(run: RunResult) -> TextTable:
    rows = [
        [
            r.scheme,
            f"{r.probes:.1f}",
            with_interval(Estimate(r.effective_rate, r.effective_rate_ci95), 2),
            f"{r.overhead_saved:.1%}",
            f"{r.coverage:.0%}",
            *(f"{share:.0%}" for share in (r.top3_accuracy, r.top5_accuracy)),
            *(f"{loss:.1f}" for loss in (r.loss_p50_db, r.loss_p90_db, r.loss_p95_db)),
        ]
        for r in run.results
    ]
    header = ["scheme", "probes", "rate", "saved", "hit rate", "top-3", "top-5"]
    header += ["50%", "90%", "95%"]
    caption = (
        f"The effective rate of {run.config.users} user{'s' * (run.config.users > 1)}, overhead "
        "saved against trying every beam, the hit rate of lists with a beam within 1 dB, and "
        "percentiles of the loss in dB."
    )
    return TextTable(header, rows, caption)


def _served_table(run: RunResult) -> TextTable:
    rows = [
        [
            r.scheme,
            *(f"{share:.0%}" for share in (r.served_top1_accuracy, r.served_within_1db)),
            f"{r.served_gain_loss_db:.1f}",
            *(
                f"{loss:.1f}"
                for loss in (r.served_loss_p50_db, r.served_loss_p90_db, r.served_loss_p95_db)
            ),
        ]
        for r in run.results
    ]
    header = ["scheme", "top-1", "≤1 dB", "loss dB", "50%", "90%", "95%"]
    return TextTable(
        header, rows, "Among the receivers that can be served: their best beam is over the noise."
    )


def _capacity_table(run: RunResult) -> TextTable:
    rows = [
        [
            r.scheme,
            with_interval(Estimate(r.capacity, r.capacity_ci95), 2),
            f"{r.fraction_of_perfect:.3f}",
            f"{r.top1_accuracy:.0%}",
            f"{r.within_1db:.0%}",
            f"{r.gain_loss_db:.1f}",
            "-" if r.lam is None else f"{r.lam:.2f}",
            "-" if r.kappa in (None, 1) else f"{r.kappa:.2f}",
            f"{r.seconds:.0f}",
        ]
        for r in run.results
    ]
    trials = run.config.trials
    spread = f"±95% over {trials} trials" if trials > 1 else "from one trial"
    header = ["scheme", "capacity", "of perfect", "top-1", "≤1 dB", "loss dB", "λ", "κ", "time s"]
    if all(r.kappa in (None, 1) for r in run.results):
        for row in (header, *rows):
            del row[-2]
    if len(run.labels.cells) > 1:
        header.insert(2, "interfered")
        for row, r in zip(rows, run.results, strict=True):
            loaded = Estimate(r.capacity_with_interference or 0, r.capacity_with_interference_ci95)
            row.insert(2, with_interval(loaded, 2))
    caption, first = f"Capacity in bit/s/Hz, {spread}.", run.results[0]
    if 0 < first.served_share < 0.995:
        caption += (
            f"\n{first.served_share:.0%} of the receivers can be served. Among them, "
            f"{first.scheme} loses {first.served_gain_loss_db:.1f} dB."
        )
    return TextTable(header, rows, caption)


def sentences(findings: Mapping[str, Any]) -> Iterator[str]:
    """What a reader should know of the findings of a run, a selector or a map.

    >>> list(sentences({"errors": {"position_m": 1.62, "delay_s": 3e-9}}))
    ['Errors of the labels, stated or estimated: position 1.6 m, delay 3 ns.']
    """
    if findings.get("split") in _SPLITS:
        yield _SPLITS[findings["split"]]
    if "errors" in findings:
        errors = ", ".join(_error(name, value) for name, value in findings["errors"].items())
        yield f"Errors of the labels, stated or estimated: {errors}."
    if "twin_trust" in findings:
        yield f"Trust in the twin, from 0 to 1: {findings['twin_trust']:.2f}."
    if "buildings" in findings:
        yield _footprints(findings["buildings"])
    if "bearing_rad" in findings:
        yield f"The array was found to face {math.degrees(findings['bearing_rad']):.1f}°."
    for name, own in findings.get("cells", {}).items():
        yield from (f"Cell {name}: {sentence}" for sentence in sentences(own))
    yield from (findings[name] for name in ("caveat", "cells_caveat") if name in findings)


def _footprints(found: Mapping[str, Any]) -> str:
    source = "the site's own" if found["source"] == "site" else found["source"]
    error, stated = found["building_error"], found["stated_heights"]
    said = f"Footprints: {source}, "
    if error or found["source"] == "site":
        said += f"with simulated errors of {error}, " if error else "with no error added, "
    said += f"and {stated:,} of {found['count']:,} heights stated." if stated else "and no heights."
    if "trust" in found:
        said += f" Trust in them, from 0 to 1: {found['trust']:.2f}."
    if math.hypot(*(offset_m := found.get("offset_m", (0, 0)))) >= _NOTABLE_OFFSET_M:
        said += " They were drawn {:.1f} m too far east and {:.1f} m too far north.".format(
            *offset_m
        )
    return said


def _error(name: str, value: float) -> str:
    quantity, unit = name.split("_")
    factor, symbol = _UNITS[unit]
    return f"{quantity} {float(f'{value * factor:.2g}'):g}{symbol}"
