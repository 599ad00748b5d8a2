"""What an env does with its model, found by stepping a copy of it."""

import copy
from typing import Any, NamedTuple

import gymnasium as gym
import mujoco
import numpy as np

from safeshield.mujoco import tree

_RESETS = 1000
_EPISODES = 3
_STEPS = 20
_MOST_DELAY = 8
_USUAL_STEPS = 1000
_USE_THE_MODEL = "Or pass env.unwrapped.model, for the robot without the env."


def clone(env: gym.Env) -> gym.Env:
    """A copy as it is now. `deepcopy` would make the env anew, without any edits to its model.

    It lacks the wrappers that record or draw.
    """
    layers = [env]
    while isinstance(layers[-1], gym.Wrapper):
        layers.append(layers[-1].env)
    result: Any = None
    memo: dict[int, Any] = {}
    for layer in reversed(layers):
        twin = memo[id(layer)] = object.__new__(type(layer))
        records = type(layer).__module__ == gym.wrappers.RecordVideo.__module__
        for name, value in vars(layer).items():
            try:
                vars(twin)[name] = value if records else copy.deepcopy(value, memo)
            except Exception:  # an open file or window, which raises whatever its library chose
                vars(twin)[name] = value
                records = result is not None
        result = memo[id(layer)] = result if records else twin
    return result


class Controls(NamedTuple):
    """ctrl = offset + scale·action, for the action of `delay` steps before."""

    offset: np.ndarray
    scale: np.ndarray
    delay: int


class Probe:
    """A few episodes of random actions in an env, whose `model` was copied before them.

    Attributes:
        env: The copy, for further experiments.
        frames: MuJoCo's steps in one of the env's.
        space: The (lows, highs) of an action.
        starts: The (qpos, qvel) of many resets, a row each.
        task: Where in the flattened observation a reset sets a number that then stays, such as a goal's.
    """

    def __init__(self, env: gym.Env, model: mujoco.MjModel) -> None:
        space = env.action_space
        if not isinstance(space, gym.spaces.Box):
            raise ValueError(f"The env's actions must be a Box, not {space}. {_USE_THE_MODEL}")
        self.env: Any = clone(env)
        raw: Any = self.env.unwrapped
        raw.render_mode = None
        self._model = model
        ends = np.array([space.low.ravel(), space.high.ravel()], float)
        # Gymnasium gives an actuator without a ctrlrange the space from 0 to 0.
        self.space = np.where(ends[0] < ends[1], ends, [[-np.inf], [np.inf]])
        self.steps = (env.spec and env.spec.max_episode_steps) or _USUAL_STEPS
        with tree.quiet():
            self._play()
            self.env.reset(seed=0)
            self.starts = np.array([self._start() for _ in range(_RESETS)])
        tree.release(raw.model)

    def step(self, action: np.ndarray) -> tuple[Any, bool]:
        """The observation, and whether the episode has terminated."""
        space = self.env.action_space
        observation, _, terminated, _, _ = self.env.step(action.astype(space.dtype).reshape(space.shape))
        return observation, bool(terminated)

    def behaviour(self) -> tuple[Any, ...]:
        """What tells this env from another on the same model."""
        made = self.env.unwrapped.spec
        seen = self.starts, self._states, self._controls
        return (
            str(self.env),
            made and str(made.kwargs),
            self.steps,
            self._ends,
            [each.tobytes() for each in seen],
        )

    def controls(self, joints: list[int]) -> Controls:
        """How an action becomes `ctrl`. It refuses an env that does more to these joints than that."""
        found = self._fit() if self._actions.shape[-1] == self._model.nu else None
        if found is None:
            raise ValueError(
                "The env's action is not its model's ctrl, nor ctrl scaled, shifted or delayed. Put the "
                f"wrapper or controller that converts it outside the shield. {_USE_THE_MODEL}"
            )
        model = self._model
        columns = [*model.jnt_qposadr[joints], *(model.nq + model.jnt_dofadr[joints])]
        if not np.allclose(self._states[:, columns], self._replayed[:, columns], rtol=1e-7, atol=1e-7):
            raise ValueError(
                "The env's step differs from mj_step on its model: it applies forces of its own, edits the "
                f"state, or changes the model at a reset. Switch that off. {_USE_THE_MODEL}"
            )
        return found

    def _start(self) -> np.ndarray:
        self.env.reset()
        return _state(self.env.unwrapped.data)

    def _play(self) -> None:
        rng = np.random.default_rng(0)
        low, high = np.where(np.isfinite(self.space), self.space, np.clip([[-1], [1]], *self.space))
        actions = rng.uniform(low, high, (_EPISODES, _STEPS, len(low)))
        self._actions = actions.astype(self.env.action_space.dtype).astype(float)
        controls, seen, states, replayed, frames = [], [], [], [], set()
        ends: list[bool] = []
        replay = mujoco.MjData(self._model)
        for seed, episode in enumerate(self._actions):
            self.env.reset(seed=seed)
            data = self.env.unwrapped.data
            for action in episode:
                tree.copy_state(self._model, data, replay)
                observation, ended = self.step(action)
                ends.append(ended)
                count = round((data.time - replay.time) / self._model.opt.timestep)
                controls.append(data.ctrl.copy())
                seen.append(gym.spaces.flatten(self.env.observation_space, observation))
                if data.warning.number.any():  # It diverged, and MuJoCo has reset it.
                    continue
                replay.ctrl[:] = data.ctrl
                replay.qfrc_applied[:] = replay.xfrc_applied[:] = 0
                mujoco.mj_step(self._model, replay, count)
                frames.add(count)
                states.append(_state(data))
                replayed.append(_state(replay))
        if len(frames) != 1 or min(frames) < 1:
            raise ValueError(f"Each step of the env must advance MuJoCo by the same time. {_USE_THE_MODEL}")
        self.frames = frames.pop()
        self._controls = np.reshape(controls, (_EPISODES, _STEPS, self._model.nu))
        self._ends = ends
        self._states = np.array(states)
        self._replayed = np.array(replayed)
        observations = np.reshape(np.array(seen, float), (_EPISODES, _STEPS, -1))
        stays = (np.ptp(observations, axis=1) == 0).all(axis=0)
        self.task = np.flatnonzero(stays & (np.ptp(observations[:, 0], axis=0) > 0))

    def _fit(self) -> Controls | None:
        size = self._model.nu
        for delay in range(_MOST_DELAY + 1):
            sent = self._actions[:, : _STEPS - delay].reshape(-1, size)
            got = self._controls[:, delay:].reshape(-1, size)
            if np.array_equal(sent, got):
                return Controls(np.zeros(size), np.ones(size), delay)
            scale, offset = np.transpose([np.polyfit(x, y, 1) for x, y in zip(sent.T, got.T, strict=True)])
            if (np.abs(offset + scale * sent - got) < 1e-5 * np.ptp(got, axis=0)).all():
                return Controls(offset, scale, delay)
        return None


def _state(data: mujoco.MjData) -> np.ndarray:
    return np.concatenate([data.qpos, data.qvel])
