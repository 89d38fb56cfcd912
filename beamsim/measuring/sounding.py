"""What a channel sounder or a handset reports of the true paths."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import check_count, check_number
from ckm.radio.accuracy import Accuracy
from ckm.radio.multipath import Multipath
from ckm.radio.survey import Survey
from codebooks.directions import to_angles, to_vectors


def measure_paths(
    survey: Survey,
    accuracy: Accuracy,
    *,
    paths_kept: int | None,
    weakest_gain: float,
    rng: np.random.Generator,
) -> Survey:
    """Measure each receiver's paths and position with Gaussian errors.

    Parameters
    ----------
    survey : Survey
        The truth.
    accuracy : Accuracy
        The errors' standard deviations. One that is None is not applied.
    paths_kept : int or None
        How many paths a receiver reports, the strongest by measured gain. None keeps all.
    weakest_gain : float
        A path whose true power gain |α|² is below this is not heard.
    rng : numpy.random.Generator
        The source of the errors.

    Returns
    -------
    Survey
        The same receivers, without phases or interaction codes, and with `accuracy` stated.
        A receiver that heard nothing has no paths.

    Raises
    ------
    InputError
        If `paths_kept` is not positive, or `weakest_gain` is negative.
    """
    if paths_kept is not None:
        check_count("paths_kept", paths_kept, 1)
    check_number("weakest_gain", weakest_gain, 0)
    true = survey.paths
    each_path, each_receiver = true.gain.shape, (len(survey), 1)

    def error(deviation: float | None, shape: tuple[int, ...] = each_path) -> NDArray:
        return (deviation or 0.0) * rng.standard_normal(shape)

    def blurred(zenith: NDArray, azimuth: NDArray, rad: float | None) -> tuple[NDArray, NDArray]:
        return to_angles(to_vectors(zenith + error(rad), azimuth + error(rad)))

    shift_m = np.pad(error(accuracy.position_m, (len(survey), 2)), ((0, 0), (0, 1)))
    gain = np.abs(true.gain) * (true.power >= weakest_gain) * 10 ** (error(accuracy.gain_db) / 20)
    angles = blurred(true.departure_zenith_rad, true.departure_azimuth_rad, accuracy.departure_rad)
    zenith, azimuth, delay_s = true.arrival_zenith_rad, true.arrival_azimuth_rad, true.delay_s
    if zenith is not None and azimuth is not None:
        turned = azimuth + error(accuracy.heading_rad, each_receiver)
        zenith, azimuth = blurred(zenith, turned, accuracy.arrival_rad)
    if delay_s is not None:
        delay_s = delay_s + error(accuracy.delay_s) + error(accuracy.clock_s, each_receiver)
    paths = Multipath(gain, *angles, zenith, azimuth, delay_s).strongest(paths_kept)
    return replace(survey, positions_m=survey.positions_m + shift_m, paths=paths, accuracy=accuracy)
