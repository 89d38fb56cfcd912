"""The environments, under Gymnasium's own checker and against `track`."""

from dataclasses import replace

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import beamsim
import beamsim.gym
from beamsim import InputError, TrackConfig
from scenes import street_site

pytestmark = pytest.mark.slow
STREET = street_site()
SMALL = TrackConfig(
    trackers="filter", antennas="8x2", ssb="4x1", routes=5, seconds=2, speed=20, n=30
)
BEAMS, HANDOVER = "beamsim/BeamTracking-v0", "beamsim/Handover-v0"
SECTORS = replace(SMALL, sectors=6, blockers=1)


def played(env, seed):
    (seen, _), is_over, rewards = env.reset(seed=seed), False, []
    policy = env.unwrapped.policy()
    while not is_over:
        seen, reward, _, is_over, _ = env.step(policy(seen))
        assert seen in env.observation_space
        rewards.append(reward)
    return np.array(rewards)


@pytest.mark.parametrize(
    ("name", "config"), [(BEAMS, SMALL), (BEAMS, replace(SMALL, routes=1)), (HANDOVER, SECTORS)]
)
def test_the_checker_passes(name, config):
    check_env(gymnasium.make(name, site=STREET, config=config).unwrapped)


@pytest.mark.parametrize(
    "options",
    [
        {"trackers": "standard"},
        {"report_loss": 0.2, "period_ms": 80, "ssb_period_ms": 160},
        {"trackers": "map", "probes": 6},
    ],
)
def test_our_trackers_score_what_they_do_in_track(options):
    config = replace(SMALL, **options)
    env = gymnasium.make(BEAMS, site=STREET, config=config, two_steps=True)
    rewards, expected = played(env, 5), beamsim.track(STREET, replace(config, seed=5)).results[0]
    assert env.unwrapped.result().effective_rate == pytest.approx(expected.effective_rate, rel=1e-9)
    assert rewards[1::2].mean() == pytest.approx(expected.effective_rate, rel=0.02)


@pytest.mark.parametrize("rule", ["a3", "ltm", "map"])
def test_our_rules_score_what_they_do_in_track(rule):
    config = replace(SECTORS, handover=rule, seconds=4)
    env = gymnasium.make(HANDOVER, site=STREET, config=config)
    rewards, expected = played(env, 5), beamsim.track(STREET, replace(config, seed=5)).results[0]
    assert vars(env.unwrapped.result()) == vars(expected) and expected.handovers_per_min > 0
    assert rewards[:-1].mean() == pytest.approx(expected.capacity, rel=0.03)


def test_users_step_as_a_vector_and_start_again_on_other_routes():
    envs = gymnasium.make_vec(
        BEAMS, num_envs=7, site=STREET, antennas="8x2", ssb="4x1", seconds=0.3, n=1
    )
    first, _ = envs.reset(seed=1)
    steps = [envs.step(np.tile([100, 110, 120, 130], (7, 1))) for _ in range(3)]
    assert [step[3].tolist() for step in steps] == [[False] * 7, [True] * 7, [False] * 7]
    assert (
        len(set(steps[0][1])) > 3
        and (steps[0][0]["beam"] == steps[0][0]["narrow_beams"][:, 0]).all()
    )
    assert (steps[2][0]["fix_m"] != first["fix_m"]).any() and not steps[2][0]["time_s"].any()
    np.testing.assert_equal(envs.reset(seed=1)[0], first)


def test_wrong_uses_are_refused():
    env = gymnasium.make(BEAMS, site=STREET, config=SMALL).unwrapped
    env.reset()
    with pytest.raises(InputError, match="two_steps=True"):
        env.policy()
    with pytest.raises(InputError, match="`action`"):
        env.step(np.full((5, 4), 256))
    for wrong, said in ({"set_b": "1/4"}, "`ssb`"), ({"probe": 2}, "'probes'"):
        with pytest.raises(InputError, match=said):
            gymnasium.make(BEAMS, site=STREET, render_mode=None, **wrong)
    with pytest.raises(InputError, match="several cells"):
        gymnasium.make(HANDOVER, site=STREET)
