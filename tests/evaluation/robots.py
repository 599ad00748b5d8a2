"""Envs as users write them, for the commands to load as module:function. They share one model."""

import gymnasium as gym
import numpy as np
import sympy as sp

from safeshield import Shield, ShieldWrapper, System, barriers, sets
from safeshield_envs import SystemEnv

x, v, force, mass, wall = sp.symbols("x v force mass wall")


def cart(mass_range=2.0, **changes):
    settings = {"start": sets.Box([0, 0], 0.05), "noise_bound": 0.01, "input_limits": (-4, 4)} | changes
    return System(
        [x, v],
        [force],
        [v, force / mass],
        [x],
        dt=0.02,
        parameters={mass: mass_range},
        disturbance_gain=[0, 1],
        disturbance_bound=0.2,
        **settings,
    )


def shield(approach=2, deceleration=1.2, system=None, limits=None, softness=0.5, observer="zonotope"):
    system, limits = system or cart(), limits or barriers.box([x], -1, 1)
    braking = [barriers.braking(system, side, deceleration, softness, alpha=8) for side in limits]
    return Shield(system, limits if approach == "predictive" else braking, approach, observer)


def simulated(approach, deceleration=1.2, mass_range=2.0, **options):
    system = cart(mass_range)
    env = SystemEnv(system, barriers.box([x], -1, 1), reward=x, success=x >= 0.5, **options)
    return ShieldWrapper(gym.wrappers.TimeLimit(env, 150), shield=shield(approach, deceleration, system))


def wrapped(approach, **options):
    """The compiled batch cannot run this one."""
    return gym.wrappers.TransformReward(simulated(approach, **options), lambda reward: reward)


def deaf(approach, **options):
    return wrapped(approach)


def patient(approach, max_episode_steps=150):
    env = gym.wrappers.TimeLimit(SystemEnv(cart(), barriers.box([x], -1, 1)), max_episode_steps)
    return ShieldWrapper(env, shield=shield(approach))


def geared(approach, deceleration=1.2, observation="estimate", **options):
    """Three actions: reverse, coast and forward."""
    return _real(approach, {"input_choices": [[-4], [0], [4]]}, deceleration, observation, options)


def sluggish(approach, deceleration=1.0, observation="estimate", **options):
    """A drive that takes 0.2 s to reverse and is weaker forwards, and a late, slow sensor."""
    parts = {
        "input_rate_limits": 40,
        "input_constraints": [force <= 3.5],
        "sensor_delay": 1,
        "sensor_period": 2,
    }
    return _real(approach, parts, deceleration, observation, options)


def _real(approach, parts, deceleration, observation, options):
    system = cart(**parts)
    env = SystemEnv(system, barriers.box([x], -1, 1), reward=1 + x, success=x >= 0.5, **options)
    guard = shield(approach, deceleration, system, observer="membership")
    return ShieldWrapper(gym.wrappers.TimeLimit(env, 150), shield=guard, observation=observation)


def levered(approach):
    """The geared cart behind a `MultiDiscrete` space whose actions count from 1."""
    inner = geared("none").env
    space = gym.spaces.MultiDiscrete([1, 3], start=[0, 1])
    env = gym.wrappers.TransformAction(inner, lambda action: action[1] - 1, space)
    return ShieldWrapper(env, shield=shield(approach, system=inner.unwrapped.system, observer="membership"))


def forward(observation):
    return 2


def stubborn(approach):
    return simulated(2)


def unshielded(approach):
    return Trolley()


class Trolley(gym.Env):
    """Plain Python, with a Dict observation, actions in newtons, and a wall that is drawn at each reset."""

    action_space = gym.spaces.Box(-4, 4, (1,))
    observation_space = gym.spaces.Dict({key: gym.spaces.Box(-9, 9, (1,)) for key in ("position", "wall")})

    def __init__(self, keys=("cost", "clearance")):
        self._keys = keys

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self._x, self._v, self._wall = 0.0, 0.0, np.float32(self.np_random.uniform(0.4, 0.8))
        return self._observe(), {}

    def step(self, action):
        acceleration = float(action[0]) / 2
        self._x, self._v = self._x + 0.02 * self._v + 0.0002 * acceleration, self._v + 0.02 * acceleration
        clearance = min(float(self._wall) - self._x, self._x + 1)
        info = {"cost": float(clearance < 0), "clearance": clearance}
        return self._observe(), self._x, clearance < 0, False, {key: info[key] for key in self._keys}

    def _observe(self):
        position = self._x + self.np_random.uniform(-0.009, 0.009)
        return {"position": np.float32([position]), "wall": np.float32([self._wall])}


def trolley(approach, deceleration=1.2, keys=("cost", "clearance")):
    limits = [*barriers.box([x], -1, np.inf), barriers.half_space([x], 1, wall, parameters={wall: 50})]
    return ShieldWrapper(
        gym.wrappers.TimeLimit(Trolley(keys), 100),
        shield=shield(approach, deceleration, limits=limits),
        measure=lambda observation: observation["position"],
        on_reset=lambda observation, info: {"parameters": {wall: observation["wall"][0]}},
        observation="original",
    )


def push(observation):
    return [4.0]
