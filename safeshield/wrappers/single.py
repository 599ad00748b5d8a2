"""The shield as a Gymnasium wrapper."""

import copy
import math
from typing import Any, NamedTuple, SupportsFloat

import gymnasium as gym
import numpy as np

from safeshield import sets
from safeshield.observers import Observer
from safeshield.shield import Shield
from safeshield.system import System

_LARGEST = float(np.finfo(np.float32).max)


class Overlay(NamedTuple):
    """What the wrapper hands to an env with an `overlay` attribute, to be drawn."""

    error_set: sets.Zonotope | sets.Ellipsoid
    intervened: bool
    certified: bool


def unbounded_space(size: int) -> gym.spaces.Box:
    """All finite float32 vectors of a size."""
    return gym.spaces.Box(-_LARGEST, _LARGEST, (size,), np.float32)


class ShieldWrapper(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Runs an observer on the env's observations and passes each action through the shield.

    The wrapper sees only observations and actions. Its own observation is the estimate, then the error
    set's half-widths, then the task's reference if the env has one. It adds these keys to `info`:

    | Key | Meaning |
    |---|---|
    | `applied_action` | what reached the plant |
    | `intervened`, `correction` | whether, and by what norm, the shield changed the action |
    | `feasible` | an input within the limits met every constraint, and it was applied |
    | `certified` | the true state is proven safe throughout this step |
    | `bounds_broken` | a measurement of this episode contradicted the declared bounds |

    Args:
        env: One of the package's envs; or with `shield`, any env whose action is the system's input and
            whose observation is its measurement.
        approach: 2 by default. This, `observer` and `solver` are as for `Shield`.
        observer: "zonotope" by default.
        solver: "exact" by default.
        shield: A shield of your own, in place of the three options above. If another wrapper has it
            already, this one takes a copy: an observer can follow only one plant.
    """

    def __init__(
        self,
        env: gym.Env,
        approach: int | str | None = None,
        observer: str | Observer | None = None,
        solver: str | None = None,
        shield: Shield | None = None,
    ) -> None:
        options: dict[str, Any] = {"approach": approach, "observer": observer, "solver": solver}
        gym.utils.RecordConstructorArgs.__init__(self, **options, shield=shield)
        gym.Wrapper.__init__(self, env)
        raw: Any = env.unwrapped
        declaration = raw if hasattr(raw, "system") and hasattr(raw, "neutral_input") else None
        given = {name: value for name, value in options.items() if value is not None}
        self.shield = _declared_shield(declaration, given) if shield is None else _claim(shield, given)
        system = self.shield.system
        _check_spaces(env, system, declaration)
        self.shield._wrapped = True
        self._draws = env.render_mode == "human" and hasattr(raw, "overlay")
        self._channels, self._inputs = len(system.measurement), len(system.inputs)
        self._reference_size = getattr(declaration, "reference_size", 0)
        self._units = SINGLE if env.action_space.dtype == np.float32 else PHYSICAL
        if declaration is not None:
            self._units = NORMALISED
            self.shield._memory.plant.neutral[:] = declaration.neutral_input
        self.observation_space = unbounded_space(2 * len(system.states) + self._reference_size)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        self.shield.reset()
        return self._observe(observation), info

    def step(self, action: Any) -> tuple[np.ndarray, SupportsFloat, bool, bool, dict[str, Any]]:
        shield = self.shield
        if self._units == NORMALISED:
            shield._decide(_checks.action(action, self._inputs), NORMALISED)
            applied = shield._applied.copy()
        else:
            space: Any = self.action_space
            flat = _checks.action(_checks.shaped("action", action, space.shape).ravel(), self._inputs)
            shield._decide(np.clip(flat, space.low.ravel(), space.high.ravel()), self._units)
            applied = shield._applied.astype(space.dtype).reshape(space.shape)
        observation, reward, terminated, truncated, info = self.env.step(applied)
        observation = self._observe(observation)
        intervened, correction, feasible, certified, broken = shield._verdict.item()
        info = {
            **info,
            "applied_action": applied,
            "intervened": intervened,
            "correction": correction,
            "feasible": feasible,
            "certified": certified,
            "bounds_broken": broken,
        }
        return observation, reward, terminated, truncated, info

    def _observe(self, observation: np.ndarray) -> np.ndarray:
        shield = self.shield
        shield._take(observation[: self._channels] if self._units == NORMALISED else np.ravel(observation))
        if self._draws:
            self.render()
        parts = [shield._estimate, shield._half_widths]
        if self._reference_size:
            parts.append(observation[-self._reference_size :])
        return np.concatenate(parts, dtype=np.float32)

    def render(self) -> Any:
        canvas: Any = self.env.unwrapped
        if hasattr(canvas, "overlay"):
            verdict = self.shield._memory.verdict
            canvas.overlay = Overlay(self.shield.error_set, bool(verdict.intervened), bool(verdict.certified))
        return self.env.render()


def _declared_shield(declaration: Any, options: dict[str, Any]) -> Shield:
    if declaration is None:
        raise ValueError("This env declares no model. Pass shield=safeshield.Shield(system, barriers).")
    shield = Shield(declaration.system, declaration.barriers, **options)
    if hasattr(declaration, "check_shield"):
        declaration.check_shield(shield)
    return shield


def _claim(shield: Shield, options: dict[str, Any]) -> Shield:
    if not isinstance(shield, Shield):
        raise ValueError(f"shield must be a safeshield.Shield, not {shield!r}.")
    if options:
        raise ValueError(f"shield carries its own {' and '.join(options)}. Pass that to Shield(...) instead.")
    return copy.deepcopy(shield) if shield._wrapped else shield


def _check_spaces(env: gym.Env, system: System, declaration: Any) -> None:
    """The env must take the system's input, unclipped, and show its measurement."""
    actions, observations = env.action_space, env.observation_space
    if (
        not isinstance(actions, gym.spaces.Box)
        or actions.low.size != len(system.inputs)
        or actions.dtype not in (np.float32, np.float64)
    ):
        raise ValueError(f"The action space must be a float Box for inputs {system.inputs}, not {actions}.")
    size = len(system.measurement) if declaration is None else declaration.observation_space.shape[0]
    if observations.shape is None or math.prod(observations.shape) != size:
        raise ValueError(
            f"The observation must be the measurement {list(system.measurement)}, of size {size}, but its "
            f"space is {observations}. Select the channels with gym.wrappers.TransformObservation."
        )
    low, high = system.input_limits
    if declaration is None:
        fits = bool(
            (low.astype(actions.dtype) >= actions.low.ravel()).all()
            and (high.astype(actions.dtype) <= actions.high.ravel()).all()
        )
        fix = "The env would clip what the shield applies. Declare input_limits within the action space"
    else:
        fits = np.array_equal(system.input_limits, declaration.system.input_limits)
        fits &= actions == declaration.action_space and system.dt == declaration.system.dt
        fix = "Use the env's own input_limits and dt, and put action wrappers outside the shield"
    if not fits:
        raise ValueError(f"input_limits {low.tolist()} to {high.tolist()} do not fit {actions}. {fix}.")
