"""Options of where labels come from."""

import math
from typing import Annotated

from beamsim.base.errors import InputError, check_choice
from beamsim_cli.options.common import DEFAULT, LABELS, Options, numbers, option
from ckm.radio.accuracy import Accuracy

_ERRORS = {
    "position": ("position_m", 1.0),
    "departure": ("departure_rad", math.pi / 180),
    "arrival": ("arrival_rad", math.pi / 180),
    "delay": ("delay_s", 1e-9),
    "gain": ("gain_db", 1.0),
    "clock": ("clock_s", 1e-9),
    "heading": ("heading_rad", math.pi / 180),
    "power": ("power_db", 1.0),
}

BaseStationOption = Annotated[
    str | None,
    option(
        LABELS,
        "Where the base station of a table of beam sweeps is: X,Y,Z or LAT,LON[,Z].",
        metavar="PLACE",
    ),
]
Swept = Annotated[
    str | None,
    option(
        LABELS,
        "The swept beams: a codebook on --antennas, such as dft:1, or a file.",
        metavar="BEAMS",
    ),
]
Twin = Annotated[
    str | None,
    option(
        LABELS,
        "A digital twin: a ray-traced model of the site, such as etoile-twin.",
        metavar="SITE",
    ),
]


def instrument_options(
    measurement: Annotated[
        str,
        option(
            LABELS,
            "How a site's labels are measured: exact, sounder, handset or sweep.",
            metavar="NAME",
        ),
    ] = DEFAULT.measurement,
    label_errors: Annotated[
        str | None,
        option(
            LABELS,
            "Measure with these errors, as in position=2,arrival=5. The names are position (m), "
            "departure, arrival, heading (degrees), delay, clock (ns), gain and power (dB).",
            metavar="NAME=X,...",
        ),
    ] = None,
    paths_kept: Annotated[
        int | None, option(LABELS, "Measure only this many paths, the strongest.", metavar="N")
    ] = None,
    swept: Swept = None,
) -> Options:
    errors = _accuracy("--label-errors", label_errors)
    return {
        "measurement": measurement,
        "label_errors": errors,
        "paths_kept": paths_kept,
        "swept": swept,
    }


def label_options(
    stated_errors: Annotated[
        str | None,
        option(
            LABELS,
            "Errors that your labels are known to have, named as in --label-errors. The others "
            "are estimated.",
            metavar="NAME=X,...",
        ),
    ] = None,
    base_station: BaseStationOption = None,
    twin: Twin = None,
) -> Options:
    return {
        "stated_errors": _accuracy("--stated-errors", stated_errors),
        "base_station": tuple(numbers("--base-station", base_station, float)) or None,
        "twin": twin,
    }


def _accuracy(flag: str, text: str | None) -> Accuracy | None:
    if text is None:
        return None
    values = {}
    for name, _, number in (item.partition("=") for item in text.split(",")):
        check_choice(flag, name.strip(), _ERRORS)
        field, unit = _ERRORS[name.strip()]
        (value,) = numbers(f"{flag} {name}", number, float)
        if field in values or not 0 <= value <= 1e4:
            raise InputError(f"{flag}: {name} is repeated or out of range. Give it once, from 0.")
        values[field] = value * unit
    return Accuracy(**values)


InstrumentGroup = Annotated[Options, instrument_options]
LabelsGroup = Annotated[Options, label_options]
