"""Options of the arrays and the link."""

import math
from typing import Annotated

from beamsim_cli.options.common import DEFAULT, LINK, Antennas, Options, number, option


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
            "Where the array faces, from +x toward +y. auto fits it to beam sweeps.",
            metavar="DEG",
        ),
    ] = "0.0",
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
        "bearing_rad": None
        if bearing == "auto"
        else math.radians(number("--bearing", bearing, float)),
        "downtilt_rad": math.radians(downtilt),
        "pattern": pattern,
        "power_dbm": power_dbm,
        "bandwidth_hz": bandwidth_mhz * 1e6,
        "noise_dbm_per_hz": noise_dbm_per_hz,
    }


LinkGroup = Annotated[Options, link_options]
