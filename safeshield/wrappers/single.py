"""The shield as a Gymnasium wrapper."""

import copy
import weakref
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured

from safeshield.declaration import checks
from safeshield.observers import Observer
from safeshield.runtime.fleet import NO_READING
from safeshield.shield import Shield
from safeshield.wrappers.binding import NO_MODEL, Binding, Measure, Report, shield_options
from safeshield.wrappers.choices import NO_MASKS
from safeshield.wrappers.declared import Declaration, Overlay, declared_shield, outer_barriers, signature
from safeshield.wrappers.delay import check_delay
from safeshield.wrappers.settled import Settled
from safeshield.wrappers.steps import five_values

_IN_USE: "weakref.WeakSet[Shield]" = weakref.WeakSet()


class ShieldWrapper(Settled, gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Runs an observer on the env's observations and passes each action through the shield.

    It adds these keys to each step's `info`:

    | Key | Meaning |
    |---|---|
    | `applied_action` | what was sent to the plant |
    | `intervened`, `correction` | whether, and by what norm, the shield changed the action |
    | `feasible` | an input within the limits met every constraint, and it was applied |
    | `certified` | the true state is proven safe throughout this step |
    | `bounds_broken` | a measurement of this episode contradicted the declared bounds |
    | `status` | the int of a `Status`, which says why the step is or is not certified |
    | `assured` | a plan is in hand that keeps the true state safe for all time |
    | `action_mask` | with discrete actions, whether each would pass at the next step; `reset` gives it too |
    | `decay_gave_way` | a barrier may fall faster than its `alpha` in this step, though never below 0 |
    | `kept_plan` | no new plan was accepted, so the step followed an earlier one |

    Args:
        env: One of the package's envs; or with `shield`, any env whose action is the system's input or
            picks one of its `input_choices`. If its step gives a cost after the reward,
            as Safety-Gymnasium's do, that becomes `info["cost"]`.
        approach: 2 by default. This, `observer` and `solver` are as for `Shield`.
        observer: "zonotope" by default.
        solver: "exact" by default.
        shield: A shield of your own, in place of the three options above. If another wrapper has it
            already, this one takes a copy: an observer can follow only one plant.
        measure: `measure(observation)` gives the measurement, of shape (channels,). By default it is the
            observation.
        on_reset: `on_reset(observation, info)` gives a dict of this episode's "start", "parameters" or both,
            as for `Shield.reset`.
        moving: `moving(observation, info)` gives the present values of the barrier parameters that move, or
            None if they were not seen. It is called with each reading.
        observation: What the policy sees. "estimate" is the estimate, then the error set's half-widths, then
            the task's reference if the env has one. "original" is the env's own. "both" appends the first to
            the second, or adds it to a dict under the key "estimate".

    >>> env = ShieldWrapper(gym.make("SafeObsDoubleIntegrator-v0"))
    >>> observation, info = env.reset(seed=0)
    >>> env.step([1.0])[4]["certified"]
    True
    """

    fixed_attributes = frozenset({"binding", "shield"})
    binding: Binding
    shield: Shield

    def __init__(
        self,
        env: gym.Env,
        approach: int | str | None = None,
        observer: str | Observer | None = None,
        solver: str | None = None,
        shield: Shield | None = None,
        *,
        measure: Measure | None = None,
        on_reset: Report | None = None,
        moving: Report | None = None,
        observation: str = "estimate",
    ) -> None:
        design: dict[str, Any] = {
            "shield": shield,
            "approach": approach,
            "observer": observer,
            "solver": solver,
        }
        use: dict[str, Any] = {"measure": measure, "on_reset": on_reset, "moving": moving}
        gym.utils.RecordConstructorArgs.__init__(
            self, _disable_deepcopy=True, **design, **use, observation=observation
        )
        if not isinstance(env, gym.Env):
            raise ValueError(
                f"env must be a gymnasium.Env, not {env!r}. For a vector env, use VectorShieldWrapper."
            )
        gym.Wrapper.__init__(self, env)
        self._declared = Declaration.of(env.unwrapped)
        self._shield_options = shield_options(shield, approach=approach, observer=observer, solver=solver)
        self._binding_options: dict[str, Any] = use | {"observation": observation}
        self._draws = self._declared is not None and env.render_mode == "human"
        self._unwrapped_env = env.unwrapped
        self._join_shield(shield or self._declared_shield())
        self._assigned_barriers = copy.copy(vars(self._unwrapped_env).get("barriers"))
        self.settle()

    def _declared_shield(self) -> Shield:
        if not self._declared:
            raise ValueError(NO_MODEL)
        return declared_shield(self._unwrapped_env, outer_barriers(self.env), **self._shield_options or {})

    def _changed_shield(self) -> Shield | None:
        """The shield that the env now declares, if its `barriers` were assigned to since ours was made."""
        assigned = self._unwrapped_env.__dict__.get("barriers")
        if self._shield_options is None or assigned == self._assigned_barriers:
            return None
        shield = self._declared_shield()
        if signature(shield) != signature(self.shield):
            return shield
        self._assigned_barriers = copy.copy(assigned)
        return None

    def current_shield(self) -> Shield:
        """The shield that the next episode will have: `shield`, unless the env's barriers have changed."""
        return self._changed_shield() or self.shield

    def _join_shield(self, shield: Shield) -> None:
        """Join a shield to the env."""
        spaces = self.env.action_space, self.env.observation_space
        binding = Binding(shield.system, self._declared, *spaces, **self._binding_options)
        check_delay(self.env, shield.system, binding)
        vars(self).update(binding=binding, shield=copy.deepcopy(shield) if shield in _IN_USE else shield)
        self.observation_space = binding.view.space
        self._attach()

    def __setattr__(self, name: str, value: Any) -> None:
        """Another `shield` takes over from the next reset."""
        if name == "shield" and self._settled and isinstance(value, Shield) and value is not self.shield:
            self._join_shield(value)
            self._shield_options = None
            self.shield.reset()
        else:
            super().__setattr__(name, value)

    def set_wrapper_attr(self, name: str, value: Any, *, force: bool = True) -> bool:
        """An option's name is refused here, or an outer wrapper would take it as an attribute of its own."""
        return super().set_wrapper_attr(name, value, force=force or self.is_fixed(name))

    def _advice(self, name: str) -> str:
        option = "shield" if name == "binding" else name
        by_id = "" if option == "shield" else f", or for a Shielded id, gymnasium.make(id, {option}=...)"
        return f"Make a new wrapper: ShieldWrapper(raw_env, {option}=...){by_id}."

    def _attach(self) -> None:
        """Keep at hand all that a step needs. It is valid in this process only."""
        _IN_USE.add(self.shield)
        self._handles = _Handles(self.shield, self.binding)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_handles": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._attach()

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        if changed := self._changed_shield():
            self._join_shield(changed)
            self._assigned_barriers = copy.copy(vars(self._unwrapped_env).get("barriers"))
        observation, info = self.env.reset(seed=seed, options=options)
        self.shield.reset()  # If `on_reset` raises, the last episode's belief must not live on.
        if self.binding.on_reset:
            self.shield.reset(*self.binding.episode(observation, info))
        seen = self._observe(observation, info)
        return seen, {**info, "action_mask": self._handles.mask.copy()} if self.binding.choices else info

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        handles, binding = self._handles, self.binding
        choices = binding.choices
        if choices:
            row = choices.index(action)
            handles.action[...] = choices.inputs[row]
        else:
            if not handles.flat:
                action = checks.shaped("action", action, binding.action_shape).ravel()
            handles.action[...] = checks.action(action, len(handles.action))
        if not handles.readings[0]:
            raise RuntimeError(NO_READING)
        if self._unwrapped_env.__dict__.get("barriers") != self._assigned_barriers and self._changed_shield():
            raise RuntimeError("The env's barriers have changed. Call reset(), and the shield takes them up.")
        handles.filter()
        if choices:  # Two actions may give one input, so the policy's own is kept if it passed.
            applied = choices.action(handles.choice[0] if handles.intervened[0] else row)
        else:
            applied = handles.applied.astype(binding.action_type)
        observation, reward, terminated, truncated, info = five_values(self.env, applied)
        observation = self._observe(observation, info)
        intervened, correction, feasible, certified, broken, status, assured, gave_way, kept = (
            handles.verdict()
        )
        info = {
            **info,
            "applied_action": applied,
            "intervened": intervened,
            "correction": correction,
            "feasible": feasible,
            "certified": certified,
            "bounds_broken": broken,
            "status": status,
            "assured": assured,
            "decay_gave_way": gave_way,
            "kept_plan": kept,
        }
        if choices:
            info["action_mask"] = handles.mask.copy()
        return observation, reward, terminated, truncated, info

    def action_masks(self) -> np.ndarray:
        """Which discrete actions the shield would let through now, as sb3-contrib's `MaskablePPO` asks.

        For a `Discrete` space it is `info["action_mask"]`. For a `MultiDiscrete` one, it has a flag for each
        value of each entry, which says whether some allowed action has that value.
        """
        if not self.binding.choices:
            raise ValueError(NO_MASKS)
        if not self._handles.readings[0]:
            raise RuntimeError(NO_READING)
        return self.binding.choices.entry_masks(self._handles.mask)

    def _observe(self, observation: Any, info: dict[str, Any]) -> Any:
        handles, binding = self._handles, self.binding
        try:
            if binding.measure:
                handles.reading[...] = binding.measured(binding.measure(observation))
            elif self._declared:
                handles.reading[...] = observation[: binding.channels]
            else:
                handles.reading[...] = np.ravel(observation)
            if binding.moving:
                self.shield.fleet.move(binding.moving(observation, info))
        except BaseException:
            self.shield.reset()  # The plant has moved and the shield has not, so the episode cannot go on.
            raise
        handles.observe()
        if handles.broken[0] or handles.lost[0]:
            self.shield.fleet.warn()
        if binding.choices:
            handles.find_allowed()
        if self._draws:
            self.render()
        return binding.show(observation, handles.belief)

    def render(self) -> Any:
        raw: Any = self.env.unwrapped
        if self._declared and hasattr(raw, "overlay"):
            raw.overlay = Overlay.of(self.shield.fleet)
        return self.env.render()


class _Handles:
    """A shield's routines with their addresses filled in, and views of what they read and write."""

    def __init__(self, shield: Shield, binding: Binding) -> None:
        fleet = shield.fleet
        self.observe = fleet.bind(fleet.observe_routine)
        self.filter = fleet.bind(fleet.filter_routine, binding.scale.address)
        port, verdict = fleet.states.first.port, fleet.ports["verdict"]
        self.reading, self.action = port.reading, port.action
        if binding.choices:
            assert fleet.allowed_routine
            self.find_allowed = fleet.bind(fleet.allowed_routine)
            self.mask = fleet.masks[0]
            self.choice, self.intervened = fleet.ports["choice"], verdict["intervened"]
        else:
            self.applied = port.applied_action.reshape(binding.action_shape)
            self.flat = len(binding.action_shape) == 1
        self.belief = structured_to_unstructured(fleet.states.rows["belief"][["estimate", "half_widths"]])[0]
        assert np.shares_memory(self.belief, fleet.estimates)
        self.verdict, self.broken, self.lost = verdict.item, fleet.broken.data, fleet.lost.data
        self.readings = fleet.states.rows["readings"].data
