"""The neural map of Sifaou and Simeone (arXiv:2405.15415): a perceptron from position to paths.

The network has three hidden layers with LeakyReLU. Its outputs fill a fixed number of slots, one
for each path in order of strength. The paper gives no loss, so `slot_loss` is beamsim's own:

    Σ_slots (error of departure, arrival, gain and delay)/rank + cross-entropy of presence.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from itertools import pairwise
from typing import Any, ClassVar, Literal, NamedTuple, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits, leaky_relu_, normalize

from beamsim.base.descent import Descent
from beamsim.base.errors import InputError, check_count
from beamsim.base.streams import Stream
from ckm.maps.corrected import CorrectedMap
from ckm.radio.forecast import Detail, Forecast
from ckm.radio.multipath import SPEED_OF_LIGHT_M_S, Multipath
from ckm.radio.survey import Survey

NetworkRole = Literal["fold teacher", "lone teacher", "rule"]

HIDDEN_LAYERS = 3

_INPUTS = 7  # Position, direction from the transmitter, and log distance.

_PER_PATH = 9  # Two directions, gain, delay and presence. A phase takes two more.

_GAIN_UNIT_DB = 20.0

_NETWORKS_AT_ONCE = 8
# Fitted by hand, as is the learning rate: the steps per √n. The errors of networks that teach
# together average out in the selector, so they can stop earlier.
_STEPS_ALONE, _STEPS_IN_PANEL = 35, 14
_LEARNING_RATE = 6e-3
# Fitted by hand on the bundled site, where these shapes cost no capacity. Fold teachers only name a
# best beam, and need a fourteenth of the arithmetic. A map that is asked directly does as well with
# a narrow last layer, but a lone teacher does not.
_LIGHT_SHAPES: dict[NetworkRole, dict[str, Any]] = {
    "fold teacher": {"hidden": (64, 128, 256), "max_paths": 4, "batch": 32},
    "lone teacher": {},
    "rule": {"hidden": (128, 256, 256)},
}


@dataclass(kw_only=True)
class MlpMap(CorrectedMap):
    """The paper's map: a LeakyReLU network from a position to its strongest paths.

    Parameters
    ----------
    max_paths : int
        How many paths it predicts at each position.
    steps : int, optional
        Steps of Adam. The default is 35·√n for n receivers, or 14·√n for
        copies that train together, and at least 100.
    hidden : tuple of int
        The widths of the three hidden layers.
    batch : int
        The receivers in each step.
    seed : int
        Seeds the first weights and the batches.
    device : str
        Where torch computes, such as "cpu" or "cuda".

    Attributes
    ----------
    network_ : torch.nn.Module
        After `fit`, the network from positions (receivers, 3) in metres to path slots.

    Raises
    ------
    InputError
        If a count is not a positive whole number, or `hidden` has not three widths.

    Examples
    --------
    >>> from beamsim_datasets import load_site
    >>> site = load_site("etoile")[::400]
    >>> model = MlpMap(max_paths=2, steps=5).fit(site)
    >>> model.predict(site.positions_m[:3]).gain.shape
    (3, 2)
    """

    max_paths: int = 10
    steps: int | None = None
    hidden: tuple[int, int, int] = (128, 256, 1024)
    batch: int = 64

    _outputs_per_path: ClassVar[int] = _PER_PATH

    def __post_init__(self) -> None:
        if np.shape(self.hidden) != (HIDDEN_LAYERS,):
            raise InputError(f"`hidden`: {self.hidden!r} is not three widths. Give three.")
        for width in self.hidden:
            check_count("hidden", width)
        check_count("batch", self.batch)
        check_count("max_paths", self.max_paths)
        check_count("steps", self.steps or 1)

    def lightened(self, role: NetworkRole) -> Self:
        """This map with the smallest network that serves a role among very many positions."""
        return replace(self, **_LIGHT_SHAPES[role])

    def with_phases(self) -> "PhasedMlpMap":
        """The same network, with outputs for the paths' phases."""
        return PhasedMlpMap(**{field.name: getattr(self, field.name) for field in fields(self)})

    def learn(self, surveys: Sequence[Survey]) -> list[dict[str, NDArray]]:
        """Train a network on each survey, and return each one's arrays by name."""
        groups = np.array_split(
            np.arange(len(surveys)), math.ceil(len(surveys) / _NETWORKS_AT_ONCE)
        )
        trained = (self._train_together([surveys[i] for i in g], int(g[0])) for g in groups)
        return [parameters for group in trained for parameters in group]

    def _train_together(self, surveys: Sequence[Survey], first: int) -> list[dict[str, NDArray]]:
        """Train independent networks as one stack, since one large product is faster than many."""
        rng = np.random.default_rng([self.seed, Stream.NEURAL_MAP, first])
        sizes = [len(s) for s in surveys]
        members = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
        paths = Multipath.concatenate([survey.paths for survey in surveys])
        paths = paths.strongest(self.max_paths)
        each = [
            initial_parameters(s, paths[rows], self.hidden, self._outputs_per_path, rng)
            for s, rows in zip(surveys, members, strict=True)
        ]
        stacked = {name: np.stack([member[name] for member in each]) for name in each[0]}
        network = PathNetwork(stacked).to(self.device)
        positions = torch.tensor(np.vstack([s.positions_m for s in surveys]), device=self.device)
        targets = [
            torch.tensor(t, dtype=torch.float32, device=self.device) for t in slot_targets(paths)
        ]
        effort = _STEPS_ALONE if len(surveys) == 1 else _STEPS_IN_PANEL
        steps = self.steps or max(100, round(effort * np.sqrt(max(sizes))))
        descent = Descent(network, _LEARNING_RATE, steps)
        for _ in range(steps):
            rows = torch.tensor(
                np.stack([rng.permutation(m)[: min(self.batch, *sizes)] for m in members])
            )
            descent.step(slot_loss(network(positions[rows]), *(target[rows] for target in targets)))
        for k, parameters in enumerate(each):
            for i, (weight, bias) in enumerate(zip(network.weights, network.biases, strict=True)):
                parameters[f"weight{i}"] = weight[k].detach().cpu().numpy()
                parameters[f"bias{i}"] = bias[k].detach().cpu().numpy()
        return each

    def _prepare(self) -> None:
        self.network_ = PathNetwork(self.parameters_).to(self.device).requires_grad_(False).eval()

    def _forecast(self, positions_m: NDArray, detail: Detail) -> Forecast:
        """One scenario. It has only what the survey had, and phases only in `PhasedMlpMap`."""
        slots = self.network_(torch.tensor(positions_m, device=self.device))
        known = self.survey_.paths
        present, gain_db, delay_s, departure, arrival, phasor = (
            values.cpu().numpy() for values in (slots.present(), *slots[1:])
        )
        gain_db = gain_db.clip(-400, 0).astype(float if detail == "paths" else np.float32)
        return Forecast(
            power=10 ** (gain_db / 10),
            departure=departure,
            arrival=None if known.arrival_zenith_rad is None else arrival,
            visible=present[:, None, :],
            weight=np.ones((len(present), 1), np.float32),
            phase_rad=np.angle(phasor @ [1, 1j]) if phasor.size else None,
            delay_s=None if known.delay_s is None else delay_s,
        )


