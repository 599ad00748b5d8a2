"""What every env of this package shares: its options, its episode loop, and what it declares to a shield."""

import copy
import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from functools import cached_property
from typing import Any, ClassVar

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from safeshield import Barrier, Shield, System
from safeshield.declaration import checks
from safeshield.native import Block
from safeshield.observers import Observer
from safeshield.stages import actions
from safeshield.wrappers import Overlay, unbounded_space
from safeshield.wrappers.choices import Choices
from safeshield.wrappers.declared import signature, with_constraints
from safeshield.wrappers.settled import FrozenList, Settled
from safeshield_envs.signals import Signal, Source

BEGIN, ADVANCE, MEASURE = 1, 2, 4
"""The stages of a simulation, as bits. A callable noise is asked just before the last."""


class SafeObsEnv(Settled, gym.Env, ABC):
    """A plant that shows only noisy measurements. It meets the protocol `safeshield.wrappers.DeclaredEnv`.

    Its attributes, but for `barriers`, are fixed when it is made. These options are common to all.

    Args:
        noise: "none", "uniform", "switching" between the extremes, "adversarial" (hides the nearest
            danger), "gaussian", or a callable `(t, state, rng)` that returns fractions of the bound, from
            −1 to 1 a channel. A NaN fraction is a dropout.
        disturbance: The first four of those ("adversarial" pushes at the nearest danger), or such a
            callable that returns a point of the unit ball, or of the unit box if each axis has a bound.
        noise_scale: Multiplies the noise that is applied, but not the bound that a shield is told.
        disturbance_scale: The same for the disturbance.
        terminate_on_violation: Whether leaving the safe set ends the episode.
        render_mode: None, or one of `metadata["render_modes"]`.

    Attributes:
        system: The model that the env declares.
        neutral_input: The input for an action of 0, of shape (inputs,).
        noise_size: How many numbers a noise has; `disturbance_size` is the same for a disturbance.
        reference_size: How many trailing entries of an observation are the task's moving reference.
        overlay: What a shield wants drawn, or None.
    """

    reference_size = 0
    fixed_attributes = frozenset(
        {"system", "neutral_input", "constraints", "noise_size", "disturbance_size", "reference_size"}
    )
    _barriers_locked = False
    _reset_options: ClassVar[tuple[str, ...]] = ("state",)
    _port: Block[Any]
    _episode: Block[Any]
    _run: Callable[[int], None]  # runs these stages of the simulation on the port and the episode
    _reward_function: Callable[[float], float] | None = None  # of the cost, if the reward is not compiled

    def __init__(
        self,
        system: System,
        neutral_input: ArrayLike,
        sizes: tuple[int, int, int],
        disturbance_in_ball: bool,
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
        self._check_options(unknown)
        self.system = system
        self.neutral_input = np.array(neutral_input, dtype=float)
        observation_size, self.noise_size, self.disturbance_size = sizes
        self.render_mode = checks.choice("render_mode", render_mode, [None, *self.metadata["render_modes"]])
        self.overlay: Overlay | None = None
        self._choices: Choices | None = None
        if system.input_choices is None:
            ends = self._action_scale().rows["axes"]["actions"][0]
            self.action_space = gym.spaces.Box(*(ends[end].astype(np.float32) for end in ("low", "high")))
        else:
            self.action_space = space = gym.spaces.Discrete(len(system.input_choices))
            self._choices = Choices(system, space)
        self.observation_space = unbounded_space(observation_size)
        self._noise = Signal("noise", noise, self.noise_size)
        self._disturbance = Signal("disturbance", disturbance, self.disturbance_size, disturbance_in_ball)
        self._noise_scale = checks.number("noise_scale", noise_scale, minimum=0)
        self._disturbance_scale = checks.number("disturbance_scale", disturbance_scale, minimum=0)
        self._terminates = checks.flag("terminate_on_violation", terminate_on_violation)
        self._started = self._seeded = False

    def set_wrapper_attr(self, name: str, value: Any, *, force: bool = True) -> bool:
        """An option's name is refused here, or a wrapper would take it as an attribute of its own."""
        return super().set_wrapper_attr(name, value, force=force or self.is_fixed(name))

    def is_fixed(self, name: str) -> bool:
        return self._barriers_locked if name == "barriers" else super().is_fixed(name)

    def _advice(self, name: str) -> str:
        if name == "barriers":
            return "Its shield is made. Set them on a new raw env, and then put that in a ShieldWrapper."
        if self.spec is None:
            return super()._advice(name)
        option = name if name in self._option_names() else "option"
        return f"Make a new env, as in gymnasium.make(env.spec, {option}=value)."

    def _action_scale(self) -> Block[actions.Scale]:
        if self.system.input_choices is not None:  # The simulator is given the chosen row.
            return actions.physical(*self.system.input_limits)
        return actions.normalised(self.system.input_limits, self.neutral_input)

    @classmethod
    def _option_names(cls) -> list[str]:
        kinds = [kind for kind in cls.__mro__ if issubclass(kind, SafeObsEnv)]
        parameters = (p for kind in kinds for p in inspect.signature(kind.__init__).parameters.values())
        return list(dict.fromkeys(p.name for p in parameters if p.kind == p.KEYWORD_ONLY))

    def _check_options(self, names: Collection[str]) -> None:
        for name in names:
            checks.choice(f"An option of {type(self).__name__}", name, self._option_names())

    @property
    @abstractmethod
    def constraints(self) -> list[Barrier]:
        """The safe set, as plain constraints h ≥ 0 on the state."""

    @abstractmethod
    def barriers_for(self, observer: str | Observer) -> list[Barrier]:
        """Barriers that keep the constraints, as they are tuned for an observer."""

    @cached_property
    def barriers(self) -> list[Barrier]:
        """What the env declares to a shield. By default, its barriers for the observer "zonotope".

        A subclass may override this, and a program may assign to it or change the list. Shields then keep
        those barriers, whatever their observer.
        """
        usual = self.barriers_for("zonotope")
        return FrozenList(usual) if self._barriers_locked else list(usual)

    def lock_barriers(self) -> None:
        """Refuse new `barriers` from now on. Whoever makes shields that could not take them up calls this."""
        self._barriers_locked = True
        if isinstance(vars(self).get("barriers"), list):
            vars(self)["barriers"] = FrozenList(vars(self)["barriers"])

    def make_shield(
        self, approach: int | str = 2, observer: str | Observer = "zonotope", solver: str = "exact"
    ) -> Shield:
        """A new shield for this env. The arguments are `Shield`'s."""
        shield = Shield(
            self._system_for(observer), self._barriers_to_keep(approach, observer), approach, observer, solver
        )
        self.check_shield(shield)
        return shield

    def check_shield(self, shield: Shield) -> None:
        """Called with each shield that `make_shield` makes, to warn of one that may not serve."""

    def _barriers_to_keep(self, approach: int | str, observer: str | Observer) -> list[Barrier]:
        """What a shield must keep."""
        if not self._has_new_barriers():
            return self.constraints if approach == "predictive" else self.barriers_for(observer)
        if approach == "predictive":
            return with_constraints(self.constraints, self.barriers, self.barriers_for("zonotope"))
        return self.barriers

    def _has_new_barriers(self) -> bool:
        """Whether a subclass or a program has given the env other barriers than its usual ones."""
        if type(self).barriers is SafeObsEnv.barriers and "barriers" not in vars(self):
            return False  # Without making the usual ones, which may need a search.
        return signature(self.barriers) != signature(self.barriers_for("zonotope"))

    def _system_for(self, observer: str | Observer) -> System:
        return self.system

    def _attach(self) -> None:
        """Make all that is valid in this process only: addresses, and views into the blocks."""
        port = self._port.first
        self._request, self._action, self._observation = port.request, port.request.action, port.observation
        self._outcome = self._port.rows["outcome"]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | dict.fromkeys(("_request", "_action", "_observation", "_outcome"))

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Even a shallow copy gets blocks of its own."""
        vars(self).update({k: copy.copy(v) if isinstance(v, Block) else v for k, v in state.items()})
        self.protect_arrays()
        self._attach()

    @property
    @abstractmethod
    def state(self) -> np.ndarray:
        """A copy of the true state, for evaluation and plots."""

    @property
    def np_random(self) -> np.random.Generator:
        """The source of randomness. If it is replaced, episodes follow the new one from the next reset."""
        return super().np_random

    @np_random.setter
    def np_random(self, value: np.random.Generator) -> None:
        self._np_random, self._np_random_seed, self._seeded = value, -1, False

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Start from a random state of the start set, or from `options["state"]`, which must lie in it."""
        self._request_start(reset_options(options, self._reset_options))
        super().reset(seed=seed)
        self._draw_episode(seed is not None or not self._seeded)
        self._seeded = True
        self._run_and_measure(BEGIN)
        self._started = True
        return self._observation.copy(), {}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        if self._choices:
            self._action[...] = self._choices.inputs[self._choices.index(action)]
        else:
            self._action[...] = checks.action(action, len(self._action))
        if not self._started:
            raise gym.error.ResetNeeded("Call reset() before step().")
        if self._disturbance.function:
            self._request.disturbance = self._ask(self._disturbance)
        if self._noise.function:
            self._run_and_measure(ADVANCE)
        else:
            self._run(ADVANCE | MEASURE)
        reward, terminated, cost, clearance, is_success = self._outcome.item()[:5]
        info = {"cost": cost, "clearance": clearance, "is_success": is_success}
        if self._reward_function:
            reward = self._reward_function(cost)
        return self._observation.copy(), reward, terminated, False, info

    def _run_and_measure(self, stage: int) -> None:
        if not self._noise.function:
            self._run(stage | MEASURE)
            return
        before = self._episode.memory.copy()
        self._run(stage)
        try:
            self._request.noise = self._ask(self._noise)
        except Exception:
            self._restore(before)  # Nothing advances.
            raise
        self._run(MEASURE)

    def _ask(self, signal: Signal) -> np.ndarray:
        return signal.ask(self._time(), self.state, self.np_random)

    def _time(self) -> float:
        """Seconds since the reset."""
        return int(self._episode.first.steps) * self.system.dt

    def _restore(self, episode: np.ndarray) -> None:
        self._episode.memory[:] = episode

    @abstractmethod
    def _request_start(self, options: Mapping[str, Any]) -> None:
        """Check the options of a reset, and write them into the port."""

    @abstractmethod
    def _draw_episode(self, reseeded: bool) -> None:
        """Take from `np_random` what the coming episode needs."""


def reset_options(options: Mapping[str, Any] | None, known: Collection[str]) -> dict[str, Any]:
    """Those options of a reset that are not None. An unknown one is refused."""
    if not isinstance(options, Mapping | None):
        raise ValueError(f"options must be a dict, not {options!r}.")
    for name in options or ():
        checks.choice("An option of reset", name, known)
    return {name: value for name, value in (options or {}).items() if value is not None}
