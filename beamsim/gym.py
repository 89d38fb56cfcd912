"""Gymnasium environments for beam tracking and for handover. They need the extra `gym`.

Importing this registers "beamsim/BeamTracking-v0" and "beamsim/Handover-v0". With `gymnasium.make`,
one agent acts for all the `routes`, and is rewarded with their mean. With `gymnasium.make_vec`,
each of `num_envs` is one of the users. docs/learning.md lists the observations.
"""

from collections.abc import Callable
from dataclasses import fields, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError, check_choice, import_extra
from beamsim.config.tracking import TrackConfig
from beamsim.learning.episodes import (
    UNHEARD_DBM,
    BeamEpisodes,
    Episode,
    HandoverEpisodes,
    Observation,
)
from beamsim.tracking.simulation import TrackerResult
from ckm.geometry.positions import FARTHEST_M
from ckm.radio.readings import MOST_WIDE_BEAMS

if TYPE_CHECKING:
    import gymnasium
else:
    gymnasium = import_extra("gymnasium", "gym")

__all__ = ["BeamTrackingEnv", "HandoverEnv"]

spaces, batch_space = gymnasium.spaces, gymnasium.vector.utils.batch_space
_LATEST_S = 1e8
_OF_A_USER: Any = {
    "time_s": spaces.Box(0, _LATEST_S, (1,), np.float64),
    "has_fix": spaces.Discrete(2),
    "fix_m": spaces.Box(-FARTHEST_M, FARTHEST_M, (3,), np.float64),
}


class _UsersEnv(gymnasium.Env):
    """An episode is a trial. A seed gives the first trial of `track` with it, and then the next."""

    def __init__(self, episodes: BeamEpisodes | HandoverEpisodes, seen: dict, action: Any) -> None:
        self._episodes, self._seed, self._index = episodes, episodes.config.seed, -1
        self.user_observation_space = spaces.Dict(_OF_A_USER | seen)
        self.user_action_space = action
        self.observation_space = batch_space(self.user_observation_space, episodes.users)
        self.action_space = batch_space(action, episodes.users)
        self._episode: Episode | None = None

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Observation, dict]:
        """Begin an episode."""
        super().reset(seed=seed)
        if options:
            raise InputError("`options`: reset takes none. Give them to gymnasium.make.")
        self._seed, self._index = (self._seed, self._index + 1) if seed is None else (seed, 0)
        self._episode = self._episodes.episode(self._seed, self._index)
        self._seen, _ = next(self._episode)
        return self._seen, {}

    def step(self, action: Any) -> tuple[Observation, float, bool, bool, dict]:
        """Act for all users. The info has each one's `rewards`, and whether it `is_scored`."""
        if self._episode is None:
            raise InputError("No episode is running. Call `reset` first.")
        if not self.action_space.contains(action := np.asarray(action)):
            raise InputError(f"`action` must be whole numbers in {self.action_space}.")
        try:
            self._seen, rewards = self._episode.send(action.astype(int))
        except StopIteration as end:
            self._episode, rewards = None, end.value
            self._seen = {name: values.copy() for name, values in self._seen.items()}
        is_scored = np.isfinite(rewards)
        rewards = np.nan_to_num(rewards).astype(float)
        info = {"rewards": rewards, "is_scored": is_scored}
        mean = rewards.sum() / max(is_scored.sum(), 1)
        return self._seen, float(mean), False, self._episode is None, info

    def policy(self) -> Callable[[Observation], NDArray]:
        """The config's own tracker or rule, as a function from observations to actions.

        Ask for it after each `reset`.
        """
        return self._episodes.policy()

    def result(self) -> TrackerResult:
        """The scores of this episode's periods that are over, as `beamsim.track` gives them."""
        return self._episodes.result()


