"""The native vector env."""

import copy
from collections.abc import Sequence
from typing import Any, cast

import gymnasium as gym
import numpy as np
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode
from gymnasium.vector.utils import batch_space
from gymnasium.wrappers import OrderEnforcing, PassiveEnvChecker, TimeLimit

from safeshield import Shield, ShieldWrapper
from safeshield.declaration import checks
from safeshield.observers import Observer
from safeshield.runtime.fleet import Fleet
from safeshield.wrappers import Overlay, batches
from safeshield.wrappers.autoreset import Autoreset, same_step_info
from safeshield.wrappers.choices import NO_MASKS, Choices
from safeshield.wrappers.settled import Settled
from safeshield.wrappers.sweep import applied_choices
from safeshield_envs import signals
from safeshield_envs.base import ADVANCE, BEGIN, MEASURE, reset_options
from safeshield_envs.batch.engine import Engine
from safeshield_envs.batch.kernel import SKIP
from safeshield_envs.room import Room
from safeshield_envs.signals import Signal, Source
from safeshield_envs.simulation.env import SystemEnv, requested_start


class Batch(Settled, gym.vector.VectorEnv):
    """Many copies of a `SystemEnv`, stepped in compiled code. `gymnasium.make_vec` gives one for an id.

    Env i gives the same episodes as a single env reset with its seed, whatever the batch size or the number
    of threads. `reset(seed=s)` gives it the seed s + i. It takes the option "reset_mask", and the single
    env's options with one value for all the envs or a row for each.

    Args:
        env: The env to copy, raw or in a `ShieldWrapper`, with or without a `TimeLimit`. It is left as it is.
        num_envs: How many copies.
        max_episode_steps: When to truncate an episode. By default when the env does, and with −1, never.
        autoreset_mode: Any of Gymnasium's three.
        threads: The most threads to use. By default, one for each core that this process may use.
        given: Which of "noise" and "disturbance" to read from `given_noise` and `given_disturbance`.
        noise: In place of the env's own. So is `disturbance`.

    Attributes:
        given_noise: Shape (envs, noise_size), in fractions of the bound. Write into it before a step.
        given_disturbance: Shape (envs, disturbance_size), likewise.
        fleet: The shields, or None. `fleet.error_set(i)` and `fleet.plan(i)` are env i's.

    >>> envs = Batch(gym.make("ShieldedDoubleIntegrator-v0"), 100, noise="adversarial")
    >>> observations, info = envs.reset(seed=0)
    >>> bool(envs.step(np.ones((100, 1)))[4]["certified"].all())
    True
    """

    fixed_attributes = SystemEnv.fixed_attributes.union(
        {"num_envs", "autoreset_mode", "barriers", "fleet", "given_noise", "given_disturbance", "overlay"}
    )

    def __init__(
        self,
        env: gym.Env,
        num_envs: int = 1,
        max_episode_steps: int | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        threads: int | None = None,
        given: Sequence[str] = (),
        *,
        noise: Source | None = None,
        disturbance: Source | None = None,
    ) -> None:
        raw, wrapper, limit = _layers(env)
        self.num_envs = checks.count("num_envs", num_envs)
        self._autoreset = Autoreset(autoreset_mode, num_envs)
        self.autoreset_mode = self._autoreset.mode
        if max_episode_steps is not None:
            limit = (
                np.inf
                if max_episode_steps in (-1, 0)
                else checks.count("max_episode_steps", max_episode_steps)
            )
        sources = {"noise": noise, "disturbance": disturbance}
        for kind in [given] if isinstance(given, str) else given:
            if sources[checks.choice("An entry of given", kind, sources)] not in (None, "given"):
                raise ValueError(f"{kind} is named in given, and also passed as {kind}=. Leave one out.")
            sources[kind] = "given"
        self._env, self._limit = raw._with_signals(**sources), limit
        self.system, self.neutral_input, self.reference_size = raw.system, raw.neutral_input, 0
        self.noise_size, self.disturbance_size = raw.noise_size, raw.disturbance_size
        self.metadata, self.render_mode = (
            env.metadata | {"autoreset_mode": self.autoreset_mode},
            env.render_mode,
        )
        self.single_action_space, self.single_observation_space = env.action_space, env.observation_space
        space = raw.action_space
        self._choices = Choices(raw.system, space) if isinstance(space, gym.spaces.Discrete) else None
        self.action_space = batch_space(env.action_space, num_envs)
        self.observation_space = batch_space(env.observation_space, num_envs)

        self._shield = shield = wrapper.current_shield() if wrapper else None
        if shield:
            self.lock_barriers()
        self._wrapped: ShieldWrapper | None = None
        self.fleet = Fleet(shield.design, num_envs, shield.fleet.plant) if shield else None
        self._engine = Engine(self._env._simulator, self.fleet, raw._action_scale(), num_envs, threads)
        self._rngs: list[Any] = [None] * num_envs
        self._seeded = np.zeros(num_envs, bool)
        self._reseed = False
        self.overlay: Overlay | None = None
        self._overlays: Sequence[Overlay | None] = [None] * num_envs
        self._attach()
        self.settle(protect=False)

    @staticmethod
    def accepts(env: gym.Env) -> bool:
        """Whether a batch can be made of this env."""
        try:
            return bool(_layers(env))
        except ValueError:
            return False

    def _attach(self) -> None:
        """Make the views of the slots."""
        slots = self._engine.slots
        port, shield = slots["port"], slots["shield"]
        self._request, self._outcome = port["request"], port["outcome"]
        self._command, self._steps, self._action = slots["command"], slots["steps"], shield["action"]
        self._observations = (shield if self.fleet else port)["observation"]
        vars(self).update(given_noise=self._request["noise"], given_disturbance=self._request["disturbance"])
        self._columns = {key: self._outcome[key] for key in ("cost", "clearance", "is_success")}
        if self.fleet:
            self._columns["applied_action"] = shield["applied_action"]
            self._columns |= {key: shield["verdict"][key] for key in shield["verdict"].dtype.names or ()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._attach()

    def is_fixed(self, name: str) -> bool:
        own = name == "goal" or name in vars(self)
        return super().is_fixed(name) or (not own and self._env.is_fixed(name))

    def lock_barriers(self) -> None:
        """Refuse new barriers from now on, as `SystemEnv.lock_barriers` does."""
        self._env.lock_barriers()

    @property
    def states(self) -> np.ndarray:
        """A copy of the true states, of shape (envs, states), for evaluation and plots."""
        return self._engine.episodes.rows["now"]["state"].copy()

    @property
    def max_episode_steps(self) -> int | None:
        """When an episode is truncated, or None."""
        return None if np.isinf(self._limit) else int(self._limit)

    @property
    def room(self) -> Room:
        """A built-in vehicle's safe set."""
        return self._env.get_wrapper_attr("room")

    @property
    def goal(self) -> np.ndarray:
        """A built-in vehicle's goal, which all the envs share. A new one may be assigned."""
        return self._env.get_wrapper_attr("goal")

    @goal.setter
    def goal(self, value: Any) -> None:
        self._env.get_wrapper_attr("goal")
        self._env.set_wrapper_attr("goal", value)

    @property
    def np_random(self) -> np.random.Generator:
        """If this is replaced, each env's seed is drawn from it at the next reset."""
        return super().np_random

    @np_random.setter
    def np_random(self, value: np.random.Generator) -> None:
        self._np_random, self._np_random_seed, self._reseed = value, -1, True

    def make_shield(
        self, approach: int | str = 2, observer: str | Observer = "zonotope", solver: str = "exact"
    ) -> Shield:
        """A new shield for one of the envs. The arguments are `Shield`'s."""
        if self.fleet:
            raise ValueError("This batch is shielded already. Wrap a batch of the raw env.")
        return self._env.make_shield(approach, observer, solver)

    def get_attr(self, name: str) -> tuple[Any, ...]:
        """An attribute of each env, such as "state" or "parameters"."""
        return tuple(copy.copy(self.single(i).get_wrapper_attr(name)) for i in range(self.num_envs))

    def set_attr(self, name: str, values: Any) -> None:
        """Set an attribute of each env. A list or a tuple has a value for each."""
        each = values if isinstance(values, list | tuple) else [values] * self.num_envs
        if len(each) != self.num_envs:
            raise ValueError(
                f"A list for {name} must have a value for each of {self.num_envs} envs, not {len(each)}."
            )
        if name == "overlay":
            self._overlays = each
        elif all(np.array_equal(value, each[0]) for value in each):
            self._env.set_wrapper_attr(name, each[0])
        else:
            raise ValueError(f'The envs of a native batch share one {name}. Use vectorization_mode="sync".')

    def single(self, index: int) -> gym.Env:
        """A single env in the state of one of the batch, to read or draw. The next call overwrites it."""
        self._env._episode.memory[0] = self._engine.episodes.memory[index]
        self._env.overlay, self._env.render_mode = self._overlays[index], self.render_mode
        if not self.fleet:
            return self._env
        self._wrapped = self._wrapped or ShieldWrapper(self._env, shield=copy.deepcopy(self._shield))
        self._wrapped.shield.fleet.states.memory[0] = self.fleet.states.memory[index]
        return self._wrapped

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        chosen = reset_options(options, ("reset_mask", *self._env._reset_options))
        mask = batches.reset_mask(chosen, self.num_envs)
        start = requested_start(self.system, chosen, mask)
        if seed is None and self._reseed:
            seed = self.np_random.integers(2**63, size=self.num_envs).tolist()
        if seed is not None or not self._seeded.all():
            self._seed(seed, mask)
        self._reseed = False
        self._request["start"], self._request["parameters"] = start
        try:
            self._restart(mask)
        finally:
            self._request["start"] = self._request["parameters"] = np.nan
        return self._observations.copy(), self._masks_info(mask)

    def _masks_info(self, envs: np.ndarray) -> dict[str, Any]:
        if not (self.fleet and self._choices):
            return {}
        return batches.masked_info({"action_mask": self.fleet.masks}, envs)

    def action_masks(self) -> np.ndarray:
        """`ShieldWrapper.action_masks`, with a row an env."""
        if not (self.fleet and self._choices):
            raise ValueError(NO_MASKS)
        self._autoreset.require_started()
        return self._choices.entry_masks(self.fleet.masks)

    def _seed(self, seed: int | Sequence[int | None] | None, mask: np.ndarray) -> None:
        seeds: Any = [None] * self.num_envs if seed is None else seed
        if isinstance(seed, int | np.integer):
            super().reset(seed=int(seed))
            seeds = range(seed, seed + self.num_envs)
        if len(seeds) != self.num_envs:
            raise ValueError(f"seed must be one integer or {self.num_envs} of them, not {len(seeds)}.")
        keep = self._env._noise.function or self._env._disturbance.function
        streams = self._engine.episodes.rows["stream"]["state"]
        for i in np.flatnonzero(mask):
            if seeds[i] is not None or not self._seeded[i]:
                rng, _ = seeding.np_random(None if seeds[i] is None else int(seeds[i]))
                streams[i], self._rngs[i] = signals.new_stream(rng), rng if keep else None
        self._seeded = self._seeded | mask

    def _restart(self, mask: np.ndarray) -> None:
        self._command[:] = np.where(mask, BEGIN, SKIP)
        self._execute(int(mask.sum()))
        self._autoreset.begin(mask)

    def step(self, actions: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        choices = self._choices
        columns = self._columns
        if choices:
            asked = choices.index(actions, self.num_envs)
        actions = choices.inputs[asked] if choices else batches.checked_actions(actions, self._action.shape)
        stepped = self._autoreset.stepping()
        self._action[:], self._command[:] = actions, np.where(stepped, ADVANCE, BEGIN)
        self._execute(self.num_envs)
        if choices and self.fleet:
            columns = columns | {"applied_action": choices.action(applied_choices(self.fleet, asked))}

        observations, rewards = self._observations.copy(), np.where(stepped, self._outcome["reward"], 0.0)
        terminated, truncated = self._outcome["terminated"] & stepped, self._steps >= self._limit
        ended = terminated | truncated
        if self._env._objective.function:
            now, costs = self._engine.episodes.rows["now"], self._outcome["cost"]
            for i in np.flatnonzero(stepped):
                rewards[i] = self._env._objective.ask(now["state"][i], now["input"][i], costs[i])
        if self._autoreset.end(ended):
            info = same_step_info(columns, ended, list(observations[ended]))
            info["final_info"] |= self._masks_info(ended)
            self._restart(ended)
            observations = self._observations.copy()
        else:
            info = batches.masked_info(columns, stepped)
        if choices:
            info |= self._masks_info(np.ones(self.num_envs, bool))
        return observations, rewards, terminated, truncated, info

    def _execute(self, busy: int) -> None:
        """Carry out the commands in the slots, `busy` of which are not SKIP."""
        engine, noise, disturbance = self._engine, self._env._noise, self._env._disturbance
        if disturbance.function:
            self._ask(disturbance, self._command == ADVANCE)
        if noise.function:
            carried = [
                engine.episodes.memory,
                self._steps,
                *([self.fleet.states.memory] if self.fleet else []),
            ]
            before = [memory.copy() for memory in carried]
            engine.run(BEGIN | ADVANCE, busy)
            try:
                self._ask(noise, self._command != SKIP)
            except Exception:
                for memory, saved in zip(carried, before, strict=True):
                    memory[:] = saved  # Nothing advances.
                raise
        engine.run(MEASURE if noise.function else BEGIN | ADVANCE | MEASURE, busy)
        if self.fleet:
            self.fleet.warn()

    def _ask(self, signal: Signal, mask: np.ndarray) -> None:
        states, answers = self._engine.episodes.rows["now"]["state"], self._request[signal.kind]
        for i in np.flatnonzero(mask):
            answers[i] = signal.ask(int(self._steps[i]) * self.system.dt, states[i], self._rngs[i])

    def render(self) -> tuple[Any, ...] | None:
        """A frame for each env."""
        return tuple(self.single(i).render() for i in range(self.num_envs)) if self.render_mode else None

    def close_extras(self, **options: Any) -> None:
        self._engine.passes.close()


def _layers(env: gym.Env) -> tuple[SystemEnv, ShieldWrapper | None, float]:
    """The raw env, its shield's wrapper and its time limit. Nothing else can be compiled."""
    shield, limit = None, np.inf
    while isinstance(env, gym.Wrapper):
        if type(env) in (TimeLimit, gym.wrappers.TimeLimit):  # rl_zoo3 puts a subclass in its place.
            limit = min(limit, cast(TimeLimit, env)._max_episode_steps)
        elif type(env) is ShieldWrapper and env.binding.plain and shield is None:
            shield = env
        elif type(env) not in (OrderEnforcing, PassiveEnvChecker):
            raise ValueError(
                f"A Batch cannot run this {type(env).__name__}, which needs Python for each env. Make it of "
                "the raw env, and put vector wrappers, such as VectorShieldWrapper, round it."
            )
        env = env.env
    if not isinstance(env, SystemEnv) or (type(env).step, type(env).reset) != (
        SystemEnv.step,
        SystemEnv.reset,
    ):
        raise ValueError(
            f"A Batch copies a SystemEnv whose step and reset are its own, not {env!r}. For other envs, use "
            "gymnasium.vector.SyncVectorEnv."
        )
    if shield and len(shield.shield.system.measurement) != len(env.system.measurement):
        raise ValueError("In a Batch, the shield must read all of the env's channels.")
    return env, shield, limit
