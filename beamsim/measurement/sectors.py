"""From the masts of a source to the cells that a config makes of them."""

from collections.abc import Mapping
from typing import Any, TypeVar

from beamsim.base.errors import InputError, warn
from beamsim.config.link import LinkConfig
from beamsim_datasets.measurements.record import Measurements
from ckm.radio.cells import LONE, SECTOR_LETTERS, Cells, as_cells, mast_and_sector

AnyLinkConfig = TypeVar("AnyLinkConfig", bound=LinkConfig)


def cells_of(source: Any, config: LinkConfig) -> Cells[Any]:
    """A cell for each mast, or for each of its sectors, which share the mast's site.

    Cells that are named as sectors already stay as they are.
    """
    cells = source if isinstance(source, Mapping) else as_cells(source)
    if config.sectors > 1 and not _are_sectors(cells, config.sectors):
        if isinstance(next(iter(cells.values())), Measurements):
            raise InputError(
                "`sectors`: a table's rows belong to its own cells, whose names do not end in the "
                "letters of sectors, as 1a does. Give each its `bearing_rad` instead."
            )
        letters = SECTOR_LETTERS[: config.sectors]
        cells = {
            f"{name or _own_name(own) or 1}{letter}": own
            for name, own in cells.items()
            for letter in letters
        }
    known = {*cells, *(mast_and_sector(name, config.sectors)[0] for name in cells)}
    if unknown := [name for name in config.named_cells if name not in known]:
        warn(
            f"A link's option has a value for cell {unknown[0]}, which is not used. The cells are "
            f"{', '.join(cells)}."
        )
    return cells if isinstance(cells, Cells) else Cells(cells)


def for_a_lone_cell(config: AnyLinkConfig, source: Any) -> AnyLinkConfig:
    """Where one cell was picked out of a file, its own values of the options that name cells."""
    if LONE not in (cells := as_cells(source)):
        return config
    name = _own_name(cells.first)
    if config.sectors > 1:
        is_sector = name is not None and _are_sectors({name: cells.first}, config.sectors)
        return config.of_cell(name) if is_sector else config
    if not config.named_cells:
        return config
    if name not in config.named_cells:
        raise InputError(
            f"A link's options name the cells {', '.join(config.named_cells)}, but there is only "
            f"{f'cell {name}' if name else 'one cell, without a name'}. Give each option one value."
        )
    return config.of_cell(name)


def _own_name(held: Any) -> str | None:
    if isinstance(held, Measurements):
        return held.cell
    return getattr(held, "metadata", {}).get("cell")


def _are_sectors(cells: Mapping[str, Any], sectors: int) -> bool:
    masts, numbers = zip(*(mast_and_sector(name, sectors) for name in cells), strict=True)
    is_table = isinstance(next(iter(cells.values())), Measurements)
    return None not in numbers and (is_table or len(set(masts)) < len(masts))
