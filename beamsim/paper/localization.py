"""Indoor localization from RSSI (section VII): an extreme learning machine under every scheme."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError, check_choice, check_count, check_number
from beamsim.base.memo import Memo
from beamsim.base.memory import check_memory
from beamsim.base.progress import Progress, silent
from beamsim.base.tabular import Tabular
from beamsim.config.methods import scheme_names
from beamsim.config.trials import MOST_TRIALS
from beamsim.measurement.metrics import Estimate, with_intervals
from beamsim.ppi.data import Data
from beamsim.ppi.estimator import from_estimator
from beamsim.ppi.fitting import Validation, fit
from beamsim.ppi.folds import teach
from beamsim.ppi.schemes import SCHEMES, Design
from beamsim.ppi.squared import SquaredLoss
from beamsim.studies.study import Layout, Point, Published, Study, Values, digest
from beamsim_datasets.measurements.fingerprints import Fingerprints

_TEST_SHARE = 0.2
_RIDGES = np.logspace(-6, 0, 13)
_METRICS = {
    "error_m": "Mean error (m)",
    "x_error_m": "Longitude error (m)",
    "y_error_m": "Latitude error (m)",
}


@dataclass(frozen=True, kw_only=True)
class LocalizeConfig:
    """The settings of `localize`. A fifth of the rows are scored.

    Parameters
    ----------
    n : int
        How many rows are labelled.
    schemes : tuple of str
        The schemes to compare, or "all". The nearest neighbour is always added.
    split : {"random", "position"}
        With "position", training sees none of the scored rows' places.
    features : int
        The machine's hidden width.
    ridge : float, optional
        By default ERM's leave-one-out error picks it.
    folds : int
        The K of cross-prediction.
    lam : float, optional
        Fixes λ, from 0 to 1, in the schemes that would tune it.
    trials : int
        Random splits to average over.
    seed : int
        One seed gives one result.

    Raises
    ------
    InputError
        If a value is out of range.
    """

    n: int = 100
    schemes: tuple[str, ...] = ("tuned-cppi",)
    split: str = "random"
    features: int = 400
    ridge: float | None = None
    folds: int = 8
    lam: float | None = None
    trials: int = 1
    seed: int = 0

    def __post_init__(self) -> None:
        names = (*scheme_names(self.schemes, [*SCHEMES]), "nearest")
        object.__setattr__(self, "schemes", tuple(dict.fromkeys(names)))
        for name in self.schemes:
            check_choice("scheme", name, [*SCHEMES, "nearest"])
        check_choice("split", self.split, ["random", "position"])
        check_count("folds", self.folds, 2)
        check_count("`n` (at least `folds`)", self.n, self.folds)
        check_count("features", self.features)
        check_count("trials", self.trials, 1, MOST_TRIALS)
        check_count("seed", self.seed, 0)
        check_number("ridge", self.ridge or 0, 0)
        check_number("lam", self.lam or 0, 0, 1)


class _LocalizationTrial:
    def __init__(self, fingerprints: Fingerprints, config: LocalizeConfig, index: int) -> None:
        from beamsim.ppi.neural import NetworkRegressor

        self.config, self._taught = config, cache(self._teach)
        rng = np.random.default_rng([config.seed, index])
        test, train = split_rows(fingerprints.positions_m, config.split, rng)
        if config.n >= len(train):
            raise InputError(
                f"`n`: {config.n} leaves none of {len(train)} training rows unlabelled. Lower it."
            )
        self.seed = int(rng.integers(2**31))
        self.labelled, self.unlabelled, self.test = train[: config.n], train[config.n :], test
        self.x = _signal_levels(fingerprints.rssi_dbm, train)
        self.y = fingerprints.positions_m - fingerprints.positions_m[self.labelled].mean(axis=0)
        check_memory(40 * config.features * (len(self.x) + config.features), "Lower `features`")
        self.hidden = _hidden_layer(self.x, train, config.features, rng)
        self.data = Data(
            self.hidden[self.labelled], self.y[self.labelled], self.hidden[self.unlabelled]
        )
        self.loss = SquaredLoss(_best_ridge(self.data) if config.ridge is None else config.ridge)
        inputs = self.x[self.labelled], self.data.y, self.x[self.unlabelled]
        self.teacher = from_estimator(NetworkRegressor(seed=self.seed), *inputs)

    def run(self, name: str) -> Values:
        if name == "nearest":
            known = self.x[self.labelled]
            distance = (known**2).sum(axis=1) - 2 * self.x[self.test] @ known.T
            predicted = self.data.y[distance.argmin(axis=1)]
            lam = None
        else:
            scheme = SCHEMES[name].fixing(lam=self.config.lam)
            data = self._taught(scheme.design)
            result = fit(
                scheme, self.loss, data, Validation(self.teacher, self._utility, self.seed)
            )
            predicted = result.model.predict(self.hidden[self.test])
            lam = result.lam
        miss = predicted - self.y[self.test]
        errors = [_distance(miss).mean(), *np.abs(miss).mean(axis=0)]
        return {**dict(zip(_METRICS, map(float, errors), strict=True)), "lambda": lam}

    def _teach(self, design: Design) -> Data:
        return teach(self.data, design, self.teacher, folds=self.config.folds, seed=self.seed)

    def _utility(self, model: Any, rows: NDArray) -> NDArray:
        return -_distance(model.predict(self.data.x[rows]) - self.data.y[rows])


def split_rows(
    positions_m: NDArray, split: str, rng: np.random.Generator
) -> tuple[NDArray, NDArray]:
    """Test rows, and shuffled training rows."""
    group = np.arange(len(positions_m))
    if split == "position":
        group = np.unique(positions_m, axis=0, return_inverse=True)[1].ravel()
    count = group.max() + 1
    tested = np.isin(group, rng.permutation(count)[: max(1, round(_TEST_SHARE * count))])
    return np.flatnonzero(tested), rng.permutation(np.flatnonzero(~tested))


def _distance(miss: NDArray) -> NDArray:
    return np.linalg.norm(miss, axis=1)


def _signal_levels(rssi_dbm: NDArray, train: NDArray) -> NDArray:
    """Levels above the weakest in training. Rows have unit length, as devices differ in gain."""
    heard = ~np.isnan(rssi_dbm[train]).all(axis=0)
    if not heard.any():
        raise InputError(
            "`fingerprints`: no training row hears an access point. Choose another floor."
        )
    levels = np.nan_to_num(rssi_dbm[:, heard] - np.nanmin(rssi_dbm[train]) + 1).clip(0)
    return levels / np.linalg.norm(levels, axis=1, keepdims=True).clip(1e-9)


def _hidden_layer(x: NDArray, train: NDArray, width: int, rng: np.random.Generator) -> NDArray:
    """h(X) = cos(WX + b), fixed at random with unit-variance WX, and a constant for the offset."""
    centred = (x - x[train].mean(axis=0)) / (np.sqrt(x[train].var(axis=0).sum()) or 1)
    weights = rng.normal(size=(x.shape[1], width))
    offsets = rng.uniform(0, 2 * np.pi, width)
    hidden = np.cos(centred @ weights + offsets)
    return np.column_stack([hidden / np.sqrt(width), np.ones(len(x))])


def _best_ridge(data: Data) -> float:
    from sklearn.linear_model import RidgeCV

    return float(
        RidgeCV(_RIDGES * len(data.x), fit_intercept=False).fit(data.x, data.y).alpha_ / len(data.x)
    )


class Localization(dict[str, dict[str, Estimate]], Tabular):
    """What `localize` gives: each scheme's errors by name, as in `result["erm"]["error_m"]`."""

    def _table(self) -> list[dict[str, Any]]:
        return [{"scheme": name, **with_intervals(own)} for name, own in self.items()]


