"""`beamsim ckm predict` and `beamsim ckm export`."""

import sys
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import beamsim
import ckm as maps
from beamsim.base.errors import InputError
from beamsim_cli.options import common as o
from beamsim_cli.options.link import LinkGroup, link_options
from beamsim_cli.options.sources import TableOptions
from beamsim_cli.terminal import console

if TYPE_CHECKING:
    from beamsim_datasets.tables.positions import Places


MapFile = Annotated[Path, typer.Argument(help="A file from `beamsim ckm train`.", metavar="MAP")]
Format = Annotated[
    str | None,
    o.option(
        o.OUTPUT, "paths, deepmimo, channels, sionna, beams or onnx.", "--format", metavar="NAME"
    ),
]


@dataclass(frozen=True)
class Content:
    """The options of what an output holds."""

    top: o.Top = 1
    position_error: o.PositionError = "0"
    everywhere: Annotated[
        bool,
        o.option(
            o.OUTPUT, "Give paths also indoors, and where coverage is unlikely.", "--everywhere"
        ),
    ] = False

    @property
    def position_error_m(self) -> float:
        return o.number("--position-error", self.position_error, float)


@dataclass(frozen=True)
class _Where:
    """The options that say where to predict."""

    positions: Path | None
    tables: TableOptions
    origin: str | None
    grid: float | None = None
    height: float | None = None

    def __post_init__(self) -> None:
        if self.positions and self.grid is not None:
            raise InputError("--grid and --positions both say where to predict. Give only one.")
        if self.positions is None:
            self.tables.refuse_unused()
            if self.origin is not None:
                raise InputError("--origin places the degrees of --positions. Leave it out.")
            if self.height is not None and self.grid is None:
                raise InputError("--height needs --grid or --positions. Add one, or leave it out.")

    def places(self, trained: "maps.TrainedMap") -> "Places | None":
        from beamsim.output.map_export import grid_positions
        from beamsim_datasets.tables.positions import Places

        if self.grid is not None:
            places = Places(grid_positions(trained, self.grid, self.height))
        elif self.positions is not None:
            places = self._read(self.positions, trained)
        else:
            return None
        console.warn_outside(trained.outside(places.positions_m))
        return places

    def _read(self, path: Path, trained: "maps.TrainedMap") -> "Places":
        from ckm.geometry.columns import find_axes, normalise

        given, own = o.parse_origin(self.origin), trained.survey.origin
        if given and own and given != own:
            raise InputError("--origin: the map has another origin of its own. Leave it out.")
        height_m = trained.height_m if self.height is None else self.height
        places = self.tables.places(path, given or own, height_m)
        unused = {}
        if self.height is not None and (places.positions_m[:, 2] != self.height).any():
            unused["height_m"] = f"{path} has heights of its own"
        if given and self.tables == TableOptions():
            axes = find_axes(path, [normalise(title) for title in places.columns], prefer="degrees")
            if axes is None or axes.kind == "metres":
                unused["origin"] = f"{path} is in metres"
        console.warn_unused(unused)
        return places


def predict(
    *,
    map_file: MapFile,
    positions: o.PositionsArgument,
    tables: TableOptions,
    origin: o.OriginOption = None,
    link: LinkGroup,
    kind: Format = "beams",
    content: Content,
    out: o.Out = None,
    force: o.Force = False,
) -> None:
    """Give the best beams, the chance of coverage and an interval for the gain at each position.

    The table is printed as CSV. It, or paths or channels, can be written to --out.
    """
    where = _Where(positions, tables, origin)
    if out is not None:
        _export(map_file, where, link, kind, content, out, force)
        return
    if kind != "beams":
        raise InputError(f"--out: only beams can be printed, not {kind}. Name a file.")
    if content.everywhere:
        raise InputError("--everywhere is for paths: a table has every position's beams. Drop it.")
    config, error_m = config_of(link), content.position_error_m

    from beamsim.output.map_export import beam_table, link_for
    from beamsim_datasets.tables.writing import write_rows

    trained = maps.load_map(map_file)
    places = where.places(trained)
    assert places is not None
    write_rows(
        sys.stdout, beam_table(trained, places, link_for(trained, config), content.top, error_m)
    )
    _note_unknown_outage(trained)


def export(
    *,
    map_file: MapFile,
    positions: o.PositionsOption = None,
    tables: TableOptions,
    origin: o.OriginOption = None,
    grid: o.Grid = None,
    height: o.Height = None,
    link: LinkGroup,
    kind: Format = None,
    content: Content,
    out: o.RequiredOut,
    force: o.Force = False,
) -> None:
    """Write the map's predictions, at --positions or on a --grid, for other tools.

    Without --format the name decides: paths in a table or .h5, a picture of beams in .png or \
.pdf, the network in .onnx, and a DeepMIMO v4 folder with no ending. With --top a table has beams.
    """
    _export(
        map_file, _Where(positions, tables, origin, grid, height), link, kind, content, out, force
    )


def config_of(link: LinkGroup) -> "beamsim.LinkConfig | None":
    """None if no option of the link was changed, which leaves the choice to the map."""
    return None if link == link_options() else beamsim.LinkConfig(**link)


def _export(
    map_file: Path,
    where: _Where,
    link: LinkGroup,
    kind: str | None,
    content: Content,
    out: Path,
    force: bool,
) -> None:
    config, error_m = config_of(link), content.position_error_m

    from beamsim.output.map_export import format_for

    kind = format_for(out, kind, content.top)
    console.check_destination(out, force, folder=kind == "deepmimo")
    trained = maps.load_map(map_file)
    beamsim.export_map(
        trained,
        out,
        where.places(trained),
        format=kind,
        link=config,
        top=content.top,
        position_error_m=error_m,
        everywhere=content.everywhere,
    )
    if kind == "beams":
        _note_unknown_outage(trained)
    console.note(f"Wrote {out}")


def _note_unknown_outage(trained: "maps.TrainedMap") -> None:
    if trained.fitted_outlook is None:
        console.note("This map records no outage or intervals. Train it again, with labels.")
