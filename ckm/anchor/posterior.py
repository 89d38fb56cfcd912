"""What the anchor map infers from noisy labels, and its entries in a map's file."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ckm.radio.accuracy import Accuracy

_OF_RECEIVERS = ("positions_m", "floor_db", "shallow", "exact")


@dataclass(frozen=True, eq=False, kw_only=True)
class AnchorPosterior:
    """Equally likely samples of each labelled path's anchor. The base station is the origin.

    Attributes
    ----------
    positions_m : array (receivers, 3)
        Those that heard nothing are among them.
    floor_db : array (receivers,)
        The gain under which a receiver may not have reported a path.
    shallow, exact : array (receivers,)
        Whether a label tried only a few beams, and whether it has no errors.
    receiver, cluster : array (paths,)
        The receivers' numbers rise. The clusters are as in `VirtualAnchors`.
    hypothesis, kind : array (5, paths, samples) and (paths, samples)
        As `hypotheses` describes them.
    sight_db : float
        The strength of a line of sight.
    accuracy : Accuracy
        The labels' errors, stated or estimated.
    """

    positions_m: NDArray
    floor_db: NDArray
    shallow: NDArray
    exact: NDArray
    receiver: NDArray
    cluster: NDArray
    hypothesis: NDArray
    kind: NDArray
    sight_db: float
    accuracy: Accuracy

    def __len__(self) -> int:
        return len(self.floor_db)

    def __getitem__(self, receivers: NDArray) -> "AnchorPosterior":
        """That of some receivers, whose numbers rise, and of their paths."""
        own = np.isin(self.receiver, receivers)
        return replace(
            self,
            **{name: getattr(self, name)[receivers] for name in _OF_RECEIVERS},
            receiver=np.searchsorted(receivers, self.receiver[own]),
            cluster=self.cluster[own],
            hypothesis=self.hypothesis[:, own],
            kind=self.kind[own],
        )

    def followed_by(self, more: Sequence["AnchorPosterior"]) -> "AnchorPosterior":
        """These receivers and then others."""
        parts = [self, *more]
        first = np.cumsum([0, *map(len, parts[:-1])])
        names = (*_OF_RECEIVERS, "cluster", "kind")
        joined: Any = {name: np.concatenate([getattr(p, name) for p in parts]) for name in names}
        return replace(
            self,
            **joined,
            receiver=np.concatenate([p.receiver + k for p, k in zip(parts, first, strict=True)]),
            hypothesis=np.hstack([part.hypothesis for part in parts]),
        )

    def stored(self) -> dict[str, NDArray]:
        """The arrays under their names in a file."""
        return {
            "positions_m": self.positions_m,
            "floor_db": self.floor_db,
            "tracked": self.shallow.astype(np.uint8),
            "exact": self.exact.astype(np.uint8),
            "owner": self.receiver,
            "family": self.cluster,
            "route": self.hypothesis,
            "kind": self.kind,
            "sight_db": np.array(self.sight_db),
            "accuracy": np.array(astuple(self.accuracy), float),
        }

    @staticmethod
    def restored(stored: dict[str, NDArray]) -> "AnchorPosterior | None":
        """What `stored` gave. Exact labels have none."""
        if "route" not in stored:
            return None
        receivers, paths = len(stored["floor_db"]), len(stored["owner"])
        errors = zip(fields(Accuracy), stored["accuracy"].tolist(), strict=True)
        return AnchorPosterior(
            positions_m=stored["positions_m"].reshape(receivers, 3),
            floor_db=stored["floor_db"],
            shallow=stored.get("tracked", np.zeros(receivers)) > 0,
            exact=stored.get("exact", np.zeros(receivers)) > 0,
            receiver=stored["owner"],
            cluster=stored["family"].reshape(paths),
            hypothesis=stored["route"].reshape(5, paths, -1),
            kind=stored["kind"].reshape(paths, -1),
            sight_db=stored["sight_db"].item(),
            accuracy=Accuracy(**{f.name: x for f, x in errors if not np.isnan(x)}),
        )
