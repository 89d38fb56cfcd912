"""What the labels showed of a town, and its entries in a map's file."""

from dataclasses import astuple, dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import betaln, expit

from ckm.buildings.footprints import HANDSET_M, Footprints
from ckm.buildings.heights import HeightEvidence, HeightModel, HeightPosterior
from ckm.buildings.poses import Poses

_PREFIX = "town_"

# Chosen from simulations. Each share has a beta distribution with these two counts: first if the
# source is of this place, and then if it is of another.
_EXPLAINED, _INDOORS = ((6.0, 4.0), (1.5, 12.0)), ((0.5, 25.0), (1.5, 8.0))
_PRIOR_ODDS = 10.0


@dataclass(frozen=True)
class Agreement:
    """Of so many `labels`, those deep `indoors`. Of their indirect `paths`, those `explained`."""

    labels: float = 0
    indoors: float = 0
    paths: float = 0
    explained: float = 0

    @property
    def trust(self) -> float:
        """The chance that the source is of this place."""
        odds = _odds(self.explained, self.paths, _EXPLAINED) + _odds(
            self.indoors, self.labels, _INDOORS
        )
        return float(expit(np.log(_PRIOR_ODDS) + odds))

    @property
    def features(self) -> list[float]:
        """The two shares, each drawn toward a usual one."""
        explained = (self.explained + 2.5) / (self.paths + 5)
        return [3 * (explained - 0.5), 3 * np.sqrt((self.indoors + 0.1) / (self.labels + 10))]


@dataclass(frozen=True, eq=False)
class TownEstimate:
    """The evidence on the heights, and the poses, of a town around base stations (masts, 3).

    `top_m` is as in `HeightModel`, and receivers are `receiver_m` above the ground.
    """

    masts_m: NDArray
    top_m: float
    receiver_m: float
    evidence: HeightEvidence
    poses: Poses
    agreement: Agreement

    def heights(self, drawn: Footprints) -> HeightPosterior:
        return HeightModel(drawn, self.masts_m, self.top_m).posterior(self.evidence)

    def described(self) -> dict[str, Any]:
        """The "trust" in the street map, and its "offset_m" from the labels, if there are any."""
        if not self.agreement.labels:
            return {}
        return {
            "trust": self.agreement.trust,
            "offset_m": (0 - self.poses.offset_m).round(2).tolist(),
        }

    def stored(self) -> dict[str, NDArray]:
        """The arrays under their names in a file."""
        own = {"masts_m": self.masts_m, "top_m": self.top_m, "receiver_m": self.receiver_m}
        arrays = (
            own | vars(self.evidence) | vars(self.poses) | {"agreement": astuple(self.agreement)}
        )
        return {_PREFIX + name: np.asarray(values) for name, values in arrays.items()}

    @staticmethod
    def restored(stored: dict[str, NDArray]) -> "TownEstimate":
        """What `stored` gave."""
        own = {name.removeprefix(_PREFIX): values for name, values in stored.items()}
        return TownEstimate(
            masts_m=own["masts_m"].reshape(-1, 3),
            top_m=own["top_m"].item(),
            receiver_m=own["receiver_m"].item(),
            evidence=HeightEvidence(*(own[field.name] for field in fields(HeightEvidence))),
            poses=Poses(own["offset_m"], own["mean"], own["root"], own["scale"].item()),
            agreement=Agreement(*own["agreement"].tolist()),
        )


def receiver_height_m(footprints: Footprints, labelled_m: NDArray) -> float:
    """How high above the ground the labels (labels, 3) usually are."""
    if not len(labelled_m):
        return HANDSET_M
    return max(float(np.median(labelled_m[:, 2] - footprints.ground_under(labelled_m))), 0.0)


def _odds(count: float, of: float, priors: tuple[tuple[float, float], ...]) -> float:
    """The log of the ratio of two beta-binomial likelihoods."""
    right, wrong = (betaln(a + count, b + max(of - count, 0)) - betaln(a, b) for a, b in priors)
    return right - wrong
