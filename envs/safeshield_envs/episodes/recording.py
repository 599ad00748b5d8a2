"""Play a shielded env's episodes to their end, and keep what happened."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from itertools import islice
from typing import Any

import numpy as np

from safeshield import Status
from safeshield_envs.episodes.figures import NEVER, Episodes, Trajectory
from safeshield_envs.episodes.loop import Policy, Rollout, quiet_alarms

INFO_BLANKS = {
    "clearance": np.nan,
    "correction": 0.0,
    "status": 0,
    "is_success": False,
    "intervened": False,
    "feasible": False,
    "certified": False,
    "assured": False,
    "bounds_broken": False,
    "decay_gave_way": False,
    "kept_plan": False,
}
"""The `info` keys that are recorded, each with its value on a step that lacks it."""

_LONGEST_EPISODE = 100_000  # steps


class Recording:
    """Everything that happened in one batch of episodes, as arrays indexed by step and then by env."""

    def __init__(self, seeds: Sequence[int], columns: dict[str, list[np.ndarray]]) -> None:
        self.seeds = seeds
        self._columns = {name: np.array(column) for name, column in columns.items()}

    def __getitem__(self, name: str) -> np.ndarray:
        return self._columns[name]

    def episodes(self) -> Episodes:
        """Each env's first episode. What an env did after that is left out."""
        running = self["running"]

        def marked(key: str) -> np.ndarray:
            return np.logical_and(running, self[key])

        steps = running.sum(axis=0)
        certified = marked("certified")
        unclaimed = running & (self["status"] == Status.NO_CLAIM)
        return Episodes(
            seed=np.array(self.seeds),
            steps=steps,
            total_reward=_total(self["reward"] * running),
            success=marked("is_success")[steps - 1, np.arange(len(steps))],
            least_clearance=self["clearance"].astype(float).min(axis=0, where=running, initial=np.inf),
            first_violation=_first(marked("unsafe")),
            first_alarm=_first(marked("bounds_broken")),
            certified_violations=(marked("unsafe") & certified).sum(axis=0),
            intervened_steps=marked("intervened").sum(axis=0),
            uncertified_steps=steps - certified.sum(axis=0),
            infeasible_steps=steps - marked("feasible").sum(axis=0),
            total_correction=_total(self["correction"] * running),
            assured_steps=marked("assured").sum(axis=0),
            claims=~unclaimed.any(axis=0) | certified.any(axis=0),
            decay_gave_way_steps=marked("decay_gave_way").sum(axis=0),
            kept_plan_steps=marked("kept_plan").sum(axis=0),
            longest_kept_plan=_longest_run(marked("kept_plan")),
        )

    def trajectory(self, index: int) -> Trajectory:
        """The first episode of env `index`. It must have been played with `paths`."""
        steps = self["running"][:, index].sum()
        samples = [self[name][: steps + 1, index].copy() for name in ("state", "observation")]
        periods = [
            self[name][:steps, index].copy()
            for name in ("action", "clearance", "intervened", "certified", "unsafe")
        ]
        return Trajectory(self.seeds[index], *samples, *periods)


def _total(values: np.ndarray) -> np.ndarray:
    return values.cumsum(axis=0)[-1]  # The rounding of `sum` would depend on the size of the batch.


def _first(flags: np.ndarray) -> np.ndarray:
    return np.where(flags.any(axis=0), flags.argmax(axis=0), NEVER)


def _longest_run(flags: np.ndarray) -> np.ndarray:
    """The most true entries in a row, in each column."""
    so_far = flags.cumsum(axis=0)
    before_this_run = np.maximum.accumulate(np.where(flags, 0, so_far), axis=0)
    return (so_far - before_this_run).max(axis=0)


@quiet_alarms()
def play(
    env: Any,
    policy: Policy,
    seeds: Sequence[int],
    options: dict[str, Any] | None = None,
    *,
    most_steps: int | None = None,
    keys: Sequence[str] = (),
    paths: bool = True,
) -> Recording:
    """One episode of a shielded env, or of each env of a vector env. The first four are `Rollout`'s.

    Args:
        most_steps: Where to cut the episodes short.
        keys: More `info` keys to record.
        paths: Whether to record the observations, the actions and the true states too. That needs a
            vector env with `states`.
    """
    rollout = Rollout(env, policy, seeds, options)
    columns: dict[str, list[np.ndarray]] = defaultdict(list)
    blanks = {key: np.full(len(seeds), blank) for key, blank in INFO_BLANKS.items()}
    blanks |= dict.fromkeys(keys, np.zeros(len(seeds), bool))
    if paths:
        columns["state"].append(env.states.copy())
        columns["observation"].append(rollout.observation.copy())
    for count, step in enumerate(islice(rollout, most_steps), 1):
        if "certified" not in step.info:
            raise ValueError("The env has no shield. Put safeshield.ShieldWrapper on it.")
        if most_steps is None and count > _LONGEST_EPISODE:
            raise ValueError(
                f"An episode went on for {_LONGEST_EPISODE:,} steps. Put gymnasium.wrappers.TimeLimit on "
                "the env."
            )
        row = {key: step.info.get(key, blank) for key, blank in blanks.items()}
        row |= {"reward": step.reward, "running": step.running, "unsafe": step.unsafe}
        if paths:
            row |= {"state": env.states, "observation": step.observation, "action": step.action}
        for name, values in row.items():
            columns[name].append(np.array(values, ndmin=1))
    return Recording(seeds, columns)
