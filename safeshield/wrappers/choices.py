"""Discrete actions: each stands for a row of a system's `input_choices`."""

import itertools
import math
from typing import Any

import gymnasium as gym
import numpy as np

from safeshield.declaration import checks
from safeshield.system import System

DISCRETE = gym.spaces.Discrete | gym.spaces.MultiDiscrete | gym.spaces.MultiBinary

NO_MASKS = (
    "Only a shielded env with discrete actions has masks. For continuous actions, use an algorithm that "
    "takes none, such as PPO."
)

_MOST_SHOWN = 16  # rows that a refusal writes out


class Choices:
    """The map between the actions of a discrete space and the rows of `input_choices`.

    Row i is the action `start + i` of a `Discrete` space. The actions of a `MultiDiscrete` space are counted
    with the last entry changing fastest, as `itertools.product` and `np.ravel_multi_index` do.

    Attributes:
        inputs: The rows, of shape (choices, inputs).
    """

    def __init__(self, system: System, space: DISCRETE) -> None:
        self._space = space
        self._shape = space.shape or ()
        self._counts = np.broadcast_to(_counts(space), self._shape).ravel().astype(np.int64)
        self._start = np.broadcast_to(getattr(space, "start", 0), self._shape).ravel().astype(np.int64)
        total = math.prod(self._counts.tolist())
        if system.input_choices is None:
            raise ValueError(
                f"The env's actions are {space}, and the model does not say what they do. Add this to the "
                f"System, with the input that each action really gives: {_example(system, self._counts)}"
            )
        if len(system.input_choices) != total:
            raise ValueError(
                f"{space} has {total} actions, and the system has {len(system.input_choices)} input_choices. "
                f"Give a row for each action, in the actions' order, as in {_example(system, self._counts)}"
            )
        self.inputs: np.ndarray = system.input_choices
        self._entries = np.argwhere(np.ones(self._counts.tolist()))  # of each choice, from 0
        self._actions = (self._entries + self._start).astype(space.dtype).reshape(total, *self._shape)
        self._first = int(self._start[0]) if not self._shape else None

    def index(self, actions: Any, *batch: int) -> Any:
        """The row of an action; or of each, for actions of shape (*batch, *the space's shape)."""
        if self._first is not None and not batch and isinstance(actions, int | np.integer):
            row = int(actions) - self._first
            if 0 <= row < len(self.inputs):
                return row
        given = checks.shaped("actions" if batch else "action", actions, (*batch, *self._shape))
        entries = given.reshape(-1, len(self._counts)) - self._start
        valid = ((entries >= 0) & (entries < self._counts) & (entries == np.floor(entries))).all(axis=1)
        if not valid.all():
            bad = int(valid.argmin())
            name = f"The action for env {bad}" if batch else "action"
            value = given[bad] if batch else given
            raise ValueError(f"{name} must be an element of {self._space}, not {value.tolist()}.")
        rows = np.ravel_multi_index(tuple(entries.astype(np.int64).T), tuple(self._counts))
        return rows.reshape(batch) if batch else int(rows[0])

    def action(self, rows: Any) -> Any:
        """The action of a row, or of each, in the space's own type."""
        return self._actions[rows].copy()

    def entry_masks(self, allowed: np.ndarray) -> np.ndarray:
        """sb3-contrib's form of masks of shape (..., choices): a flag for each value of each entry.

        A value is flagged if some allowed action has it. For a `Discrete` space that is the mask itself.
        """
        if len(self._counts) == 1:
            return allowed.copy()
        columns = zip(self._entries.T, self._counts, strict=True)
        has_value = np.hstack([values[:, None] == np.arange(count) for values, count in columns])
        return allowed @ has_value


def _counts(space: DISCRETE) -> Any:
    """How many values each entry of an action has."""
    if isinstance(space, gym.spaces.MultiBinary):
        return 2
    return space.n if isinstance(space, gym.spaces.Discrete) else space.nvec


def _example(system: System, counts: np.ndarray) -> str:
    """An `input_choices` argument of the right shape, with values spread evenly over the limits."""
    low, high = np.nan_to_num(system.input_limits, neginf=-1.0, posinf=1.0)
    total = math.prod(counts.tolist())
    if len(counts) == len(low):
        ranges = [np.linspace(*each).round(6).tolist() for each in zip(low, high, counts, strict=True)]
        if total > _MOST_SHOWN:
            return f"input_choices=list(itertools.product({', '.join(map(str, ranges))}))"
        return f"input_choices={[list(row) for row in itertools.product(*ranges)]}"
    if total > _MOST_SHOWN:
        return f"input_choices=np.linspace({low.tolist()}, {high.tolist()}, {total})"
    return f"input_choices={np.linspace(low, high, total).round(6).tolist()}"
