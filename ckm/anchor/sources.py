"""Where the labelled paths come from: for certain if they are exact, else a few guesses each."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ckm.anchor import routes
from ckm.anchor.rays import Rays, unit
from ckm.anchor.unfolding import Observed, unfold
from ckm.multipath import SPEED_OF_LIGHT_M_S, Interaction, Multipath
from ckm.survey import Survey


@dataclass(frozen=True, eq=False)
class Sources:
    """Labelled receivers and their paths. The base station is the origin.

    Path 0 is a line of sight that stands in where no receiver has one. Each path has `guesses`
    equally likely rays in a row.

    Attributes
    ----------
    positions_m, floor_db : array (receivers, 3), (receivers,)
        A receiver's silence says nothing of a path weaker than its floor.
    owner : array (paths − 1,)
        The receiver of each path after the first, in rising order.
    family, excess_db, interactions : array (paths,)
        Paths of one family are blocked together, and family 0 is line of sight. The excess is
        the gain over that of a line of sight of the same length.
    heading : array (paths, 2)
        The mean direction in plan from which the path arrives. It is short where guesses differ.
    gain, one_wall : array (rays,)
        The amplitude at the labelled receiver, and whether a single wall reflects the ray.
    """

    positions_m: NDArray
    floor_db: NDArray
    owner: NDArray
    family: NDArray
    excess_db: NDArray
    interactions: NDArray | None
    heading: NDArray
    rays: Rays
    gain: NDArray
    one_wall: NDArray

    @property
    def guesses(self) -> int:
        return len(self.gain) // len(self.family)

    @staticmethod
    def exact(survey: Survey) -> "Sources":
        """Unfold each path in closed form. Free space has the amplitude λ/4π at one metre."""
        paths, positions_m = survey.paths.strongest(), survey.positions_m - survey.transmitter_m
        present, range_m = paths.present, float(np.median(unit(positions_m)[1]))
        owner = np.nonzero(present)[0]
        observed = _observe(paths, positions_m[owner], range_m)
        unfolded = unfold(observed)
        at_one_metre = np.abs(paths.gain[present]) * observed.length_m[1:]
        carrier, codes = survey.carrier_hz, paths.interactions
        free_space = SPEED_OF_LIGHT_M_S / (4 * np.pi * carrier) if carrier else at_one_metre.max()
        return Sources(
            positions_m=positions_m,
            floor_db=np.full(len(survey), -np.inf),
            owner=owner,
            family=unfolded.family,
            excess_db=20 * np.log10(np.append(free_space, at_one_metre) / at_one_metre.max()),
            interactions=None if codes is None else np.append(0, codes[present]),
            heading=unit(observed.arrival[:, :2])[0],
            rays=unfolded.rays,
            gain=np.append(free_space / range_m, paths.gain[present]),
            one_wall=(observed.reflections == 1)
            & ~unfolded.rays.diffracted
            & (unfolded.family > 0),
        )

    @staticmethod
    def doubted(parameters: dict[str, NDArray]) -> "Sources":
        """Read what `doubt.infer` found."""
        owner, sight_db = parameters["owner"], parameters["sight_db"].item()
        positions_m = parameters["positions_m"].reshape(len(parameters["floor_db"]), 3)
        kind = np.insert(parameters["kind"].reshape(len(owner), -1), 0, routes.STREET, axis=0)
        receiver_m = np.vstack([[1.0, 0.0, 0.0], positions_m[owner]])
        stand_in = np.array([0, 0, 1, 0, sight_db])[:, None]
        route = np.insert(parameters["route"].reshape(5, len(owner), -1), 0, stand_in, axis=1)
        guesses, heading, strength = kind.shape[1], route[routes.HEADING], route[routes.STRENGTH]
        rays = routes.as_rays(
            route.reshape(5, -1), kind.ravel(), receiver_m.repeat(guesses, axis=0)
        )
        return Sources(
            positions_m=positions_m,
            floor_db=parameters["floor_db"],
            owner=owner,
            family=np.append(0, parameters["family"].reshape(len(owner))),
            excess_db=strength.mean(axis=1) - sight_db,
            interactions=None,
            heading=-np.column_stack([np.cos(heading).mean(axis=1), np.sin(heading).mean(axis=1)]),
            rays=rays,
            gain=10 ** (strength.ravel() / 20) / rays.length_m,
            one_wall=kind.ravel() == routes.WALL,
        )


def _observe(paths: Multipath, receivers_m: NDArray, range_m: float) -> Observed:
    present, arrival = paths.present, paths.arrival
    assert arrival is not None and paths.delay_s is not None
    east = np.array([1.0, 0.0, 0.0])
    return Observed(
        receiver_m=np.vstack([range_m * east, receivers_m]),
        length_m=np.append(range_m, SPEED_OF_LIGHT_M_S * paths.delay_s[present]).clip(1e-6),
        departure=np.vstack([east, paths.departure[present]]),
        arrival=np.vstack([-east, arrival[present]]),
        reflections=np.append(0, paths.interaction_counts(Interaction.REFLECTION)[present]),
        diffractions=np.append(0, paths.interaction_counts(Interaction.DIFFRACTION)[present]),
    )
