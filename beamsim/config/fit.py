"""The options of measuring labels and training on them."""

import re
from dataclasses import dataclass
from typing import TYPE_CHECKING

from beamsim.base.errors import InputError, check_choice, check_count, check_number
from beamsim.config.link import LinkConfig
from beamsim.ppi.schemes import META_SCHEMES, RAMPS, SCHEMES
from beamsim.selectors import rules
from ckm.registry import MAPS

if TYPE_CHECKING:
    from ckm.maps import ChannelMap

REFERENCES = ("perfect-csi", *rules.REFERENCES)
ALL_SCHEMES = (*SCHEMES, *META_SCHEMES, *REFERENCES)
SELECTORS = ("softmax", "mlp")
MAX_PROBES = 64


@dataclass(frozen=True, repr=False, kw_only=True)
class FitConfig(LinkConfig):
    """How selectors are trained. An option left at None is derived from the data.

    `ckm` is a built-in map's name, "auto", or an untrained map of your own. `lam` and `kappa`
    replace the values that a scheme would tune.
    """

    ckm: "str | ChannelMap" = "mlp"
    selector: str = "softmax"
    teacher: str = "auto"
    decision: str = "expected"
    folds: int = 8
    bootstrap: int = 0
    lam: float | None = None
    kappa: float | None = None
    features: int | None = None
    length_scale_m: float | None = None
    ridge: float | None = None
    steps: int | None = None
    ramp: str = "linear"
    max_unlabelled: int | None = None
    device: str = "cpu"
    seed: int = 0

    def __post_init__(self) -> None:
        if not (hasattr(self.ckm, "fit") and hasattr(self.ckm, "predict")):
            check_choice("ckm", self.ckm, [*MAPS, "auto"])
        elif isinstance(self.ckm, type):
            raise InputError(f"ckm is a class. Give an instance: {self.ckm.__name__}().")
        check_choice("selector", self.selector, SELECTORS)
        check_choice("teacher", self.teacher, ["auto", "ckm", "classifier"])
        check_choice("decision", self.decision, ["expected", "likeliest"])
        check_choice("ramp", self.ramp, RAMPS)
        check_count("folds", self.folds, 2)
        check_count("bootstrap", self.bootstrap, 0)
        check_count("seed", self.seed, 0)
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
        if not re.fullmatch(r"(cpu|cuda|mps|xpu)(:\d+)?", self.device):
            raise InputError(
                f"`device`: {self.device!r} is unknown. Give cpu, cuda, cuda:N, mps or xpu."
            )
        super().__post_init__()

    @property
    def teaches_with_map(self) -> bool:
        return self.teacher == "ckm" or (self.teacher, self.selector) == ("auto", "softmax")

    def uses_map(self, scheme: str) -> bool:
        taught = scheme in SCHEMES and SCHEMES[scheme].design != "none"
        return scheme == "ckm" or (taught and self.teaches_with_map)

    def obstacle(self, scheme: str) -> str | None:
        """Why a scheme does not apply to this selector, if it does not."""
        if scheme in META_SCHEMES and (self.selector != "mlp" or self.teaches_with_map):
            return "trains networks only. Use `selector='mlp'` with classifier teachers"
        if scheme == "adaptive-cppi" and self.selector != "softmax":
            return "tunes the softmax selector only. Use `selector='softmax'`"
        return None

    def check_scheme(self, scheme: str) -> None:
        check_choice("scheme", scheme, ALL_SCHEMES)
        if obstacle := self.obstacle(scheme):
            raise InputError(f"`scheme`: {scheme} {obstacle}.")

    def check_labelled(self, count: int, schemes: tuple[str, ...], option: str = "--n") -> None:
        """Refuse fewer labelled receivers than the schemes have folds."""
        trained = {**SCHEMES, **META_SCHEMES}
        designs = {trained[name].design for name in schemes if name in trained}
        if count < self.folds and (designs & {"folds", "half"} or self.ckm == "auto"):
            raise InputError(
                f"`{option.lstrip('-')}`: {count} labelled receivers to train on are fewer than "
                f"the {self.folds} folds. Label more, or lower `folds`."
            )


def scheme_names(given: str | tuple[str, ...], everything: list[str]) -> tuple[str, ...]:
    """Split a list, expand "all" and drop repeats.

    >>> scheme_names("ERM, all", ["erm", "ss"])
    ('erm', 'ss')
    """
    items = [
        item.strip().lower() for item in (given.split(",") if isinstance(given, str) else given)
    ]
    names = [name for item in items or [""] for name in (everything if item == "all" else [item])]
    return tuple(dict.fromkeys(names))
