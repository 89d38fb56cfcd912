"""The network behind `MlpMap`: its outputs, first weights and loss."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits, leaky_relu_, normalize

from ckm.multipath import SPEED_OF_LIGHT_M_S, Multipath
from ckm.survey import Survey

HIDDEN_LAYERS = 3
_INPUTS = 7  # Position, direction from the transmitter, and log distance.
_PER_PATH = 9  # Two directions, gain, delay and presence.
_GAIN_UNIT_DB = 20.0


class PathSlots(NamedTuple):
    """The network's Z: (receivers, slots, ...) tensors, strongest slot first."""

    presence_logit: Tensor
    gain_db: Tensor
    delay_s: Tensor
    departure: Tensor
    arrival: Tensor

    def present(self) -> Tensor:
        """The first slot always is: the map only ever saw receivers that have a path."""
        slot = torch.arange(self.gain_db.shape[-1], device=self.gain_db.device)
        return (self.presence_logit > 0) | (slot == 0)


class PathNetwork(nn.Module):
    """From raw positions (receivers, 3) in metres to path slots, scaling included.

    The outputs are corrections to the line-of-sight path: unit vectors, since angles wrap, and
    gain in dB. There is no phase, which cannot be predicted across metres. Parameters and
    positions may have a leading axis, to run several networks as one.
    """

    transmitter_m: Tensor
    input_mean: Tensor
    input_scale: Tensor
    slot_gain_db: Tensor

    def __init__(self, parameters: dict[str, NDArray]) -> None:
        super().__init__()
        layers = range(HIDDEN_LAYERS + 1)
        self.weights = nn.ParameterList(torch.tensor(parameters[f"weight{i}"]) for i in layers)
        self.biases = nn.ParameterList(torch.tensor(parameters[f"bias{i}"]) for i in layers)
        for name in ("transmitter_m", "input_mean", "input_scale", "slot_gain_db"):
            self.register_buffer(name, torch.tensor(parameters[name]))

    def forward(self, positions_m: Tensor) -> PathSlots:
        # Subtracting in double precision keeps projected coordinates, in the millions, exact.
        inputs = _describe((positions_m - self.transmitter_m).float())
        toward, log_distance = inputs[..., None, 3:6], inputs[..., 6:]
        hidden = (inputs - self.input_mean) / self.input_scale
        for i in range(HIDDEN_LAYERS):
            hidden = leaky_relu_((hidden @ self.weights[i]).add_(self.biases[i]))
        raw = (hidden @ self.weights[-1] + self.biases[-1]).unflatten(-1, (-1, _PER_PATH))
        return PathSlots(
            presence_logit=raw[..., 0],
            gain_db=self.slot_gain_db
            + _GAIN_UNIT_DB * raw[..., 1]
            - 20 / np.log(10) * log_distance,
            delay_s=torch.exp(log_distance + raw[..., 2]) / SPEED_OF_LIGHT_M_S,
            departure=normalize(raw[..., 3:6] + toward, dim=-1),
            arrival=normalize(raw[..., 6:9] - toward, dim=-1),
        )


def _describe(offset_m: Tensor) -> Tensor:
    distance = offset_m.norm(dim=-1, keepdim=True).clamp(min=1e-3)
    return torch.cat([offset_m, offset_m / distance, distance.log()], dim=-1)


def initial_parameters(
    survey: Survey, paths: Multipath, hidden: Sequence[int], rng: np.random.Generator
) -> dict[str, NDArray]:
    inputs = _describe(torch.tensor(survey.positions_m - survey.transmitter_m)).numpy()
    spread = inputs.var(axis=0)
    scale = np.sqrt(np.repeat([spread[:3].mean(), spread[3:6].mean(), spread[6]], [3, 3, 1]))
    at_one_metre_db = slot_targets(paths)[1] + 20 / np.log(10) * inputs[:, 6:]
    parameters = {
        "input_mean": inputs.mean(axis=0),
        "input_scale": np.where(scale > 1e-6, scale, 1),
        "slot_gain_db": (at_one_metre_db * paths.present).sum(0) / paths.present.sum(0).clip(1),
    }
    widths = (_INPUTS, *hidden, paths.gain.shape[1] * _PER_PATH)
    for i, (fan_in, width) in enumerate(pairwise(widths)):
        limit = 1 / np.sqrt(fan_in) if i < HIDDEN_LAYERS else 0
        parameters[f"weight{i}"] = rng.uniform(-limit, limit, (fan_in, width))
        parameters[f"bias{i}"] = rng.uniform(-limit, limit, width)
    single = {name: np.atleast_2d(values).astype(np.float32) for name, values in parameters.items()}
    return {**single, "transmitter_m": survey.transmitter_m[None]}


def slot_targets(paths: Multipath) -> list[NDArray]:
    """In the order of `PathSlots`. A delay or arrival that the survey lacks is 0: not fitted."""
    arrival = paths.arrival
    return [
        paths.present,
        10 * np.log10(np.where(paths.present, paths.power, 1)),
        np.zeros(paths.gain.shape) if paths.delay_s is None else paths.delay_s,
        paths.departure,
        np.zeros((*paths.gain.shape, 3)) if arrival is None else arrival,
    ]


def slot_loss(
    slots: PathSlots,
    present: Tensor,
    gain_db: Tensor,
    delay_s: Tensor,
    departure: Tensor,
    arrival: Tensor,
) -> Tensor:
    """Robust errors, since path order swaps between neighbours. Strong slots count most."""
    delay_error = (slots.delay_s / delay_s.clamp(min=1e-12)).log().abs() * (delay_s > 0)
    error = (
        _direction_error(slots.departure, departure)
        + 0.2 * _direction_error(slots.arrival, arrival) * arrival.any(dim=-1)
        + 0.3 * (slots.gain_db - gain_db).abs() / _GAIN_UNIT_DB
        + 0.1 * delay_error
    )
    presence = binary_cross_entropy_with_logits(slots.presence_logit, present, reduction="none")
    rank = torch.arange(1, present.shape[-1] + 1, device=present.device)
    return (error * present / rank + 0.05 * presence).sum() / present.shape[-2]


def _direction_error(predicted: Tensor, true: Tensor) -> Tensor:
    """About the square root of the angle: a fit then follows one path, not the mean of two."""
    return ((predicted - true).square().sum(dim=-1) + 1e-4) ** 0.25
