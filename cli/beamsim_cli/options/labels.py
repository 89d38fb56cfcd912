"""The options of the link, and of where labels come from."""

import math
from collections.abc import Callable
from typing import Annotated, Any

from typer.main import get_current_context

from beamsim.base.errors import InputError, check_choice
from beamsim.config.link import by_cell
from beamsim_cli.options.common import (
    DEFAULT,
    LABELS,
    LINK,
    Antennas,
    Options,
    number,
    numbers,
    only,
    option,
)
from ckm.radio.accuracy import Accuracy


def link_options(
    antennas: Antennas = DEFAULT.antennas,
    ue_antennas: Annotated[
        str, option(LINK, "The receiver's array.", metavar="NyxNz")
    ] = DEFAULT.ue_antennas,
    codebook: Annotated[
        str, option(LINK, "The beams to choose from: angular, dft, or a file.", metavar="BEAMS")
    ] = str(DEFAULT.codebook),
    oversampling: Annotated[
        int, option(LINK, "Beams per element along each axis.", metavar="N")
    ] = DEFAULT.oversampling,
    spacing: Annotated[
        float, option(LINK, "Element spacing in wavelengths.", metavar="X")
    ] = DEFAULT.spacing_wavelengths,
    bearing: Annotated[
        str,
        option(
            LINK,
            "Where the array faces, from +x toward +y, or each cell's as in '1=210;2=30'. auto "
            "fits it to beam sweeps.",
            metavar="DEG",
        ),
    ] = "0.0",
    downtilt: Annotated[
        str, option(LINK, "How far below the horizon it faces, or each cell's.", metavar="DEG")
    ] = "0.0",
    pattern: Annotated[
        str | None,
        option(LINK, "The element: isotropic, or tr38901 as sectors have.", metavar="NAME"),
    ] = None,
    sectors: Annotated[
        int, option(LINK, "Make each mast so many cells, evenly turned.", metavar="N")
    ] = DEFAULT.sectors,
    power_dbm: Annotated[str, option(LINK, "Transmit power, or each cell's.", metavar="DBM")] = str(
        DEFAULT.power_dbm
    ),
    bandwidth_mhz: Annotated[
        float, option(LINK, "The bandwidth, of the noise and of the tones.", metavar="MHZ")
    ] = DEFAULT.bandwidth_hz / 1e6,
    noise_dbm_per_hz: Annotated[
        float, option(LINK, "Noise density, with any noise figure.", metavar="X")
    ] = DEFAULT.noise_dbm_per_hz,
    subcarriers: Annotated[
        int, option(LINK, "The tones that span the bandwidth. 1 is narrowband.", metavar="N")
    ] = DEFAULT.subcarriers,
) -> Options:
    return {
        "antennas": antennas,
        "ue_antennas": ue_antennas,
        "codebook": codebook,
        "oversampling": oversampling,
        "spacing_wavelengths": spacing,
        "bearing_rad": _of_each_cell("bearing_rad", bearing, math.radians),
        "downtilt_rad": _of_each_cell("downtilt_rad", downtilt, math.radians),
        "pattern": pattern,
        "sectors": sectors,
        "power_dbm": _of_each_cell("power_dbm", power_dbm, float),
        "bandwidth_hz": bandwidth_mhz * 1e6,
        "noise_dbm_per_hz": noise_dbm_per_hz,
        "subcarriers": subcarriers,
    }


def _of_each_cell(name: str, text: str, converted: Callable[[float], float]) -> Any:
    """One number, or one for each cell that the text names."""
    if "=" in text:
        return {k: _of_each_cell(name, own, converted) for k, own in by_cell(name, text).items()}
    if (name, text) == ("bearing_rad", "auto"):
        return None
    return converted(number(f"`{name}`", text, float))


LinkGroup = Annotated[Options, link_options]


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
        "Where the base station of a table of beam sweeps is: X,Y,Z or LAT,LON[,Z]. For "
        "several cells, as in 'A=0,0,10;B=200,0,12'.",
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
Buildings = Annotated[
    str | None,
    option(
        LABELS,
        "A street map, which --origin places, or site for the site's own footprints.",
        metavar="FILE",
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
    buildings: Buildings = None,
    building_error: Annotated[
        str,
        option(
            LABELS,
            "Simulate wrong footprints: X times the errors of site trace --map-error.",
            metavar="X",
        ),
    ] = "0",
    subcarrier_khz: Annotated[
        float, option(LABELS, "The subcarrier spacing of a log of RSRP.", metavar="KHZ")
    ] = DEFAULT.subcarrier_spacing_hz / 1e3,
) -> Options:
    errors = numbers("--building-error", building_error, float)
    if len(errors) > 1 and get_current_context().info_name != "sweep":
        only("--building-error", errors)
    return {
        "stated_errors": _accuracy("--stated-errors", stated_errors),
        "base_station": _base_stations(base_station),
        "twin": twin,
        "buildings": buildings,
        "building_error": errors if len(errors) > 1 else only("--building-error", errors),
        "subcarrier_spacing_hz": subcarrier_khz * 1e3,
    }


def _base_stations(text: str | None) -> tuple[float, ...] | dict[str, tuple[float, ...]] | None:
    if text is None or "=" not in text:
        return tuple(numbers("--base-station", text, float)) or None
    places = by_cell("base_station", text)
    return {name: tuple(numbers("--base-station", at, float)) for name, at in places.items()}


def _accuracy(flag: str, text: str | None) -> Accuracy | None:
    if text is None:
        return None
    values = {}
    for name, _, size in (item.partition("=") for item in text.split(",")):
        check_choice(flag, name.strip(), _ERRORS)
        field, unit = _ERRORS[name.strip()]
        (value,) = numbers(f"{flag} {name}", size, float)
        if field in values or not 0 <= value <= 1e4:
            raise InputError(f"{flag}: {name} is repeated or out of range. Give it once, from 0.")
        values[field] = value * unit
    return Accuracy(**values)


InstrumentGroup = Annotated[Options, instrument_options]
LabelsGroup = Annotated[Options, label_options]
