"""What `ckm predict` and `ckm export` share: where to predict, what to give, and writing it."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import beamsim
import ckm as maps
from beamsim.base.errors import InputError
from beamsim_cli.options import common as o
from beamsim_cli.options.labels import LinkGroup, link_options
from beamsim_cli.options.sources import TableOptions
from beamsim_cli.terminal import console

if TYPE_CHECKING:
    from beamsim_datasets.tables.positions import Places


@dataclass(frozen=True)
class Content:
    """The options of what an output holds."""

    top: o.Top = 1
    position_error: o.PositionError = "0"
    heading_error: o.HeadingError = 0.0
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
class Where:
    """The options that say where to predict."""

    positions: Path | None
    tables: TableOptions
    origin: str | None
    grid: float | None = None
    height: float | None = None
    routes: Path | None = None
    period_ms: float | None = None
    speed: float | None = None

    def __post_init__(self) -> None:
        ways = {"--grid": self.grid, "--positions": self.positions, "--routes": self.routes}
        if len(given := [flag for flag, value in ways.items() if value is not None]) > 1:
            raise InputError(f"{given[0]} and {given[1]} both say where to predict. Give only one.")
        if self.positions is None and self.routes is None:
            self.tables.refuse_unused()
        if self.speed is not None and self.routes is None:
            raise InputError("--speed is that along --routes. Give some, or leave it out.")
        if self.height is not None and self.routes is not None:
            raise InputError("--height needs --grid or --positions. Add one, or leave it out.")

    def places(self, trained: "maps.TrainedMap | maps.CellMaps") -> Any:
        """`Places`, the trips of the routes, or None for a grid."""
        from ckm.radio.cells import first_cell
        from ckm.trained.cell_maps import area_of

        first, tables = first_cell(trained), self.tables
        if self.routes is not None:
            trips = tables.trips(self.routes, self._origin(first), self.speed)
            if self.speed is not None and not trips[0].paced:
                console.warn_unused({"speed": "the routes have their own times"})
            return trips
        if self.positions is None:
            return None
        places = self._read(self.positions, first)
        console.warn_outside(area_of(trained), places.positions_m)
        return places

    def _origin(self, trained: "maps.TrainedMap") -> Any:
        given = o.parse_origin(self.origin)
        own = trained.survey.origin
        if given and own and given != own:
            raise InputError("--origin: the map has another origin of its own. Leave it out.")
        return given or own

    def _read(self, path: Path, trained: "maps.TrainedMap") -> "Places":
        from ckm.geometry.columns import find_axes, normalise

        height_m = trained.height_m if self.height is None else self.height
        places = self.tables.places(path, self._origin(trained), height_m)
        unused = {}
        if self.height is not None and (places.positions_m[:, 2] != self.height).any():
            unused["height_m"] = f"{path} has heights of its own"
        if self.origin and self.tables == TableOptions():
            axes = find_axes(path, [normalise(title) for title in places.columns], prefer="degrees")
            if axes is None or axes.kind == "metres":
                unused["origin"] = f"{path} is in metres"
        console.warn_unused(unused)
        return places


def config_of(link: LinkGroup) -> "beamsim.LinkConfig | None":
    """None if no option of the link was given, which leaves the choice to the map."""
    names_beams = any(map(o.was_given, ("antennas", "codebook", "oversampling")))
    return beamsim.LinkConfig(**link) if names_beams or link != link_options() else None


def write_export(
    map_file: Path,
    transmitter: str | None,
    where: Where,
    link: LinkGroup,
    kind: str | None,
    content: Content,
    out: Path,
    force: bool,
    carrier_ghz: float | None = None,
) -> None:
    config, error_m = config_of(link), content.position_error_m

    from beamsim.output.map_export import format_for

    kind = format_for(out, kind, listing=o.was_given("top"))
    origin = None
    if where.positions is None and where.routes is None and where.origin is not None:
        if kind != "heights":
            raise InputError("--origin places the degrees of --positions. Leave it out.")
        origin = o.parse_origin(where.origin)
    console.check_destination(out, force, folder=kind == "deepmimo")
    trained = maps.load_map(map_file, transmitter=transmitter)
    places = where.places(trained)
    with console.progress_bars() as progress:
        beamsim.export_map(
            trained,
            out,
            places,
            format=kind,
            link=config,
            top=content.top,
            position_error_m=error_m,
            everywhere=content.everywhere,
            heading_error_rad=math.radians(content.heading_error),
            period_ms=where.period_ms,
            carrier_hz=None if carrier_ghz is None else carrier_ghz * 1e9,
            origin=origin,
            spacing_m=where.grid,
            height_m=where.height if places is None else None,
            progress=progress,
        )
    if kind in ("beams", "onnx"):
        note_limits_of_beams(trained, config)
    console.wrote(out)


def note_limits_of_beams(
    trained: "maps.TrainedMap | maps.CellMaps", config: "beamsim.LinkConfig | None"
) -> None:
    from ckm.radio.cells import members_of

    if any(own.fitted_outlook is None for own in members_of(trained)):
        console.note("This map records no outage or intervals. Train it again, with labels.")
    if config and config.subcarriers > 1:
        console.warn_unused({"subcarriers": "a map's beams follow its paths' powers on any tones"})
