"""A user's constraints, reward and conditions of success, checked."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import sympy as sp

from safeshield import Barrier, System
from safeshield.declaration import checks, symbolic

Constraints: TypeAlias = Barrier | sp.Basic | Sequence[Any]
Reward: TypeAlias = sp.Expr | float | Callable[[np.ndarray, np.ndarray], float] | None


def constraint_list(name: str, system: System, given: Constraints) -> list[Barrier]:
    """A flat list of barriers, from barriers, inequalities, and lists of those."""
    if isinstance(given, list | tuple):
        return [barrier for part in given for barrier in constraint_list(name, system, part)]
    if not isinstance(given, Barrier | sp.Basic):
        raise ValueError(f"{name} must be barriers or inequalities, such as x <= 2, not {given!r}.")
    barrier = given if isinstance(given, Barrier) else Barrier(given, str(given))
    declared = [*system.states, *system.constants, *barrier.parameters]
    symbolic.require_declared(f'"{barrier.name}" in {name}', barrier.h, declared, system.inputs)
    return [barrier]


class Objective:
    """What an episode is for. The arguments are `SystemEnv`'s.

    Attributes:
        expressions: The reward, or 0 if it is a callable; and what is at least 0 where the task is achieved.
        values: The numbers of their own.
        function: The reward, if it is a callable.
        violation_reward: NaN for none.
    """

    def __init__(
        self,
        system: System,
        reward: Reward,
        success: Any,
        parameters: Mapping[sp.Symbol, float] | None,
        violation_reward: float | None,
    ) -> None:
        self.values = dict(symbolic.parameter_values(parameters))
        declared = [*system.states, *system.inputs, *system.parameters]
        for symbol in self.values.keys() & declared:
            raise ValueError(f"{symbol} is in task_parameters and also a symbol of the system. Keep one.")
        self.function = reward if callable(reward) and not isinstance(reward, sp.Basic) else None
        paid = symbolic.expression("reward", 0 if reward is None or self.function else reward)
        listed = success if isinstance(success, list | tuple) else [success]
        parts = [part for whole in listed for part in (whole.args if isinstance(whole, sp.And) else [whole])]
        margins = [-1] if success is None or not parts else [symbolic.constraint("success", p) for p in parts]
        self.expressions = paid, sp.Min(*margins, evaluate=False) if len(margins) > 1 else sp.S(margins[0])
        for name, expression in zip(("reward", "success"), self.expressions, strict=True):
            for symbol in sorted(expression.free_symbols - {*declared, *self.values}, key=str):
                raise ValueError(
                    f"{name} uses {symbol}, which is no state, input or parameter of the system. Give its "
                    f"value with task_parameters={{{symbol}: ...}}."
                )
        unset = violation_reward is None
        self.violation_reward = np.nan if unset else checks.number("violation_reward", violation_reward)

    def ask(self, state: np.ndarray, applied: np.ndarray, cost: float) -> float:
        """The callable's reward for a step that ended at `state`."""
        assert self.function
        if cost and not np.isnan(self.violation_reward):
            return self.violation_reward
        return checks.number("What the reward callable returns", self.function(state.copy(), applied.copy()))
