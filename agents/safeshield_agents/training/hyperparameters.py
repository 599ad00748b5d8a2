"""Each algorithm's hyperparameters: their ranges, and defaults for each env."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

from safeshield_agents.evaluation.catalogue import match_name


class Range(NamedTuple):
    """The values that a number may take. It must be whole if `low` is an int."""

    low: float
    high: float

    def check(self, name: str, value: Any) -> Any:
        """`value` as an int or a float, or a ValueError that names it."""
        whole = isinstance(self.low, int)
        in_range = isinstance(value, Real) and not isinstance(value, bool) and self.low <= float(value)
        if not (in_range and value <= self.high and (not whole or value % 1 == 0)):
            kind = "a whole number" if whole else "a number"
            raise ValueError(f"{name} must be {kind} from {self.low:,} to {self.high:,}, got {value!r}.")
        return int(value) if whole else float(value)


_MOST_TRANSITIONS = 10_000_000  # held in memory at once

RANGES = {
    "n_envs": Range(1, 16_384),
    "checkpoint_episodes": Range(1, 10_000),
    "action_repeat": Range(1, 50),
    "hidden_layers": Range(1, 8),
    "hidden_units": Range(1, 4096),
    "learning_rate": Range(1e-8, 1),
    "gamma": Range(0.0, 1),
    "batch_size": Range(2, _MOST_TRANSITIONS),
    "n_steps": Range(2, _MOST_TRANSITIONS),
    "n_epochs": Range(1, 1000),
    "gae_lambda": Range(0.0, 1),
    "clip_range": Range(1e-3, 1),
    "ent_coef": Range(0.0, 1),
    "log_std_init": Range(-10.0, 2),
    "cost_limit": Range(0.0, 1000),
    "multiplier_rate": Range(0.0, 1000),
    "buffer_size": Range(1, _MOST_TRANSITIONS),
    "learning_starts": Range(0, _MOST_TRANSITIONS),
    "train_freq": Range(1, 10_000),
    "gradient_steps": Range(1, 10_000),
    "tau": Range(1e-6, 1),
    "action_noise": Range(0.0, 2),
    "actor_decay": Range(0.0, 1),
    "target_update_interval": Range(1, _MOST_TRANSITIONS),
    "exploration_fraction": Range(1e-6, 1),
    "exploration_final_eps": Range(0.0, 1),
}

_PPO = {
    "n_envs": 128,
    "checkpoint_episodes": 8,
    "action_repeat": 5,
    "hidden_layers": 2,
    "hidden_units": 32,
    "learning_rate": 3e-3,
    "gamma": 0.96,
    "batch_size": 1024,
    "n_steps": 16,
    "n_epochs": 8,
    "gae_lambda": 0.85,
    "clip_range": 0.3,
    "ent_coef": 0.05,
    "log_std_init": -1.3,
}
_OFF_POLICY = {
    "n_envs": 16,
    "checkpoint_episodes": 8,
    "action_repeat": 5,
    "hidden_layers": 2,
    "hidden_units": 64,
    "learning_rate": 2e-3,
    "gamma": 0.95,
    "batch_size": 256,
    "buffer_size": 100_000,
    "learning_starts": 2000,
    "train_freq": 1,
    "gradient_steps": 1,
    "tau": 0.02,
}
_DEFAULTS: dict[str, dict[str, float]] = {
    "ppo": _PPO,
    "ppo-lagrangian": {**_PPO, "cost_limit": 0.01, "multiplier_rate": 0.05},
    "sac": _OFF_POLICY,
    "td3": {**_OFF_POLICY, "learning_rate": 1e-3, "action_noise": 0.5, "actor_decay": 0.05},
    "maskable-ppo": {name: value for name, value in _PPO.items() if name != "log_std_init"},
    "dqn": {
        **_OFF_POLICY,
        "tau": 1.0,
        "target_update_interval": 500,
        "exploration_fraction": 0.2,
        "exploration_final_eps": 0.05,
    },
}
ALGORITHMS = tuple(_DEFAULTS)
ON_POLICY = ("ppo", "ppo-lagrangian", "maskable-ppo")
CONTINUOUS_ONLY = ("sac", "td3")
DISCRETE_ONLY = ("dqn", "maskable-ppo")


class _Tuning(NamedTuple):
    steps: int
    changes: Mapping[str, float] = {}


_PPO_TUNING = {
    "double-integrator": _Tuning(256_000, {"n_envs": 32, "batch_size": 256, "ent_coef": 0.0}),
    "quad": _Tuning(6_144_000, {"hidden_units": 64, "learning_rate": 2e-3, "n_steps": 32, "ent_coef": 0.03}),
    "crazyflie": _Tuning(1_036_800, {"n_envs": 8, "n_steps": 288, "batch_size": 288, "gamma": 0.97}),
}
_TRACKING = {"n_envs": 8, "gamma": 0.85, "buffer_size": 30_000}
_TUNING = {
    "ppo": _PPO_TUNING,
    "ppo-lagrangian": _PPO_TUNING,
    "sac": {
        "double-integrator": _Tuning(128_000),
        "quad": _Tuning(640_000),
        "crazyflie": _Tuning(552_960, {**_TRACKING, "learning_rate": 3e-3}),
    },
    "td3": {
        "double-integrator": _Tuning(128_000, {"learning_starts": 6000}),
        "quad": _Tuning(1_920_000, {"action_repeat": 10, "gamma": 0.96, "learning_starts": 10_000}),
        "crazyflie": _Tuning(
            552_960, {**_TRACKING, "learning_rate": 2e-3, "action_noise": 0.15, "actor_decay": 1e-3}
        ),
    },
}


_OWN_ENV = {"n_envs": 8, "action_repeat": 1, "hidden_units": 64, "gamma": 0.99, "learning_rate": 1e-3}
_OWN_PPO = {"n_steps": 256, "batch_size": 256, "gae_lambda": 0.95, "ent_coef": 0.0, "log_std_init": -0.5}


def _tuning(env: str, algo: str) -> _Tuning:
    """Nothing is known of a user's env, so its values are near Stable-Baselines3's own."""
    if env in _TUNING.get(algo, ()):
        return _TUNING[algo][env]
    return _Tuning(204_800, _OWN_ENV | _OWN_PPO) if algo in ON_POLICY else _Tuning(100_000, _OWN_ENV)


def default_steps(env: str, algo: str) -> int:
    """The env steps in which the default hyperparameters learn the task."""
    return _tuning(env, algo).steps


def names_for(algo: str) -> tuple[str, ...]:
    """The hyperparameters that the algorithm takes."""
    return tuple(_DEFAULTS[algo])


def resolve(env: str, algo: str, chosen: Mapping[str, Any]) -> dict[str, Any]:
    """Every hyperparameter of the algorithm: the chosen ones, checked, over the env's defaults."""
    changes = _tuning(env, algo).changes
    values: dict[str, Any] = {name: changes.get(name, value) for name, value in _DEFAULTS[algo].items()}
    for key, value in chosen.items():
        name = match_name(f"{algo} hyperparameter", key, values)
        values[name] = RANGES[name].check(name, value)
    rollout = values["n_envs"] * values.get("n_steps", 1)
    if rollout > _MOST_TRANSITIONS:
        raise ValueError(
            f"n_envs × n_steps is {rollout:,} transitions a rollout, and at most {_MOST_TRANSITIONS:,} are "
            "allowed. Lower one of them."
        )
    return values
