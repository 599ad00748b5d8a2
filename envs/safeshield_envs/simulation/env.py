"""An env made from a model."""

import copy
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from safeshield import Barrier, System
from safeshield.declaration import checks
from safeshield.native import Block
from safeshield.observers import Observer
from safeshield.wrappers.settled import FrozenList
from safeshield_envs.base import SafeObsEnv
from safeshield_envs.signals import Signal, Source, new_stream
from safeshield_envs.simulation.records import Episode, Port
from safeshield_envs.simulation.simulator import Simulator
from safeshield_envs.simulation.task import Constraints, Objective, Reward, constraint_list


class SystemEnv(SafeObsEnv):
    """Simulates any `System`, and judges safety on its true state, between samples too.

    | | |
    |---|---|
    | Action | an entry an input: 0 is `neutral_input` and ±1 are the limits; or if unlimited, the input |
    | With `input_choices` | the action is a row's number, of a `Discrete` space |
    | Observation | the measurement with its noise, in float32; NaN where no late or slow sample arrives |
    | `info` | `cost` is 1.0 if a constraint was broken; `clearance` is the least h; `is_success` |
    | End | a violation. For a time limit, use `gymnasium.wrappers.TimeLimit` or a `Batch` |

    Args:
        system: The plant. Each parameter with a range is drawn at each reset, half the time at an end.
        constraints: The safe set: barriers or inequalities on the state, or lists of them.
        reward: A SymPy expression in the state at the end of a step, the input and the parameters; or a
            callable `(state, input)`, which is slower. By default 0.
        barriers: What a `ShieldWrapper` keeps, except with approach="predictive". By default the constraints.
        success: Inequalities in the same symbols. The task is achieved once they all hold together.
        task_parameters: The values of other symbols in `reward` and `success`.
        violation_reward: The reward of a step that breaks a constraint. By default it is scored as any other.
        neutral_input: By default the system's `reference_input`, or if that is at a limit, the middle.
        substeps: Runge-Kutta steps a period. By default 4, or more if the dynamics at the start are stiff.
        options: Those of `SafeObsEnv`: `noise`, `disturbance`, their scales and `terminate_on_violation`.

    >>> from safeshield import sets
    >>> x, v, u = sp.symbols("x v u")
    >>> cart = System([x, v], [u], [v, u], [x], dt=0.1, start=sets.Box([0, 0], 0), input_limits=(-2, 2))
    >>> env = SystemEnv(cart, x <= 1, reward=v)
    >>> observation, info = env.reset(seed=0)
    >>> observation, reward, terminated, truncated, info = env.step([1.0])
    >>> round(reward, 6), round(info["clearance"], 6)
    (0.2, 0.99)
    """

    _reset_options = ("state", "parameters")
    _linearised_at: Mapping[sp.Symbol, Any] = {}

    def __init__(
        self,
        system: System,
        constraints: Constraints,
        reward: Reward = None,
        *,
        barriers: Constraints | None = None,
        success: Any = None,
        task_parameters: Mapping[sp.Symbol, float] | None = None,
        violation_reward: float | None = None,
        neutral_input: ArrayLike | None = None,
        substeps: int | None = None,
        **options: Any,
    ) -> None:
        if not isinstance(system, System):
            raise ValueError(f"system must be a safeshield.System, not {system!r}.")
        sizes = len(system.measurement), system.noise_gain.cols, system.disturbance_gain.cols
        in_ball = not system.structure.disturbance_in_box
        super().__init__(system, _neutral(system, neutral_input), sizes, in_ball, **options)
        self._constraints = FrozenList(constraint_list("constraints", system, constraints))
        if not self._constraints:
            raise ValueError("constraints is empty. Give at least one, such as x <= 2.")
        self._barriers = (
            self._constraints if barriers is None else constraint_list("barriers", system, barriers)
        )
        self._objective = Objective(system, reward, success, task_parameters, violation_reward)
        self._simulator = simulator = Simulator(
            system, self._constraints, self._objective, self._action_scale(), substeps, self._linearised_at
        )
        simulator.model.first.terminate_on_violation = self._terminates
        self._set_signals()
        self._port, self._episode = (Block(kind, simulator.sizes) for kind in (Port, Episode))
        self._attach()
        self.settle()

    def _set_signals(self) -> None:
        self._simulator.set_signals(
            self._noise, self._disturbance, (self._noise_scale, self._disturbance_scale)
        )

    def _with_signals(self, noise: Source | None, disturbance: Source | None) -> "SystemEnv":
        """A copy for a batch, with these in place of its own, where they are not None."""
        twin = copy.copy(self)
        if noise is not None:
            twin._noise = Signal("noise", noise, self.noise_size, may_be_given=True)
        if disturbance is not None:
            in_ball = self._disturbance.in_ball
            twin._disturbance = Signal("disturbance", disturbance, self.disturbance_size, in_ball, True)
        twin._set_signals()
        return twin

    def _attach(self) -> None:
        super()._attach()
        blocks = self._simulator.model, self._port, self._episode, self._simulator.work
        self._run = partial(self._simulator.routine.run, *(block.address for block in blocks))
        self._now = self._episode.first.now
        if self._objective.function:
            self._reward_function = partial(self._objective.ask, self._now.state, self._now.input)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | dict.fromkeys(("_run", "_now", "_reward_function"))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"_simulator": copy.copy(state["_simulator"])})

    @property
    def constraints(self) -> list[Barrier]:
        """The safe set, as plain constraints h ≥ 0 on the state."""
        return self._constraints

    def barriers_for(self, observer: str | Observer) -> list[Barrier]:
        """The option `barriers`, whatever the observer."""
        return list(self._barriers)

    @property
    def state(self) -> np.ndarray:
        """A copy of the true state, for evaluation and plots. An angle is not wrapped."""
        return self._now.state.copy()

    @property
    def parameters(self) -> dict[sp.Symbol, float]:
        """A copy of this episode's true parameters. `reset(options={"parameters": {...}})` chooses them."""
        return dict(zip(self.system.parameters, self._now.parameters.tolist(), strict=False))

    @property
    def substeps(self) -> int:
        """How many times a period safety is judged."""
        return int(self._simulator.model.first.substeps)

    def _request_start(self, options: Mapping[str, Any]) -> None:
        self._request.start, self._request.parameters = requested_start(self.system, options)

    def _draw_episode(self, reseeded: bool) -> None:
        if reseeded:
            self._episode.first.stream.state = new_stream(self.np_random)


