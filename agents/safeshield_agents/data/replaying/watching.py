"""Run a recorded episode through a shield, which watches and decides but does not act."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from safeshield import BoundsWarning, Decision, Shield, Status
from safeshield.native import Block
from safeshield.runtime.loop import State
from safeshield_agents.data.episodes import check_episode
from safeshield_agents.data.model import wrap
from safeshield_agents.data.replaying.containment import judge

_BATCH = 1024  # samples that are judged at once


class Replay(NamedTuple):
    """What a shield made of a recorded episode. Each array has a row a sample."""

    estimates: np.ndarray
    half_widths: np.ndarray
    """Of the box around the error set."""
    errors: np.ndarray
    """The true state less the estimate; NaN where it was not recorded."""
    outside: np.ndarray
    """Whether the error set missed the true state."""
    status: np.ndarray
    """The `safeshield.Status` of each decision, as an int."""
    intervened: np.ndarray
    """Whether the shield would have changed the recorded input."""
    safe_inputs: np.ndarray
    """What it would have applied."""

    @property
    def alarm(self) -> np.ndarray:
        """Whether the shield had said that its bounds were broken or its error set lost."""
        return np.isin(self.status, [Status.BOUNDS_BROKEN, Status.SET_LOST])


def replay(shield: Shield, episode: Mapping[str, Any], **reset: Any) -> Replay:
    """Reset `shield`, and give it each recorded measurement and input.

    The observer follows the inputs that were really sent, whatever the shield would have done. A lost
    input is taken to be the one before it.

    Args:
        shield: With `approach="none"` it only observes.
        episode: As for `measure_bounds`, but "states" may be missing. They only judge the error set.
        reset: For `Shield.reset`: this episode's `start` and `parameters`.

    >>> import gymnasium as gym
    >>> from safeshield_agents import record_episodes
    >>> env = gym.make("ShieldedDoubleIntegrator-v1")
    >>> shield = env.get_wrapper_attr("shield")
    >>> episode = record_episodes(env, shield.system, 1, steps=50)[0]
    >>> bool(replay(shield, episode).outside.any())
    False
    """
    if not isinstance(shield, Shield):
        raise ValueError(f"shield must be a safeshield.Shield, not {shield!r}.")
    system = shield.system
    checked = check_episode(system, episode, "episode", needs_states=False)
    sent = _last_known(checked.inputs, system.reference_input)
    shield.reset(**reset)
    history = shield.fleet.states.repeat(min(len(sent), _BATCH))
    parts, overridden = [], None
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", BoundsWarning)  # The statuses tell.
        for first in range(0, len(sent), _BATCH):
            rows = slice(first, first + _BATCH)
            decisions, copies, own = [], history.memory, shield.fleet.states.memory[0]
            for copy, reading, wanted in zip(copies, checked.measurements[rows], sent[rows], strict=False):
                shield.observe(reading, applied=overridden)
                copy[:] = own
                decisions.append(decision := shield.filter(wanted))
                overridden = None if decision.input.tobytes() == wanted.tobytes() else wanted
            parts.append(_judged(shield, history, checked.states[rows], decisions))
    result = Replay(*map(np.concatenate, zip(*parts, strict=True)))
    could_step_in = ~np.isnan(checked.inputs).any(axis=1) & (shield.approach != "none")
    return result._replace(intervened=result.intervened & could_step_in)


def _last_known(inputs: np.ndarray, first: np.ndarray) -> np.ndarray:
    """`inputs`, with each lost value replaced by the one before it, or by `first`."""
    padded = np.vstack([first, inputs])
    rows = np.maximum.accumulate(np.arange(len(padded))[:, None] * ~np.isnan(padded))
    return np.take_along_axis(padded, rows, axis=0)[1:]


def _judged(shield: Shield, history: Block[State], truth: np.ndarray, decisions: list[Decision]) -> Replay:
    """The replay of some samples. `history` has a copy of the shield's state after each one's reading."""
    angles = [shield.system.states.index(angle) for angle in shield.system.angles]
    estimates = history.rows["belief"]["estimate"][: len(truth)].copy()
    errors = wrap(truth - estimates, angles)
    half_widths, outside, undecided = judge(history, errors, angles)
    own = shield.fleet.states.memory[0]
    latest = own.copy()
    for row in np.flatnonzero(undecided):
        own[:] = history.memory[row]
        error_set, state = shield.error_set, estimates[row] + errors[row]
        half_widths[row] = error_set.half_widths
        leading = np.count_nonzero(~np.isnan(state))
        if leading and not np.isnan(state[:leading]).any():
            outside[row] = not error_set.contains(state[:leading])
        else:  # Only the box can be judged.
            outside[row] = (np.abs(state - error_set.center) > half_widths[row] * (1 + 1e-7)).any()
    own[:] = latest
    return Replay(
        estimates,
        half_widths,
        errors,
        outside,
        status=np.array([decision.status for decision in decisions]),
        intervened=np.array([decision.intervened for decision in decisions]),
        safe_inputs=np.array([decision.input for decision in decisions]),
    )
