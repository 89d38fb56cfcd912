"""Sionna RT's `Paths` as a site."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError, check_count
from beamsim_datasets.sites.checks import check
from beamsim_datasets.sites.site import Site
from ckm.radio.multipath import Interaction, Multipath

_DIGITS = {
    1: Interaction.REFLECTION,
    2: Interaction.SCATTERING,
    4: Interaction.TRANSMISSION,
    8: Interaction.DIFFRACTION,
}


def from_sionna(paths: Any, *, transmitter: int | None = None, name: str = "sionna") -> Site:
    """Convert the result of `sionna.rt.PathSolver`, and check it as `load_site` does.

    Parameters
    ----------
    paths : sionna.rt.Paths
        Traced with one isotropic antenna at each end: beamsim applies the arrays itself.
    transmitter : int, optional
        Which one, from 0, where there are several.
    name : str
        The site's name.

    Returns
    -------
    Site

    Raises
    ------
    InputError
        If an end has several antennas, or no transmitter is chosen among several.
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
            f"The paths have transmitters 0 to {transmitters - 1}. Choose one with `transmitter`."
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
    depths: Any = (
        np.array(paths.interactions) if width else []
    )  # Without paths it has no such axis.
    for depth in depths:
        kinds = pick(depth)
        digit = np.select([kinds == k for k in _DIGITS], list(_DIGITS.values()), Interaction.OTHER)
        code = np.where(kinds > 0, code * 10 + digit, code)
    ends = {"transmitter": paths.tx_array, "receivers": paths.rx_array}
    shaped = " and the ".join(end for end, array in ends.items() if not _is_isotropic(array))
    site = Site(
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
        metadata={"source": "Sionna RT"} | ({"antennas": f"at the {shaped}"} if shaped else {}),
    )
    return check(site, name)


def _is_isotropic(array: Any) -> bool:
    """Whether an antenna has a gain of 1 in a few unlike directions."""
    import mitsuba

    field = array.antenna_pattern.patterns[0](mitsuba.Float(0.3, 1.6, 2), mitsuba.Float(-2, 0, 1))
    power = sum(np.array(part) ** 2 for value in field for part in (value.real, value.imag))
    return bool(np.allclose(power, 1, atol=1e-3))
