"""The shield as a Gymnasium wrapper."""

from typing import Any, NamedTuple, SupportsFloat, cast

import gymnasium as gym
import numpy as np

from safeshield import _checks, sets
from safeshield.observers import Observer
from safeshield.shield import Shield

_LARGEST = float(np.finfo(np.float32).max)


class Overlay(NamedTuple):
    """What the wrapper hands to an env with an `overlay` attribute, to be drawn."""

    error_set: sets.Zonotope | sets.Ellipsoid
    intervened: bool
    certified: bool


def unbounded_space(size: int) -> gym.spaces.Box:
    """All finite float32 vectors of a size."""
    return gym.spaces.Box(-_LARGEST, _LARGEST, (size,), np.float32)


def declared_shield(declaration: Any, **options: Any) -> Shield:
    """The shield for an env's declared `system` and `barriers`. Options that are None take their default."""
    shield = Shield(
        declaration.system, declaration.barriers, **{k: v for k, v in options.items() if v is not None}
    )
    if hasattr(declaration, "check_shield"):
        declaration.check_shield(shield)
    return shield


def normalise_actions(shield: Shield, neutral_input: np.ndarray) -> None:
    """Make the shield take and give actions in ±1."""
    shield._memory.plant.neutral[:] = neutral_input
    shield._memory.plant.normalised = True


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
        shield: A shield of your own, in place of the three options above. It serves this env alone.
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
        declaration: Any = env.unwrapped
        declares = hasattr(declaration, "system") and hasattr(declaration, "neutral_input")
        if shield is None and not declares:
            raise ValueError(
                f"{declaration} declares no model. Pass shield=safeshield.Shield(system, barriers)."
            )
        if shield is not None and (
            not isinstance(shield, Shield) or any(v is not None for v in options.values())
        ):
            raise ValueError(
                "shield must be a safeshield.Shield, which carries its own approach, observer and solver."
            )
        self.shield = shield or declared_shield(declaration, **options)
        self._reference_size = getattr(declaration, "reference_size", 0) if declares else 0
        self._check_spaces(declaration if declares else None)
        self._states, self._channels = len(self.shield.system.states), len(self.shield.system.measurement)
        self._inputs = len(self.shield.system.inputs)
        self._normalised = declares
        if declares:
            normalise_actions(self.shield, declaration.neutral_input)
        else:
            self.shield._memory.plant.single_precision = env.action_space.dtype == np.float32
        self.observation_space = unbounded_space(2 * self._states + self._reference_size)

    def _check_spaces(self, declaration: Any) -> None:
        system, actions, observations = self.shield.system, self.env.action_space, self.env.observation_space
        if not (isinstance(actions, gym.spaces.Box) and actions.shape == (len(system.inputs),)) or (
            actions.dtype not in (np.float32, np.float64)
        ):
            raise ValueError(
                f"The action space must be a float Box for inputs {system.inputs}, not {actions}."
            )
        channels = len(system.measurement)
        expected = declaration.observation_space.shape if declaration else (channels,)
        if observations.shape != expected:
            raise ValueError(
                f"The observation must be the measurement {list(system.measurement)}, of shape {expected}, "
                f"but its space is {observations}. Select the channels with TransformObservation."
            )
        low, high = system.input_limits
        fits: Any
        if declaration is None:
            fits = (low.astype(actions.dtype) >= actions.low).all() and (
                high.astype(actions.dtype) <= actions.high
            ).all()
            fix = "The env would clip what the shield applies. Declare input_limits within the action space"
        else:
            fits = np.array_equal(system.input_limits, declaration.system.input_limits)
            fits &= actions == declaration.action_space and system.dt == declaration.system.dt
            fix = "Use the env's own input_limits and dt, and put action wrappers outside the shield"
        if not fits:
            raise ValueError(f"input_limits {low.tolist()} to {high.tolist()} do not fit {actions}. {fix}.")

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        self.shield.reset()
        return self._observe(observation), info

    def step(self, action: Any) -> tuple[np.ndarray, SupportsFloat, bool, bool, dict[str, Any]]:
        shield, space = self.shield, cast(gym.spaces.Box, self.action_space)
        action = _checks.action(action, self._inputs)
        if not self._normalised:
            action = np.clip(action, space.low, space.high)
        shield._decide(action)
        applied = shield._applied.astype(np.float64 if self._normalised else space.dtype)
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
        shield._take(observation[: self._channels])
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
