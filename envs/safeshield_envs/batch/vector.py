"""The native vector env."""

import os
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode
from gymnasium.vector.utils import batch_space

from safeshield import Decision, ShieldWrapper, _checks
from safeshield._native import address_of, allocate, compile_routine
from safeshield.memory import Sizes, layout
from safeshield_envs import batch_kernel, signals
from safeshield_envs.batch_kernel import MOVE, RESET, SENSE, SKIP, STEP
from safeshield_envs.crew import Crew
from safeshield_envs.vehicle import VehicleEnv, start_states

_ENVS_A_THREAD = 32  # With fewer, a thread saves next to nothing.


class Batch(gym.vector.VectorEnv):
    """Many copies of one env, stepped in compiled code. Make it with `gymnasium.make_vec`.

    Env i gives the same episodes as a single env reset with its seed, whatever the batch size or the number
    of threads. `reset(seed=s)` gives it the seed s + i, and takes the options "reset_mask" and "state".

    Args:
        env: The env to copy, raw or in a `ShieldWrapper`.
        num_envs: How many copies.
        max_episode_steps: When to truncate an episode; None for never.
        autoreset_mode: Any of Gymnasium's three.
        threads: The most threads to use. By default, one a core.
        given: Which of "noise" and "disturbance" to read from `given_noise` and `given_disturbance`.
    """

    def __init__(
        self,
        env: gym.Env,
        num_envs: int = 1,
        max_episode_steps: int | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        threads: int | None = None,
        given: Sequence[str] = (),
    ) -> None:
        assert isinstance(env.unwrapped, VehicleEnv)
        self._env, self._vehicle = env, env.unwrapped
        self._shield = env.shield if isinstance(env, ShieldWrapper) else None
        self.system, self.room, self.goal = self._vehicle.system, self._vehicle.room, self._vehicle.goal
        self.num_envs = _checks.count("num_envs", num_envs)
        modes = {mode.value: mode for mode in AutoresetMode}
        self.autoreset_mode = modes[
            _checks.choice("autoreset_mode", getattr(autoreset_mode, "value", autoreset_mode), modes)
        ]
        self.metadata = env.metadata | {"autoreset_mode": self.autoreset_mode}
        self.render_mode = env.render_mode
        self.single_action_space, self.single_observation_space = env.action_space, env.observation_space
        self.action_space = batch_space(env.action_space, num_envs)
        self.observation_space = batch_space(env.observation_space, num_envs)

        self._plants = np.repeat(self._vehicle._records, num_envs)
        self._shields = np.repeat(self._shield._records, num_envs) if self._shield else allocate(_NO_SHIELD)
        self._ports = allocate(
            batch_kernel.port_layout(self.system, sum(env.observation_space.shape or ())), num_envs
        )
        for kind in given:
            self._plants[kind]["mode"] = signals.GIVEN
        self.given_noise, self.given_disturbance = self._ports["noise"], self._ports["disturbance"]
        self._info_columns = {key: self._ports["outcome"][key] for key in ("cost", "clearance", "is_success")}
        if self._shield:
            self._info_columns["applied_action"] = self._ports["applied_action"]
            self._info_columns |= {key: self._ports["verdict"][key] for key in Decision._fields[1:]}
        self._rngs: list[np.random.Generator | None] = [None] * num_envs
        self._seeded, self._ended = np.zeros(num_envs, bool), np.zeros(num_envs, bool)
        self._link(max_episode_steps)

        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        useful = min(cores, max(1, num_envs // _ENVS_A_THREAD))
        self._threads = useful if threads is None else min(_checks.count("threads", threads), num_envs)
        self._crew: Crew | None = None

    def _link(self, episode_steps: int | None) -> None:
        self._job = allocate(batch_kernel.JOB)
        job, shield = self._job[0], self._shield
        job["episode_steps"] = (
            episode_steps if episode_steps and episode_steps > 0 else np.iinfo(np.int64).max
        )
        job["port_size"], job["plant_size"] = self._ports.itemsize, self._plants.itemsize
        for name in ("begin", "advance", "measure"):
            job[name] = getattr(self._vehicle._live, name).address
        if shield:
            job["shielded"], job["shield_size"] = True, self._shields.itemsize
            job["filter"], job["observe"] = shield._filter.address, shield._observe.address
        layouts = (
            batch_kernel.JOB,
            self._ports.dtype,
            self._vehicle._layout,
            shield._layout if shield else _NO_SHIELD,
        )
        self._kernel = compile_routine(batch_kernel.run, *layouts, int, int, label="the batch")
        self._addresses = [address_of(r) for r in (self._job, self._ports, self._plants, self._shields)]

    @property
    def states(self) -> np.ndarray:
        """A copy of the true states, for evaluation and plots."""
        return self._plants["state"].copy()

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        mask = np.asarray((options or {}).get("reset_mask", np.ones(self.num_envs, bool)))
        if mask.dtype != bool or mask.shape != (self.num_envs,):
            raise ValueError(f'options["reset_mask"] must be {self.num_envs} booleans, not {mask!r}.')
        start = start_states(self.system, options, (self.num_envs,))
        if seed is not None or not self._seeded.all():
            self._seed(seed, mask)
        self._restart(mask, start)
        return self._ports["observation"].copy(), {}

    def _seed(self, seed: int | Sequence[int | None] | None, mask: np.ndarray) -> None:
        seeds: Any = [None] * self.num_envs if seed is None else seed
        if isinstance(seed, int | np.integer):
            super().reset(seed=int(seed))
            seeds = range(seed, seed + self.num_envs)
        if len(seeds) != self.num_envs:
            raise ValueError(f"seed must be one integer or {self.num_envs} of them, not {len(seeds)}.")
        keep = self._vehicle._noise.function or self._vehicle._disturbance.function
        for i in np.flatnonzero(mask):
            if seeds[i] is not None or not self._seeded[i]:
                rng, _ = seeding.np_random(None if seeds[i] is None else int(seeds[i]))
                self._plants["stream"][i], self._rngs[i] = signals.new_stream(rng), rng if keep else None
        self._seeded |= mask

    def _restart(self, mask: np.ndarray, start: np.ndarray | float = np.nan) -> None:
        self._ports["command"], self._ports["start"] = np.where(mask, RESET, SKIP), start
        self._execute(int(mask.sum()))
        self._ports["start"], self._ended = np.nan, self._ended & ~mask

    def step(self, actions: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        ports = self._ports
        actions = _checks.shaped("actions", actions, ports["action"].shape)
        if not np.isfinite(actions).all():
            bad = np.flatnonzero(~np.isfinite(actions).all(axis=1))[0]
            _checks.action(actions[bad], actions.shape[1], f"The action for env {bad}")
        if not self._seeded.all() or (self.autoreset_mode == AutoresetMode.DISABLED and self._ended.any()):
            raise gym.error.ResetNeeded(
                'Call reset() first; for ended envs, with options={"reset_mask": ended}.'
            )
        stepped = ~self._ended
        ports["action"], ports["command"] = actions, np.where(stepped, STEP, RESET)
        self._execute(self.num_envs)

        observations, outcome = ports["observation"].copy(), ports["outcome"]
        rewards = outcome["reward"] * stepped
        terminated, truncated = outcome["terminated"] & stepped, ports["truncated"] & stepped
        self._ended = ended = terminated | truncated
        if self.autoreset_mode != AutoresetMode.SAME_STEP or not ended.any():
            return observations, rewards, terminated, truncated, self._info(stepped)
        final = np.full(self.num_envs, None, object)
        for i in np.flatnonzero(ended):
            final[i] = observations[i]
        info = self._info(~ended) | {"final_obs": final, "final_info": self._info(ended)}
        info |= {"_final_obs": ended.copy(), "_final_info": ended.copy()}
        self._restart(ended)
        return ports["observation"].copy(), rewards, terminated, truncated, info

    def _info(self, mask: np.ndarray) -> dict[str, Any]:
        """Gymnasium's form: an array for each key, zero where the mask `_key` is False."""
        info = {key: column.copy() for key, column in self._info_columns.items()}
        if not mask.all():
            for values in info.values():
                values[~mask] = 0
        return info | {f"_{key}": mask.copy() for key in info}

    def _execute(self, busy: int) -> None:
        """Carry out the commands in the ports, `busy` of which are not SKIP."""
        noise, disturbance = self._vehicle._noise, self._vehicle._disturbance
        if disturbance.function:
            self._ask(disturbance, self._ports["command"] == STEP)
        if noise.function:
            before = self._plants.copy(), self._shields.copy()
            self._run(MOVE, busy)
            try:
                self._ask(noise, self._ports["command"] != SKIP)
            except ValueError:
                self._plants[:], self._shields[:] = before  # A bad answer: nothing advances.
                raise
        self._run(SENSE if noise.function else MOVE | SENSE, busy)
        if self._shield and self._info_columns["bounds_broken"].any():
            self._shield._warn_once()

    def _ask(self, signal: signals.Signal, mask: np.ndarray) -> None:
        for i in np.flatnonzero(mask):
            self._ports[signal.kind][i] = self._vehicle._ask(signal, self._plants[i], self._rngs[i])

    def _run(self, phases: int, busy: int) -> None:
        self._job["phases"] = phases
        if self._threads == 1 or busy * self._threads < self.num_envs:
            self._kernel.run(*self._addresses, 0, self.num_envs)
            return
        if self._crew is None or self._crew.process != os.getpid():
            self._crew = Crew(self._kernel, self._addresses, self.num_envs, self._threads)
        self._crew.run()

    def render(self) -> tuple[Any, ...] | None:
        """A frame for each env."""
        if self.render_mode is None:
            return None
        frames = []
        for i in range(self.num_envs):
            self._vehicle._records[0] = self._plants[i]
            if self._shield:
                self._shield._records[0] = self._shields[i]
            frames.append(self._env.render())
        return tuple(frames)

    def close_extras(self, **options: Any) -> None:
        if self._crew:
            self._crew.close()
            self._crew = None


_NO_SHIELD = layout(Sizes(1, 1, 1, 1, 1))  # The kernel's signature needs a type even when there is none.
