"""The wrappers between a MuJoCo env and its shield. Only `Sensor` reads MuJoCo's state."""

import math
import operator
import weakref
from collections import deque
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, SupportsFloat

import gymnasium as gym
import mujoco
import numpy as np

from safeshield.barriers import Barrier
from safeshield.mujoco import tree
from safeshield.mujoco.numeric import Numeric, SafeSet
from safeshield.mujoco.plant import Plant
from safeshield.mujoco.signals import Signal, Source
from safeshield.shield import Shield
from safeshield.system import System
from safeshield.wrappers import DelayAction, ShieldWrapper
from safeshield.wrappers.binding import Report
from safeshield.wrappers.view import View

_LEAST_POINTS = 8  # at which a period is judged
_NUDGE = 1e-6
_SENSORS: "weakref.WeakSet[Sensor]" = weakref.WeakSet()


class Sensor(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Reads the system's measurement off MuJoCo's state, with noise, and judges each step on that state.

    The observation is a dict of the "reading" and the "original". So it does not matter whether, or how, the
    env's own observation shows the joints.
    """

    def __init__(
        self,
        env: gym.Env,
        plant: Plant,
        system: System,
        constraints: Sequence[Barrier],
        noise: Source,
        noise_scale: float,
        on_reset: Report | None,
        moving: Report | None,
    ) -> None:
        arguments = {name: value for name, value in locals().items() if name not in ("self", "env")}
        gym.utils.RecordConstructorArgs.__init__(self, _disable_deepcopy=True, **arguments)
        gym.Wrapper.__init__(self, env)
        for name in ("on_reset", "moving"):
            if not (arguments[name] is None or callable(arguments[name])):
                raise ValueError(f"{name} must be a function, not {arguments[name]!r}.")
        self.system = system
        self.constraints = list(constraints)
        self.on_reset = on_reset
        self.moving = moving
        self._plant = plant
        self._safe = SafeSet(system, constraints)
        parts = [part.xreplace(system.nominal_parameters) for part in (system.measurement, system.noise_gain)]
        self._measurement = Numeric(parts[0], system.states)
        self._noise_gain = Numeric(parts[1], system.states)
        bound = system.noise_bound
        deviation = system.gaussian.std / np.where(bound > 0, bound, 1) if system.gaussian else None
        self._noise = Signal("noise", noise, noise_scale, len(bound), deviation)
        self._rng = np.random.default_rng()
        self._steps = 0
        self._recent: deque[np.ndarray] = deque(maxlen=int(system.sensor_delay.max()) + 1)
        self._replay = mujoco.MjData(plant.model)
        self._weights = _interpolation(plant)
        reading = gym.spaces.Box(-np.inf, np.inf, (len(system.measurement),), np.float64)
        self.observation_space = gym.spaces.Dict({"original": env.observation_space, "reading": reading})
        _SENSORS.add(self)

    @staticmethod
    def watches(env: gym.Env) -> bool:
        """Whether this env is in a `Sensor` already."""
        return any(sensor.unwrapped is env.unwrapped for sensor in _SENSORS)

    @property
    def _data(self) -> mujoco.MjData:
        return self.unwrapped.data  # type: ignore[attr-defined]

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict]:
        observation, info = self.env.reset(seed=seed, options=options)
        if seed is not None:
            self._rng = np.random.default_rng([seed, 1])  # apart from the env's own stream
        self._steps = 0
        self._recent.clear()
        self._noise.reset()
        self._safe.reset()
        scene = self.on_reset(observation, info) if self.on_reset else None
        self._safe.place(scene.get("parameters") if isinstance(scene, Mapping) else None)
        return self._report(observation, info | {"_scene": scene}, self._plant.motion(self._data)[None])

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        plant, replay = self._plant, self._replay
        path = [plant.motion(self._data)]
        replayed = 0 if plant.kinematic else plant.frames - 1
        if replayed:
            tree.copy_state(plant.model, self._data, replay)
        observation, reward, terminated, truncated, info = self.env.step(action)
        self._steps += 1
        # An env takes all its frames in one call. The same steps on a copy show the states in between.
        replay.ctrl[:] = self._data.ctrl
        replay.qfrc_applied[:] = self._data.qfrc_applied
        for _ in range(replayed):
            mujoco.mj_step(plant.model, replay)
            path.append(plant.motion(replay))
        path.append(plant.motion(self._data))
        closer = self._weights @ np.reshape(path, (-1, len(plant.joints)))
        observation, info = self._report(observation, info, closer.reshape(-1, len(path[0])))
        return observation, reward, terminated, truncated, info

    def _report(self, observation: Any, info: dict[str, Any], path: np.ndarray) -> tuple[Any, dict[str, Any]]:
        """The observation and `info`, after the joints' positions and speeds have followed this path."""
        states = path[:, : self._plant.size]
        places = self.moving(observation, info) if self.moving else None
        self._safe.place(places)
        # A moving obstacle's place is known only at the sample.
        clearance = float(self._safe.clearance(states[-1:] if self.moving else states).min())
        cost = float(not clearance >= 0)
        judged = {"cost": cost, "clearance": clearance, "_places": places}
        return {"original": observation, "reading": self._read(states[-1])}, info | judged

    def _read(self, state: np.ndarray) -> np.ndarray:
        gain = self._noise_gain(state).reshape(self.system.noise_gain.shape)
        time = self._steps * self.system.dt
        shares = self._noise.draw(time, state, self._rng, lambda: self._reassuring(state) @ gain)
        self._recent.appendleft(self._measurement(state) + gain @ (self.system.noise_bound * shares))
        reading = np.full(len(gain), np.nan)
        for j, (delay, period) in enumerate(
            zip(self.system.sensor_delay, self.system.sensor_period, strict=True)
        ):
            taken = self._steps - delay
            if taken >= 0 and taken % period == 0:
                reading[j] = self._recent[delay][j]
        return reading

    def _reassuring(self, state: np.ndarray) -> np.ndarray:
        """The change of the reading that makes the nearest constraint look farther."""
        nearby = np.vstack([state, state + _NUDGE * np.eye(len(state))])
        levels, readings = self._safe.clearance(nearby), self._measurement(nearby)
        return np.linalg.lstsq(readings[1:] - readings[0], levels[1:] - levels[0])[0].round(9)


def _interpolation(plant: Plant) -> np.ndarray:
    """Weights that turn the rows q₀, v₀, q₁, v₁, … of MuJoCo's steps into such rows at closer points.

    Euler's positions move along straight lines. Runge-Kutta's follow the cubic that has the steps' speeds.
    """
    steps = 1 if plant.kinematic else plant.frames
    timestep = plant.dt / steps
    curved = plant.model.opt.integrator == mujoco.mjtIntegrator.mjINT_RK4 and not plant.kinematic
    parts = math.ceil(_LEAST_POINTS / steps)
    weights = np.zeros((steps, parts, 2, 2 * steps + 2))
    for step, part in np.ndindex(steps, parts):
        s = (part + 1) / parts
        bend = s * (1 - s) if curved else 0
        position = [
            1 - s + bend * (1 - 2 * s),
            bend * (1 - s) * timestep,
            s - bend * (1 - 2 * s),
            -bend * s * timestep,
        ]
        weights[step, part, :, 2 * step : 2 * step + 4] = position, [0, 1 - s, 0, s]
    return weights.reshape(-1, 2 * steps + 2)


class PolicyView(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Turns the dict of a shielded `Sensor` into what the policy sees.

    Args:
        observation: As for `Robot.wrap`.
        task: The entries of the env's flattened observation that follow the estimate.
    """

    def __init__(self, env: gym.Env, observation: str, task: list[int]) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, observation=observation, task=task)
        gym.Wrapper.__init__(self, env)
        spaces: Any = env.observation_space
        self._original = spaces["original"]
        self._task = task if observation == "estimate" else []
        size = spaces["estimate"].shape[0] + len(self._task)
        self._view = View(observation, self._original, size)
        self.observation_space = self._view.space

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict]:
        return self._show(*self.env.reset(seed=seed, options=options))

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        observation, info = self._show(observation, info)
        return observation, reward, terminated, truncated, info

    def _show(self, parts: Any, info: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        estimate = parts["estimate"]
        if self._task:
            task = np.asarray(gym.spaces.flatten(self._original, parts["original"]))[self._task]
            estimate = np.concatenate([estimate, task], dtype=np.float32)
        shown = {key: value for key, value in info.items() if key not in ("_scene", "_places")}
        return self._view.show(parts["original"], estimate), shown


def as_declared(env: gym.Env, system: System, delay: int) -> gym.Env:
    """The env with the actions that the system declares, and later by `delay` steps."""
    space: Any = env.action_space
    first: Any = system.reference_input
    if system.input_choices is not None:
        rows = system.input_choices.reshape(-1, *space.shape)
        env = gym.wrappers.TransformAction(
            env, partial(operator.getitem, rows), gym.spaces.Discrete(len(rows))
        )
        first = np.abs(system.input_choices - first).sum(axis=1).argmin()
    elif (space.low >= space.high).any():  # Gymnasium's, for an actuator without a ctrlrange
        low, high = np.array(system.input_limits, np.float32)
        env = gym.wrappers.TransformAction(env, np.asarray, gym.spaces.Box(low, high))
    return DelayAction(env, delay, first) if delay else env


def shielded(sensor: Sensor, shield: Shield, observation: str, task: list[int]) -> gym.Env:
    """The shield on a sensor's readings."""
    env = ShieldWrapper(
        sensor,
        shield=shield,
        measure=operator.itemgetter("reading"),
        on_reset=_scene if sensor.on_reset else None,
        moving=_places if sensor.moving else None,
        observation="both",
    )
    return PolicyView(env, observation, task)


def _scene(observation: Any, info: dict[str, Any]) -> Any:
    return info["_scene"]


def _places(observation: Any, info: dict[str, Any]) -> Any:
    return info["_places"]
