"""Run a recorded episode through a shield, which watches and decides but does not act."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from safeshield import BoundsWarning, Shield, Status
from safeshield_agents.data.bounds.model import wrap
from safeshield_agents.data.episodes import check_episode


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
    >>> env = gym.make("ShieldedDoubleIntegrator-v0")
    >>> shield = env.get_wrapper_attr("shield")
    >>> episode = record_episodes(env, shield.system, 1, steps=50)[0]
    >>> bool(replay(shield, episode).outside.any())
    False
    """
    if not isinstance(shield, Shield):
        raise ValueError(f"shield must be a safeshield.Shield, not {shield!r}.")
    system = shield.system
    checked = check_episode(system, episode, "episode", needs_states=False)
    angles = [system.states.index(angle) for angle in system.angles]
    rows, sent = [], None
    shield.reset(**reset)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BoundsWarning)  # The statuses tell.
        for state, logged, reading in zip(checked.states, checked.inputs, checked.measurements, strict=True):
            estimate = shield.observe(reading, applied=sent)
            error_set, error = shield.error_set, wrap(state - estimate, angles)
            half_widths = error_set.half_widths
            leading = len(state) - np.isnan(state).sum()
            if leading and not np.isnan(state[:leading]).any():
                outside = not error_set.contains((estimate + error)[:leading])
            else:  # Only the box can be judged.
                outside = bool((np.abs(estimate + error - error_set.center) > half_widths * (1 + 1e-7)).any())
            sent = np.where(np.isnan(logged), system.reference_input if sent is None else sent, logged)
            decision = shield.filter(sent)
            intervened = decision.intervened and shield.approach != "none" and not np.isnan(logged).any()
            rows.append((estimate, half_widths, error, outside, decision.status, intervened, decision.input))
    return Replay(*map(np.array, zip(*rows, strict=True)))
