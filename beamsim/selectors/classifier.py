"""From a trained classifier's probabilities to beams."""

from dataclasses import dataclass
from typing import Any, ClassVar

import h5py
import numpy as np
from numpy.typing import NDArray
from scipy import special

from beamsim.base import hdf5
from beamsim.base.threads import for_each
from beamsim.selectors.features import Embedding, RbfFeatures, ScaledFeatures
from beamsim.selectors.rules import Rule, beams_from_votes
from ckm.radio.beam_lists import pick
from ckm.radio.link import Link

_CONSIDERED = 16  # Chosen: the fewest likely beams among which the expected capacity is compared.
_CHUNK_LOGITS = 2_000_000


@dataclass(frozen=True, eq=False, repr=False)
class ClassifierRule(Rule):
    """A trained classifier, whose `model` has `classes` and `logits(x)`.

    With a `link`, beams are picked for their expected capacity, so near misses count. Without one
    they are the likeliest, as in the paper.
    """

    kind: ClassVar[str] = "classifier"

    embedding: Embedding
    features: RbfFeatures | ScaledFeatures
    model: Any
    link: Link | None

    def beams(self, positions_m: NDArray, top: int) -> NDArray:
        step = max(1, _CHUNK_LOGITS // max(len(self.model.classes), (_CONSIDERED + 2 * top) ** 2))
        chunks = np.split(positions_m, range(step, len(positions_m), step))
        count = max(_CONSIDERED, 4 * top) if self.link else top
        return np.vstack(
            for_each(lambda c: beams_from_votes(*self.votes(c, count), self.link, top), chunks)
        )

    def deciding_link(self, link: Link | None) -> Link | None:
        return self.link

    def votes(self, positions_m: NDArray, count: int) -> tuple[NDArray, NDArray]:
        """Up to `count` beams for each position, likeliest first, and their chances among them."""
        logits = self.model.logits(self.features(self.embedding(positions_m)))
        count = min(logits.shape[1], count)
        best = np.argpartition(-logits, count - 1, axis=1)[:, :count]
        logits = pick(logits, best)
        order = np.lexsort((best, -logits))
        return self.model.classes[pick(best, order)], special.softmax(pick(logits, order), axis=1)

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
        stored = hdf5.read_arrays(group["layers"])
        classes = hdf5.read_array(group, "classes")
        layers = [stored[str(i)] for i in range(len(stored))]
        arrays = hdf5.read_arrays(group["features"])
        embedding = Embedding(**hdf5.read_arrays(group["embedding"]))
        link = link if group.attrs["expected_capacity"] else None
        if hdf5.read_text(group, "family") == "softmax":
            from beamsim.ppi.softmax import SoftmaxModel

            return ClassifierRule(
                embedding, RbfFeatures(**arrays), SoftmaxModel(classes, layers[0]), link
            )
        from beamsim.ppi.neural import NetworkModel, Perceptron

        model = NetworkModel(classes, Perceptron(layers))
        return ClassifierRule(embedding, ScaledFeatures(**arrays), model, link)
