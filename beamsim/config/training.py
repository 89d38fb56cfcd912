"""The options of training, and the config of `fit`."""

import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

from beamsim.base.errors import InputError, check_choice, check_count, check_number
from beamsim.config.labels import LabelConfig
from beamsim.config.methods import PPI_SCHEMES, SCHEME_NAMES, OwnScheme, method_of
from beamsim.config.presets import PRESETS, Departures
from beamsim.config.probing import check_hit_rate
from beamsim.ppi.schemes import META_SCHEMES, RAMPS, SCHEMES
from ckm.maps.registry import MAPS

if TYPE_CHECKING:
    from ckm.maps.interface import ChannelMap


SELECTORS = ("softmax", "mlp")


@runtime_checkable
class _Fits(Protocol):
    """`ChannelMap` as far as the options can check it without importing NumPy."""

    fit: Any


@dataclass(frozen=True, repr=False, kw_only=True)
class MapOptions:
    """The map that is trained.

    Attributes
    ----------
    ckm : {"mlp", "knn", "anchor", "auto"} or ChannelMap
        A built-in map, or an untrained one of your own.
    folds : int
        The K of "auto", and of cross-prediction.
    device : str
        Where torch trains.
    seed : int
        One seed gives one result.
    """

    ckm: "str | ChannelMap" = "mlp"
    folds: int = 8
    device: str = "cpu"
    seed: int = 0

    def check_map(self, labels: LabelConfig) -> None:
        """Raise `InputError` if a value is not allowed, or the map cannot use the surroundings."""
        if not isinstance(self.ckm, _Fits):
            check_choice("ckm", self.ckm, [*MAPS, "auto"])
        elif isinstance(self.ckm, type):
            raise InputError(f"`ckm` is a class. Give an instance: {self.ckm.__name__}().")
        elif labels.twin is not None:
            raise InputError("`twin` joins a built-in map only. Name one in `ckm`.")
        if labels.buildings is not None and self.ckm not in (MapOptions.ckm, "anchor", "auto"):
            raise InputError("`buildings` are for the anchor map. Set `ckm` to anchor.")
        check_count("folds", self.folds, 2)
        check_count("seed", self.seed, 0)
        if not re.fullmatch(r"(cpu|cuda|mps|xpu)(:\d+)?", self.device):
            raise InputError(
                f"`device`: {self.device!r} is unknown. Give cpu, cuda, cuda:N, mps or xpu."
            )

    def check_folds(self, labels: int, option: str = "n") -> None:
        """Refuse fewer labels than folds, and blame `option`."""
        if labels < self.folds:
            raise InputError(
                f"`{option}`: {labels} labelled receivers to train on are fewer than the "
                f"{self.folds} folds. Label more, or lower `folds`."
            )