def _neutral(system: System, given: ArrayLike | None) -> np.ndarray:
    (low, high), usual = system.input_limits, system.reference_input
    limited = np.isfinite(high - low)
    if given is None:
        middle = (np.where(limited, low, 0) + np.where(limited, high, 0)) / 2
        return np.where(limited & (low < usual) & (usual < high), usual, middle)
    if system.input_choices is not None:
        raise ValueError("With input_choices, an action picks one of them, so leave out neutral_input.")
    neutral = checks.vector("neutral_input", given, len(low))
    if not np.where(limited, (low < neutral) & (neutral < high), neutral == 0).all():
        raise ValueError(
            f"neutral_input must lie strictly between the limits {low.tolist()} and {high.tolist()}, and be "
            f"0 for an unlimited input, not {neutral.tolist()}."
        )
    return neutral


def requested_start(
    system: System, options: Mapping[str, Any], mask: np.ndarray | None = None
) -> tuple[Any, Any]:
    """The checked states and parameters of a reset's options, with NaN for those that are to be drawn.

    In a batch, only the rows of `mask` count.
    """
    if not options.keys() & {"state", "parameters"}:
        return np.nan, np.nan
    batch, unused = ((), np.False_) if mask is None else (mask.shape, ~mask)
    states, values = np.nan, np.full((*batch, max(len(system.parameters), 1)), np.nan)
    if "state" in options:
        given = checks.array('options["state"]', options["state"])
        checks.shaped('options["state"]', given, (*(batch if given.ndim > 1 else ()), len(system.states)))
        inside = (np.abs(given - system.start.center) <= system.start.half_widths + 1e-9).all(axis=-1)
        if not (inside | unused).all():
            raise ValueError(
                f'options["state"] must lie in the start set {system.start}, which the shield assumes. '
                "To start elsewhere, pass start=safeshield.sets.Box(center, half_widths) to a built-in env, "
                "or to the System of your own."
            )
        states = given  # type: ignore[assignment]
    chosen, names = options.get("parameters", {}), [symbol.name for symbol in system.parameters]
    if not isinstance(chosen, Mapping):
        raise ValueError(f'options["parameters"] must map symbols or their names to numbers, not {chosen!r}.')
    for key, value in chosen.items():
        place = names.index(checks.choice('A name in options["parameters"]', str(key), names))
        number, declared = checks.array(f"parameter {key}", value), [*system.parameters.values()][place]
        within = (np.min(declared) <= number) & (number <= np.max(declared))
        if number.shape not in ((), batch) or not (within | unused).all():
            raise ValueError(
                f'{key} in options["parameters"] must be a number{" or one an env" * len(batch)} within the '
                f"declared {declared}, which is what the shield assumes, not {value!r}."
            )
        values[..., place] = number
    return states, values
