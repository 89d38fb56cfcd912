"""The patterns of an unknown codebook, from its sweeps. docs/beams.md explains the method."""

import numpy as np
from numpy.typing import ArrayLike

from beamsim.base.errors import InputError
from ckm.positions import Positions, as_positions
from ckm.swept.noise import as_powers, check_heard
from ckm.unknown_beams.averages import average_by_direction
from ckm.unknown_beams.line import fit_line
from ckm.unknown_beams.shapes import Shapes
from codebooks.arrays import PlanarArray
from codebooks.patterns import BeamPatterns

_LEAST_GAIN = 0.001  # Sweeps do not show nulls deeper than 30 dB.


def learn_beams(
    positions_m: Positions, transmitter_m: ArrayLike, powers: ArrayLike
) -> BeamPatterns:
    """Learn how the swept beams lie in angle, whatever their numbering.

    Beams that lie in one row get one lobe, moved along by even steps. Any others get the average
    of the sweeps heard around each direction. Either way most receivers should be in sight.

    Parameters
    ----------
    positions_m : array (receivers, 3)
        Where each sweep was received. Telling beams apart by elevation needs true heights.
    transmitter_m : array (3,)
        The base station, in the same frame.
    powers : array (receivers, beams)
        Linear powers in any unit, with NaN for beams that were not reported. For best beams alone,
        give each of them 1.

    Returns
    -------
    BeamPatterns
        Column j of `powers` is beam j. Gains are relative to a sweep's strongest beam, and the
        array faces the middle of the receivers.

    Raises
    ------
    InputError
        If the shapes disagree, a power is negative, or all sweeps are noise.

    Examples
    --------
    >>> from ckm import Link
    >>> places = [[50, y, 0] for y in (-30, -10, 10, 30)]
    >>> powers = [[1, 9, 1, 1], [1, 1, 1, 9], [9, 1, 1, 1], [1, 1, 9, 1]]
    >>> link = Link(learn_beams(places, [0, 0, 0], powers))
    >>> link.directions(range(4))[1].argsort().tolist()
    [1, 3, 0, 2]
    """
    positions, values = as_positions(positions_m), as_powers(powers)
    transmitter = np.asarray(transmitter_m, float)
    if transmitter.shape != (3,) or not np.isfinite(transmitter).all():
        raise InputError("`transmitter_m` is not a position. Give three finite numbers.")
    if len(values) != len(positions):
        raise InputError(
            f"`powers` has {len(values):,} sweeps for {len(positions):,} positions. Give one each."
        )
    check_heard(positions, values, None)
    shapes = Shapes.of(positions - transmitter, values)
    azimuths, zeniths, gains = fit_line(shapes) or average_by_direction(shapes)
    array = PlanarArray(bearing_rad=shapes.bearing_rad)
    return BeamPatterns(array, azimuths, zeniths, gains + _LEAST_GAIN)
