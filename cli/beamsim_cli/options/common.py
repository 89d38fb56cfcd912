"""Single options, and the means to group and parse them."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import is_dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar, get_args

import typer
from typer.main import get_current_context

from beamsim.base.errors import InputError
from beamsim.config import RunConfig
from beamsim.config.methods import methods_of
from beamsim.config.probing import TYPICAL
from ckm.maps.registry import MAPS

if TYPE_CHECKING:
    from beamsim_datasets import Origin

T = TypeVar("T")
Options = dict[str, Any]
DEFAULT = RunConfig
DATA, LINK, TRAINING, SCORING, OUTPUT = "Data", "Arrays and link", "Training", "Scoring", "Output"
LABELS, PROBING = "Labels", "Probing"


def option(panel: str, text: str, *names: str, metavar: str | None = None, **more: Any) -> Any:
    return typer.Option(*names, help=text, rich_help_panel=panel, metavar=metavar, **more)


SITE_HELP = "The data: a bundled site's name, or your own file or folder."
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
Antennas = Annotated[
    str,
    option(LINK, "The base station's array, as columns x rows, or each cell's.", metavar="NyxNz"),
]
LABELLED_HELP = "How many receivers are labelled (measured)."
Labelled = Annotated[str | None, option(LABELS, LABELLED_HELP, "--n", metavar="N")]
_SCHEMES = ", ".join(methods_of("scheme", "bound", "reference"))
Scheme = Annotated[str, option(TRAINING, f"The method: {_SCHEMES}.", metavar="NAME")]
Ckm = Annotated[
    str, option(TRAINING, f"The channel knowledge map: {', '.join(MAPS)} or auto.", metavar="MAP")
]
Folds = Annotated[
    int,
    option(TRAINING, "The folds of cross-prediction, and of choosing the map auto.", metavar="K"),
]

PRESET = option(
    TRAINING, "default, or paper to follow the paper wherever it is specific.", metavar="NAME"
)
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
Seed = Annotated[int, option(TRAINING, "The random seed. One seed gives one result.", metavar="N")]
Trials = Annotated[
    int | None, option(SCORING, "How many random splits to average over.", metavar="N")
]
Probes = Annotated[
    str, option(PROBING, "How many narrow beams each user tries in a period.", metavar="K")
]
PROBE_ERROR = option(
    PROBING,
    "A probe's error on top of noise, or exact, or typical: 1 dB of its own and 2 dB in common.",
    metavar="DB",
)
COMMON_ERROR = option(
    PROBING, "The part of that error which all of a user's probes share.", metavar="DB"
)
ProbeUs = Annotated[
    float, option(PROBING, "Microseconds to try one transmit and one receive beam.", metavar="US")
]
PeriodMs = Annotated[
    str, option(PROBING, "How often alignment repeats, in milliseconds.", metavar="MS")
]
Users = Annotated[
    str, option(PROBING, "How many users share the base station's time.", metavar="N")
]
PositionError = Annotated[
    str, option(SCORING, "The mean error of users' positions, in metres.", metavar="M")
]
HeadingError = Annotated[
    float,
    option(
        SCORING, "The standard deviation of where users' arrays face, in degrees.", metavar="DEG"
    ),
]

Top = Annotated[int, option(OUTPUT, "Beams to list per position, best first.", metavar="K")]
Out = Annotated[Path | None, option(OUTPUT, "Where to write.", metavar="PATH")]
RequiredOut = Annotated[Path, option(OUTPUT, "Where to write.", metavar="PATH")]
Report = Annotated[
    bool, option(OUTPUT, "Write pictures and a page to --out, by default ./report.", "--report")
]
Force = Annotated[bool, option(OUTPUT, "Replace what is already there.", "--force")]
Json = Annotated[bool, option(OUTPUT, "Print one JSON object and nothing else.", "--json")]
POSITIONS_HELP = "A table of positions, in metres or as latitude and longitude."
PositionsOption = Annotated[Path | None, option(DATA, POSITIONS_HELP, metavar="FILE")]
LabelledData = Annotated[
    str | None,
    option(DATA, "A site with paths, or a table of measured beam sweeps.", metavar="SITE"),
]
SAMPLING = option(LABELS, "Which receivers get labelled: random, spread or guided.", metavar="NAME")
PositionsArgument = Annotated[Path, typer.Argument(help=POSITIONS_HELP, metavar="POSITIONS")]
Grid = Annotated[
    float | None, option(DATA, "The spacing of a square grid of receivers, in metres.", metavar="M")
]
Height = Annotated[float | None, option(DATA, "The receivers' height, in metres.", metavar="M")]
FINGERPRINTS = option(
    DATA,
    "UJIIndoorLoc's trainingData.csv, or any table of RSSI columns and coordinates.",
    metavar="FILE",
)


def grouped(command: Callable[..., None]) -> Callable[..., None]:
    """Spread each group among a command's parameters into its options, and gather them on a call.

    A group is a parameter whose type is a dataclass of options, or `Annotated[Options, function]`.
    """
    own = inspect.signature(command).parameters
    groups: dict[str, Any] = {}
    for name, parameter in own.items():
        group = (get_args(parameter.annotation) or [parameter.annotation])[-1]
        if is_dataclass(group) or inspect.isfunction(group):
            groups[name] = group
    members = {name: inspect.signature(group).parameters for name, group in groups.items()}
    flat = [p for name in own for p in (members[name].values() if name in groups else [own[name]])]

    @functools.wraps(command)
    def gather(**values: Any) -> None:
        for name, group in groups.items():
            values[name] = group(**{key: values.pop(key) for key in members[name]})
        command(**values)

    gather.__signature__ = inspect.Signature([p.replace(kind=p.KEYWORD_ONLY) for p in flat])  # type: ignore[attr-defined]
    gather.__annotations__ = {p.name: p.annotation for p in flat}
    return gather


def with_defaults(group: Callable[..., Options], **defaults: object) -> Callable[..., Options]:
    """A group of options, some of which have other defaults."""
    signature = inspect.signature(group)
    parameters = dict(signature.parameters)
    parameters |= {name: parameters[name].replace(default=x) for name, x in defaults.items()}

    def changed(**values: Any) -> Options:
        return group(**values)

    changed.__signature__ = signature.replace(parameters=list(parameters.values()))  # type: ignore[attr-defined]
    return changed


class Listed(dict):
    """A group's options at the first value of every list, and the `axes` that the lists make."""

    axes: dict[str, list[Any]]


