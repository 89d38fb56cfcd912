"""Options of training."""

from typing import TYPE_CHECKING, Annotated

from beamsim_cli.options.common import (
    DEFAULT,
    PROBING,
    TRAINING,
    Ckm,
    Device,
    Features,
    Folds,
    Lambda,
    MaxUnlabelled,
    Options,
    Ridge,
    Seed,
    option,
)

if TYPE_CHECKING:
    pass


def training_options(
    ckm: Ckm = str(DEFAULT.ckm),
    selector: Annotated[
        str, option(TRAINING, "softmax or mlp.", metavar="NAME")
    ] = DEFAULT.selector,
    teacher: Annotated[
        str,
        option(
            TRAINING,
            "ckm or classifier. auto is ckm for softmax, if a map can learn.",
            metavar="NAME",
        ),
    ] = DEFAULT.teacher,
    decision: Annotated[
        str,
        option(
            TRAINING, "Pick the beam of best expected capacity, or the likeliest.", metavar="NAME"
        ),
    ] = DEFAULT.decision,
    folds: Folds = DEFAULT.folds,
    bootstrap: Annotated[
        int,
        option(
            TRAINING, "Separate teachers to estimate lambda with. 0 reuses the folds'.", metavar="B"
        ),
    ] = DEFAULT.bootstrap,
    lam: Lambda = None,
    kappa: Annotated[
        float | None,
        option(TRAINING, "Fix adaptive-cppi's rectifier weight, from 0 to 1.", metavar="X"),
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
        option(PROBING, "Lists that hold a beam within 1 dB of the best this often.", metavar="P"),
    ] = None,
    device: Device = DEFAULT.device,
    seed: Seed = DEFAULT.seed,
) -> Options:
    given = dict(locals())
    given["length_scale_m"] = given.pop("length_scale")
    return given