class BeamTrackingEnv(_UsersEnv):
    """An action is each user's narrow beams to probe, of which the strongest is then used.

    The reward is the effective rate in bit/s/Hz until the next report.

    Parameters
    ----------
    site : Site or path
    config : TrackConfig, optional
        By default there is one user, and the tracker "filter".
    two_steps : bool
        Whether each period has a second step, whose action names the beam in its first column. The
        first step's reward is then 0.
    **options
        Of `TrackConfig`, in place of the config's.

    Raises
    ------
    InputError
        If the site cannot support the options.
    """

    def __init__(
        self,
        site: Any = "etoile",
        config: TrackConfig | None = None,
        *,
        two_steps: bool = False,
        **options: Any,
    ) -> None:
        own = BeamEpisodes(site, _config(config, options, routes=1), two_steps)
        level = spaces.Box(UNHEARD_DBM, 0, (own.width,), np.float64)
        seen = {
            "phase": spaces.Discrete(2),
            "has_burst": spaces.Discrete(2),
            "wide_beams": spaces.Box(-1, MOST_WIDE_BEAMS - 1, (own.width,), np.int64),
            "wide_dbm": level,
            "narrow_beams": spaces.Box(-1, own.beams - 1, (own.width,), np.int64),
            "narrow_dbm": level,
            "beam": spaces.Discrete(own.beams),
        }
        super().__init__(own, seen, spaces.MultiDiscrete([own.beams] * own.probes))


class HandoverEnv(_UsersEnv):
    """An action is each user's cell. Naming another than its own asks for a handover.

    The reward is the capacity under interference until the next burst, in bit/s/Hz.

    Parameters
    ----------
    site : Cells or path
    config : TrackConfig, optional
        Its first rule sets the preparation and the interruption. By default there are ten users,
        and the tracker "filter".
    **options
        Of `TrackConfig`, in place of the config's.

    Raises
    ------
    InputError
        If the site cannot support the options.
    """

    def __init__(
        self, site: Any = "helsinki", config: TrackConfig | None = None, **options: Any
    ) -> None:
        own = HandoverEpisodes(site, _config(config, options, routes=10))
        seen = {
            "fix_time_s": _OF_A_USER["time_s"],
            "cell": spaces.Discrete(own.cells + 1, start=-1),
            "rsrp_dbm": spaces.Box(UNHEARD_DBM, 0, (own.cells,), np.float64),
        }
        super().__init__(own, seen, spaces.Discrete(own.cells))


class UsersAsEnvs(gymnasium.vector.VectorEnv):
    """Each user of one environment as an environment of its own. They all end together."""

    def __init__(self, kind: Callable[..., _UsersEnv], num_envs: int = 1, **options: Any) -> None:
        if "routes" in options:
            raise InputError("`routes`: each of num_envs is one route. Leave it out.")
        self.env = kind(routes=num_envs, **options)
        self.num_envs = num_envs
        self._has_ended = False
        self.metadata = {"autoreset_mode": gymnasium.vector.AutoresetMode.NEXT_STEP}
        self.observation_space = self.env.observation_space
        self.action_space = self.env.action_space
        self.single_observation_space = self.env.user_observation_space
        self.single_action_space = self.env.user_action_space

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Observation, dict]:
        self._has_ended = False
        return self.env.reset(seed=seed, options=options)

    def step(self, actions: Any) -> tuple[Observation, NDArray, NDArray, NDArray, dict]:
        never = np.zeros(self.num_envs, bool)
        if self._has_ended:
            return self.reset()[0], np.zeros(self.num_envs), never, never.copy(), {}
        seen, _, _, self._has_ended, info = self.env.step(actions)
        return seen, info.pop("rewards"), never, never | self._has_ended, info


def _config(config: TrackConfig | None, options: dict[str, Any], routes: int) -> TrackConfig:
    if options.pop("render_mode", None):
        raise InputError("`render_mode`: these environments draw nothing. Leave it out.")
    for name in options:
        check_choice("options", name, [field.name for field in fields(TrackConfig)])
    return replace(config or TrackConfig(trackers="filter", routes=routes), **options)


for _name, _kind in (("BeamTracking", BeamTrackingEnv), ("Handover", HandoverEnv)):
    gymnasium.register(f"beamsim/{_name}-v0", _kind, vector_entry_point=partial(UsersAsEnvs, _kind))
