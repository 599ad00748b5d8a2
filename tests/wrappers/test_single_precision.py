"""An env that rounds its actions, its readings and its state to float32 is covered, however far from 0."""

import gymnasium as gym
import numpy as np
import pytest
import sympy as sp

from safeshield import Shield, ShieldWrapper, System, VectorShieldWrapper, barriers, sets

x, v, u, g = sp.symbols("x v u g")
DT, ROOM = 0.05, 1.0


class Lift(gym.Env):
    """It has no noise and no disturbance but its own rounding. With `declares`, its actions are ±1."""

    observation_space = gym.spaces.Box(-1e9, 1e9, (1,))

    def __init__(self, height, weight, declares):
        self.height, self.weight, self.declares = height, weight, declares
        self.model = System(
            [x, v], [u], [v, u - g], [x], dt=DT, start=sets.Box([height, 0], 0.1), parameters={g: weight},
            input_limits=(weight - 2.1, weight + 2.1), reference_input=weight, integrator="semi-implicit",
        )  # fmt: skip
        ends = (-1, 1) if declares else (weight - 2.1, weight + 2.1)
        self.action_space = gym.spaces.Box(*np.float32(ends), (1,))
        if declares:
            self.system, self.neutral_input = self.model, [weight]

    def reset(self, *, seed=None, options=None):
        self.state = np.float32([self.height, 0.03])
        return self.state[:1].copy(), {}

    def step(self, action):
        action = float(np.float32(action[0]))
        speed = np.float32(self.state[1] + DT * (2.1 * action if self.declares else action - self.weight))
        self.state = np.float32([self.state[0] + DT * speed, speed])
        return self.state[:1].copy(), 0.0, False, False, {}


@pytest.mark.parametrize(
    ("approach", "observer"), [(2, "zonotope"), (2, "membership"), ("predictive", "membership")]
)
@pytest.mark.parametrize(
    ("height", "weight", "declares"), [(0, 980.665, False), (3000, 0, False), (50, 2.1, True)]
)
def test_the_set_holds_the_state_and_every_step_is_certified(approach, observer, height, weight, declares):
    def make():
        return Lift(height, weight, declares)

    system, sides = make().model, barriers.box([x], height - ROOM, height + ROOM)
    kept = (
        sides if approach == "predictive" else [barriers.braking(system, s, 1.0, 0.7, alpha=8) for s in sides]
    )
    shield = Shield(system, kept, approach, observer)
    envs = VectorShieldWrapper(gym.vector.SyncVectorEnv([make]), shield=shield)
    env, rng, reached = ShieldWrapper(make(), shield=shield), np.random.default_rng(0), 0
    env.reset()
    envs.reset()
    space = env.action_space
    for step in range(600):
        action = [space.high, space.low, rng.uniform(space.low, space.high)][step // 100 % 3]
        assert env.step(action)[4]["certified"]
        assert envs.step(action[None])[4]["certified"].all()
        state = env.unwrapped.state.astype(float)
        assert (np.abs(state - shield.estimate) <= shield.error_set.half_widths).all()
        reached = max(reached, abs(state[0] - height))
    assert 0.8 * ROOM < reached <= ROOM


class Puck(gym.Env):
    """Its two motors share a supply, and it keeps the float32 actions that it gets."""

    action_space = observation_space = gym.spaces.Box(-9, 9, (2,))

    def reset(self, *, seed=None, options=None):
        self.state, self.actions = np.zeros((2, 2)), [np.zeros(2)]
        return np.zeros(2, np.float32), {}

    def step(self, action):
        assert action.dtype == np.float32
        self.actions.append(action.astype(float))
        self.state[1] += DT * self.actions[-1] + [0, 0.3 * (len(self.actions) == 300)]  # a kick, unannounced
        self.state[0] += DT * self.state[1]
        return np.float32(self.state[0]), 0.0, False, False, {}


@pytest.mark.filterwarnings("ignore::safeshield.BoundsWarning")
@pytest.mark.parametrize(("approach", "rates"), [(2, None), (2, [7.3, 11.1]), ("predictive", None)])
def test_rounded_actions_keep_to_a_shared_supply_and_to_their_rates_on_uncertified_steps_too(approach, rates):
    y, w, side = sp.symbols("y w side")
    system = System(
        [x, y, v, w], [u, side], [v, w, u, side], [x, y], dt=DT, start=sets.Box([0] * 4, 0.05),
        noise_bound=0.002, input_limits=(-2.1, 2.1), integrator="semi-implicit", input_rate_limits=rates,
        input_constraints=[abs(u) + 0.7 * abs(side) <= 2.3],
    )  # fmt: skip
    walls = barriers.box([x, y], -ROOM, ROOM)
    kept = walls if approach == "predictive" else [barriers.braking(system, s, 0.5, alpha=4) for s in walls]
    env = ShieldWrapper(Puck(), shield=Shield(system, kept, approach, "membership"))
    env.reset()
    wanted = np.random.default_rng(0).uniform(-4, 4, (20, 2)).repeat(20, axis=0)
    assert {env.step(action)[4]["certified"] for action in wanted} == {True, False}
    actions = np.array(env.unwrapped.actions)
    assert 2.29 < (np.abs(actions) @ [1, 0.7]).max() <= 2.3
    assert (np.abs(np.diff(actions, axis=0)) <= DT * np.array(rates or np.inf)).all()
