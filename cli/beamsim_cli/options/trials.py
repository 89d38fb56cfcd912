"""Options of trials and their probes. Those that a sweep can vary come out as lists."""

from typing import Annotated

from beamsim_cli.options.common import (
    DEFAULT,
    LABELS,
    PROBING,
    SCORING,
    Labelled,
    Options,
    PositionError,
    Probes,
    Scheme,
    Trials,
    numbers,
    option,
)


def trial_options(
    n: Labelled = str(DEFAULT.n),
    sampling: Annotated[
        str,
        option(LABELS, "Which receivers get labelled: random, spread or guided.", metavar="NAME"),
    ] = DEFAULT.sampling,
    scheme: Scheme = DEFAULT.schemes[0],
    trials: Trials = DEFAULT.trials,
    position_error: PositionError = "0",
    holdout: Annotated[
        float,
        option(
            SCORING, "Score only this share of receivers, which training never sees.", metavar="F"
        ),
    ] = DEFAULT.holdout,
    probes: Probes = str(DEFAULT.probes),
    search: Annotated[
        str,
        option(
            PROBING, "How the scheme ckm uses its probes: shortlist or feedback.", metavar="NAME"
        ),
    ] = DEFAULT.search,
    probe_error_db: Annotated[
        str | None,
        option(
            PROBING, "A probe's error, on top of noise. By default probes are exact.", metavar="DB"
        ),
    ] = None,
    stop_within_db: Annotated[
        float | None,
        option(
            PROBING,
            "Stop the feedback search once it expects to be this near the best beam.",
            metavar="DB",
        ),
    ] = None,
    probe_us: Annotated[
        float, option(PROBING, "How long a probe lasts, in microseconds.", metavar="US")
    ] = DEFAULT.probe_us,
    period_ms: Annotated[
        str, option(PROBING, "How often alignment repeats, in milliseconds.", metavar="MS")
    ] = f"{DEFAULT.period_ms:g}",
    users: Annotated[
        str, option(PROBING, "How many users share the base station's time.", metavar="N")
    ] = str(DEFAULT.users),
) -> Options:
    return {
        "n": numbers("--n", n, int),
        "sampling": sampling,
        "schemes": scheme,
        "trials": trials,
        "position_error_m": numbers("--position-error", position_error, float),
        "holdout": holdout,
        "probes": numbers("--probes", probes, int),
        "search": search,
        "probe_error_db": numbers("--probe-error-db", probe_error_db, float) or [None],
        "stop_within_db": stop_within_db,
        "probe_us": probe_us,
        "period_ms": numbers("--period-ms", period_ms, float),
        "users": numbers("--users", users, int),
    }
