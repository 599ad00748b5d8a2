"""What a shielded env declares before any episode."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import gymnasium as gym
import numpy as np
import sympy as sp

from safeshield import Barrier, System
from safeshield_envs.batch import Batch
from safeshield_envs.policies.actions import ActionChoices, ActionRange, action_map

if TYPE_CHECKING:
    from safeshield_envs.room import Room

_VEHICLES = ("DoubleIntegratorEnv", "QuadEnv", "CrazyflieEnv")
USUAL_STEPS = 1000
"""What scripted policies and training plan for, in an env that states no limit."""

_SCRIPT_SECONDS = 10.0


class Layout(NamedTuple):
    """The model, the barriers and the episode's length; for a built-in vehicle also its geometry.

    `vehicle` is then the name of its class, and the leading `dimensions` states are its position.
    """

    system: System
    barriers: Sequence[Barrier]
    actions: ActionRange | ActionChoices
    horizon: int
    vehicle: str = ""
    room: Room = None  # type: ignore[assignment]
    goal: np.ndarray | None = None
    neutral_input: np.ndarray = None  # type: ignore[assignment]

    @classmethod
    def of(cls, env: Any, horizon: int | None = None, geometry: bool = True) -> Layout:
        """Read a shielded env or vector env. Without `geometry`, a vehicle is taken as any other plant."""
        vector = isinstance(env, gym.vector.VectorEnv)
        design, single = fleets(env)[0].design, _first_env(env)
        actions = action_map(env.single_action_space if vector else env.action_space, design.system)
        layout = cls(design.system, design.barriers, actions, horizon or stated_steps(env) or USUAL_STEPS)
        raw = single and single.unwrapped
        vehicle = next((kind.__name__ for kind in type(raw).__mro__ if kind.__name__ in _VEHICLES), "")
        if not (geometry and vehicle and _shows_estimate(env, design.system)):
            return layout
        known = {name: getattr(raw, name, None) for name in ("room", "goal", "neutral_input")}
        return layout._replace(vehicle=vehicle, **known)  # type: ignore[arg-type]

    @property
    def dimensions(self) -> int:
        """1 on a line, 2 in a plane, 3 in a volume, and 0 where the geometry is not known."""
        return len(self.room.low) if self.vehicle else 0

    @property
    def dt(self) -> float:
        """Seconds a step."""
        return self.system.dt

    @property
    def pace(self) -> float:
        """The seconds that a step counts as in a script. Scripts are timed for episodes of about ten."""
        return self.dt if self.vehicle else _SCRIPT_SECONDS / self.horizon

    def view(self, env: Any) -> np.ndarray:
        """What the shields of an env or vector env know: a row each, of the estimate and then the parameters
        of this layout's barriers.

        A user's env may show neither, and may place obstacles anew in each episode. Its own barriers may be
        others than these, as under another approach.
        """
        values = [value for barrier in self.barriers for value in barrier.parameters.values()]
        firsts = np.cumsum([len(self.system.states), *(len(barrier.parameters) for barrier in self.barriers)])
        wanted, parts = _named_parameters(self.barriers), []
        for fleet in fleets(env):
            rows = np.empty((len(fleet.estimates), firsts[-1]))
            rows[:, : firsts[0]], rows[:, firsts[0] :] = fleet.estimates, values
            if wanted:
                table = fleet.states.column("request", "parameters")["values"]
                for key, (barrier, slot) in _named_parameters(fleet.design.barriers).items():
                    if key in wanted:
                        rows[:, firsts[wanted[key][0]] + wanted[key][1]] = table[:, barrier, slot]
            parts.append(rows)
        return np.concatenate(parts)


def stated_steps(env: Any) -> int | None:
    """The length of an episode, if the env or vector env has a limit."""
    limits = [env.unwrapped.max_episode_steps] if isinstance(env.unwrapped, Batch) else []
    env = _first_env(env)
    while isinstance(env, gym.Wrapper):
        if isinstance(env, gym.wrappers.TimeLimit):
            limits.append(env.get_wrapper_attr("_max_episode_steps"))
        env = env.env
    return min((limit for limit in limits if limit is not None), default=None)


def fleets(env: Any) -> list[Any]:
    """The shields of an env or a vector env, in the order of its envs."""
    if not isinstance(env, gym.vector.VectorEnv):
        if env.has_wrapper_attr("shield"):
            return [env.get_wrapper_attr("shield").fleet]
    elif fleet := getattr(env, "fleet", None):
        return [fleet]
    elif isinstance(env, gym.vector.VectorWrapper):
        return fleets(env.env)
    elif isinstance(env, gym.vector.SyncVectorEnv):
        return [each for single in env.envs for each in fleets(single)]
    raise ValueError(
        "A scripted policy needs a shield in this process. Put safeshield.ShieldWrapper on the env, or "
        "VectorShieldWrapper on the vector env. For envs that are shielded already, use a SyncVectorEnv."
    )


def _named_parameters(barriers: Sequence[Barrier]) -> dict[tuple[sp.Symbol, int], tuple[int, int]]:
    """Each use of a symbol that the user named, with its barrier and its place in that one."""
    found, uses = {}, Counter[sp.Symbol]()
    for index, barrier in enumerate(barriers):
        for slot, symbol in enumerate(barrier.parameters):
            if not isinstance(symbol, sp.Dummy):
                found[symbol, uses[symbol]] = index, slot
                uses[symbol] += 1
    return found


def _first_env(env: Any) -> Any:
    if not isinstance(env, gym.vector.VectorEnv):
        return env
    inner = env.unwrapped
    return inner.single(0) if isinstance(inner, Batch) else getattr(inner, "envs", [None])[0]


def _shows_estimate(env: Any, system: System) -> bool:
    """Whether the observation is the wrapper's usual one, which a vehicle's pilot reads."""
    space = env.single_observation_space if isinstance(env, gym.vector.VectorEnv) else env.observation_space
    return space.shape == (2 * len(system.states) + _first_env(env).unwrapped.reference_size,)
