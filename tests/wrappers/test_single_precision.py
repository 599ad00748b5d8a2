"""An env that rounds its actions, its readings and its state to float32 is covered, however far from 0."""

import gymnasium as gym
import numpy as np
import pytest
import sympy as sp

from safeshield import Shield, ShieldWrapper, System, VectorShieldWrapper, barriers, sets

pytestmark = pytest.mark.filterwarnings("error::safeshield.BoundsWarning")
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
