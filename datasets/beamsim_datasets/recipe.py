"""What to trace."""

import shlex
from dataclasses import dataclass

from beamsim.base.errors import InputError, check_count, check_number


@dataclass(frozen=True, kw_only=True)
class TraceRecipe:
    """A Sionna RT scene, a base station, and a square grid of outdoor receivers around it.

    `scene` is a built-in scene's name or a Mitsuba XML file. `ground` names the object that
    receivers stand on; by default it is the one with the largest footprint.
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

    def __post_init__(self) -> None:
        if len(self.transmitter_m) != 3:
            raise InputError("`transmitter_m`: give x,y,z in metres, such as 60,130,30.")
        for coordinate in self.transmitter_m:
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

    def command(self) -> str:
        """The command line that traces this recipe."""
        position = ",".join(f"{coordinate:.12g}" for coordinate in self.transmitter_m)
        return (
            f"beamsim site trace {shlex.quote(self.scene)} --position={position}"
            f" --carrier-ghz {self.carrier_hz / 1e9:.12g} --radius {self.radius_m:.12g}"
            f" --grid {self.spacing_m:.12g} --height {self.height_m:.12g} --depth {self.depth}"
            f" --{'' if self.diffraction else 'no-'}diffraction"
            f" --{'' if self.refraction else 'no-'}refraction --rays {self.rays}"
            f" --max-paths {self.max_paths} --batch {self.batch} --ray-seed {self.seed}"
        ) + (f" --ground {shlex.quote(self.ground)}" if self.ground else "")
