"""The schemes of prediction-powered inference, each of which weighs three terms of one loss.

There are n labelled rows (X, Y), N unlabelled rows X̃, and teachers f that predict labels. Training
on the teachers' labels alone is biased. So prediction-powered inference (PPI; Angelopoulos et al.,
Science 382, 2023) adds a rectifier, which measures that bias on the labelled rows:

    L(θ) = λ·mean ℓ(X̃, f(X̃)) + [mean ℓ(X, Y) − λ·mean ℓ(X, f(X))].

L is unbiased for any λ, if no teacher is scored on a row that it trained on. Cross-PPI (CPPI)
achieves that with one teacher for each of K folds (Zrnic and Candès, PNAS 121, 2024). Tuned CPPI
also estimates the best λ (Sifaou and Simeone, arXiv:2405.15415).
"""

from dataclasses import dataclass, replace
from typing import Literal

from beamsim.ppi.errors import PPIError

Design = Literal["none", "all", "half", "folds"]
"""What the teachers train on: nothing, all labelled rows, half of them, or K − 1 of K folds."""

RAMPS = {"linear": 1, "quadratic": 2}
"""The power of t/T with which mini-batch training brings in the labelled terms."""


@dataclass(frozen=True)
class Weights:
    """L(θ) = true·mean ℓ(X, Y) − rectifier·mean ℓ(X, f(X)) + pseudo·mean ℓ(X̃, f(X̃)) + γ‖θ‖².

    The first two means run over the labelled rows, with f a teacher that never saw the row. The
    last runs over the unlabelled rows and all teachers.
    """

    true: float
    rectifier: float
    pseudo: float

    @staticmethod
    def powered(lam: float, kappa: float = 1.0) -> "Weights":
        """The PPI family: κ = 1 is unbiased, and gives ERM at λ = 0 and (C)PPI at λ = 1."""
        return Weights(true=kappa, rectifier=kappa * lam, pseudo=lam)

    @staticmethod
    def semi_supervised(labelled: int, unlabelled: int) -> "Weights":
        """Every row counts the same, whether its label is true or predicted."""
        rows = labelled + unlabelled
        return Weights(true=labelled / rows, rectifier=0.0, pseudo=unlabelled / rows)


@dataclass(frozen=True)
class Scheme:
    """A λ or κ of None is tuned: by held-out utility if `adaptive`, else by the paper's formula."""

    name: str
    design: Design
    lam: float | None = 1.0
    kappa: float | None = 1.0
    adaptive: bool = False

    @property
    def rectified(self) -> bool:
        """Whether the scheme has a λ at all."""
        return self.design in ("half", "folds")

    def fixing(self, *, lam: float | None = None, kappa: float | None = None) -> "Scheme":
        """This scheme with the given values in place of those that it would tune."""
        for name, value in (("lambda", lam), ("kappa", kappa)):
            if value is not None and not 0 <= value <= 1:
                raise PPIError(f"{name} is {value}. Give a value from 0 to 1.")
        return replace(
            self,
            lam=lam if self.lam is None else self.lam,
            kappa=kappa if self.kappa is None else self.kappa,
        )

    def weights(self, labelled: int, unlabelled: int) -> Weights:
        if self.design == "all":
            return Weights.semi_supervised(labelled, unlabelled)
        if self.lam is None or self.kappa is None:
            raise PPIError(f"{self.name} has no weights until it is tuned. Call fixing() first.")
        if self.lam == self.kappa == 0:
            raise PPIError("lambda and kappa are both 0, which leaves no data. Raise one of them.")
        return Weights.powered(self.lam, self.kappa)


SCHEMES = {
    scheme.name: scheme
    for scheme in (
        Scheme("erm", "none", lam=0.0),
        Scheme("ss", "all"),
        Scheme("ppi", "half"),
        Scheme("tuned-ppi", "half", lam=None),
        Scheme("cppi", "folds"),
        Scheme("tuned-cppi", "folds", lam=None),
        Scheme("adaptive-cppi", "folds", lam=None, kappa=None, adaptive=True),
    )
}

PAPER_SCHEMES = tuple(name for name, scheme in SCHEMES.items() if not scheme.adaptive)

META_SCHEMES = {"mpl": Scheme("mpl", "all"), "mcppi": Scheme("mcppi", "folds", lam=None)}
"""Schemes whose teachers keep learning. They need a neural student and `fit_meta`."""