def localize(
    fingerprints: Fingerprints, config: LocalizeConfig | None = None, *, progress: Progress = silent
) -> Localization:
    """Locate devices from Wi-Fi fingerprints under each scheme, and score the result.

    Parameters
    ----------
    fingerprints : Fingerprints
    config : LocalizeConfig, optional
    progress : callable, optional
        Called as ``progress(stage, done, total)``.

    Returns
    -------
    Localization
        A dict by scheme, with the nearest neighbour: error_m, x_error_m, y_error_m and any lambda.

    Raises
    ------
    InputError
        If `n` leaves no row unlabelled, or no training row hears anything.

    Examples
    --------
    >>> x = np.linspace(0, 20, 100)
    >>> heard = Fingerprints(np.c_[-40 - x, x - 60], np.c_[x, 0 * x])
    >>> localize(heard, LocalizeConfig(n=40, schemes=("erm",)))["erm"]["error_m"].mean < 1
    True
    """
    config = config or LocalizeConfig()
    rows: dict[str, list[Values]] = {name: [] for name in config.schemes}
    for index in range(config.trials):
        progress("Trials", index, config.trials)
        trial = _LocalizationTrial(fingerprints, config, index)
        for name, values in rows.items():
            values.append(trial.run(name))
    result = Localization()
    for name, trials in rows.items():
        keys = [key for key, first in trials[0].items() if first is not None]
        result[name] = {key: Estimate.of([trial[key] for trial in trials]) for key in keys}
    return result


@dataclass(frozen=True, eq=False)
class LocalizationStudy(Study):
    fingerprints: Fingerprints
    config: LocalizeConfig
    sizes: tuple[int, ...]
    published: Published | None = None

    def identity(self) -> dict[str, Any]:
        data = digest([self.fingerprints.rssi_dbm, self.fingerprints.positions_m])
        return {"data_sha256": data, **asdict(self.config), "n": self.sizes}

    def layout(self) -> Layout:
        return Layout("Indoor localization", {"n": "Labelled rows n"}, _METRICS)

    def batches(self) -> list[list[Point]]:
        return [
            [{"n": n, "scheme": scheme, "trial": trial} for scheme in self.config.schemes]
            for trial in range(self.config.trials)
            for n in self.sizes
        ]

    def worker(self) -> Callable[[Point], Values]:
        memo = Memo()

        def compute(point: Point) -> Values:
            config = replace(self.config, n=point["n"])
            trial = memo.call(_LocalizationTrial, self.fingerprints, config, point["trial"])
            return trial.run(point["scheme"])

        return compute
