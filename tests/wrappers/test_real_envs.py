"""The examples on other people's envs, under hostile policies and noise at its bounds."""

import runpy
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from safeshield import Shield, ShieldWrapper, barriers
from safeshield.wrappers import DelayAction

# With no shield the envs do leave their models: they clip the speed, and the ball hits the walls.
pytestmark = pytest.mark.filterwarnings("ignore::safeshield.BoundsWarning")
EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture(scope="module")
def pendulum():
    return runpy.run_path(str(EXAMPLES / "pendulum.py"))


@pytest.fixture(scope="module")
def maze():
    return runpy.run_path(str(EXAMPLES / "point_maze.py"))


def switching(rng, shape=(), chance=0.1):
    """A function whose value is ±1, and now and then changes."""
    value = rng.choice([-1.0, 1.0], shape)

    def draw(*_):
        nonlocal value
        value = np.where(rng.random(shape) < chance, -value, value)
        return value

    return draw


def hostile(env, rng, *aimed):
    """Full input each way, bang-bang, random, and the policies that aim at this env's constraint."""
    high, flips = env.action_space.high, switching(rng, env.action_space.shape, 0.05)
    return [
        lambda _: high,
        lambda _: -high,
        lambda _: high * flips(),
        lambda _: rng.uniform(-high, high),
        *aimed,
    ]


def play(env, policies, clearance, rounds, options=None):
    """The least clearance over some episodes of each policy, and the share of steps that were certified."""
    least, certified = np.inf, []
    for seed, policy in enumerate(policies * rounds):
        seen, over = env.reset(seed=seed, options=options)[0], False
        while not over and least >= 0:
            seen, _, _, over, info = env.step(policy(seen))
            least = min(least, clearance(env.unwrapped))
            certified.append(info["certified"])
    return least, np.mean(certified)


def swing(env, rng, start):
    policies = hostile(env, rng, lambda seen: [2 * np.sign(seen[1])])
    return play(env, policies, lambda raw: 0.25 - abs(raw.state[0]), 6, start)


def test_the_textbook_pendulum_is_certified_at_every_step_and_comes_near_its_limit(pendulum):
    rng = np.random.default_rng(0)
    assert swing(pendulum["make_env"]("none"), rng, pendulum["START"])[0] < 0
    least, certified = swing(pendulum["make_env"](2, switching(rng)), rng, pendulum["START"])
    assert 0 <= least < 0.08
    assert certified == 1


@pytest.mark.filterwarnings("ignore:DelayAction makes")
def test_a_pendulum_whose_torque_comes_late_is_safe_only_if_the_system_says_so(pendulum):
    def late(delay):
        system, rng = pendulum["system"].replace(delay=delay), np.random.default_rng(0)
        sides, noise = barriers.box([pendulum["angle"]], -0.25, 0.25), switching(rng)
        env = ShieldWrapper(
            DelayAction(gym.make("Pendulum-v1"), 1),
            shield=Shield(system, [barriers.high_order(system, side, 4, alpha=10) for side in sides]),
            measure=lambda seen: np.arctan2(seen[1], seen[0], dtype=float) + 0.005 * noise(),
        )
        return swing(env, rng, pendulum["START"])

    least, certified = late(1)
    assert 0 <= least < 0.15
    assert certified == 1
    with pytest.warns(UserWarning, match="contradicts the declared bounds"):
        assert late(0)[1] < 0.5


def roll(env, rng):
    def at_the_zone(seen):
        return np.sign(0.5 - seen["achieved_goal"])

    def clearance(raw):
        position = raw.data.qpos
        assert env.shield.approach == "none" or env.shield.error_set.contains([*position, *raw.data.qvel])
        return np.linalg.norm(position - 0.5) - 0.3

    return play(
        env, hostile(env, rng, at_the_zone, lambda seen: 9 * (0.5 - seen["achieved_goal"])), clearance, 3
    )


def test_the_maze_ball_stays_out_of_the_zone_from_the_envs_own_starts(maze):
    rng = np.random.default_rng(0)
    assert roll(maze["make_env"]("none", lambda: 0), rng)[0] < 0
    least, certified = roll(maze["make_env"](2, switching(rng, (2,))), rng)
    assert 0 <= least < 0.1
    assert certified == 1


@pytest.mark.parametrize("observation", ["original", "both"])
def test_hindsight_replay_trains_behind_the_shield_and_relabels_goals(maze, observation):
    from stable_baselines3 import SAC, HerReplayBuffer

    env = ShieldWrapper(
        gym.make("gymnasium_robotics:PointMaze_Open-v3", max_episode_steps=40),
        shield=Shield(maze["system"], maze["limits"]),
        measure=lambda seen: seen["observation"][:2],
        observation=observation,
    )
    model = SAC(
        "MultiInputPolicy", env, replay_buffer_class=HerReplayBuffer, buffer_size=200, learning_starts=100,
        batch_size=16, policy_kwargs={"net_arch": [8]}, seed=0,
    )  # fmt: skip
    batch = model.learn(120).replay_buffer.sample(200)
    assert ("estimate" in batch.observations) == (observation == "both")
    reached = (batch.next_observations["achieved_goal"] - batch.observations["desired_goal"]).norm(
        dim=1
    ) <= 0.45
    assert batch.rewards.ravel().tolist() == reached.tolist()
    assert reached.sum() > 50


def test_the_pendulum_example_runs_as_a_script(capsys):
    runpy.run_path(str(EXAMPLES / "pendulum.py"), run_name="__main__")
    unshielded, shielded = capsys.readouterr().out.splitlines()
    assert unshielded.endswith(", 0 certified")
    assert shielded.endswith("200 steps, 200 certified")


def test_in_the_maze_example_the_policy_reaches_its_goal_round_the_zone(capsys):
    runpy.run_path(str(EXAMPLES / "point_maze.py"), run_name="__main__")
    unshielded, shielded = (
        [int(w) for w in line.split() if w.isdigit()] for line in capsys.readouterr().out.splitlines()
    )
    assert unshielded[1] > 0
    assert shielded[1] == 0
    assert shielded[2] >= 27
