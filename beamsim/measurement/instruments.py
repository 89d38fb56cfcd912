"""Simulated instruments: what a radio would have recorded at the receivers of a site.

A channel sounder or a handset reports its strongest paths with Gaussian errors. A beam sweep
reports each beam's power as 5G does: averaged over the tones of a synchronisation signal, with
thermal noise, a Gaussian error in dB, and rounding to whole dB.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from beamsim.base.errors import InputError, check_count, check_number, warn
from beamsim.base.files import PathLike
from beamsim.config.labels import Instrument, LabelConfig
from beamsim_datasets.measurements.record import Measurements, write_sweeps
from beamsim_datasets.sites.io import save_site
from beamsim_datasets.sites.site import Site
from ckm.geometry.positions import spacing
from ckm.radio.accuracy import Accuracy
from ckm.radio.cells import one_cell
from ckm.radio.link import Link, check_delays
from ckm.radio.multipath import Multipath
from ckm.radio.survey import Survey, with_positions
from codebooks.directions import to_angles, to_vectors

TONES = 127
"""The subcarriers of a 5G synchronisation signal (3GPP TS 38.211, section 7.4.2)."""

SWEEP_STEP_DB = 1.0
"""The step in which 5G reports a received power (3GPP TS 38.133, section 10.1.6)."""


_NEAR_M, _NEAR_SPACINGS = 10.0, 4  # Chosen: a receiver within either can stand for a position.


def measure(
    site: Site, config: LabelConfig, seed: int | np.random.Generator = 0
) -> Site | Measurements:
    """Measure every receiver of a site as `config.measurement` says.

    Parameters
    ----------
    site : Site
        The truth.
    config : FitConfig
        The instrument, and the link that sets its noise.
    seed : int or numpy.random.Generator
        The source of the errors.

    Returns
    -------
    Site or Measurements
        The measured paths, or for "sweep" each swept beam's power in milliwatts.

    Examples
    --------
    >>> import beamsim
    >>> site = beamsim.load_site("etoile")[::1000]
    >>> measure(site, beamsim.FitConfig(measurement="sweep")).powers.shape
    (43, 200)
    """
    site = one_cell(site, "site")
    instrument, rng = config.instrument, np.random.default_rng(seed)
    if instrument == Instrument():
        return site
    site = with_positions(site)
    if not instrument.sweeps:
        link = config.link()
        # A path is heard if a beam that points at it lifts it over the noise.
        weakest = 10 ** (-link.budget_db / 10) / (link.tx.array.size * link.rx.array.size)
        heard = measure_paths(
            site,
            instrument.accuracy,
            paths_kept=instrument.paths_kept,
            weakest_gain=weakest,
            rng=rng,
        )
        return replace(
            site, positions_m=heard.positions_m, paths=heard.paths, accuracy=heard.accuracy
        )
    check_delays(config.swept_link(), site.paths, site.name)
    errors = instrument.accuracy
    shift_m = (errors.position_m or 0) * rng.standard_normal((len(site), 3)) * [1, 1, 0]
    gains = sweep_powers(site.paths, config.swept_link(), errors.power_db or 0, rng)
    powers_mw = gains * 10 ** (config.power_dbm / 10)
    return Measurements(site.positions_m + shift_m, gains.argmax(axis=1), powers_mw, in_dbm=True)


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


def received_snr(
    snr: NDArray, error_db: float, rng: np.random.Generator, step_db: float = 0
) -> NDArray:
    """The power that is reported for each true `snr`, both linear and in units of the noise.

    The mean of |s + n|² over T tones is a noncentral χ² with 2T degrees of freedom and
    noncentrality 2T·snr, over 2T. So a beam that carries nothing reads about 1. A Gaussian error
    of `error_db` follows, and rounding to `step_db` if that is not 0.
    """
    power = rng.noncentral_chisquare(2 * TONES, 2 * TONES * np.asarray(snr, float)) / (2 * TONES)
    level_db = 10 * np.log10(power) + error_db * rng.standard_normal(np.shape(power))
    if step_db:
        level_db = step_db * np.rint(level_db / step_db)
    return 10 ** (level_db / 10)


def sweep_powers(
    paths: Multipath, swept: Link, error_db: float, rng: np.random.Generator
) -> NDArray:
    """(receivers, beams): the reported power of every beam, in units of channel gain."""
    budget = 10 ** (swept.budget_db / 10)
    return received_snr(budget * swept.sweep(paths), error_db, rng, SWEEP_STEP_DB) / budget


def reach_m(site: Site) -> float:
    """How far from its nearest receiver a position still belongs to a site with positions."""
    return max(_NEAR_M, _NEAR_SPACINGS * spacing(site.positions_m[:, :2]))


def nearest_receivers(site: Site, positions_m: NDArray) -> Site:
    """The receiver of the site that is nearest, in plan, to each position (places, 3).

    Positions that have none nearby are left out, with a warning.
    """
    placed = with_positions(site)
    gap_m, nearest = KDTree(placed.positions_m[:, :2]).query(positions_m[:, :2])
    near = gap_m <= (limit_m := reach_m(placed))
    if not near.any():
        raise InputError(f"`positions_m`: none lies in {site.name}. Check their frame and units.")
    if not near.all():
        warn(
            f"`positions_m`: {(~near).sum():,} of {len(near):,} are over {limit_m:.0f} m from "
            f"every receiver of {site.name}, so they are outside it or indoors. They were left out."
        )
    return placed[nearest[near]]


def save_measured(measured: Site | Measurements, path: PathLike) -> None:
    if isinstance(measured, Site):
        save_site(measured, path)
    else:
        write_sweeps(measured, path)
