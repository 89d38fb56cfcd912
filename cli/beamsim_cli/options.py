"""Every option that commands share, declared once, so that it reads the same everywhere."""

import functools
import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import typer

from beamsim.config import ALL_SCHEMES, RunConfig
from codebooks.errors import InputError

if TYPE_CHECKING:
    from beamsim_datasets import Origin, Site

T = TypeVar("T")
Options = dict[str, Any]
DEFAULT = RunConfig
DATA, LINK, TRAINING, SCORING, OUTPUT = "Data", "Arrays and link", "Training", "Scoring", "Output"


def option(panel: str, text: str, *names: str, metavar: str | None = None, **more: Any) -> Any:
    return typer.Option(*names, help=text, rich_help_panel=panel, metavar=metavar, **more)


SITE_HELP = "A bundled site's name, or any file or folder that a reader recognises."
SiteOption = Annotated[str, option(DATA, SITE_HELP, metavar="SITE")]
SiteArgument = Annotated[str, typer.Argument(help=SITE_HELP, metavar="SITE")]
CarrierGhz = Annotated[
    float | None, option(DATA, "The carrier, where the files do not state it.", metavar="GHZ")
]
OriginOption = Annotated[
    str | None,
    option(
        DATA, "Latitude and longitude of x = y = 0, with x east and y north.", metavar="LAT,LON"
    ),
]
Antennas = Annotated[str, option(LINK, "The base station's array.", metavar="NyxNz")]
Labelled = Annotated[str | None, option(TRAINING, "How many are labelled.", "--n", metavar="N")]
Scheme = Annotated[
    str,
    option(
        TRAINING,
        f"{', '.join(ALL_SCHEMES)}; or a list, or all, where several are compared.",
        metavar="NAME",
    ),
]
Ckm = Annotated[
    str,
    option(TRAINING, "The map: mlp, knn, anchor, or auto to cross-validate them.", metavar="MAP"),
]
Folds = Annotated[int, option(TRAINING, "The K of cross-prediction.", metavar="K")]
Lambda = Annotated[
    float | None,
    option(
        TRAINING,
        "Fix lambda, from 0 to 1, in the schemes that would tune it.",
        "--lambda",
        metavar="X",
    ),
]
Features = Annotated[
    int | None,
    option(
        TRAINING,
        "The number of features. By default 400, or up to 1,000 with many labels.",
        metavar="N",
    ),
]
Ridge = Annotated[
    float | None,
    option(TRAINING, "The ridge weight. By default it comes from the labelled data.", metavar="X"),
]
MaxUnlabelled = Annotated[
    int | None, option(TRAINING, "Train on at most this many unlabelled positions.", metavar="N")
]
Device = Annotated[str, option(TRAINING, "Where torch trains: cpu, cuda, ...", metavar="NAME")]
Seed = Annotated[int, option(TRAINING, "One seed gives one result.", metavar="N")]
Trials = Annotated[int | None, option(SCORING, "Random splits to average over.", metavar="N")]
Probes = Annotated[str, option(SCORING, "Score the best of this many proposed beams.", metavar="K")]
Top = Annotated[int, option(OUTPUT, "Beams to list per position, best first.", metavar="K")]
Out = Annotated[Path | None, option(OUTPUT, "Where to write.", metavar="PATH")]
RequiredOut = Annotated[Path, option(OUTPUT, "Where to write.", metavar="PATH")]
Force = Annotated[bool, option(OUTPUT, "Replace what is already there.", "--force")]
Json = Annotated[bool, option(OUTPUT, "Print one JSON object and nothing else.", "--json")]
POSITIONS_HELP = "A table of positions, in metres or as latitude and longitude."
PositionsArgument = Annotated[Path, typer.Argument(help=POSITIONS_HELP, metavar="POSITIONS")]
Grid = Annotated[
    float | None, option(DATA, "The spacing of a square grid of receivers.", metavar="M")
]
Height = Annotated[float | None, option(DATA, "The receivers' height.", metavar="M")]
Building = Annotated[
    int | None, option(DATA, "Keep the fingerprints of one building.", metavar="ID")
]
Floor = Annotated[int | None, option(DATA, "Keep the fingerprints of one floor.", metavar="ID")]
FINGERPRINTS = option(
    DATA,
    "UJIIndoorLoc's trainingData.csv, or any table of RSSI columns and coordinates.",
    metavar="FILE",
)


