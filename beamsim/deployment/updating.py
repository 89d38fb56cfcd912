"""Adding new measurements to a trained map."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

from beamsim.base.errors import InputError
from beamsim.base.reports import LABELS, report
from beamsim.config import FitConfig
from beamsim.measurement.observe import labels_for_map, observe, with_the_maps_levels
from beamsim.measurement.sectors import cells_of
from beamsim_datasets.measurements.record import Measurements
from beamsim_datasets.sites.site import Site, check_covered
from ckm.radio.cells import Cells, first_cell, for_each_cell, one_cell
from ckm.trained.cell_maps import CellMaps
from ckm.trained.matching import is_same_mast
from ckm.trained.trained_map import TrainedMap


def update_map(
    trained: TrainedMap | CellMaps,
    labelled: Site | Measurements | Cells[Any],
    config: FitConfig | None = None,
    *,
    stated: Collection[str] = (),
) -> TrainedMap | CellMaps:
    """A map that has also learnt from new rows. It needs none of the old ones.

    Parameters
    ----------
    trained : TrainedMap or CellMaps
        It stays as it is.
    labelled : Site, Measurements or Cells
        A tracker's log, beam sweeps or paths of the same cell. Read a table in degrees with the
        map's `survey.origin`. With several cells, each map learns from the rows that name it.
    config : FitConfig, optional
        How the rows were measured. By default the base station, the beams, the transmit power and
        the band are the map's.
    stated : collection of str
        Options of `config` that count although they have their default value, such as "power_dbm".

    Returns
    -------
    TrainedMap or CellMaps
        A map's `last_update` says what was passed over, and where the site has changed.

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
    for name in {"twin", "buildings"} & set(config.changed()):
        raise InputError(f"`{name}`: a map keeps what it was trained with. Leave it out.")
    rows: Any = labelled
    if isinstance(trained, TrainedMap):
        own = config.of_cell(cell) if (cell := trained.metadata.get("cell")) else config
        return _updated(trained, one_cell(rows, "data"), own, stated)
    if config.sectors > 1 and isinstance(first_cell(rows), Site):
        rows = cells_of(rows, config)
    elif not isinstance(labelled, Cells):
        rows = {_cell_of(labelled, trained): labelled}
    if unknown := [name for name in rows if name not in trained]:
        raise InputError(
            f"`labelled`: the map has no cell {unknown[0]}. Set `transmitter` to some of: "
            f"{', '.join(trained)}."
        )
    updated = for_each_cell(
        rows, lambda name: _updated(trained[name], rows[name], config.of_cell(name), stated)
    )
    return CellMaps(
        {name: replace(own, last_update=None) for name, own in trained.items()} | dict(updated)
    )


def _cell_of(labelled: Site | Measurements, maps: CellMaps) -> str:
    """The cell that a log names, or the only one at a site's mast."""
    if isinstance(labelled, Site):
        names = [name for name in maps if is_same_mast(maps[name].survey, labelled)]
        if len(names) != 1:
            found = f"the cells {', '.join(names)} share" if names else "no cell of the map has"
            raise InputError(
                f"`labelled`: {found} its base station. Give a site that names its cells."
            )
        return names[0]
    if labelled.cell is None:
        raise InputError(
            "`labelled`: it names no cell, and the map has several. Give `transmitter`."
        )
    return labelled.cell


def _updated(
    trained: TrainedMap, labelled: Site | Measurements, config: FitConfig, stated: Collection[str]
) -> TrainedMap:
    config = with_the_maps_levels(config, trained, stated)
    if isinstance(labelled, Site):
        check_covered(labelled)
        more = observe(labelled, config, config.seed).survey
        assert more is not None
    else:
        more = labels_for_map(labelled, trained, config)
    report(LABELS, counts={"labels": int(more.covered.sum())})
    return trained.updated(more)
