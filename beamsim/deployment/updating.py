"""Adding new measurements to a trained map."""

from beamsim.base.errors import InputError
from beamsim.base.reports import LABELS, report
from beamsim.config import FitConfig
from beamsim.measurement.observe import labels_for_map, observe
from beamsim_datasets.measurements.record import Measurements
from beamsim_datasets.sites.site import Site, check_covered
from ckm.trained.trained_map import TrainedMap


def update_map(
    trained: TrainedMap, labelled: Site | Measurements, config: FitConfig | None = None
) -> TrainedMap:
    """A map that has also learnt from new rows. It needs none of the old ones.

    Parameters
    ----------
    trained : TrainedMap
        It stays as it is.
    labelled : Site or Measurements
        A tracker's log, beam sweeps or paths of the same cell. Read a table in degrees with the
        map's `survey.origin`.
    config : FitConfig, optional
        How the rows were measured. By default the base station and the beams are the map's.

    Returns
    -------
    TrainedMap

    Raises
    ------
    InputError
        If the rows are of another cell or frame, or do not fit the beams.

    Examples
    --------
    >>> import beamsim
    >>> site = beamsim.load_site("etoile")
    >>> trained = beamsim.train_map(site[::900], "anchor")
    >>> len(update_map(trained, site[450::900]).survey) > 1.5 * len(trained.survey)
    True
    """
    config = config or FitConfig()
    if config.twin is not None:
        raise InputError("`twin`: a map keeps the one that it was trained with. Leave it out.")
    if isinstance(labelled, Site):
        check_covered(labelled)
        more = observe(labelled, config, config.seed).survey
        assert more is not None
    else:
        more = labels_for_map(labelled, trained, config)
    updated = trained.updated(more)
    report(LABELS, counts={"labels": int(more.covered.sum())})
    return updated
