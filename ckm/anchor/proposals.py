"""The paths of nearby receivers as candidates at a position. They are labels, or a twin's.

Every ray of every neighbour is carried to the position. Rays that then leave and arrive alike are
one candidate, with their weighted mean direction and level, which averages the errors of noisy
labels. The weights serve for that and for a shortlist. Whether a candidate is there is for
`visibility` to say.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from beamsim.base.compiled import compiled
from ckm.anchor.anchors import VirtualAnchors
from ckm.anchor.candidates import Candidates
from ckm.geometry.carrying import EDGE_POINT, MIRROR, carry, dot, plus, unit, vector
from ckm.geometry.rays import ALONG_DISCOUNT, carried
from ckm.radio.multipath import UNKNOWN_INTERACTIONS
from ckm.radio.path_measurements import by_receiver

SUPPORT, SHARE, AT_NEAREST = 4, 1, 3
"""The number of features, and the places of two. They are the share of the neighbours that have a
candidate, by weight in two scales and by count, and whether the nearest has it."""

# These are chosen.
_PATHS = 8  # Of each neighbour, besides their ground bounces.
_MOST_GROUPS = 64
_BLUR = 0.015  # Within this share of the range, all neighbours weigh about the same.
# Rays are one candidate if they leave within the first angle, and arrive within the second.
_ALIKE_IF_EXACT, _ALIKE_IF_NOISY = np.cos([0.006, 0.15]), np.cos([0.02, 1.6])


class Proposals:
    """Makes candidates of the `anchors`' paths.

    `paths` (receivers, k) numbers each one's strongest, padded with 0, without their bounces.
    `power` (rays,) includes those.
    """

    def __init__(self, anchors: VirtualAnchors) -> None:
        self.anchors, samples = anchors, anchors.samples
        paths = 1 + by_receiver(anchors.receiver, len(anchors.positions_m))
        cluster = np.where(paths > 0, anchors.cluster[paths], -1)
        same = (cluster[:, :, None] == cluster[:, None]) & anchors.exact[:, None, None]
        earlier = np.tril(same, -1).any(axis=2)
        later = np.triu(same, 1)
        self._partner = np.zeros(len(anchors.cluster), int)
        self._partner[paths] = np.take_along_axis(paths, later.argmax(axis=2), 1) * later.any(
            axis=2
        )
        leading = paths * ~earlier
        order = np.argsort(leading == 0, axis=1, kind="stable")[:, :_PATHS]
        self.paths = np.ascontiguousarray(np.take_along_axis(leading, order, axis=1))

        power = np.abs(anchors.gain.reshape(-1, samples)) ** 2
        self.power = (power + power[self._partner] * (self._partner > 0)[:, None]).ravel()
        in_sight = self.paths[(self.paths > 0) & (anchors.cluster[self.paths] == 0)]
        self._sight_rays = samples * (in_sight if len(in_sight) else np.zeros(1, int))
        self._sight_tree = KDTree(anchors.rays.receiver_m[self._sight_rays])

    def at(self, positions_m: NDArray, neighbours: NDArray, count: int) -> Candidates:
        """The `count` most promising, from the receivers `neighbours` (positions, K)."""
        anchors, samples = self.anchors, self.anchors.samples
        alike = _ALIKE_IF_EXACT if samples == 1 else _ALIKE_IF_NOISY
        ray, found = _gather(
            anchors.rays.rows,
            self.power,
            anchors.cluster == 0,
            self.paths,
            np.ascontiguousarray(anchors.positions_m),
            np.ascontiguousarray(positions_m),
            np.ascontiguousarray(neighbours),
            alike,
            count,
        )
        unseen = ray[:, 0] < 0
        ray[unseen, 0] = self._sight_rays[self._sight_tree.query(positions_m[unseen])[1]]

        partner = self._partner[ray // samples] * samples
        members = np.stack([ray.clip(0), partner], axis=-1)
        rays = anchors.rays.rows[members]
        gain = anchors.gain[members] * np.stack([ray >= 0, (ray >= 0) & (partner > 0)], axis=-1)
        if samples > 1:
            own = carried(anchors.rays.rows, members[..., 0], positions_m[:, None])
            is_mean = found[..., 0] > 0
            level = found[..., 1] / np.sqrt(self.power[members[..., 0]] * own.scale**2)
            gain *= np.where(is_mean, level, 1)[..., None]
            _aim(
                rays[:, :, 0], own.departure, (found[..., 2:5] - own.departure) * is_mean[..., None]
            )
        codes = anchors.interactions
        codes = np.full(members.shape, UNKNOWN_INTERACTIONS) if codes is None else codes[members]
        share = found[..., 0]
        support = [np.log1p(300 * share) / 3, share, np.sqrt(found[..., 5]), found[..., 6]]
        return Candidates(rays, gain.astype(complex), codes, np.stack(support, axis=-1))


def _aim(rays: NDArray, departure: NDArray, step: NDArray) -> None:
    """Turn the rays' mirrors, so that each `departure` moves by a small `step` (Rodrigues)."""
    target = departure + step
    cross = target[..., :, None] * departure[..., None, :]
    cross -= cross.swapaxes(-1, -2)
    cosine = (target * departure).sum(axis=-1)[..., None, None]
    turn = np.eye(3) + cross + cross @ cross / (1 + cosine).clip(1e-6)
    mirror = rays[..., MIRROR:EDGE_POINT].reshape(turn.shape)
    rays[..., MIRROR:EDGE_POINT] = (turn @ mirror).reshape(*turn.shape[:-2], 9)


