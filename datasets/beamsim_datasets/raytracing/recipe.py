"""What to trace."""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from beamsim.base.errors import InputError, check_count, check_number

if TYPE_CHECKING:  # The command line reads the defaults here, and starts without NumPy.
    from ckm.geometry.geodesy import Origin


@dataclass(frozen=True, repr=False, kw_only=True)
class TraceRecipe:
    """A scene, a base station, and a square grid of outdoor receivers around it.

    Attributes
    ----------
    scene : str
        A street map (OpenStreetMap or GeoJSON), a Mitsuba XML file, or a Sionna RT scene's name.
    transmitter_m : tuple of 3 floats
        The base station. In a street map x is east of `origin`, y north, and z above the ground.
    carrier_hz : float
        The carrier frequency.
    radius_m, spacing_m, height_m : float
        The grid's half-width, its step, and its height above the ground.
    ground : str, optional
        The object that receivers stand on. By default the one with the largest footprint.
    depth : int
        The most interactions on a path.
    diffraction, refraction : bool
        Whether paths bend at edges, and whether they pass through walls.
    rays : int
        The rays launched from the base station.
    max_paths : int
        The strongest paths kept per receiver.
    batch : int
        Receivers between two saves. It changes no path.
    seed : int
        The seed of the tracer's sampling.
    origin : Origin, optional
        Where x = y = 0 is on Earth. A street map needs it.
    map_error : bool
        Shift, turn, stretch or drop each building, as a rough map would.
    map_seed : int
        The seed of those errors.
    other_masts_m : sequence of tuples of 3 floats
        Further base stations, whose cells are named 2, 3 and so on. The grid then grows to surround
        each, and every cell is traced to all of it.

    Raises
    ------
    InputError
        If a value is out of range, or `map_seed` is given without `map_error`.

    Examples
    --------
    >>> TraceRecipe(scene="munich", transmitter_m=(8.5, 21, 27), spacing_m=4)
    <TraceRecipe: munich from (8.5, 21, 27) m at 28 GHz>
    """

    scene: str
    transmitter_m: tuple[float, float, float]
    carrier_hz: float = 28e9
    radius_m: float = 256.0
    spacing_m: float = 2.0
    height_m: float = 1.5
    ground: str | None = None
    depth: int = 4
    diffraction: bool = True
    refraction: bool = False
    rays: int = 50_000
    max_paths: int = 10
    batch: int = 200
    seed: int = 42
    origin: "Origin | None" = None
    map_error: bool = False
    map_seed: int = 0
    other_masts_m: Sequence[tuple[float, float, float]] = ()

    def __post_init__(self) -> None:
        for mast_m in self.masts_m:
            if not hasattr(mast_m, "__len__") or len(mast_m) != 3:
                raise InputError("`transmitter_m`: give x,y,z in metres, such as 60,130,30.")
            for coordinate in mast_m:
                check_number("transmitter_m", coordinate)
        check_number("carrier_hz", self.carrier_hz, positive=True)
        check_number("radius_m", self.radius_m, positive=True)
        check_number("spacing_m", self.spacing_m, self.radius_m / 2000)
        check_number("height_m", self.height_m, positive=True)
        check_count("depth", self.depth, 0, 18)
        check_count("rays", self.rays)
        check_count("max_paths", self.max_paths)
        check_count("batch", self.batch)
        check_count("seed", self.seed, 0)
        check_count("map_seed", self.map_seed, 0)
        if self.map_seed and not self.map_error:
            raise InputError("`map_seed` has no effect alone. Add `map_error=True`.")
        if self.origin is not None and not hasattr(self.origin, "to_metres"):
            raise InputError(f"`origin`: {self.origin!r} is not allowed. Give Origin(lat, lon).")

    def __repr__(self) -> str:
        position = ", ".join(f"{coordinate:g}" for coordinate in self.transmitter_m)
        return f"<TraceRecipe: {self.scene} from ({position}) m at {self.carrier_hz / 1e9:g} GHz>"

    @property
    def masts_m(self) -> list[tuple[float, float, float]]:
        """All the base stations."""
        return [self.transmitter_m, *self.other_masts_m]

    def command(self) -> str:
        """The command line that traces this recipe.

        Returns
        -------
        str
            Quoted for a POSIX shell, and complete but for ``--out``.
        """
        places = (",".join(f"{coordinate:.12g}" for coordinate in mast) for mast in self.masts_m)
        position = " --position=".join(places)
        command = (
            f"beamsim site trace {shlex.quote(self.scene)} --position={position}"
            f" --carrier-ghz {self.carrier_hz / 1e9:.12g} --radius {self.radius_m:.12g}"
            f" --grid {self.spacing_m:.12g} --height {self.height_m:.12g} --depth {self.depth}"
            f" --{'' if self.diffraction else 'no-'}diffraction"
            f" --{'' if self.refraction else 'no-'}refraction --rays {self.rays}"
            f" --max-paths {self.max_paths} --batch {self.batch} --ray-seed {self.seed}"
        )
        if self.ground:
            command += f" --ground {shlex.quote(self.ground)}"
        if self.origin:
            command += f" --origin={self.origin.latitude_deg:.12g},{self.origin.longitude_deg:.12g}"
        if self.map_error:
            command += f" --map-error --map-seed {self.map_seed}"
        return command
