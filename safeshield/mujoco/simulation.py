"""An env for a model that came without one."""

from typing import Any

import gymnasium as gym
import mujoco
import numpy as np
import sympy as sp

from safeshield.declaration import symbolic
from safeshield.mujoco.numeric import Numeric
from safeshield.mujoco.plant import Plant
from safeshield.mujoco.signals import Signal
from safeshield.system import System


class Simulation(gym.Env):
    """MuJoCo steps the model from the start set. The action is the input, and the observation the true state.

    A robot that is kinematics alone moves at the speeds asked for, plus a slip within the disturbance bound.
    """

    def __init__(self, plant: Plant, system: System, reward: sp.Expr, slip: str, slip_scale: float) -> None:
        symbols = [*system.states, *system.inputs]
        symbolic.require_declared("reward", reward, [*symbols, *system.parameters], ())
        self.model = plant.model
        self.data = mujoco.MjData(self.model)
        self.action_space = gym.spaces.Box(*system.input_limits, dtype=np.float64)
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (plant.size,), np.float64)
        self._plant = plant
        self._system = system
        self._reward = Numeric([reward.xreplace(system.nominal_parameters)], symbols)
        self._gain = Numeric(system.disturbance_gain.xreplace(system.nominal_parameters), system.states)
        self._slip = Signal("disturbance", slip, slip_scale, system.disturbance_gain.cols)

    @property
    def state(self) -> np.ndarray:
        """The true state."""
        return self._plant.motion(self.data)[: self._plant.size]

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict]:
        super().reset(seed=seed)
        start = self._system.start
        shares = self.np_random.uniform(-1, 1, start.generators.shape[1])
        mujoco.mj_resetData(self.model, self.data)
        # Within the unit ball, the point is in an ellipsoid too.
        self._plant.put(self.data, start.center + start.generators @ shares / max(np.linalg.norm(shares), 1))
        mujoco.mj_kinematics(self.model, self.data)
        self._slip.reset()
        return self.state, {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict]:
        plant, data = self._plant, self.data
        plant.drive.apply(data, action)
        if plant.kinematic:
            data.qvel[plant.dofs] += self._slipping()
            mujoco.mj_integratePos(self.model, data.qpos, data.qvel, plant.dt)
            data.time += plant.dt
        else:
            mujoco.mj_step(self.model, data, plant.frames)
        mujoco.mj_kinematics(self.model, data)
        return self.state, float(self._reward(np.append(self.state, action))[0]), False, False, {}

    def _slipping(self) -> np.ndarray:
        bound = self._system.disturbance_bound
        gain = self._gain(self.state).reshape(self._plant.size, -1)
        onward = self.data.qvel[self._plant.dofs] @ gain  # The adversary overshoots.
        shares = self._slip.draw(self.data.time, self.state, self.np_random, lambda: onward)
        in_ball = np.ndim(bound) == 0
        return gain @ (bound * shares / (np.sqrt(len(shares)) if in_ball else 1))