@compiled
def _gather(
    rays: NDArray,
    power: NDArray,
    in_sight: NDArray,
    paths: NDArray,
    places_m: NDArray,
    positions_m: NDArray,
    neighbours: NDArray,
    alike: NDArray,
    count: int,
) -> tuple[NDArray, NDArray]:
    """Each candidate's weightiest ray (positions, count), or −1, and seven numbers.

    They are its share by weight; its mean amplitude and departure; its share by count; and its
    share of the first neighbour's samples.
    """
    samples, asked = len(rays) // len(in_sight), neighbours.shape[1]
    chosen = np.full((len(positions_m), count), -1)
    found = np.zeros((len(positions_m), count, 7))
    sums, seeds = np.zeros((_MOST_GROUPS, 8)), np.zeros((_MOST_GROUPS, 6))
    best_ray, best_weight = np.zeros(_MOST_GROUPS, np.int64), np.zeros(_MOST_GROUPS)
    promise = np.zeros(_MOST_GROUPS)
    for row in range(len(positions_m)):
        position = vector(positions_m, row, 0)
        blur = _BLUR**2 * dot(position, position) + 1e-12
        sums[:], best_weight[:], groups, total = 0, 0, 1, 0.0
        for rank in range(asked):
            label = neighbours[row, rank]
            east, north, _ = plus(vector(places_m, label, 0), -1.0, position)
            nearness = 1 / (east**2 + north**2 + blur)
            total += nearness
            for slot in range(paths.shape[1] * samples):
                path = paths[label, slot // samples]
                if not path:
                    break
                ray = path * samples + slot % samples
                _, departure, arrival, scale = carry(rays, ray, position)
                group = 0 if in_sight[path] else 1
                while 0 < group < groups and not (
                    dot(departure, vector(seeds, group, 0)) > alike[0]
                    and dot(arrival, vector(seeds, group, 3)) > alike[1]
                ):
                    group += 1
                if group == _MOST_GROUPS:
                    continue
                if group == groups:
                    for axis in range(3):
                        seeds[group, axis], seeds[group, 3 + axis] = departure[axis], arrival[axis]
                    groups += 1
                along = east * arrival[0] + north * arrival[1]
                weight = 1 / (1 / nearness - (1 - ALONG_DISCOUNT**2) * along**2) / samples
                sums[group, 0] += weight
                sums[group, 1] += weight * np.sqrt(scale * np.sqrt(power[ray]))
                for axis in range(3):
                    sums[group, 2 + axis] += weight * departure[axis]
                sums[group, 5] += 1 / (samples * asked)
                sums[group, 6] += (rank == 0) / samples
                sums[group, 7] += nearness / samples
                if weight > best_weight[group]:
                    best_ray[group], best_weight[group] = ray, weight

        # A path that is 12 dB stronger is worth twice the weight.
        for group in range(groups):
            promise[group] = sums[group, 1] if group else np.inf
        for column in range(min(count, groups)):
            group = int(promise[:groups].argmax())
            promise[group] = -1
            if sums[group, 0]:
                chosen[row, column] = best_ray[group]
                found[row, column, 0] = sums[group, 7] / total
                found[row, column, 1] = (sums[group, 1] / sums[group, 0]) ** 2
                departure = unit(vector(sums, group, 2))[0]
                for axis in range(3):
                    found[row, column, 2 + axis] = departure[axis]
                found[row, column, 5], found[row, column, 6] = sums[group, 5], sums[group, 6]
    return chosen, found
