"""The options of training and of trials. Those that can be swept come out as lists."""

import math
from typing import Annotated

from beamsim.base.errors import InputError
from beamsim_cli.options import common as o
from beamsim_cli.options.common import DEFAULT, PROBING, TRAINING, option


def training_options(
    ckm: o.Ckm = str(DEFAULT.ckm),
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
    folds: o.Folds = DEFAULT.folds,
    bootstrap: Annotated[
        int,
        option(
            TRAINING,
            "Extra teachers that estimate lambda. With 0 the folds' teachers do.",
            metavar="B",
        ),
    ] = DEFAULT.bootstrap,
    lam: o.Lambda = None,
    kappa: Annotated[
        float | None,
        option(
            TRAINING, "Fix adaptive-cppi's weight of the true labels, from 0 to 1.", metavar="X"
        ),
    ] = None,
    features: o.Features = None,
    length_scale: Annotated[
        float | None,
        option(
            TRAINING, "The kernel's length scale. By default it comes from the data.", metavar="M"
        ),
    ] = None,
    ridge: o.Ridge = None,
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
    max_unlabelled: o.MaxUnlabelled = None,
    coverage: Annotated[
        float | None,
        option(
            PROBING,
            "Make shortlists that hold a beam within 1 dB of the best this often.",
            metavar="P",
        ),
    ] = None,
    device: o.Device = DEFAULT.device,
    seed: o.Seed = DEFAULT.seed,
    preset: Annotated[str, o.PRESET] = DEFAULT.preset,
) -> o.Options:
    given = dict(locals())
    if decision == "expected" and "paper" in preset and o.was_given("decision"):
        raise InputError("--decision: --preset paper takes the likeliest beam. Leave one out.")
    given["length_scale_m"] = given.pop("length_scale")
    return given


def trial_options(
    n: o.Labelled = str(DEFAULT.n),
    sampling: Annotated[str, o.SAMPLING] = DEFAULT.sampling,
    trials: o.Trials = DEFAULT.trials,
    position_error: o.PositionError = "0",
    probes: o.Probes = str(DEFAULT.probes),
    probe_error_db: Annotated[str, o.PROBE_ERROR] = "exact",
    common_error_db: Annotated[float | None, o.COMMON_ERROR] = None,
    probe_us: o.ProbeUs = DEFAULT.probe_us,
    period_ms: o.PeriodMs = f"{DEFAULT.period_ms:g}",
    users: o.Users = str(DEFAULT.users),
    set_b: Annotated[
        str,
        option(
            PROBING,
            "The beams that a model reads: wide, a corner such as 4x2, or 16, 1/4 or 0,4,8.",
            metavar="BEAMS",
        ),
    ] = DEFAULT.set_b,
    reported: Annotated[
        int | None,
        option(PROBING, "The beams in a report. By default 4, or all of Set B.", metavar="K"),
    ] = None,
) -> o.Options:
    """Those of trials and of probes, which `run` and `track` share."""
    given = dict(locals())
    del given["position_error"]
    return given | {
        "n": o.numbers("--n", n, int),
        "position_error_m": o.numbers("--position-error", position_error, float),
        "probes": o.numbers("--probes", probes, int),
        "probe_error_db": o.probe_errors(probe_error_db),
        "period_ms": o.numbers("--period-ms", period_ms, float),
        "users": o.numbers("--users", users, int),
    }


def scheme_options(
    scheme: o.Scheme = DEFAULT.schemes[0],
    heading_error: o.HeadingError = 0.0,
    holdout: Annotated[
        float,
        option(
            o.SCORING, "Score only this share of receivers, which training never sees.", metavar="F"
        ),
    ] = DEFAULT.holdout,
    search: Annotated[
        str,
        option(
            PROBING, "How the scheme ckm uses its probes: shortlist or feedback.", metavar="NAME"
        ),
    ] = DEFAULT.search,
    stop_within_db: Annotated[
        float | None,
        option(
            PROBING,
            "Stop the feedback search once it expects to be this near the best beam.",
            metavar="DB",
        ),
    ] = None,
) -> o.Options:
    given = dict(locals())
    given["schemes"] = given.pop("scheme")
    given["heading_error_rad"] = math.radians(given.pop("heading_error"))
    return given


TrainingGroup = Annotated[o.Options, training_options]
TrialGroup = Annotated[o.Options, trial_options]
SchemeGroup = Annotated[o.Options, scheme_options]