@dataclass(frozen=True, repr=False, kw_only=True)
class TrainingOptions(MapOptions):
    """The part of `FitConfig` that trains selectors. An option left at None comes from the data.

    Attributes
    ----------
    selector : {"softmax", "mlp"}
        The classifier that a scheme trains.
    teacher : {"auto", "ckm", "classifier"}
        What labels the unlabelled positions. "auto" is the map for softmax, where one can learn.
    decision : {"expected", "likeliest"}
        Choose the beam of best expected capacity, or the likeliest.
    bootstrap : int
        How many separate teachers estimate λ.
    lam, kappa : float, optional
        From 0 to 1, in place of the values that a scheme would tune.
    features, length_scale_m, ridge : optional
        The softmax selector's number of features, kernel length and ridge weight.
    steps : int, optional
        Gradient steps of each neural classifier.
    ramp : {"linear", "quadratic"}
        How a neural student's labelled terms are brought in.
    max_unlabelled : int, optional
        The most unlabelled positions to train on.
    coverage : float, optional
        The hit rate: the chance that a shortlist holds a beam within 1 dB of the best.
    preset : {"default", "paper"}
        "paper" follows the paper wherever it is specific, and so always takes the likeliest beam.

    Raises
    ------
    InputError
        If a value is not allowed.
    """

    selector: str = "softmax"
    teacher: str = "auto"
    decision: str = "expected"
    bootstrap: int = 0
    lam: float | None = None
    kappa: float | None = None
    features: int | None = None
    length_scale_m: float | None = None
    ridge: float | None = None
    steps: int | None = None
    ramp: str = "linear"
    max_unlabelled: int | None = None
    coverage: float | None = None
    preset: str = "default"

    def __post_init__(self) -> None:
        if self.coverage is not None:
            check_number("coverage", self.coverage, high=0.999999, positive=True)
        check_choice("selector", self.selector, SELECTORS)
        check_choice("teacher", self.teacher, ["auto", "ckm", "classifier"])
        check_choice("decision", self.decision, ["expected", "likeliest"])
        check_choice("ramp", self.ramp, RAMPS)
        check_choice("preset", self.preset, PRESETS)
        check_count("bootstrap", self.bootstrap, 0)
        for option, share in (("lam", self.lam), ("kappa", self.kappa)):
            check_number(option, share or 0, 0, 1)
        for option, scale in (("length_scale_m", self.length_scale_m), ("ridge", self.ridge)):
            check_number(option, 1 if scale is None else scale, 1e-12, 1e12)
        counts = {
            "features": self.features,
            "steps": self.steps,
            "max_unlabelled": self.max_unlabelled,
        }
        for option, count in counts.items():
            check_count(option, 1 if count is None else count)
        if self.lam == self.kappa == 0:
            raise InputError("`lam` and `kappa` are both 0, which leaves no data. Raise one.")

    @property
    def departures(self) -> Departures:
        """Where the preset departs from the paper."""
        return PRESETS[self.preset]

    @property
    def applied_decision(self) -> str:
        """`decision`, unless the preset overrides it."""
        return self.decision if self.departures.expected_decision else "likeliest"

    @property
    def teaches_with_map(self) -> bool:
        """Whether teachers are maps, where the labels allow one."""
        return self.teacher == "ckm" or (self.teacher, self.selector) == ("auto", "softmax")

    def uses_map(self, scheme: str) -> bool:
        """Whether the choice of map matters to a scheme."""
        taught = scheme in SCHEMES and SCHEMES[scheme].design != "none"
        method = method_of(scheme)
        return method.is_map or method.kind == "own" or (taught and self.teaches_with_map)

    def obstacle(self, scheme: str) -> str | None:
        """Why a scheme does not apply to this selector, if it does not."""
        if scheme in META_SCHEMES and (self.selector != "mlp" or self.teaches_with_map):
            return "trains networks only. Use `selector='mlp'` with classifier teachers"
        if scheme == "adaptive-cppi" and self.selector != "softmax":
            return "tunes the softmax selector only. Use `selector='softmax'`"
        return None

    def check_scheme(self, scheme: str) -> None:
        """Raise `InputError` if the scheme is unknown, or does not apply to this selector."""
        if not isinstance(scheme, OwnScheme):
            check_choice("scheme", scheme, SCHEME_NAMES)
        if obstacle := self.obstacle(scheme):
            raise InputError(f"`scheme`: {scheme} {obstacle}.")


@dataclass(frozen=True, repr=False, kw_only=True)
class FitConfig(TrainingOptions, LabelConfig):
    """How labels are obtained and selectors trained.

    It takes the options of its three bases, which describe them. Those of `LinkConfig` are the
    arrays and the link budget. Those of labels are `measurement`, `label_errors`, `paths_kept`,
    `stated_errors`, `base_station`, `swept`, `twin`, `buildings`, `building_error` and
    `carrier_hz`. Those of training include `ckm`, `selector`, `teacher`, `folds`, `coverage`
    and `seed`.

    Raises
    ------
    InputError
        If a value is not allowed.
    """

    def to_dict(self) -> dict[str, Any]:
        """The options as JSON can hold them. A site or a map of your own appears by name."""
        return super().to_dict() | {"decision": self.applied_decision}

    def __post_init__(self) -> None:
        TrainingOptions.__post_init__(self)
        self.check_map(self)
        LabelConfig.__post_init__(self)

    def check_labelled(self, count: int, schemes: tuple[str, ...], option: str = "n") -> None:
        """Refuse fewer labelled receivers than the schemes need, and blame `option`.

        A twin or a street map needs no folds, and answers alone where there is no label.
        """
        if self.coverage is not None:
            check_hit_rate(self.coverage, count)
        for name in schemes:
            if method_of(name).needs_labels and not count:
                raise InputError(
                    f"`scheme`: {name} learns from labels alone. Label some, or use ckm."
                )
        designs = {PPI_SCHEMES[name].design for name in schemes if name in PPI_SCHEMES}
        if "adaptive-cppi" in schemes and 0 < count < 5:
            raise InputError(f"`{option}`: adaptive-cppi needs 5 labels. Label more.")
        folded = designs & {"folds", "half"} or self.ckm == "auto"
        if folded and not (self.has_surroundings and self.teaches_with_map):
            self.check_folds(count, option)
