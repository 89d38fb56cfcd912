"""From a site to what an instrument would have written down there."""

from dataclasses import replace

import numpy as np

from beamsim.config.labels import LabelConfig
from beamsim.measuring.instruments import Instrument
from beamsim.measuring.sounding import measure_paths
from beamsim.measuring.sweeping import sweep_powers
from beamsim_datasets.logs.record import Measurements
from beamsim_datasets.site import Site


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
    instrument, rng = config.instrument, np.random.default_rng(seed)
    if instrument == Instrument():
        return site
    site = site[np.isfinite(site.positions_m).all(axis=1)]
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
    errors = instrument.accuracy
    shift_m = (errors.position_m or 0) * rng.standard_normal((len(site), 3)) * [1, 1, 0]
    gains = sweep_powers(site.paths, config.swept_link(), errors.power_db or 0, rng)
    powers_mw = gains * 10 ** (config.power_dbm / 10)
    return Measurements(site.positions_m + shift_m, gains.argmax(axis=1), powers_mw, in_dbm=True)
