"""Everything that decides a run's result."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from safeshield_agents.evaluation.catalogue import (
    ENTRIES,
    Approach,
    Entry,
    Scenario,
    find_approach,
    find_env,
    match_name,
)
from safeshield_agents.training.hyperparameters import (
    ALGORITHMS,
    DISCRETE_ONLY,
    Range,
    default_steps,
    resolve,
)

_MOST_EVALUATION_EPISODES = 100_000
SEEDS = Range(0, 2**32 - 1)
_RANGES = {
    "steps": Range(1, 10**9),
    "seed": SEEDS,
    "correction_penalty": Range(0.0, 10**6),
    "violation_penalty": Range(0.0, 10**6),
    "evaluation_episodes": Range(1, _MOST_EVALUATION_EPISODES),
}
_OPTIONS_THAT_TAKE_A_NAME = ("noise", "disturbance", "observer", "solver", "backend")


@dataclass(frozen=True)
class RunOptions:
    """One training run. Making it checks each value, settles each spelling and fills in the defaults.

    Attributes:
        env: "double-integrator", "quad" or "crazyflie", which here mean version 0; a Gymnasium id of
            one; or a user's module:function.
        approach: the shield during training: 1, 2, "predictive", "baseline" or "none".
        algo: "ppo", "ppo-lagrangian", "sac", "td3", "dqn" or "maskable-ppo".
        steps: env steps over all copies, rounded up to whole rollouts. By default, enough for the task.
        correction_penalty: the learner's reward loses this times `info["correction"]`.
        violation_penalty: the learner's reward loses this times `info["cost"]`.
        evaluation_episodes: how many to play after training, with the shield on and again with it off.
        env_options: for the env and the wrapper. The run stores them, so they must be JSON values.
        hyperparameters: those that differ from the defaults.
    """

    env: str
    approach: Approach = 2
    algo: str = "ppo"
    steps: Any = None
    seed: int = 0
    correction_penalty: float = 0.0
    violation_penalty: float = 0.0
    evaluation_episodes: int = 200
    env_options: Mapping[str, Any] = field(default_factory=dict)
    hyperparameters: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        entry = find_env(str(self.env))
        env = entry.name
        algo = match_name("algorithm", self.algo, ALGORITHMS)
        if algo in DISCRETE_ONLY and not entry.own:
            raise ValueError(
                f"{algo} needs discrete actions, and {env} has continuous ones. Use ppo, sac or td3."
            )
        given = vars(self) | {"steps": default_steps(env, algo) if self.steps is None else self.steps}
        vars(self).update(
            {name: allowed.check(name, given[name]) for name, allowed in _RANGES.items()},
            env=entry.stored_name,
            algo=algo,
            approach=find_approach(self.approach),
            env_options=_settle_env_options(self.env_options, entry.own),
            hyperparameters=resolve(env, algo, self.hyperparameters),
        )

    @property
    def name(self) -> str:
        """A folder name that equal options share and others do not, such as quad-2-ppo-seed0-5d41402a."""
        digest = hashlib.sha256(json.dumps(asdict(self), sort_keys=True).encode()).hexdigest()
        return f"{self.entry.slug}-{self.approach}-{self.algo}-seed{self.seed}-{digest[:8]}"

    @property
    def entry(self) -> Entry:
        """The env."""
        return find_env(self.env)

    def self_contained(self) -> RunOptions:
        """The same, with the numbers of a `bounds` file in place of its path."""
        options = self.scenario.self_contained().options
        return replace(self, env_options={key: options[key] for key in self.env_options})

    def meanings(self, entries: Sequence[Entry]) -> list[RunOptions]:
        """How a run with these options on one of `entries` may be recorded. The first is for a new run.

        The last is how release 0.1.0 did it, with the path of a `bounds` file.
        """
        contained = self.self_contained()
        older = [replace(self, env=entry.stored_name) for entry in entries if entry in ENTRIES]
        return [*(replace(contained, env=entry.stored_name) for entry in entries), *older]

    @property
    def scenario(self) -> Scenario:
        """The shielded env that the agent trains on."""
        return Scenario(self.entry, {**self.env_options, "approach": self.approach})

    @property
    def evaluation_approach(self) -> Approach:
        """What "shield on" means for this run: its own shield, or the usual one if it trains without."""
        return self.scenario.usual_approach() if self.approach == "none" else self.approach

    @property
    def as_trained(self) -> str:
        """The evaluation in the run's summary that matches its training."""
        return "shield_off" if self.approach == "none" else "shield_on"

    @property
    def evaluation_seeds(self) -> range:
        """Seeds that training never uses. Runs share them if they share `seed`, and otherwise share none."""
        first = int(SEEDS.high) + 1 + self.seed * _MOST_EVALUATION_EPISODES
        return range(first, first + self.evaluation_episodes)


def _settle_env_options(options: Mapping[str, Any], own: bool) -> dict[str, Any]:
    """A user's function may care for letter case."""
    settled = {}
    for key, value in options.items():
        name = (key if own else key.lower()).strip().replace("-", "_")
        if name == "approach":
            raise ValueError("approach is a setting of the run, not an env option: give it on its own.")
        if name in _OPTIONS_THAT_TAKE_A_NAME and isinstance(value, str) and not own:
            value = value.strip().lower()
        try:
            settled[name] = json.loads(json.dumps(value, allow_nan=False))
        except (TypeError, ValueError):
            raise ValueError(
                f"a run stores its options, so {name} must be made of finite numbers, text, lists and "
                f"tables, got {value!r}."
            ) from None
    return settled
