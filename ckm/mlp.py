"""The paper's map: a 128-256-1024 LeakyReLU network from position to Z."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits, leaky_relu_, normalize

from ckm.forecast import Forecast
from ckm.maps import BuiltInMap
from ckm.multipath import SPEED_OF_LIGHT_M_S, Multipath
from ckm.positions import as_positions
from ckm.survey import Survey

_HIDDEN = (128, 256, 1024)
_INPUTS = 7  # Position, direction from the transmitter, and log distance.
_PER_PATH = 9  # Two directions, gain, delay and presence.
_GAIN_UNIT_DB = 20.0
_BATCH = 64
_NETWORKS_AT_ONCE = 8
# Steps per √n. A panel's errors average out in the selector, so its members can stop early.
_STEPS_ALONE, _STEPS_IN_PANEL = 35, 14
_LEARNING_RATE = 6e-3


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
        layers = range(len(_HIDDEN) + 1)
        self.weights = nn.ParameterList(torch.tensor(parameters[f"weight{i}"]) for i in layers)
        self.biases = nn.ParameterList(torch.tensor(parameters[f"bias{i}"]) for i in layers)
        for name in ("transmitter_m", "input_mean", "input_scale", "slot_gain_db"):
            self.register_buffer(name, torch.tensor(parameters[name]))

    def forward(self, positions_m: Tensor) -> PathSlots:
        # Subtracting in double precision keeps projected coordinates, in the millions, exact.
        inputs = _describe((positions_m - self.transmitter_m).float())
        toward, log_distance = inputs[..., None, 3:6], inputs[..., 6:]
        hidden = (inputs - self.input_mean) / self.input_scale
        for i in range(len(_HIDDEN)):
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


@dataclass(kw_only=True)
class MlpMap(BuiltInMap):
    """Predicts the `max_paths` strongest paths. `steps` defaults to a rule in the survey's size."""

    max_paths: int = 10
    steps: int | None = None

    def learn(self, surveys: Sequence[Survey]) -> list[dict[str, NDArray]]:
        groups = np.array_split(np.arange(len(surveys)), -(-len(surveys) // _NETWORKS_AT_ONCE))
        return [p for g in groups for p in self._train([surveys[i] for i in g], int(g[0]))]

    def _train(self, surveys: Sequence[Survey], first: int) -> list[dict[str, NDArray]]:
        """Independent networks, stacked: one large product is faster than several small ones."""
        rng, sizes = np.random.default_rng([self.seed, 4, first]), [len(s) for s in surveys]
        members = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
        paths = Multipath.concatenate([survey.paths for survey in surveys])
        paths = paths.strongest(self.max_paths)
        each = [
            _initial_parameters(s, paths[rows], rng)
            for s, rows in zip(surveys, members, strict=True)
        ]
        stacked = {name: np.stack([member[name] for member in each]) for name in each[0]}
        network = PathNetwork(stacked).to(self.device)
        positions = torch.tensor(np.vstack([s.positions_m for s in surveys]), device=self.device)
        targets = [
            torch.tensor(t, dtype=torch.float32, device=self.device) for t in _targets(paths)
        ]
        effort = _STEPS_ALONE if len(surveys) == 1 else _STEPS_IN_PANEL
        steps = self.steps or max(100, round(effort * np.sqrt(max(sizes))))
        optimiser = torch.optim.Adam(network.parameters(), betas=(0.9, 0.99), fused=True)
        for step in range(steps):
            warm_up, decay = 10 * (step + 1) / steps, 1 - step / steps
            optimiser.param_groups[0]["lr"] = _LEARNING_RATE * min(warm_up, decay)
            rows = torch.tensor(
                np.stack([rng.permutation(m)[: min(_BATCH, *sizes)] for m in members])
            )
            optimiser.zero_grad()
            _loss(network(positions[rows]), *(target[rows] for target in targets)).backward()
            optimiser.step()
        for k, parameters in enumerate(each):
            for i, (weight, bias) in enumerate(zip(network.weights, network.biases, strict=True)):
                parameters[f"weight{i}"] = weight[k].detach().cpu().numpy()
                parameters[f"bias{i}"] = bias[k].detach().cpu().numpy()
        return each

    def restore(self, survey: Survey, parameters: dict[str, NDArray]) -> Self:
        self.network_ = PathNetwork(parameters).to(self.device).requires_grad_(False).eval()
        return super().restore(survey, parameters)

    def predict(self, positions_m: NDArray) -> Multipath:
        present, gain_db, delay_s, departure, arrival = self._slots(positions_m)
        known = self.survey_.paths
        return Multipath.from_vectors(
            np.where(present, 10 ** (gain_db.astype(float) / 20), 0),
            departure,
            None if known.arrival_zenith_rad is None else arrival,
            delay_s=None if known.delay_s is None else delay_s,
        )

    def forecast(self, positions_m: NDArray) -> Forecast:
        present, gain_db, _, departure, arrival = self._slots(positions_m)
        return Forecast(
            power=10 ** (gain_db / 10),
            departure=departure,
            arrival=None if self.survey_.paths.arrival_zenith_rad is None else arrival,
            visible=present[:, None, :],
            weight=np.ones((len(present), 1), np.float32),
        )

    def _slots(self, positions_m: NDArray) -> tuple[NDArray, ...]:
        slots = self.network_(torch.tensor(as_positions(positions_m), device=self.device))
        present, gain_db, *rest = (t.cpu().numpy() for t in (slots.present(), *slots[1:]))
        return present, gain_db.clip(-400, 0), *rest


def _describe(offset_m: Tensor) -> Tensor:
    distance = offset_m.norm(dim=-1, keepdim=True).clamp(min=1e-3)
    return torch.cat([offset_m, offset_m / distance, distance.log()], dim=-1)


def _initial_parameters(
    survey: Survey, paths: Multipath, rng: np.random.Generator
) -> dict[str, NDArray]:
    inputs = _describe(torch.tensor(survey.positions_m - survey.transmitter_m)).numpy()
    spread = inputs.var(axis=0)
    scale = np.sqrt(np.repeat([spread[:3].mean(), spread[3:6].mean(), spread[6]], [3, 3, 1]))
    at_one_metre_db = _targets(paths)[1] + 20 / np.log(10) * inputs[:, 6:]
    parameters = {
        "input_mean": inputs.mean(axis=0),
        "input_scale": np.where(scale > 1e-6, scale, 1),
        "slot_gain_db": (at_one_metre_db * paths.present).sum(0) / paths.present.sum(0).clip(1),
    }
    widths = (_INPUTS, *_HIDDEN, paths.gain.shape[1] * _PER_PATH)
    for i, (fan_in, width) in enumerate(pairwise(widths)):
        limit = 1 / np.sqrt(fan_in) if i < len(_HIDDEN) else 0
        parameters[f"weight{i}"] = rng.uniform(-limit, limit, (fan_in, width))
        parameters[f"bias{i}"] = rng.uniform(-limit, limit, width)
    single = {name: np.atleast_2d(values).astype(np.float32) for name, values in parameters.items()}
    return {**single, "transmitter_m": survey.transmitter_m[None]}


def _targets(paths: Multipath) -> list[NDArray]:
    """In the order of `PathSlots`. A delay or arrival that the survey lacks is 0: not fitted."""
    arrival = paths.arrival
    return [
        paths.present,
        10 * np.log10(np.where(paths.present, paths.power, 1)),
        np.zeros(paths.gain.shape) if paths.delay_s is None else paths.delay_s,
        paths.departure,
        np.zeros((*paths.gain.shape, 3)) if arrival is None else arrival,
    ]


def _loss(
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
