"""What an export says of itself, so that it can be used without the command that made it."""

from collections.abc import Sequence
from dataclasses import astuple
from importlib.metadata import version
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError, check_number
from ckm.radio.cells import Cells, first_cell, members_of
from ckm.radio.link import Link, described
from ckm.trained.cell_maps import CellMaps
from ckm.trained.levels import has_learnt_beams
from ckm.trained.trained_map import FORMAT_VERSION, TrainedMap


def carrier_hz_of(trained: TrainedMap, given: float | None = None) -> float | None:
    """That of the labels or the twin, or else the one that was given."""
    twin = trained.model.twin_
    own = trained.survey.carrier_hz or (twin.carrier_hz if twin else None)
    if given is None:
        return own
    check_number("carrier_hz", given, 1e6, 1e13)
    if own and not np.isclose(own, given):
        raise InputError(f"`carrier_hz`: the map is of {own / 1e9:g} GHz. Leave it out.")
    return given


def description(
    trained: TrainedMap | CellMaps,
    links: Sequence[Link] = (),
    *,
    beams: bool = False,
    carrier_hz: float | None = None,
) -> dict[str, Any]:
    """The masts, the carrier, the frame and each cell's arrays, as JSON can hold them.

    The codebooks are named only if the export has `beams`. With several cells, each entry that may
    differ among them is a list. What is unknown is left out.
    """
    each = [
        {
            "transmitter_m": own.survey.transmitter_m.tolist(),
            "carrier_hz": carrier_hz_of(own, carrier_hz),
            **(_of_link(links[index], beams) if links else {}),
        }
        for index, own in enumerate(members_of(trained))
    ]
    entries = each[0]
    if isinstance(trained, Cells):
        lists = {name: [own.get(name) for own in each] for name in each[0]}
        entries = {"cells": list(trained), **{k: v for k, v in lists.items() if None not in v}}
    first = first_cell(trained)
    origin = first.survey.origin
    axes = "x east, y north" if origin else "the site's own x and y"
    entries |= {
        "frame": f"metres, with {axes} and z up; zenith from +z, azimuth from +x toward +y",
        "origin_deg": origin and list(astuple(origin)),
        "credit": first.metadata.get("credit"),
        "written_by": f"beamsim {version('beamsim')}",
        "format_version": FORMAT_VERSION,
    }
    return {name: value for name, value in entries.items() if value is not None}


def _of_link(link: Link, beams: bool) -> dict[str, Any]:
    of_beams = {"codebook": link.name, "beam_count": link.size} if beams else {}
    if has_learnt_beams(link):  # Nothing is known of the array that formed them.
        return of_beams | {"codebook": name_of_beams(link)}
    array = link.tx.array
    entries = {
        "array_shape": [array.ny, array.nz],
        "ue_array_shape": [link.rx.array.ny, link.rx.array.nz],
        "spacing_wavelengths": array.spacing_wavelengths,
        "bearing_deg": float(np.degrees(array.bearing_rad)),
        "downtilt_deg": float(np.degrees(array.downtilt_rad)),
        "pattern": array.pattern,
    }
    return entries | of_beams


def name_of_beams(link: Link) -> str:
    if has_learnt_beams(link):
        return f"the radio's own {link.size:,}, as learnt from its sweeps"
    return described(link)


def station_columns(trained: TrainedMap, rows: int) -> dict[str, NDArray]:
    """The same for a table, under the titles of a path table."""
    constants: dict[str, Any] = dict(
        zip(("tx_x_m", "tx_y_m", "tx_z_m"), trained.survey.transmitter_m, strict=True)
    )
    if carrier_hz := carrier_hz_of(trained):
        constants["carrier_hz"] = carrier_hz
    constants["frame"] = "local"
    if origin := trained.survey.origin:
        constants["frame"] = "east-north-up"
        constants["origin_latitude_deg"], constants["origin_longitude_deg"] = astuple(origin)
    return {name: np.full(rows, value) for name, value in constants.items()}


def caption(trained: TrainedMap | CellMaps, links: Sequence[Link]) -> str:
    """The same in a line, for a picture, which shows the masts itself."""
    about = description(trained, links, beams=True)
    parts = [" or ".join(dict.fromkeys(np.ravel(about["codebook"])))]
    parts += [f"{hz / 1e9:g} GHz" for hz in np.unique(about.get("carrier_hz", []))]
    if "origin_deg" in about:
        parts.append("x east and y north of {:.5f},{:.5f}".format(*about["origin_deg"]))
    return ", ".join(parts)
