"""How a shield is joined to an env. The single and the vector wrapper share it."""

import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from safeshield.declaration import checks
from safeshield.native import Block
from safeshield.shield import Shield
from safeshield.stages import actions
from safeshield.stages.actions import Scale
from safeshield.system import System
from safeshield.wrappers.choices import DISCRETE, Choices
from safeshield.wrappers.declared import Declaration
from safeshield.wrappers.view import View

Measure = Callable[[Any], ArrayLike]
Report = Callable[[Any, Any], Mapping[Any, Any] | None]

NO_MODEL = "This env declares no model. Pass shield=safeshield.Shield(system, barriers)."


def shield_options(shield: Shield | None, **options: Any) -> dict[str, Any] | None:
    """Those `options` that are not None, for the env's own shield; or None if the user gives a `shield`."""
    given = {name: value for name, value in options.items() if value is not None}
    if shield is None:
        return given
    if not isinstance(shield, Shield):
        raise ValueError(f"shield must be a safeshield.Shield, not {shield!r}.")
    if given:
        raise ValueError(f"shield carries its own {' and '.join(given)}. Pass that to Shield(...) instead.")
    return None


class Binding:
    """A wrapper's options, checked against one env's spaces.

    Attributes:
        choices: What discrete actions mean, or None if they are continuous.
        scale: What continuous actions mean. With `choices`, the shield is given inputs.
        action_type: The type in which the env gets them.
        view: What the policy sees.
        reference_size: How many trailing entries of an observation go with the estimate.
        plain: Whether every option is at its default.
    """

    def __init__(
        self,
        system: System,
        declared: Declaration | None,
        action_space: gym.Space,
        observation_space: gym.Space,
        observation: str,
        **functions: Any,
    ) -> None:
        for name, function in functions.items():
            if not (function is None or callable(function)):
                raise ValueError(f"{name} must be a function, not {function!r}.")
        self.measure: Measure | None = functions["measure"]
        self.on_reset: Report | None = functions["on_reset"]
        self.moving: Report | None = functions["moving"]
        self.plain = observation == "estimate" and not any(functions.values())
        self.choices = Choices(system, action_space) if isinstance(action_space, DISCRETE) else None
        if self.choices:
            self.scale = actions.physical(*system.input_limits)
        else:
            self.scale = _scale(system, declared, action_space)
        if declared:
            _compare(system, declared.system)
        self.action_shape = action_space.shape or ()
        self.action_type = np.dtype(np.float64 if declared else action_space.dtype)
        self._measurement, self.channels = list(system.measurement), len(system.measurement)
        if not self.measure:
            self._check_observations(declared, observation_space)
        self.reference_size = declared.reference_size if declared and not self.measure else 0
        self.view = View(observation, observation_space, 2 * len(system.states) + self.reference_size)

    def _check_observations(self, declared: Declaration | None, space: gym.Space) -> None:
        size = (declared.observation_space.shape or (0,))[-1] if declared else self.channels
        if space.shape is None or math.prod(space.shape) != size or size < self.channels:
            raise ValueError(
                f"The observation must be the measurement {self._measurement}, of size {size}, but its space "
                f"is {space}. Say how to read it, with measure=lambda observation: ..."
            )

    def input_of(self, action: np.ndarray) -> np.ndarray:
        """The input that an action of the env stands for."""
        if self.choices:
            return self.choices.inputs[self.choices.index(action)]
        axes, flat = self.scale.rows["axes"][0], action.ravel()
        return axes["neutral"] + flat * np.where(flat >= 0, axes["rising"], axes["falling"])

    def measured(self, value: Any, *batch: int) -> np.ndarray:
        """What `measure` returned, of shape (*batch, channels)."""
        reading = checks.array("What measure returns", value)
        if reading.shape[: len(batch)] != batch or reading.size != math.prod(batch) * self.channels:
            raise ValueError(
                f"measure must return {self.channels} numbers{' an env' * len(batch)}, for the measurement "
                f"{self._measurement}, but gave shape {reading.shape}."
            )
        return reading.reshape(*batch, self.channels)

    def episode(self, observation: Any, info: Any) -> tuple[Any, Any]:
        """The start and the parameters that `on_reset` gives. Either may be None."""
        given = self.on_reset(observation, info) if self.on_reset else None
        if not isinstance(given, Mapping | None):
            raise ValueError(
                f'on_reset must return a dict with "start", "parameters" or both, not {given!r}.'
            )
        for key in given or ():
            checks.choice("A key that on_reset returns", key, ("start", "parameters"))
        return (given.get("start"), given.get("parameters")) if given else (None, None)

    def show(self, observation: Any, belief: np.ndarray) -> Any:
        """What the policy sees, of one env or of a batch. `belief` is the estimate, then its half-widths."""
        if not self.reference_size:
            return self.view.show(observation, belief.astype(np.float32))
        parts = belief, observation[..., -self.reference_size :]
        return self.view.show(observation, np.concatenate(parts, -1, dtype=np.float32))


