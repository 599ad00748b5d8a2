"""Runs small enough for tests: two legs of 1,000 steps."""

from safeshield_agents.training.hyperparameters import ON_POLICY
from safeshield_agents.training.options import RunOptions

SMALL = {"n_envs": 2, "checkpoint_episodes": 1, "hidden_units": 16}
SMALL_PPO = {**SMALL, "n_steps": 50, "batch_size": 50, "n_epochs": 2}
SMALL_OFF_POLICY = {**SMALL, "learning_starts": 40, "train_freq": 10, "batch_size": 32, "buffer_size": 300}


def tiny(algo="ppo", env="double-integrator", **changes):
    small = SMALL_PPO if algo in ON_POLICY else SMALL_OFF_POLICY
    settings = {"steps": 2000, "evaluation_episodes": 4, "hyperparameters": small}
    return RunOptions(env, algo=algo, **(settings | changes))


def contents(run, names=("policy.npz", "training.csv", "evaluation.csv", "summary.json")):
    return {name: (run / name).read_bytes() for name in names}
