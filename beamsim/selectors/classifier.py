"""From a trained classifier's probabilities to beams."""

from dataclasses import dataclass
from typing import Any, ClassVar

import h5py
import numpy as np
from numpy.typing import NDArray

from beamsim.base import hdf5
from beamsim.selectors.features import Embedding, RbfFeatures, ScaledFeatures
from ckm.link import Link
from ckm.shortlist import fill_with_neighbours, first_distinct, greedy_cover

_CONSIDERED = 16
_TYPICAL_SNR = 100.0  # A classifier knows no gains, so it weighs a miss as it would cost at 20 dB.
_CHUNK_LOGITS = 2_000_000


@dataclass(frozen=True, eq=False)
class ClassifierRule:
    """With a `link`, beams are picked for their expected capacity, so near misses count.

    Without one they are the likeliest, as in the paper. `model` has `classes` and `logits(x)`.
    """

    kind: ClassVar[str] = "classifier"

    embedding: Embedding
    features: RbfFeatures | ScaledFeatures
    model: Any
    link: Link | None

    def beams(self, positions_m: NDArray, top: int) -> NDArray:
        step = max(1, _CHUNK_LOGITS // max(len(self.model.classes), (_CONSIDERED + 2 * top) ** 2))
        chunks = np.split(positions_m, range(step, len(positions_m), step))
        return np.vstack([self._decide(self.features(self.embedding(c)), top) for c in chunks])

    def _decide(self, x: NDArray, top: int) -> NDArray:
        logits = self.model.logits(x)
        count = min(logits.shape[1], max(_CONSIDERED, 4 * top) if self.link else top)
        best = np.argpartition(-logits, count - 1, axis=1)[:, :count]
        logits = np.take_along_axis(logits, best, axis=1)
        order = np.lexsort((best, -logits))
        beams = self.model.classes[np.take_along_axis(best, order, axis=1)]
        if self.link is None:
            return first_distinct(beams, top)
        logits = np.take_along_axis(logits, order, axis=1)
        capacity = np.log1p(_TYPICAL_SNR * self.link.overlap(beams[:, :, None], beams[:, None, :]))
        chosen = greedy_cover(beams, capacity, np.exp(logits - logits[:, :1]), top)
        return fill_with_neighbours(chosen, self.link)

    def write(self, group: h5py.Group) -> None:
        softmax = isinstance(self.features, RbfFeatures)
        hdf5.write_text(group, "family", "softmax" if softmax else "mlp")
        group.attrs["expected_capacity"] = self.link is not None
        hdf5.write_arrays(group.create_group("embedding"), vars(self.embedding))
        hdf5.write_arrays(group.create_group("features"), vars(self.features))
        hdf5.write_array(group, "classes", self.model.classes)
        layers = [self.model.coef] if softmax else self.model.network.arrays()
        hdf5.write_arrays(group.create_group("layers"), {str(i): a for i, a in enumerate(layers)})

    @staticmethod
    def read(group: h5py.Group, link: Link | None) -> "ClassifierRule":
        stored, classes = hdf5.read_arrays(group["layers"]), hdf5.read_array(group, "classes")
        layers = [stored[str(i)] for i in range(len(stored))]
        arrays = hdf5.read_arrays(group["features"])
        embedding = Embedding(**hdf5.read_arrays(group["embedding"]))
        link = link if group.attrs["expected_capacity"] else None
        if hdf5.read_text(group, "family") == "softmax":
            from beamsim.ppi.softmax import SoftmaxModel

            return ClassifierRule(
                embedding, RbfFeatures(**arrays), SoftmaxModel(classes, layers[0]), link
            )
        from beamsim.ppi.networks import Perceptron
        from beamsim.ppi.neural import NetworkModel

        model = NetworkModel(classes, Perceptron(layers))
        return ClassifierRule(embedding, ScaledFeatures(**arrays), model, link)
