"""Fitting one scheme: tune what it leaves open, then minimise."""

from dataclasses import dataclass
from typing import Any

from beamsim.ppi.adaptive import Validation, adapt
from beamsim.ppi.data import Data
from beamsim.ppi.errors import PPIError
from beamsim.ppi.loss import Loss
from beamsim.ppi.schemes import Scheme


@dataclass(frozen=True, eq=False)
class Fit:
    """`lam` and `kappa` are None for a scheme without a rectifier."""

    model: Any
    lam: float | None = None
    kappa: float | None = None


def fit(scheme: Scheme, loss: Loss, data: Data, validation: Validation | None = None) -> Fit:
    """`data` has the predictions of the scheme's design. An adaptive scheme needs `validation`."""
    if scheme.adaptive and None in (scheme.lam, scheme.kappa):
        if validation is None:
            raise PPIError(f"{scheme.name} chooses by held-out utility. Give it a Validation.")
        scheme = adapt(scheme, loss, data, validation)
    elif scheme.lam is None:
        scheme = scheme.fixing(lam=loss.optimal_lambda(data))
    model = loss.minimise(data, scheme.weights(len(data.x), data.unlabelled_count))
    return Fit(model, scheme.lam, scheme.kappa) if scheme.rectified else Fit(model)
