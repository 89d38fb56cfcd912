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