class PhasedMlpMap(MlpMap):
    """A network that predicts complex gains, as the paper's does.

    A phase turns once in every wavelength, so it is learnt at the labels but not between them.
    """

    _outputs_per_path = _PER_PATH + 2


class PathSlots(NamedTuple):
    """The network's Z: (receivers, slots, ...) tensors, strongest slot first.

    `phasor` holds the cosine and sine of the phase. Its last axis is empty if that is not
    predicted.
    """

    presence_logit: Tensor
    gain_db: Tensor
    delay_s: Tensor
    departure: Tensor
    arrival: Tensor
    phasor: Tensor

    def present(self) -> Tensor:
        """Which slots hold a path. The first always does, as it did for every label."""
        slot = torch.arange(self.gain_db.shape[-1], device=self.gain_db.device)
        return (self.presence_logit > 0) | (slot == 0)


class PathNetwork(nn.Module):
    """From raw positions (receivers, 3) in metres to path slots, scaling included.

    The outputs are corrections to the line-of-sight path: unit vectors, since angles wrap, and
    gain in dB. Parameters and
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
        slots = self.slot_gain_db.shape[-1]
        raw = (hidden @ self.weights[-1] + self.biases[-1]).unflatten(-1, (slots, -1))
        phasor = raw[..., _PER_PATH:]
        if phasor.shape[-1]:
            phasor = normalize(phasor + phasor.new_tensor([1, 0]), dim=-1)
        return PathSlots(
            presence_logit=raw[..., 0],
            gain_db=self.slot_gain_db
            + _GAIN_UNIT_DB * raw[..., 1]
            - 20 / np.log(10) * log_distance,
            delay_s=torch.exp(log_distance + raw[..., 2]) / SPEED_OF_LIGHT_M_S,
            departure=normalize(raw[..., 3:6] + toward, dim=-1),
            arrival=normalize(raw[..., 6:9] - toward, dim=-1),
            phasor=phasor,
        )


def _describe(offset_m: Tensor) -> Tensor:
    distance = offset_m.norm(dim=-1, keepdim=True).clamp(min=1e-3)
    return torch.cat([offset_m, offset_m / distance, distance.log()], dim=-1)


def initial_parameters(
    survey: Survey, paths: Multipath, hidden: Sequence[int], per_path: int, rng: np.random.Generator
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
    widths = (_INPUTS, *hidden, paths.gain.shape[1] * per_path)
    for i, (fan_in, width) in enumerate(pairwise(widths)):
        limit = 1 / np.sqrt(fan_in) if i < HIDDEN_LAYERS else 0
        parameters[f"weight{i}"] = rng.uniform(-limit, limit, (fan_in, width))
        parameters[f"bias{i}"] = rng.uniform(-limit, limit, width)
    single = {name: np.atleast_2d(values).astype(np.float32) for name, values in parameters.items()}
    return {**single, "transmitter_m": survey.transmitter_m[None]}


def slot_targets(paths: Multipath) -> list[NDArray]:
    """The true values, in the order of `PathSlots`. A missing delay or arrival is 0 and ignored."""
    arrival = paths.arrival
    return [
        paths.present,
        10 * np.log10(np.where(paths.present, paths.power, 1)),
        np.zeros(paths.gain.shape) if paths.delay_s is None else paths.delay_s,
        paths.departure,
        np.zeros((*paths.gain.shape, 3)) if arrival is None else arrival,
        np.stack([np.cos(np.angle(paths.gain)), np.sin(np.angle(paths.gain))], axis=-1),
    ]


def slot_loss(
    slots: PathSlots,
    present: Tensor,
    gain_db: Tensor,
    delay_s: Tensor,
    departure: Tensor,
    arrival: Tensor,
    phasor: Tensor,
) -> Tensor:
    """Absolute errors, which are robust where the order of paths swaps between neighbours.

    The weights of the terms are chosen, so that the departure, which decides the beam, counts most.
    """
    delay_error = (slots.delay_s / delay_s.clamp(min=1e-12)).log().abs() * (delay_s > 0)
    error = (
        _direction_error(slots.departure, departure)
        + 0.2 * _direction_error(slots.arrival, arrival) * arrival.any(dim=-1)
        + 0.3 * (slots.gain_db - gain_db).abs() / _GAIN_UNIT_DB
        + 0.1 * delay_error
    )
    if slots.phasor.shape[-1]:
        error = error + 0.1 * _direction_error(slots.phasor, phasor)
    presence = binary_cross_entropy_with_logits(slots.presence_logit, present, reduction="none")
    rank = torch.arange(1, present.shape[-1] + 1, device=present.device)
    return (error * present / rank + 0.05 * presence).sum() / present.shape[-2]


def _direction_error(predicted: Tensor, true: Tensor) -> Tensor:
    """About the square root of the angle, so that a fit follows one path, not the mean of two."""
    return ((predicted - true).square().sum(dim=-1) + 1e-4) ** 0.25
