"""An episode stored in full, so that it replays without the search that found it."""

from __future__ import annotations

import math
import shlex
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from safeshield_agents.evaluation.catalogue import Scenario, find_env, find_envs
from safeshield_agents.evaluation.falsify.scripts import Script, dictated_batch, perform
from safeshield_agents.storage.files import write_json
from safeshield_envs.episodes import Recording
from safeshield_envs.stored import read_json

_FORMAT_VERSION = 1
_SIGNALS = ("actions", "noise", "disturbance", "states")
_ROUNDING = 1e-9


class SavedEpisode(NamedTuple):
    """T rows of `actions` and `disturbance`, and T + 1 of `noise` and of the `states` they led to."""

    scenario: Scenario
    start: np.ndarray
    actions: np.ndarray
    noise: np.ndarray
    disturbance: np.ndarray
    states: np.ndarray

    @classmethod
    def cut(cls, scenario: Scenario, script: Script, recording: Recording, index: int) -> SavedEpisode:
        """The episode that env `index` of a batch has just played."""
        trajectory = recording.trajectory(index)
        steps = len(trajectory.actions)
        noise, disturbance = script.noise[: steps + 1, index].copy(), script.disturbance[:steps, index].copy()
        actions = trajectory.actions.reshape(steps, -1)  # A discrete action is a row of one.
        return cls(scenario, script.start[index], actions, noise, disturbance, trajectory.states)

    def save(self, path: Path) -> None:
        """Write it as JSON, every number to the last bit."""
        signals = {name: getattr(self, name) for name in ("start", *_SIGNALS)}
        header = {"env": self.scenario.env.shielded_id, "options": self.scenario.options}
        write_json(path, header | signals, _FORMAT_VERSION)

    @classmethod
    def load(cls, path: Path, env: str | None = None) -> SavedEpisode:
        """Read and check what `save` wrote. `env` is the one that the user expects.

        An episode of a module:function needs it, since a replay runs that code.
        """
        document = read_json(path, "saved episode", _FORMAT_VERSION)
        try:
            episode = cls._parse(document)
        except ValueError as error:
            raise ValueError(f"{path} is not a saved episode: {error}") from error
        found = episode.scenario.env
        if env is None and found.own:
            raise ValueError(
                f"{path} is an episode of {found.name}, and a file may not choose code to run. If you trust "
                f"that module, name it: safeshield falsify {found.name} --replay {shlex.quote(str(path))}"
            )
        if env is not None and found not in find_envs(env):
            remedy = "If you trust that module, give it as ENV." if found.own else "Leave ENV out."
            raise ValueError(f"{path} is an episode of {found.shielded_id}, not {env}. {remedy}")
        return episode

    @classmethod
    def _parse(cls, document: dict[str, Any]) -> SavedEpisode:
        missing = [key for key in ("env", "options", "start", *_SIGNALS) if key not in document]
        if missing:
            raise ValueError(f"it lacks {', '.join(missing)}. Give the episode.json that falsify wrote.")
        if not isinstance(document["options"], dict):
            raise ValueError('"options" must be an object.')
        if "log" in document["options"]:
            raise ValueError('its option "log" would write a file. Remove it.')
        episode = cls(
            Scenario(find_env(str(document["env"])), document["options"]),
            _numbers(document, "start", dimensions=1),
            *(_numbers(document, name, dimensions=2) for name in _SIGNALS),
        )
        steps = len(episode.actions)
        for name, rows in {"noise": steps + 1, "disturbance": steps, "states": steps + 1}.items():
            if len(document[name]) != rows:
                raise ValueError(f'{steps} actions need {rows} rows of "{name}", not {len(document[name])}.')
        order = np.inf if episode.scenario.env.own else 2  # A user's model may bound each entry.
        sizes = {"noise": np.abs(episode.noise), "disturbance": np.linalg.norm(episode.disturbance, order, 1)}
        for name, size in sizes.items():
            if size.max(initial=0) > 1 + _ROUNDING:
                raise ValueError(f'"{name}" holds fractions of the bound, yet reaches {size.max():g}.')
        return episode

    def replay(self) -> Recording:
        """Apply the stored start, actions, noise and disturbance to a new env."""
        script = Script(self.start[None], self.noise[:, None], self.disturbance[:, None])
        with closing(dictated_batch(self.scenario, 1)) as batch:
            columns = {
                "actions": math.prod(batch.single_action_space.shape),
                "noise": batch.given_noise.shape[1],
                "disturbance": batch.given_disturbance.shape[1],
                "states": batch.states.shape[1],
            }
            for name, count in columns.items():
                if getattr(self, name).shape[1] != count:
                    raise ValueError(
                        f'{self.scenario.env.name} needs {count} numbers in each row of "{name}".'
                    )
            return perform(batch, script, lambda step, _: self.actions[step, None])


def _numbers(document: dict[str, Any], name: str, dimensions: int) -> np.ndarray:
    try:
        values = np.array(document[name], dtype=float)
        if values.ndim == dimensions and len(values) and np.isfinite(values).all():
            return values
    except (TypeError, ValueError):
        pass
    raise ValueError(f'"{name}" must be a list of {"equal rows of " * (dimensions - 1)}finite numbers.')
