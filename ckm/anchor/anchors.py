"""The paths of labels, or of a twin's receivers, as virtual anchors."""

from dataclasses import dataclass, fields, replace

import numpy as np
from numpy.typing import NDArray

from ckm.anchor.hypotheses import STREET, STRENGTH, WALL, as_rays
from ckm.anchor.inference import detection_floors_db
from ckm.anchor.posterior import AnchorPosterior
from ckm.geometry.rays import Rays, unit
from ckm.radio.multipath import SPEED_OF_LIGHT_M_S, UNKNOWN_INTERACTIONS, Multipath
from ckm.radio.survey import Survey
from ckm.radio.unfolding import ExactPaths, unfold


@dataclass(frozen=True, eq=False)
class VirtualAnchors:
    """Labelled receivers and the rays of their paths. The base station is the origin.

    Path 0 is an invented line of sight, which is used if no receiver has one. Each path has
    `samples` equally likely rays in a row: one if the labels are exact.

    Attributes
    ----------
    positions_m : array (receivers, 3)
    floor_db : array (receivers,)
        The gain under which a receiver may not have reported a path.
    shallow, exact : array (receivers,)
        Whether the label tried only a few beams, and whether it has no errors.
    receiver : array (paths − 1,)
        The receiver of each path after the first, in rising order.
    cluster : array (paths,)
        It is 0 for a line of sight. An exact label's path and its ground bounce share a number.
    interactions : array (rays,) or None
    rays : Rays
    gain, one_wall : array (rays,)
        The amplitude at the labelled receiver, and whether a single wall reflects the ray.
    """

    positions_m: NDArray
    floor_db: NDArray
    shallow: NDArray
    exact: NDArray
    receiver: NDArray
    cluster: NDArray
    interactions: NDArray | None
    rays: Rays
    gain: NDArray
    one_wall: NDArray

    @property
    def samples(self) -> int:
        return len(self.gain) // len(self.cluster)

    @staticmethod
    def exact_labels(survey: Survey) -> "VirtualAnchors":
        """Unfold each path in closed form. Free space has the amplitude λ/4π at one metre."""
        paths = survey.paths.strongest()
        positions_m = survey.positions_m - survey.transmitter_m
        present = paths.present
        range_m = float(np.median(unit(positions_m)[1]))
        receiver = np.nonzero(present)[0]
        observed = _with_stand_in(paths, positions_m[receiver], range_m)
        unfolded = unfold(observed)
        at_one_metre = np.abs(paths.gain[present]) * observed.length_m[1:]
        carrier, codes = survey.carrier_hz, paths.interactions
        free_space = SPEED_OF_LIGHT_M_S / (4 * np.pi * carrier) if carrier else at_one_metre.max()
        return VirtualAnchors(
            positions_m=positions_m,
            floor_db=detection_floors_db(survey),
            shallow=np.zeros(len(survey), bool),
            exact=np.ones(len(survey), bool),
            receiver=receiver,
            cluster=unfolded.cluster,
            interactions=None if codes is None else np.append(0, codes[present]),
            rays=unfolded.rays,
            gain=np.append(free_space / range_m, paths.gain[present]),
            one_wall=(observed.reflections == 1)
            & ~unfolded.rays.diffracted
            & (unfolded.cluster > 0),
        )

    @staticmethod
    def from_noisy(posterior: AnchorPosterior) -> "VirtualAnchors":
        """Build the rays from the hypotheses that `infer_hypotheses` gave."""
        receiver = posterior.receiver
        positions_m = posterior.positions_m
        sight_db = posterior.sight_db
        kind = np.insert(posterior.kind, 0, STREET, axis=0)
        receiver_m = np.vstack([[1.0, 0.0, 0.0], positions_m[receiver]])
        stand_in = np.array([0, 0, 1, 0, sight_db])[:, None]
        hypothesis = np.insert(posterior.hypothesis, 0, stand_in, axis=1)
        samples, strength = kind.shape[1], hypothesis[STRENGTH]
        rays = as_rays(hypothesis.reshape(5, -1), kind.ravel(), receiver_m.repeat(samples, axis=0))
        return VirtualAnchors(
            positions_m=positions_m,
            floor_db=posterior.floor_db,
            shallow=posterior.shallow,
            exact=posterior.exact,
            receiver=receiver,
            cluster=np.append(0, posterior.cluster),
            interactions=None,
            rays=rays,
            gain=10 ** (strength.ravel() / 20) / rays.length_m,
            one_wall=kind.ravel() == WALL,
        )

    def with_exact_rays(self, exact: "VirtualAnchors") -> "VirtualAnchors":
        """Give the first labels the rays and phases of `exact`, which hypotheses cannot hold."""

        def joined(first: NDArray, every: NDArray) -> NDArray:
            first = first.repeat(self.samples, axis=0)
            return np.concatenate([first, every[len(first) :]])

        names = [field.name for field in fields(Rays)]
        rays = Rays(*(joined(getattr(exact.rays, n), getattr(self.rays, n)) for n in names))
        codes = np.full(len(self.gain), UNKNOWN_INTERACTIONS)
        return replace(
            self,
            rays=rays,
            gain=joined(exact.gain, self.gain),
            one_wall=joined(exact.one_wall, self.one_wall),
            interactions=None if exact.interactions is None else joined(exact.interactions, codes),
        )


def _with_stand_in(paths: Multipath, receivers_m: NDArray, range_m: float) -> ExactPaths:
    """The paths, after an invented line of sight to a receiver at `range_m` along +x."""
    east = np.array([1.0, 0.0, 0.0])
    first = ExactPaths(range_m * east, np.array(max(range_m, 1e-6)), east, -east, *np.zeros(2, int))
    pairs = zip(vars(first).values(), vars(ExactPaths.of(paths, receivers_m)).values(), strict=True)
    return ExactPaths(*(np.concatenate([[one], rest]) for one, rest in pairs))
