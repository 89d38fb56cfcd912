"""The results of tracking as text, for the terminal and the report's page alike."""

from collections.abc import Sequence
from typing import Any

from beamsim.config.methods import PERFECT
from beamsim.config.network import method_name
from beamsim.config.tracking import SECONDS
from beamsim.measurement.metrics import Estimate
from beamsim.output.text import TextTable, sentences, with_interval
from beamsim.tracking.simulation import TrackerResult, TrackResult


def track_heading(result: TrackResult) -> list[str]:
    config = result.config
    if result.site is None:
        users = f"{result.routes:,} drives, one row in each period"
    elif isinstance(config.routes, tuple):
        users = f"{result.routes:,} given routes"
    else:
        users = (
            f"{result.routes:,} routes of {config.seconds or SECONDS:g} s at {config.speed:g} m/s"
        )
    if result.site is not None and config.blockers_per_s:
        loss = "by model B" if config.blocker_db is None else f"of {config.blocker_db:g} dB"
        users += f", with {config.blockers_per_s:.2g} blockers a second {loss}"
    parts = [
        "The table's own beams" if result.site is None else _cells(result),
        f"{result.wide_beams or 'no'} wide beams",
        f"{config.probes} probes every {config.period_ms:g} ms",
    ]
    if config.uses_map and config.trained_map is None:
        labels = f"at most {config.n} rows" if result.site is None else f"n = {config.n}"
        parts.append(f"{config.to_dict()['ckm']} map with {labels}")
    if len(result.cells) > 1:
        parts.append(f"{method_name(config.scheduling)} scheduling")
    if config.learn:
        parts.append("learning from the traffic")
    return [
        f"{result.name}: {users}.",
        f"{', '.join(parts)}.",
        *sentences({"buildings": result.buildings} if result.buildings else {}),
    ]


def _cells(result: TrackResult) -> str:
    beams = " or ".join(dict.fromkeys(own.link.name for own in result.cells))
    return beams if len(result.cells) == 1 else f"{len(result.cells)} cells with {beams}"


def _network_tables(result: TrackResult) -> list[TextTable]:
    trials = result.config.trials
    spread = f"±95% over {trials} trials." if trials > 1 else "One trial, which has no interval."

    def table(results: Sequence[TrackerResult], columns: dict[str, Any], caption: str) -> TextTable:
        rows = [[r.name, *(_shown(r, *own) for own in columns.values())] for r in results]
        return TextTable(["tracker/rule", *columns], rows, caption)

    return [
        table(
            result.results,
            {
                "capacity": ("capacity", 2),
                "of perfect": ("fraction_of_perfect", 3),
                "Mbit/s": ("throughput_mbps", 2),
                "5% Mbit/s": ("throughput_p5_mbps", 2),
            },
            "Capacity under interference in bit/s/Hz, and the mean and the 5th percentile of the "
            f"users' throughputs. {spread}",
        ),
        table(
            result.results,
            {**{f"SINR {p}%": (f"sinr_p{p}_db", 1) for p in (5, 50, 95)}, "outage": ("outage", 3)},
            "Percentiles of the SINR in dB while a cell serves, and the share of the time in which "
            "none does or the SINR is under 0 dB.",
        ),
        table(
            result.entrants,
            {
                "handovers": ("handovers_per_min", 1),
                "failures": ("failures_per_min", 2),
                "ping-pongs": ("ping_pongs_per_min", 2),
                "interruption ms": ("interruption_ms_per_min", 0),
            },
            "For each user and minute.",
        ),
    ]


def _accuracy_table(result: TrackResult) -> TextTable:
    rows = [
        [
            r.name,
            *(
                f"{x:.0%}"
                for x in (r.top1_accuracy, r.top3_accuracy, r.top5_accuracy, r.within_1db)
            ),
            *(f"{loss:.1f}" for loss in (r.loss_p50_db, r.loss_p90_db, r.loss_p95_db)),
            f"{r.overhead_saved:.1%}",
        ]
        for r in result.results
        if r.tracker != PERFECT
    ]
    method = "tracker/rule" if len(result.cells) > 1 else "tracker"
    header = [method, "top-1", "top-3", "top-5", "≤1 dB", "50%", "90%", "95%", "saved"]
    caption = "Percentiles of the loss in dB, and the readings saved against reading every beam."
    return TextTable(header, rows, caption)


def track_tables(result: TrackResult) -> list[TextTable]:
    tables = _network_tables(result) if len(result.cells) > 1 else _cell_tables(result)
    tables.append(_accuracy_table(result))
    if not (curve := result.learning_curve):
        return tables
    parts = zip(*curve.values(), strict=True)
    rows = [[f"{trips:.4g}", *(f"{loss:.3f}" for loss in losses)] for trips, *losses in parts]
    caption = "The shortfall as the map learns, in the traffic since the row before."
    return [*tables, TextTable(list(curve), rows, caption)]


def _cell_tables(result: TrackResult) -> list[TextTable]:
    trials, users, first = result.config.trials, result.config.users, result.results[0]
    spread = f"{trials} trials" if trials > 1 else "the routes"
    capacity = TextTable(
        ["tracker", "capacity", "of perfect", "shortfall", "overhead", "rate"],
        [
            [
                r.tracker,
                _shown(r, "capacity", 2),
                _shown(r, "fraction_of_perfect", 3),
                _shown(r, "shortfall", 3),
                f"{r.overhead:.1%}",
                _shown(r, "effective_rate", 2),
            ]
            for r in result.results
        ],
        f"Capacity, and the effective rate of {users} user{'s' * (users > 1)}, in bit/s/Hz, ±95% "
        f"over {spread}.\nThe shortfall is the fraction of perfect that is lost against last-best.",
    )
    caption = "Outage is the share of the time under the noise."
    if 0 < first.served_share < 0.995:
        caption += (
            f" Users can be served {first.served_share:.0%} of the time, and the served loss is "
            "over that time."
        )
    if first.out_of_sync:
        caption += (
            f" For {first.out_of_sync:.1%} of the time in which a narrow beam could serve a user, "
            f"no wide beam has an SNR of {result.config.ssb_threshold_db:g} dB, and so it is not "
            "served."
        )
    steadiness = TextTable(
        ["tracker", "loss dB", "served loss", "outage", "switches/s", "recovery ms"],
        [
            [
                r.tracker,
                _shown(r, "gain_loss_db", 2),
                "-" if r.served_gain_loss_db is None else f"{r.served_gain_loss_db:.2f}",
                _shown(r, "outage", 3),
                _shown(r, "switches_per_s", 1),
                _shown(r, "recovery_ms", 0),
            ]
            for r in result.results
        ],
        caption,
    )
    return [capacity, steadiness]


def _shown(result: TrackerResult, metric: str, decimals: int) -> str:
    mean, half_width = vars(result)[metric], vars(result)[f"{metric}_ci95"]
    return with_interval(None if mean is None else Estimate(mean, half_width), decimals)
