"""The labelled paths as virtual anchors, indexed by position.

The index answers two questions at a new position: which path clusters might reach it, and what the
labelled receivers around it say about each.
"""

from dataclasses import dataclass, fields, replace

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from ckm.anchor.hypotheses import HEADING, STREET, STRENGTH, WALL, as_rays
from ckm.anchor.measurements import by_receiver
from ckm.anchor.posterior import AnchorPosterior
from ckm.anchor.visibility import chance_reported, visibility_features
from ckm.geometry.positions import spacing
from ckm.geometry.rays import ALONG_DISCOUNT, CarriedPaths, Rays, dot, unit
from ckm.radio.beam_lists import pick
from ckm.radio.forecast import Forecast
from ckm.radio.multipath import SPEED_OF_LIGHT_M_S, UNKNOWN_INTERACTIONS, Multipath
from ckm.radio.survey import Survey
from ckm.radio.thinning import spot_m, squares
from ckm.radio.unfolding import ExactPaths, unfold

# Chosen: a neighbour's vote falls with the cube of its distance, so more would add nothing.
NEIGHBOURS = 16
# Fitted by hand: the sparse ones of shallow labels are so many spots apart, and a shallow label's
# path must pass e^_SHALLOW_COST times as close as another to represent its cluster.
_SPARSE_SPOTS, _SHALLOW_COST = 3.0, 0.5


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
        Paths of one cluster are blocked together. Cluster 0 is the line of sight.
    excess_db : array (paths,)
        The gain over that of a line of sight of the same length. With exact labels, the strongest
        labelled path stands for the line of sight.
    interactions : array (rays,) or None
    arrival_plan : array (paths, 2)
        The mean direction in plan from which the path arrives. It is short where samples differ.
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
    excess_db: NDArray
    interactions: NDArray | None
    arrival_plan: NDArray
    rays: Rays
    gain: NDArray
    one_wall: NDArray

    @property
    def samples(self) -> int:
        return len(self.gain) // len(self.cluster)

    @staticmethod
    def exact_labels(survey: Survey) -> "VirtualAnchors":
        """Unfold each path in closed form. Free space has the amplitude λ/4π at one metre."""
        paths, positions_m = survey.paths.strongest(), survey.positions_m - survey.transmitter_m
        present, range_m = paths.present, float(np.median(unit(positions_m)[1]))
        receiver = np.nonzero(present)[0]
        observed = _with_stand_in(paths, positions_m[receiver], range_m)
        unfolded = unfold(observed)
        at_one_metre = np.abs(paths.gain[present]) * observed.length_m[1:]
        carrier, codes = survey.carrier_hz, paths.interactions
        free_space = SPEED_OF_LIGHT_M_S / (4 * np.pi * carrier) if carrier else at_one_metre.max()
        return VirtualAnchors(
            positions_m=positions_m,
            floor_db=np.full(len(survey), -np.inf),
            shallow=np.zeros(len(survey), bool),
            exact=np.ones(len(survey), bool),
            receiver=receiver,
            cluster=unfolded.cluster,
            excess_db=20 * np.log10(np.append(free_space, at_one_metre) / at_one_metre.max()),
            interactions=None if codes is None else np.append(0, codes[present]),
            arrival_plan=unit(observed.arrival[:, :2])[0],
            rays=unfolded.rays,
            gain=np.append(free_space / range_m, paths.gain[present]),
            one_wall=(observed.reflections == 1)
            & ~unfolded.rays.diffracted
            & (unfolded.cluster > 0),
        )

    @staticmethod
    def from_noisy(posterior: AnchorPosterior) -> "VirtualAnchors":
        """Build the rays from the hypotheses that `infer_hypotheses` gave."""
        receiver, positions_m, sight_db = (
            posterior.receiver,
            posterior.positions_m,
            posterior.sight_db,
        )
        kind = np.insert(posterior.kind, 0, STREET, axis=0)
        receiver_m = np.vstack([[1.0, 0.0, 0.0], positions_m[receiver]])
        stand_in = np.array([0, 0, 1, 0, sight_db])[:, None]
        hypothesis = np.insert(posterior.hypothesis, 0, stand_in, axis=1)
        samples, arrival_plan, strength = kind.shape[1], hypothesis[HEADING], hypothesis[STRENGTH]
        rays = as_rays(hypothesis.reshape(5, -1), kind.ravel(), receiver_m.repeat(samples, axis=0))
        return VirtualAnchors(
            positions_m=positions_m,
            floor_db=posterior.floor_db,
            shallow=posterior.shallow,
            exact=posterior.exact,
            receiver=receiver,
            cluster=np.append(0, posterior.cluster),
            excess_db=strength.mean(axis=1) - sight_db,
            interactions=None,
            arrival_plan=-np.column_stack(
                [np.cos(arrival_plan).mean(axis=1), np.sin(arrival_plan).mean(axis=1)]
            ),
            rays=rays,
            gain=10 ** (strength.ravel() / 20) / rays.length_m,
            one_wall=kind.ravel() == WALL,
        )

    def forecast(
        self,
        rays: NDArray,
        positions_m: NDArray,
        visible: NDArray,
        weight: NDArray,
        carrier_hz: float,
    ) -> Forecast:
        """Scenarios of `rays` (receivers, k) at positions, with all that an export needs."""
        carried = self.rays.carry(rays, positions_m[:, None])
        longer_s = (carried.length_m - self.rays.length_m[rays]) / SPEED_OF_LIGHT_M_S
        return Forecast(
            power=np.abs(self.gain[rays] * carried.scale) ** 2,
            departure=carried.departure,
            arrival=carried.arrival,
            visible=visible,
            weight=weight,
            phase_rad=np.angle(self.gain[rays]) - 2 * np.pi * carrier_hz * longer_s,
            delay_s=carried.length_m / SPEED_OF_LIGHT_M_S,
            interactions=None if self.interactions is None else self.interactions[rays],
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


@dataclass(frozen=True, eq=False)
class Candidates:
    """The clusters that might reach some positions: one column for each, line of sight first.

    `cluster` (receivers, candidates) is −2 in a spare column, and `path` is the labelled path that
    represents the cluster. Its `rays` (receivers, candidates, samples) are `carried` to the
    position. There they have an `amplitude`, and the `features` that `visibility_features` gives.
    A cluster is `unanimous` if every neighbour has it.
    """

    cluster: NDArray
    path: NDArray
    rays: NDArray
    carried: CarriedPaths
    amplitude: NDArray
    features: NDArray
    unanimous: NDArray


class AnchorIndex:
    """Finds the candidate clusters at positions, which are relative to the base station."""

    def __init__(self, anchors: VirtualAnchors) -> None:
        self.anchors, self.tree = anchors, KDTree(anchors.positions_m)
        heard_m = anchors.positions_m[np.unique(anchors.receiver)]
        self.range_m = float(np.median(unit(heard_m)[1]))
        self.spacing_m = spacing(anchors.positions_m) or self.range_m

        self._sparse = None
        if anchors.shallow.any() and self.tree.n > 2 * NEIGHBOURS:
            square = squares(anchors.positions_m, _SPARSE_SPOTS * spot_m(heard_m))
            order = np.argsort(anchors.shallow, kind="stable")
            one_each = order[np.unique(square[order], return_index=True)[1]]
            rows = np.union1d(one_each, np.flatnonzero(~anchors.shallow))
            self._sparse = KDTree(anchors.positions_m[rows]), rows

        self._paths = 1 + by_receiver(anchors.receiver, self.tree.n)
        self._all_clusters = np.where(self._paths > 0, anchors.cluster[self._paths], -1)
        clusters, self._representatives = _distinct(
            self._all_clusters, self._paths, self._paths.shape[1]
        )
        self.clusters = clusters[:, : (clusters >= 0).sum(axis=1).max()].astype(np.int32)
        in_sight, column = np.nonzero(self.clusters == 0)
        self._sight_paths = (
            self._representatives[in_sight, column] if len(in_sight) else np.zeros(1, int)
        )
        self._sight_tree = KDTree(anchors.rays.receiver_m[self._sight_paths * anchors.samples])

        self._arrival_plan = anchors.arrival_plan.astype(np.float32)
        # A single mirror bisects the base station and its image a: x is behind it if 2a·x > |a|².
        anchor_m = anchors.rays.anchor_m
        self._wall = 2 * anchor_m / unit(anchor_m)[1][:, None] ** 2 * anchors.one_wall[:, None]

    def neighbours(self, positions_m: NDArray) -> NDArray:
        """(receivers, K): the labels that are asked about each position, the nearest first."""
        if self._sparse is not None:
            return self._nearest_and_sparse(positions_m, None, None)
        return self.tree.query(positions_m, range(1, min(NEIGHBOURS, self.tree.n) + 1))[1]

    def _nearest_and_sparse(
        self, positions_m: NDArray, trips: NDArray | None, own: NDArray | None
    ) -> NDArray:
        """Half are the nearest labels. Shallow ones crowd along its trips, so half are sparse ones.

        With each label's trip, those of a position's `own` trip are taken only if no others exist.
        """
        assert self._sparse is not None
        spare = 1 if trips is None else 3
        found: NDArray = np.empty((len(positions_m), 0), int)
        for tree, rows, wanted in ((self.tree, None, NEIGHBOURS // 2), (*self._sparse, NEIGHBOURS)):
            near = tree.query(positions_m, range(1, min(spare * wanted, tree.n) + 1))[1]
            near = near if rows is None else rows[near]
            unwanted = (near[..., None] == found[:, None]).any(axis=2)
            if trips is not None and own is not None:
                unwanted |= trips[near] == own[:, None]
            order = np.argsort(unwanted, axis=1, kind="stable")[:, : NEIGHBOURS // 2]
            found = np.hstack([found, np.take_along_axis(near, order, axis=1)])
        return found

    def neighbours_of_labels(self, rows: NDArray, trips: NDArray | None) -> NDArray:
        """The neighbours of some labels, without themselves or the rest of their `trips`."""
        positions_m = self.anchors.positions_m[rows]
        if self._sparse is None:
            return self.tree.query(positions_m, range(2, min(NEIGHBOURS + 1, self.tree.n) + 1))[1]
        trips = np.arange(self.tree.n) if trips is None else trips
        return self._nearest_and_sparse(positions_m, trips, trips[rows])

    def candidates(self, positions_m: NDArray, neighbours: NDArray, count: int) -> Candidates:
        """The `count` most promising clusters of the neighbours (receivers, K)."""
        anchors, places = self.anchors, positions_m[:, None, None]
        offset = (anchors.positions_m[neighbours, :2] - positions_m[:, None, :2]) / self.spacing_m
        offset = offset.astype(np.float32)
        cluster, path = self._promising(neighbours, offset, count - 1)
        cluster = np.column_stack([np.zeros(len(cluster), np.int32), cluster])
        path = np.column_stack([self._sight_paths[self._sight_tree.query(positions_m)[1]], path])
        rays = path[..., None] * anchors.samples + np.arange(anchors.samples)
        carried = anchors.rays.carry(rays, places)
        amplitude = np.abs(anchors.gain[rays]) * carried.scale

        # Which neighbours have each cluster, and which lack it although they could have heard it.
        sees = np.zeros((*cluster.shape, neighbours.shape[1]), bool)
        for column in self.clusters.T:
            sees |= cluster[..., None] == column[neighbours][:, None, :]
        lacks = (~sees).astype(np.float32)
        if np.isfinite(anchors.floor_db[0]):
            lacks *= chance_reported(amplitude, anchors.floor_db[neighbours])
        arrival_plan = (
            unit(carried.arrival[..., :2])[0].astype(np.float32).reshape(len(rays), -1, 2)
        )
        sideways = arrival_plan[..., ::-1] * np.array([1, -1], np.float32)
        features = visibility_features(
            along=(arrival_plan @ offset.swapaxes(1, 2)).reshape(*rays.shape, -1),
            across=(sideways @ offset.swapaxes(1, 2)).reshape(*rays.shape, -1),
            has=sees.astype(np.float32),
            lacks=lacks,
            diffracted=anchors.rays.diffracted[rays],
            behind=dot(self._wall[rays], places) > 1,
            reach=np.log(carried.length_m / self.range_m),
        )
        unanimous = np.asarray(sees.all(axis=2))
        return Candidates(cluster, path, rays, carried, amplitude, features, unanimous)

    def paths_of(self, labels: NDArray) -> NDArray:
        """(..., most): the numbers of some labels' paths, strongest first, padded with 0."""
        return self._paths[labels]

    def with_cluster_members(self, rays: NDArray, visible: NDArray) -> tuple[NDArray, NDArray]:
        """Rays (receivers, k), joined by the others of their clusters at the same labels.

        Each is `visible` (receivers, scenarios, k) with the ray that it joins.
        """
        path, sample = np.divmod(rays, self.anchors.samples)
        receiver = self.anchors.receiver[path - 1]
        same = self._all_clusters[receiver] == self.anchors.cluster[path][..., None]
        members = np.where(same & (path > 0)[..., None], self._paths[receiver], -1)
        members[path == 0, 0] = 0
        occurs = np.asarray(visible.any(axis=1))
        is_member = ((members >= 0) & occurs[..., None]).reshape(len(rays), -1)
        order = np.argsort(~is_member, axis=1, kind="stable")[:, : is_member.sum(axis=1).max()]
        joined = order // members.shape[2]
        members = pick(members.reshape(len(rays), -1), order).clip(0)
        visible = np.take_along_axis(visible, joined[:, None], 2) & pick(is_member, order)[:, None]
        return members * self.anchors.samples + pick(sample, joined), visible

    def _promising(
        self, neighbours: NDArray, offset: NDArray, count: int
    ) -> tuple[NDArray, NDArray]:
        """The `count` best clusters other than line of sight, and the path that represents each.

        Strong paths that passed close by are preferred. The chosen cost is log(miss + 0.3) −
        excess/40 dB, where the miss is in label spacings and a step along the ray counts less. So a
        path that is 28 dB weaker must pass twice as close.
        """
        width = min(count, self.clusters.shape[1])
        cluster, path = (
            self.clusters[:, :width][neighbours],
            self._representatives[:, :width][neighbours],
        )
        along = (self._arrival_plan[path] @ offset[..., None])[..., 0]
        miss = dot(offset, offset)[..., None] - (1 - ALONG_DISCOUNT**2) * along**2
        cost = np.log(np.sqrt(miss.clip(0)) + 0.3) - self.anchors.excess_db[path] / 40
        if self._sparse is not None:
            cost += _SHALLOW_COST * self.anchors.shallow[neighbours][..., None]
        cluster = np.where(cluster > 0, cluster, -1).reshape(len(cluster), -1)
        order = np.argsort(np.where(cluster > 0, cost.reshape(cluster.shape), np.inf), axis=1)
        cluster, path = (
            np.take_along_axis(a.reshape(order.shape), order, 1) for a in (cluster, path)
        )
        cluster, path = _distinct(cluster, path, count)
        return np.where(cluster > 0, cluster, -2), path


def _distinct(cluster: NDArray, path: NDArray, count: int) -> tuple[NDArray, NDArray]:
    """In each row, the first `count` different clusters, padded with −1, and their first paths."""
    width = cluster.shape[1]
    keys = np.sort(cluster.astype(np.int64) * width + np.arange(width), axis=1)
    fresh = (np.diff(keys // width, axis=1, prepend=-1) != 0) & (keys >= 0)
    places = np.sort(np.where(fresh, keys % width, width), axis=1)[:, :count]
    cluster, path = (np.take_along_axis(a, places % width, axis=1) for a in (cluster, path))
    return np.where(places < width, cluster, -1), path
