"""From labelled receivers and unlabelled positions to a rule, under any scheme.

Nothing here is ever given the paths or labels of an unlabelled receiver.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from beamsim.base.errors import InputError
from beamsim.base.progress import Progress, silent
from beamsim.base.threads import check_device
from beamsim.config import FitConfig
from beamsim.measuring.truth import Labelled, Labels, link_of, utility
from beamsim.ppi.adaptive import Validation
from beamsim.ppi.data import Data, pool_rows
from beamsim.ppi.fitting import Fit, fit
from beamsim.ppi.folds import held_out_sets, teach
from beamsim.ppi.loss import Loss
from beamsim.ppi.schemes import META_SCHEMES, SCHEMES, Design, Scheme
from beamsim.selectors.classifier import ClassifierRule
from beamsim.selectors.features import Embedding, RbfFeatures, ScaledFeatures, resolution_m
from beamsim.selectors.references import LocationRule, MapRule, NearestRule
from beamsim.selectors.selector import Rule
from beamsim.training.memo import Memo
from beamsim.training.resources import check_training_fits
from beamsim.training.teachers import ClassifierTeachers, MapTeachers, map_key
from ckm.link import Link

if TYPE_CHECKING:
    from beamsim.ppi.neural import NetworkLoss

_RIDGE_AT_ONE_LABEL = 3.5e-4
_STEPS_AT_ONE_LABEL = 22
_WEIGHT_DECAY, _FEW_LABELS = 0.3, 500  # The decay fades as more labels pin the network down.


@dataclass(frozen=True, eq=False)
class Trained:
    rule: Rule
    lam: float | None = None
    kappa: float | None = None
    seconds: float = 0.0


class Trainer:
    """Trainers may share a `memo` if they differ only in the link and the map.

    `transductive` says that rules will be scored at the unlabelled positions themselves.
    """

    def __init__(
        self,
        labelled: Labelled,
        unlabelled_m: NDArray,
        config: FitConfig,
        memo: Memo | None = None,
        progress: Progress = silent,
        *,
        transductive: bool = False,
    ) -> None:
        check_device(config.device)
        chosen = np.random.default_rng([config.seed, 9]).permutation(len(unlabelled_m))
        self.unlabelled_m = unlabelled_m[np.sort(chosen[: config.max_unlabelled])]
        self.labelled, self.config, self.link = labelled, config, link_of(labelled)
        self.memo, self.progress = memo or Memo(), progress
        self.transductive = transductive and len(self.unlabelled_m) == len(unlabelled_m)
        transmitter = labelled.site.transmitter_m if isinstance(labelled, Labels) else None
        self.embedding = Embedding.of(labelled.positions_m, transmitter)
        self.beam_count = self.link.size if self.link else int(labelled.beams.max()) + 1
        self.with_map = config.teaches_with_map and (bool(self.link) or config.teacher == "ckm")

    def train(self, name: str) -> Trained:
        uses_map = name == "ckm" or (self.with_map and name in SCHEMES and name != "erm")
        key = ("rule", name, self.link, map_key(self.config.ckm) if uses_map else None)
        trained = self.memo.get(key, lambda: self._train(name))
        return replace(trained, seconds=self.memo.seconds(key))

    def _train(self, name: str) -> Trained:
        if name == "nearest":
            return Trained(NearestRule(self.labelled.positions_m, self.labelled.beams))
        if name == "location":
            labels = self._labels("`scheme='location'`")
            return Trained(LocationRule(labels.site.transmitter_m, labels.link))
        if name == "ckm":
            maps = self._map_teachers("`scheme='ckm'`")
            return Trained(MapRule(maps.trained([np.arange(0)])[0], maps.labels.link))
        scheme = (SCHEMES | META_SCHEMES)[name].fixing(lam=self.config.lam, kappa=self.config.kappa)
        result = self._fit(scheme, self._taught(scheme.design))
        return Trained(self._rule(result.model), result.lam, result.kappa)

    def _fit(self, scheme: Scheme, data: Data) -> Fit:
        self.progress(f"Fitting {scheme.name}", 0, 1)
        if scheme.name in META_SCHEMES:
            from beamsim.ppi.meta import fit_meta

            sets = held_out_sets(scheme.design, len(data.x), self.config.folds, self.config.seed)
            teachers = [self._classifier_teachers().trained(rows) for rows in sets]
            return fit_meta(scheme, self._network_loss(), data, teachers)

        def held_out_utility(model: Any, rows: NDArray) -> NDArray:
            held_out = self.labelled[rows]
            return utility(held_out, self._rule(model).beams(held_out.positions_m, 1))

        validation = Validation(self._teach, held_out_utility, self.config.seed, self.transductive)
        return fit(scheme, self._loss(), data, validation)

    def _rule(self, model: Any) -> ClassifierRule:
        link = self.link if self.config.decision == "expected" else None
        return ClassifierRule(self.embedding, self._features(self.config.selector)[0], model, link)

    def _features(self, family: str) -> tuple[RbfFeatures | ScaledFeatures, Data]:
        """A family's feature map and the data under it. Every scheme gets the same."""
        points = self.embedding(self.labelled.positions_m)
        finest = resolution_m(points, self.labelled.beams)

        def build() -> tuple[RbfFeatures | ScaledFeatures, Data]:
            config, count = self.config, len(self.labelled)
            width = config.features or int(np.clip(count // 2, 400, 1000))
            width = min(width, count + len(self.unlabelled_m))
            teachers = config.folds + config.bootstrap
            check_training_fits(count, len(self.unlabelled_m), width, self.beam_count, teachers)
            others = self.embedding(self.unlabelled_m)
            features: RbfFeatures | ScaledFeatures = (
                RbfFeatures.fit(
                    np.vstack([points, others]), width, finest, config.length_scale_m, config.seed
                )
                if family == "softmax"
                else ScaledFeatures.fit(points)
            )
            return features, Data(
                features(points), self.labelled.beams, features(others), pools=pool_rows(others)
            )

        features, data = self.memo.get(("features", family, finest), build)
        return features, replace(data, y=self.labelled.beams)

    def _taught(self, design: Design) -> Data:
        config, data = self.config, self._features(self.config.selector)[1]
        if design == "none":
            return data
        options = {"folds": config.folds, "bootstrap": config.bootstrap, "seed": config.seed}
        key = ("taught", design, self.link, map_key(config.ckm) if self.with_map else None)
        return self.memo.get(key, lambda: teach(data, design, self._teach, **options))

    def _teach(self, sets: list[NDArray]) -> Iterator[tuple[NDArray, NDArray]]:
        teacher = (
            self._map_teachers("`teacher='ckm'`") if self.with_map else self._classifier_teachers()
        )
        self.progress("Teachers", 0, len(sets))
        for done, predictions in enumerate(teacher(sets), 1):
            self.progress("Teachers", done, len(sets))
            yield predictions

    def _labels(self, option: str) -> Labels:
        if not isinstance(self.labelled, Labels):
            raise InputError(
                f"{option} needs a site with paths, not measured sweeps. Choose another."
            )
        return self.labelled

    def _map_teachers(self, option: str) -> MapTeachers:
        return MapTeachers(self._labels(option), self.unlabelled_m, self.config, self.memo)

    def _classifier_teachers(self) -> ClassifierTeachers:
        return ClassifierTeachers(
            self._features("mlp")[1], self._network_loss(), self.link, self.memo
        )

    def _loss(self) -> Loss:
        if self.config.selector == "mlp":
            return self._network_loss()
        from beamsim.ppi.softmax import SoftmaxLoss

        ridge = self.config.ridge or _RIDGE_AT_ONE_LABEL / np.sqrt(len(self.labelled))
        return SoftmaxLoss(self.beam_count, ridge, seed=self.config.seed, device=self.config.device)

    def _network_loss(self) -> "NetworkLoss":
        from beamsim.ppi.neural import NetworkLoss

        return NetworkLoss(
            self.beam_count,
            steps=self.config.steps or round(_STEPS_AT_ONE_LABEL * np.sqrt(len(self.labelled))),
            weight_decay=_WEIGHT_DECAY * min(1, _FEW_LABELS / len(self.labelled)) ** 2,
            ramp=self.config.ramp,
            similarity=partial(_beam_similarity, self.link) if self.link else None,
            seed=self.config.seed,
            device=self.config.device,
        )


def _beam_similarity(link: Link, beams: NDArray) -> sparse.csr_array:
    """The squared overlap of beams, within their main lobes."""
    blocks = (
        link.overlap(aims[:, None], beams) ** 2
        for aims in np.split(beams, range(256, len(beams), 256))
    )
    return sparse.vstack(
        [sparse.csr_array(block * (block > 0.02)) for block in blocks], format="csr"
    )
