"""The system model written out plainly, sharing no code with the product."""

import numpy as np


def steering(ny, nz, zenith, azimuth):
    iy, iz = np.divmod(np.arange(ny * nz), nz)
    return np.exp(1j * np.pi * (iy * np.sin(zenith) * np.sin(azimuth) + iz * np.cos(zenith)))


def codebook(ny, nz, kind="angular", oversampling=4):
    """(beams, elements)."""
    ys, zs = (np.linspace(-1, 1, oversampling * n, False) if n > 1 else [0] for n in (ny, nz))
    iy, iz = np.divmod(np.arange(ny * nz), nz)
    beams = [
        np.exp(1j * np.pi * (iy * y * (np.sqrt(1 - z * z) if kind == "angular" else 1) + iz * z))
        for y in ys
        for z in zs
    ]
    return np.array(beams) / np.sqrt(ny * nz)


def channels(paths, tx, rx=(1, 1)):
    result = np.zeros((len(paths), np.prod(tx), np.prod(rx)), complex)
    for at in zip(*np.nonzero(paths.gain), strict=True):
        sent = steering(*tx, paths.departure_zenith_rad[at], paths.departure_azimuth_rad[at])
        received = steering(*rx, paths.arrival_zenith_rad[at], paths.arrival_azimuth_rad[at])
        result[at[0]] += paths.gain[at] * np.outer(sent, received.conj())
    return result


def gains(channels, tx_beams, rx_beams):
    """(receivers, pairs): |uᴴHw|²."""
    return (np.abs(tx_beams.conj() @ channels @ rx_beams.T) ** 2).reshape(len(channels), -1)
