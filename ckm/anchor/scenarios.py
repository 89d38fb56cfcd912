"""From the candidate paths and their chances to a forecast."""

import numpy as np
from numpy.typing import NDArray

from ckm.anchor.evidence import groups_of
from ckm.anchor.sources import PathSources
from ckm.anchor.visibility import chances
from ckm.radio.beam_lists import pick
from ckm.radio.forecast import BEAM_LATTICE, FINE_LATTICE, Detail, Forecast
from ckm.radio.multipath import SPEED_OF_LIGHT_M_S


def scenarios(
    sources: PathSources, carrier_hz: float | None, detail: Detail, offsets_m: NDArray
) -> tuple[Forecast, NDArray]:
    """The forecast at positions from the base station, and the chance (receivers,) of any path."""
    lattice = FINE_LATTICE if detail == "search" else BEAM_LATTICE
    found, power, evidence = sources.evidence(offsets_m, more=detail == "search")
    chance, of_any = chances(evidence)
    if (own := sources.lone_chances(found)) is not None:
        chance = own
    # Capacity grows slowly with power: a path 12 dB stronger is worth twice the chance.
    promise = chance * power**0.25
    promise[:, 0] = np.inf  # The line of sight stays first.
    kept = np.argsort(-promise, axis=1, kind="stable")[:, : lattice.paths]
    order, group = groups_of(pick(evidence.measured, kept))
    visible, weight = lattice.scenarios_of(pick(chance, pick(kept, order)), group, detail)
    visible = np.take_along_axis(visible, np.argsort(order, axis=1)[:, None], axis=2)
    found = found.only(kept)
    if detail != "paths":
        arrival = found.at(offsets_m).arrival[:, :, 0].astype(np.float32)
        power = pick(power, kept).astype(np.float32)
        return Forecast(power, pick(evidence.departure, kept), arrival, visible, weight), of_any

    there = found.at(offsets_m, members=2)
    longer_s = (there.length_m - found.own_length_m) / SPEED_OF_LIGHT_M_S
    members = {
        "power": np.abs(found.gain * there.scale) ** 2,
        "departure": there.departure,
        "arrival": there.arrival,
        "phase_rad": np.angle(found.gain) - 2 * np.pi * (carrier_hz or 0.0) * longer_s,
        "delay_s": there.length_m / SPEED_OF_LIGHT_M_S,
        "interactions": found.interactions,
    }
    paths = {k: v.reshape(len(kept), 2 * kept.shape[1], *v.shape[3:]) for k, v in members.items()}
    visible = visible.repeat(2, axis=2) & (paths["power"] > 0)[:, None]
    return Forecast(**paths, visible=visible, weight=weight), of_any
