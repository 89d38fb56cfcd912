"""The options of training and of trials. Those that can be swept come out as lists."""

from typing import Annotated

from beamsim_cli.options.common import (
    DEFAULT,
    LABELS,
    PROBING,
    SCORING,
    TRAINING,
    Ckm,
    Device,
    Features,
    Folds,
    Labelled,
    Lambda,
    MaxUnlabelled,
    Options,
    PositionError,
    Probes,
    Ridge,
    Scheme,
    Seed,
    Trials,
    numbers,
    option,
)


def training_options(
    ckm: Ckm = str(DEFAULT.ckm),
    selector: Annotated[
        str,
        option(TRAINING, "The classifier that a scheme trains: softmax or mlp.", metavar="NAME"),
    ] = DEFAULT.selector,
    teacher: Annotated[
        str,
        option(
            TRAINING,
            "What labels the unlabelled positions: ckm (the map), classifier or auto.",
            metavar="NAME",
        ),
    ] = DEFAULT.teacher,
    decision: Annotated[
        str,
        option(
            TRAINING,
            "Which beam to pick: expected (the best expected capacity) or likeliest.",
            metavar="NAME",
        ),
    ] = DEFAULT.decision,
    folds: Folds = DEFAULT.folds,
    bootstrap: Annotated[
        int,
        option(
            TRAINING,
            "Extra teachers that estimate lambda. With 0 the folds' teachers do.",
            metavar="B",
        ),
    ] = DEFAULT.bootstrap,
    lam: Lambda = None,
    kappa: Annotated[
        float | None,
        option(
            TRAINING, "Fix adaptive-cppi's weight of the true labels, from 0 to 1.", metavar="X"
        ),
    ] = None,
    features: Features = None,
    length_scale: Annotated[
        float | None,
        option(
            TRAINING, "The kernel's length scale. By default it comes from the data.", metavar="M"
        ),
    ] = None,
    ridge: Ridge = None,
    steps: Annotated[
        int | None,
        option(
            TRAINING,
            "Gradient steps of each neural classifier. By default 22 times the root of n.",
            metavar="N",
        ),
    ] = None,
    ramp: Annotated[
        str, option(TRAINING, "The neural rectifier's ramp: linear or quadratic.", metavar="NAME")
    ] = DEFAULT.ramp,
    max_unlabelled: MaxUnlabelled = None,
    coverage: Annotated[
        float | None,
        option(
            PROBING,
            "Make shortlists that hold a beam within 1 dB of the best this often.",
            metavar="P",
        ),
    ] = None,
    device: Device = DEFAULT.device,
    seed: Seed = DEFAULT.seed,
) -> Options:
    given = dict(locals())
    given["length_scale_m"] = given.pop("length_scale")
    return given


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
