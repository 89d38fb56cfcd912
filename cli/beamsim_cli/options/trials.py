"""Options of trials."""

from typing import TYPE_CHECKING, Annotated

from beamsim_cli.options.common import (
    DEFAULT,
    SCORING,
    Labelled,
    Options,
    Probes,
    Scheme,
    Trials,
    numbers,
    option,
)

if TYPE_CHECKING:
    pass


def trial_options(
    n: Labelled = str(DEFAULT.n),
    scheme: Scheme = DEFAULT.schemes[0],
    trials: Trials = DEFAULT.trials,
    probes: Probes = str(DEFAULT.probes),
    position_error: Annotated[
        str,
        option(
            SCORING, "Mean Rayleigh error of the positions that selectors are given.", metavar="M"
        ),
    ] = "0",
    holdout: Annotated[
        float,
        option(
            SCORING, "Score only this share of receivers, which training never sees.", metavar="F"
        ),
    ] = DEFAULT.holdout,
) -> Options:
    """The options that a sweep can vary come out as lists."""
    return {
        "n": numbers("--n", n, int),
        "schemes": scheme,
        "trials": trials,
        "probes": numbers("--probes", probes, int),
        "position_error_m": numbers("--position-error", position_error, float),
        "holdout": holdout,
    }
