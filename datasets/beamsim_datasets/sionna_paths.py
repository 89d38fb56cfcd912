"""Sionna RT's `Paths` as a site."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError, check_count
from beamsim_datasets.site import Site
from ckm.multipath import Interaction, Multipath

_DIGITS = {
    1: Interaction.REFLECTION,
    2: Interaction.SCATTERING,
    4: Interaction.TRANSMISSION,
    8: Interaction.DIFFRACTION,
}


def from_sionna(paths: Any, *, transmitter: int | None = None, name: str = "sionna") -> Site:
    """Convert the result of `sionna.rt.PathSolver`. `transmitter` counts from 0.

    Trace with one antenna at each end: beamsim applies the arrays itself.
    """
    real, imaginary = (np.array(part, float) for part in paths.a)
    receivers, rx_antennas, transmitters, tx_antennas, width = real.shape
    if rx_antennas * tx_antennas != 1:
        raise InputError(
            f"The paths have {tx_antennas} transmit and {rx_antennas} receive antennas. "
            "Trace with 1x1 arrays of one polarisation: beamsim applies the arrays itself."
        )
    if transmitter is None and transmitters > 1:
        raise InputError(
            f"The paths have transmitters 0 to {transmitters - 1}. Choose one with transmitter=."
        )
    index = transmitter or 0
    check_count("transmitter", index, 0, transmitters - 1)

    def pick(tensor: Any) -> NDArray:
        return np.array(tensor, float).reshape(receivers, transmitters, width)[:, index]

    carrier_hz = float(np.array(paths._frequency).item())
    delay_s = pick(paths.tau)
    # Sionna's `a` lacks the carrier phase of the travel time.
    gain = (pick(real) + 1j * pick(imaginary)) * np.exp(-2j * np.pi * carrier_hz * delay_s)
    code = np.zeros(gain.shape, np.int64)
    for depth in np.array(paths.interactions) if width else ():
        kinds = pick(depth)
        digit = np.select([kinds == k for k in _DIGITS], list(_DIGITS.values()), Interaction.OTHER)
        code = np.where(kinds > 0, code * 10 + digit, code)
    return Site(
        name=name,
        positions_m=np.array(paths.targets, float).T,
        transmitter_m=np.array(paths.sources, float).T[index],
        paths=Multipath(
            gain=np.where(pick(paths.valid) > 0, gain, 0).astype(np.complex64),
            departure_zenith_rad=pick(paths.theta_t),
            departure_azimuth_rad=pick(paths.phi_t),
            arrival_zenith_rad=pick(paths.theta_r),
            arrival_azimuth_rad=pick(paths.phi_r),
            delay_s=delay_s,
            interactions=code,
        ),
        carrier_hz=carrier_hz,
        metadata={"source": "Sionna RT"},
    )
