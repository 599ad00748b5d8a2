"""The Gymnasium face of a compiled plant. The double integrator and the quadrotor derive from it."""

import inspect
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from safeshield import _checks
from safeshield._native import Routine, address_of, allocate, compile_routine
from safeshield.system import System
from safeshield.wrappers import Overlay, unbounded_space
from safeshield_envs import plant
from safeshield_envs.room import Room
from safeshield_envs.signals import Signal, Source, new_stream

if TYPE_CHECKING:
    from safeshield_envs.canvas import Canvas


class Task(NamedTuple):
    """Come within `tolerance` metres of `goal`, no faster than `parked_speed`."""

    goal: np.ndarray
    tolerance: float
    parked_speed: float = math.inf


class VehicleEnv(gym.Env, ABC):
    """A vehicle that shows only noisy measurements. These options are common to all.

    Args:
        noise: "none", "uniform", "switching" between the extremes, "adversarial" (hides the nearest
            danger), or a callable `(t, state, rng)` that returns fractions of the bound, from −1 to 1 a
            channel. A NaN fraction is a dropout.
        disturbance: The same names ("adversarial" pushes at the nearest danger), or such a callable that
            returns a point of the unit ball.
        noise_scale: Multiplies the noise that is applied, but not the bound that a shield is told.
        disturbance_scale: The same for the disturbance.
        terminate_on_violation: Whether leaving the safe set ends the episode.
        render_mode: None or "rgb_array".
    """

    metadata = {"render_modes": ["rgb_array"], "render_fps": 50}  # noqa: RUF012
    reference_size = 0

    def __init__(
        self,
        system: System,
        room: Room,
        task: Task,
        neutral_input: ArrayLike,
        disguise: ArrayLike,
        /,
        *,
        noise: Source = "uniform",
        disturbance: Source = "uniform",
        noise_scale: float = 1.0,
        disturbance_scale: float = 1.0,
        terminate_on_violation: bool = True,
        render_mode: str | None = None,
        **unknown: Any,
    ) -> None:
        for name in unknown:
            _checks.choice(f"An option of {type(self).__name__}", name, self._option_names())
        self.system, self.room, self.goal = system, room, task.goal
        self.neutral_input = np.asarray(neutral_input, dtype=float)
        self.render_mode = _checks.choice("render_mode", render_mode, [None, *self.metadata["render_modes"]])
        self.overlay: Overlay | None = None
        self.action_space = gym.spaces.Box(-1.0, 1.0, (len(system.inputs),), np.float32)
        self.observation_space = unbounded_space(len(system.measurement))
        self._noise = Signal("noise", noise, len(system.measurement))
        self._disturbance = Signal("disturbance", disturbance, system.disturbance_gain.cols)
        self._task, self._started = task, False

        self._records = allocate(plant.layout(system, room, len(room.obstacles)))
        fields = self._records[0]
        room.fill(fields["room"])
        fields["noise"], fields["disturbance"] = self._noise.records[0], self._disturbance.records[0]
        fields["noise_size"] = system.noise_bound * _checks.number("noise_scale", noise_scale, minimum=0)
        scale = _checks.number("disturbance_scale", disturbance_scale, minimum=0)
        fields["disturbance_size"], fields["disguise"] = system.disturbance_bound * scale, disguise
        fields["dt"], fields["neutral"] = system.dt, neutral_input
        fields["parameters"][: len(system.parameters)] = list(system.parameters.values())
        fields["limits"]["low"], fields["limits"]["high"] = system.input_limits
        fields["start_center"], fields["start_widths"] = system.start.center, system.start.half_widths
        fields["goal"], fields["tolerance"], fields["parked_speed"] = task
        fields["span"] = np.linalg.norm(room.high - room.low)
        fields["terminate_on_violation"] = _checks.flag("terminate_on_violation", terminate_on_violation)
        self._attach()

    @classmethod
    def _option_names(cls) -> list[str]:
        parameters = (p for kind in (cls, VehicleEnv) for p in inspect.signature(kind).parameters.values())
        return [p.name for p in parameters if p.kind == p.KEYWORD_ONLY]

    def _attach(self) -> None:
        """Make all that is valid in this process only: addresses, and views into the record."""
        self._layout = plant.layout(self.system, self.room)
        for name, address in plant.routines(self.system, self._layout).items():
            self._records[name] = address
        kernels = plant.begin, plant.advance, plant.measure
        begin, advance, measure = (
            compile_routine(f, self._layout, label=f"the simulation's {f.__name__}") for f in kernels
        )
        action, observation, state = (self._records[name][0] for name in ("action", "observation", "state"))
        address, outcome = address_of(self._records), self._records["outcome"]
        self._live = Live(address, begin, advance, measure, action, observation, state, outcome)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_live": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _records=state["_records"].copy())
        self._attach()

    @property
    def state(self) -> np.ndarray:
        """A copy of the true state, for evaluation and plots."""
        return self._live.state.copy()

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Start from a random state of the start set, or from `options["state"]`, which must lie in it."""
        start = start_states(self.system, options, ())
        super().reset(seed=seed)
        if seed is not None or not self._started:
            self._records["stream"] = new_stream(self.np_random)
        self._records["point"], self._started = start, True
        self._live.begin.run(self._live.address)
        return self._measure(), {}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        live = self._live
        live.action[:] = _checks.action(action, len(live.action))
        if not self._started:
            raise gym.error.ResetNeeded("Call reset() before step().")
        if self._disturbance.function:
            self._records["disturbance"]["value"] = self._ask(
                self._disturbance, self._records[0], self.np_random
            )
        before = self._records.copy() if self._noise.function else None
        live.advance.run(live.address)
        try:
            observation = self._measure()
        except ValueError:
            self._records[:] = before  # The noise callable gave a bad answer: nothing advances.
            raise
        reward, terminated, cost, clearance, is_success = live.outcome.item()
        info = {"cost": cost, "clearance": clearance, "is_success": is_success}
        return observation, reward, terminated, False, info

    def _measure(self) -> np.ndarray:
        if self._noise.function:
            self._records["noise"]["value"] = self._ask(self._noise, self._records[0], self.np_random)
        self._live.measure.run(self._live.address)
        return self._live.observation.copy()

    def _ask(self, signal: Signal, fields: Any, rng: Any) -> np.ndarray:
        return signal.ask(int(fields["steps"]) * self.system.dt, fields["state"], rng)

    def render(self) -> Any:
        """The vehicle in black; behind a shield also its estimate and error set in blue."""
        if self.render_mode is None:
            return None
        from safeshield_envs.canvas import Canvas  # Pillow is loaded only to draw

        canvas = Canvas(*self._view())
        self._draw(canvas)
        canvas.finish(self.overlay, self._records[0], self.system.dt)
        return canvas.pixels()

    @abstractmethod
    def _view(self) -> tuple[ArrayLike, ArrayLike, tuple[str, str], bool]:
        """The picture's corners in the first two states, their names, and whether both have one scale."""

    @abstractmethod
    def _draw(self, canvas: "Canvas") -> None:
        """Draw the room, the goal and the vehicle."""


class Live(NamedTuple):
    """An env's routines, and views into its record. They are valid in this process only."""

    address: int
    begin: Routine
    advance: Routine
    measure: Routine
    action: np.ndarray
    observation: np.ndarray
    state: np.ndarray
    outcome: np.ndarray


def start_states(
    system: System, options: Mapping[str, Any] | None, batch: tuple[int, ...]
) -> np.ndarray | float:
    """The checked `state` option of a reset, or NaN for a random start."""
    if not options or options.get("state") is None:
        return math.nan
    states = _checks.shaped('options["state"]', options["state"], (*batch, len(system.states)))
    if not (np.abs(states - system.start.center) <= system.start.half_widths + 1e-9).all():
        raise ValueError(
            f'options["state"] must lie in the start set {system.start}, which is what the shield assumes. '
            "To start elsewhere, make the env with start=safeshield.sets.Box(center, half_widths)."
        )
    return states
