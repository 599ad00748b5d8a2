"""The shield as a wrapper of any Gymnasium vector env."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv
from gymnasium.vector.utils import batch_space

from safeshield.declaration import checks
from safeshield.observers import Observer
from safeshield.runtime.fleet import Fleet
from safeshield.shield import Shield
from safeshield.wrappers import batches, members
from safeshield.wrappers.autoreset import Autoreset, same_step_info
from safeshield.wrappers.batches import InfoRow
from safeshield.wrappers.binding import NO_MODEL, Binding, Measure, Report, shield_options
from safeshield.wrappers.choices import NO_MASKS
from safeshield.wrappers.declared import Overlay
from safeshield.wrappers.settled import Settled
from safeshield.wrappers.steps import five_values
from safeshield.wrappers.sweep import FILTER, OBSERVE, Sweep, applied_choices


class VectorShieldWrapper(Settled, gym.vector.VectorWrapper):
    """A `ShieldWrapper` on each env of a vector env, with compiled loops over the envs.

    It takes the same options, adds the same keys to `info`, and follows the envs' autoreset mode.

    Args:
        env: Any Gymnasium vector env. If its envs declare a model and barriers, all must declare the same.
        batched: Whether `measure`, `on_reset` and `moving` take all the envs' observations and infos at once,
            which is faster. They then return a row of channels, a value of each parameter and a start set
            for each env; or for the last two, one for all.
        threads: The most threads to use. By default, one for each core that this process may use.

    Attributes:
        shield: The shield of which each env has a copy. It follows none of them.
        fleet: Those copies. `fleet.error_set(i)` and `fleet.plan(i)` are env i's.

    >>> envs = VectorShieldWrapper(gym.make_vec("SafeObsDoubleIntegrator-v0", 3, "sync"))
    >>> observations, info = envs.reset(seed=0)
    >>> envs.step(np.ones((3, 1)))[4]["certified"].tolist()
    [True, True, True]
    """

    fixed_attributes = frozenset({"binding", "shield", "fleet", "autoreset_mode"})

    def __init__(
        self,
        env: VectorEnv,
        approach: int | str | None = None,
        observer: str | Observer | None = None,
        solver: str | None = None,
        shield: Shield | None = None,
        *,
        measure: Measure | None = None,
        on_reset: Report | None = None,
        moving: Report | None = None,
        observation: str = "estimate",
        batched: bool = False,
        threads: int | None = None,
    ) -> None:
        if not isinstance(env, VectorEnv):
            raise ValueError(
                f"env must be a Gymnasium vector env, not {env!r}. For one env, use ShieldWrapper."
            )
        super().__init__(env)
        options = shield_options(shield, approach=approach, observer=observer, solver=solver)
        declared, own, _ = members.common_declaration(env.unwrapped, options)
        chosen = shield or own
        if chosen is None:
            raise ValueError(NO_MODEL)
        self.shield = chosen
        self._draws = declared is not None
        self._batched = checks.flag("batched", batched)
        spaces = env.single_action_space, env.single_observation_space
        self.binding = Binding(
            self.shield.system,
            declared,
            *spaces,
            observation,
            measure=measure,
            on_reset=on_reset,
            moving=moving,
        )
        self.fleet = Fleet(self.shield.design, env.num_envs, self.shield.fleet.plant)
        self.single_observation_space = self.binding.view.space
        self.observation_space = batch_space(self.single_observation_space, env.num_envs)
        self._autoreset = Autoreset.following(env)
        self.autoreset_mode = self._autoreset.mode
        self._sweep = Sweep(self.fleet, self.binding.scale, threads)
        self._all = np.ones(env.num_envs, bool)
        if options is not None:
            members.lock_barriers(env.unwrapped)
        self.settle()

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        mask = batches.reset_mask(options, self.num_envs)
        observations, info = self.env.reset(seed=seed, options=options and dict(options))
        seen = self._observe(observations, info, mask, starting=mask)
        return seen, self._with_masks(info, mask)

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        applied, stepped = self._filter(actions)
        observations, rewards, terminated, truncated, info = five_values(self.env, applied)
        ended = np.logical_or(terminated, truncated)
        columns = {"applied_action": applied} | self._sweep.verdicts  # views, which a reading may void
        if self._autoreset.end(ended):
            seen, info = self._observe_ends(observations, info, ended, columns)
        else:
            seen = self._observe(observations, info, self._all, starting=~stepped)
            info = info | batches.masked_info(columns, stepped)
        return seen, rewards, terminated, truncated, self._with_masks(info, self._all)

    def _filter(self, actions: Any) -> tuple[np.ndarray, np.ndarray]:
        """The actions to apply, and the envs for which this step is a transition."""
        choices, sweep = self.binding.choices, self._sweep
        shape = (self.num_envs, *self.binding.action_shape)
        if choices:
            asked = choices.index(actions, self.num_envs)
        wanted = choices.inputs[asked] if choices else batches.checked_actions(actions, shape)
        stepped = self._autoreset.stepping()
        sweep.action[...] = wanted
        sweep.run(FILTER, stepped)
        if choices:
            return choices.action(applied_choices(self.fleet, asked)), stepped
        return sweep.applied_action.astype(self.binding.action_type).reshape(shape), stepped

    def _with_masks(self, info: dict[str, Any], envs: np.ndarray) -> dict[str, Any]:
        if not self.binding.choices:
            return info
        return info | batches.masked_info({"action_mask": self.fleet.masks}, envs)

    def action_masks(self) -> np.ndarray:
        """`ShieldWrapper.action_masks`, with a row an env."""
        if not self.binding.choices:
            raise ValueError(NO_MASKS)
        self._autoreset.require_started()
        return self.binding.choices.entry_masks(self.fleet.masks)

    def _observe_ends(
        self, observations: Any, info: dict[str, Any], ended: np.ndarray, columns: dict[str, np.ndarray]
    ) -> tuple[Any, dict[str, Any]]:
        """Finish the step with each env's last observation, and then begin the new episodes."""
        envs = np.flatnonzero(ended).tolist()
        final_info = info.get("final_info", {})
        finals = {env: info["final_obs"][env] for env in envs}
        last = batches.with_rows(self.env.single_observation_space, observations, finals)
        last_info = batches.with_final_info(info, final_info, ended) if self.binding.moving else info
        seen = self._observe(last, last_info, self._all, ~self._all)
        added = same_step_info(columns, ended, batches.rows(self.single_observation_space, seen, envs))
        added["final_info"] = self._with_masks(final_info | added["final_info"], ended)
        return self._observe(observations, info, ended, starting=ended), info | added

    def _observe(
        self, observations: Any, info: dict[str, Any], mask: np.ndarray, starting: np.ndarray
    ) -> Any:
        """Give a reading to the shields in `mask`, after a reset to those in `starting`."""
        fleet, binding, sweep = self.fleet, self.binding, self._sweep
        try:
            if np.count_nonzero(starting):
                self._begin(observations, info, starting)
                self._autoreset.begin(starting)
            sweep.reading[...] = self._readings(observations, mask)
            if binding.moving and self._batched:
                fleet.move(_selected(binding.moving(observations, info), mask), mask)
            elif binding.moving:
                moved = {env: binding.moving(*seen) for env, seen in self._each(observations, info, mask)}
                for _, group, values in _grouped(moved, len(mask)):
                    fleet.move(values, group)
        except BaseException:
            self._autoreset.abandon(mask)  # The plants have moved and the shields have not.
            raise
        sweep.run(OBSERVE, mask)
        fleet.warn()
        return binding.show(observations, sweep.observation)

    def _begin(self, observations: Any, info: dict[str, Any], mask: np.ndarray) -> None:
        binding = self.binding
        if binding.on_reset and not self._batched:
            given = {env: binding.episode(*seen) for env, seen in self._each(observations, info, mask)}
            for envs, group, values in _grouped({env: pair[1] for env, pair in given.items()}, len(mask)):
                self.fleet.reset(group, [given[env][0] for env in envs], values)
            return
        starts, parameters = binding.episode(observations, info)
        if isinstance(starts, list | tuple):
            if len(starts) != len(mask):
                raise ValueError(f"on_reset must give one start set or {len(mask)}, not {len(starts)}.")
            starts = [starts[env] for env in np.flatnonzero(mask)]
        self.fleet.reset(mask, starts, _selected(parameters, mask))

    def _readings(self, observations: Any, mask: np.ndarray) -> np.ndarray:
        binding = self.binding
        if not binding.measure:
            return np.asarray(observations).reshape(len(mask), -1)[:, : binding.channels]
        if self._batched:
            return binding.measured(binding.measure(observations), len(mask))
        envs, readings = np.flatnonzero(mask), np.full((len(mask), binding.channels), np.nan)
        each = batches.rows(self.env.single_observation_space, observations, envs.tolist())
        readings[envs] = binding.measured([*map(binding.measure, each)], len(envs))
        return readings

    def _each(self, observations: Any, info: dict[str, Any], mask: np.ndarray) -> Iterator[tuple[int, tuple]]:
        """Each env of the mask, with its observation and info."""
        envs = np.flatnonzero(mask).tolist()
        for env, row in zip(
            envs, batches.rows(self.env.single_observation_space, observations, envs), strict=True
        ):
            yield env, (row, InfoRow(info, env))

    def render(self) -> Any:
        if self._draws:
            base: Any = self.env.unwrapped
            base.set_attr("overlay", [Overlay.of(self.fleet, env) for env in range(self.num_envs)])
        return self.env.render()

    def close(self, **options: Any) -> None:
        self._sweep.passes.close()
        super().close(**options)


def _selected(parameters: Any, mask: np.ndarray) -> Any:
    """Of parameters for all the envs, those of a mask's. `Fleet` refuses what is malformed."""
    if not isinstance(parameters, Mapping):
        return parameters
    arrays = {key: checks.array(f"parameter {key}", value) for key, value in parameters.items()}
    for key, values in arrays.items():
        if values.ndim:
            arrays[key] = checks.shaped(f"parameter {key}", values, mask.shape)[mask]
    return arrays


def _grouped(given: Mapping[int, Any], count: int) -> Iterator[tuple[Sequence[int], np.ndarray, dict | None]]:
    """Each env's parameters, gathered by which they name: the envs, their mask, and a list for each name."""
    groups: dict[tuple, list[int]] = defaultdict(list)
    for env, parameters in given.items():
        if not isinstance(parameters, Mapping | None):
            raise ValueError(
                f"parameters must map symbols to numbers, as in {{ox: 1.0}}, not {parameters!r}."
            )
        groups[tuple(parameters or ())].append(env)
    for keys, envs in groups.items():
        mask = np.zeros(count, bool)
        mask[envs] = True
        yield envs, mask, {key: [given[env][key] for env in envs] for key in keys} or None