def with_lists(group: Callable[..., Options], *also: str) -> Callable[..., Options]:
    """A group whose numbers may be lists. So may the texts that are named in `also`."""
    signature = inspect.signature(group)
    kinds: dict[str, Any] = dict.fromkeys(also, str)
    parameters = dict(signature.parameters)
    for name, parameter in signature.parameters.items():
        kind, *details = get_args(parameter.annotation)
        numeric = {int, float} & {*(get_args(kind) or [kind])}
        if numeric and name not in ("seed", "trials"):
            kinds[name], default = numeric.pop(), parameter.default
            text: Any = Annotated[str | None, *details]
            parameters[name] = parameter.replace(
                annotation=text, default=None if default is None else str(default)
            )

    def listed(**values: Any) -> Options:
        lists = {
            name: [None]
            if values[name] is None
            else numbers(f"--{_flag(name)}", values[name], kind)
            for name, kind in kinds.items()
        }
        first = values | {name: own[0] for name, own in lists.items()}
        options = Listed(group(**first))
        options.axes = {}
        for name, own in lists.items():
            each = [group(**first | {name: value}) for value in own] if own[1:] else []
            for key in (key for key in options if any(at[key] != options[key] for at in each)):
                options.axes[key] = [at[key] for at in each]
        return options

    listed.__signature__ = signature.replace(parameters=list(parameters.values()))  # type: ignore[attr-defined]
    return listed


def _flag(name: str) -> str:
    return "lambda" if name == "lam" else name.replace("_", "-")


def was_given(name: str) -> bool:
    """Whether the running command got this parameter from the user."""
    source = get_current_context().get_parameter_source(name)
    return source is not None and source.name != "DEFAULT"


def numbers(name: str, text: str | None, kind: Callable[[str], T]) -> list[T]:
    try:
        return [] if text is None else [kind(item) for item in text.split(",")]
    except ValueError:
        what = "a whole number" if kind is int else "a number"
        raise InputError(
            f"{name}: {text!r} is not {what}. Give one, or several with commas between."
        ) from None


def probe_errors(text: str) -> list[float | str | None]:
    """The values of --probe-error-db."""
    words = {"exact": None, TYPICAL: TYPICAL}
    items = text.replace(" ", "").split(",")
    return [words[x] if x in words else number("--probe-error-db", x, float) for x in items]


def number(name: str, text: str, kind: Callable[[str], T]) -> T:
    return only(name, numbers(name, text, kind))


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
