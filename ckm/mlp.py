"""The paper's map: a 128-256-1024 LeakyReLU network from position to Z."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray

from beamsim.base.descent import Descent
from beamsim.base.errors import InputError, check_count
from ckm.forecast import Forecast
from ckm.maps import BuiltInMap
from ckm.multipath import Multipath
from ckm.path_network import HIDDEN_LAYERS, PathNetwork, initial_parameters, slot_loss, slot_targets
from ckm.positions import as_positions
from ckm.survey import Survey

_NETWORKS_AT_ONCE = 8
# Steps per √n. A panel's errors average out in the selector, so its members can stop early.
_STEPS_ALONE, _STEPS_IN_PANEL = 35, 14
_LEARNING_RATE = 6e-3


@dataclass(kw_only=True)
class MlpMap(BuiltInMap):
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

    def __post_init__(self) -> None:
        if np.shape(self.hidden) != (HIDDEN_LAYERS,):
            raise InputError(f"`hidden`: {self.hidden!r} is not three widths. Give three.")
        for width in self.hidden:
            check_count("hidden", width)
        check_count("batch", self.batch)
        check_count("max_paths", self.max_paths)
        check_count("steps", self.steps or 1)

    def learn(self, surveys: Sequence[Survey]) -> list[dict[str, NDArray]]:
        """Train a network on each survey, and return each one's arrays by name."""
        groups = np.array_split(np.arange(len(surveys)), -(-len(surveys) // _NETWORKS_AT_ONCE))
        return [p for g in groups for p in self._train([surveys[i] for i in g], int(g[0]))]

    def _train(self, surveys: Sequence[Survey], first: int) -> list[dict[str, NDArray]]:
        """Independent networks, stacked: one large product is faster than several small ones."""
        rng, sizes = np.random.default_rng([self.seed, 4, first]), [len(s) for s in surveys]
        members = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
        paths = Multipath.concatenate([survey.paths for survey in surveys])
        paths = paths.strongest(self.max_paths)
        each = [
            initial_parameters(s, paths[rows], self.hidden, rng)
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

    def restore(self, survey: Survey, parameters: dict[str, NDArray]) -> Self:
        """Get ready to predict, from a survey and the arrays that `learn` gave for it."""
        self.network_ = PathNetwork(parameters).to(self.device).requires_grad_(False).eval()
        return super().restore(survey, parameters)

    def predict(self, positions_m: NDArray) -> Multipath:
        """The paths at some positions.

        Parameters
        ----------
        positions_m : ndarray, shape (receivers, 3)

        Returns
        -------
        Multipath
            At least one path for each, with no phase. It has the quantities that the survey had.
        """
        present, gain_db, delay_s, departure, arrival = self._slots(positions_m)
        known = self.survey_.paths
        return Multipath.from_vectors(
            np.where(present, 10 ** (gain_db.astype(float) / 20), 0),
            departure,
            None if known.arrival_zenith_rad is None else arrival,
            delay_s=None if known.delay_s is None else delay_s,
        )

    def forecast(self, positions_m: NDArray) -> Forecast:
        """The same paths in the form from which beams are chosen.

        Parameters
        ----------
        positions_m : ndarray, shape (receivers, 3)

        Returns
        -------
        Forecast
            With one scenario: the paths that the network holds to be present.
        """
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