def _scale(system: System, declared: Declaration | None, space: gym.Space) -> Block[Scale]:
    """The env must take the system's input, unclipped."""
    if (
        not isinstance(space, gym.spaces.Box)
        or space.low.size != len(system.inputs)
        or space.dtype not in (np.float32, np.float64)
    ):
        raise ValueError(
            f"The action space must be a float Box for inputs {system.inputs}, or be discrete, not {space}."
        )
    (low, high), ends = system.input_limits, np.array([space.low.ravel(), space.high.ravel()])
    if declared:
        scale = actions.normalised(declared.system.input_limits, declared.neutral_input)
        own = scale.rows["axes"]["actions"][0]
        fits = np.array_equal(system.input_limits, declared.system.input_limits)
        fits &= np.array_equal(ends.astype(np.float32), np.array([own["low"], own["high"]], np.float32))
        fits &= system.dt == declared.system.dt
        fix = "Build the shield on env.unwrapped.system, and put action wrappers outside the shield"
    else:
        scale = actions.physical(np.minimum(ends[0], low), np.maximum(ends[1], high), space.dtype)
        fits = bool(
            (low.astype(space.dtype) >= ends[0]).all() and (high.astype(space.dtype) <= ends[1]).all()
        )
        fix = "The env would clip what the shield applies. Declare input_limits within the action space"
    if not fits:
        raise ValueError(f"input_limits {low.tolist()} to {high.tolist()} do not fit {space}. {fix}.")
    return scale


def _compare(system: System, own: System) -> None:
    """Hold a shield's system to the one that its env declares."""
    if own.input_choices is not None or system.input_choices is not None:
        same = np.array_equal(system.input_choices, own.input_choices)  # type: ignore[arg-type]
        if not same or system.dt != own.dt:
            raise ValueError(
                "The shield's input_choices or dt are not the env's. Build it on env.unwrapped.system."
            )
    constraints = np.column_stack(system.input_rows).tolist()
    read = min(len(system.measurement), len(own.measurement))  # the leading channels
    unknown = {
        "delay": system.delay < own.delay,
        "sensor_delay": own.sensor_delay.any()
        and (system.sensor_delay[:read] != own.sensor_delay[:read]).any(),
        "sensor_period": (system.sensor_period[:read] < own.sensor_period[:read]).any(),
        "input_rate_limits": (system.input_rate_limits > own.input_rate_limits).any(),
        "input_constraints": any(row not in constraints for row in np.column_stack(own.input_rows).tolist()),
    }
    for name in filter(unknown.get, unknown):
        theirs, ours = (np.asarray(getattr(each, name)).tolist() for each in (own, system))
        warnings.warn(
            f"The env has {name}={theirs} and the shield's system has {name}={ours}, so the shield's promise "
            "does not hold. Build it on the env's own system.",
            stacklevel=5,
        )