def grouped(**groups: Callable[..., Any]) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command the options of each group, and pass it what the group makes of them."""

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        members = {name: inspect.signature(group).parameters for name, group in groups.items()}
        own = inspect.signature(command).parameters
        flat = [
            p for name in own for p in (members[name].values() if name in groups else [own[name]])
        ]

        @functools.wraps(command)
        def gather(**values: Any) -> None:
            made = {
                name: group(**{key: values.pop(key) for key in members[name]})
                for name, group in groups.items()
            }
            command(**values, **made)

        gather.__signature__ = inspect.Signature([p.replace(kind=p.KEYWORD_ONLY) for p in flat])  # type: ignore[attr-defined]
        gather.__annotations__ = {p.name: p.annotation for p in flat}
        return gather

    return decorate


@dataclass(frozen=True)
class Reading:
    """The options of reading a site."""

    transmitter: Annotated[
        str | None, option(DATA, "Which transmitter, where the files hold several.", metavar="ID")
    ] = None
    traced_power_dbm: Annotated[
        float | None,
        option(
            DATA, "The tracer's transmit power, where the files do not state it.", metavar="DBM"
        ),
    ] = None
    carrier_ghz: CarrierGhz = None

    def load(self, source: str | Path) -> "Site":
        from beamsim_datasets import load_site

        carrier_hz = None if self.carrier_ghz is None else self.carrier_ghz * 1e9
        return load_site(
            source,
            transmitter=self.transmitter,
            traced_power_dbm=self.traced_power_dbm,
            carrier_hz=carrier_hz,
        )


def link_options(
    antennas: Antennas = DEFAULT.antennas,
    ue_antennas: Annotated[
        str, option(LINK, "The receiver's array.", metavar="NyxNz")
    ] = DEFAULT.ue_antennas,
    codebook: Annotated[str, option(LINK, "angular or dft.", metavar="NAME")] = DEFAULT.codebook,
    oversampling: Annotated[
        int, option(LINK, "Beams per element along each axis.", metavar="N")
    ] = DEFAULT.oversampling,
    spacing: Annotated[
        float, option(LINK, "Element spacing in wavelengths.", metavar="X")
    ] = DEFAULT.spacing_wavelengths,
    bearing: Annotated[
        float, option(LINK, "Where the array faces, from +x toward +y.", metavar="DEG")
    ] = 0.0,
    downtilt: Annotated[
        float, option(LINK, "How far below the horizon it faces.", metavar="DEG")
    ] = 0.0,
    pattern: Annotated[
        str, option(LINK, "The element: isotropic or tr38901.", metavar="NAME")
    ] = DEFAULT.pattern,
    power_dbm: Annotated[float, option(LINK, "Transmit power.", metavar="DBM")] = DEFAULT.power_dbm,
    bandwidth_mhz: Annotated[
        float, option(LINK, "Noise bandwidth.", metavar="MHZ")
    ] = DEFAULT.bandwidth_hz / 1e6,
    noise_dbm_per_hz: Annotated[
        float, option(LINK, "Noise density, with any noise figure.", metavar="X")
    ] = DEFAULT.noise_dbm_per_hz,
) -> Options:
    return {
        "antennas": antennas,
        "ue_antennas": ue_antennas,
        "codebook": codebook,
        "oversampling": oversampling,
        "spacing_wavelengths": spacing,
        "bearing_rad": math.radians(bearing),
        "downtilt_rad": math.radians(downtilt),
        "pattern": pattern,
        "power_dbm": power_dbm,
        "bandwidth_hz": bandwidth_mhz * 1e6,
        "noise_dbm_per_hz": noise_dbm_per_hz,
    }


def training_options(
    ckm: Ckm = str(DEFAULT.ckm),
    selector: Annotated[
        str, option(TRAINING, "softmax or mlp.", metavar="NAME")
    ] = DEFAULT.selector,
    teacher: Annotated[
        str,
        option(TRAINING, "ckm or classifier. auto is ckm for softmax on paths.", metavar="NAME"),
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
    device: Device = DEFAULT.device,
    seed: Seed = DEFAULT.seed,
) -> Options:
    given = dict(locals())
    given["length_scale_m"] = given.pop("length_scale")
    return given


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


def numbers(name: str, text: str | None, kind: Callable[[str], T]) -> list[T]:
    try:
        return [] if text is None else [kind(item) for item in text.split(",")]
    except ValueError:
        what = "a whole number" if kind is int else "a number"
        raise InputError(
            f"{name}: {text!r} is not {what}. Give one, or several with commas between."
        ) from None


def only(name: str, values: list[T]) -> T:
    if len(values) != 1:
        raise InputError(
            f"{name}: this command takes one value, not {len(values)}. `beamsim sweep` takes lists."
        )
    return values[0]


def parse_origin(text: str | None) -> "Origin | None":
    from beamsim_datasets import Origin

    degrees = numbers("--origin", text, float)
    if degrees and len(degrees) != 2:
        raise InputError(
            f"--origin: {text!r} is not a place. Give LAT,LON, such as 48.8738,2.2950."
        )
    return Origin(*degrees) if degrees else None
