"""Train one run to its end, from wherever it stands, and evaluate it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import torch
from gymnasium import Env
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, VectorEnv
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import configure
from torch.distributions import Distribution

from safeshield_agents.evaluation.batches import make_batch, worker_pool
from safeshield_agents.evaluation.catalogue import Approach
from safeshield_agents.evaluation.own import usual_steps
from safeshield_agents.evaluation.rollouts import evaluate
from safeshield_agents.storage.files import write_csv, write_json
from safeshield_agents.training import folder
from safeshield_agents.training.hyperparameters import CONTINUOUS_ONLY, DISCRETE_ONLY
from safeshield_agents.training.learner import Learner
from safeshield_agents.training.options import RunOptions
from safeshield_agents.training.policy import load_policy
from safeshield_agents.training.wrappers import EpisodeLog, TrainingEpisode


def train(
    options: RunOptions,
    directory: str | Path,
    *,
    overwrite: bool = False,
    serial: bool = False,
    workers: int | None = None,
    advance: Callable[[int], None] = lambda steps: None,
) -> dict[str, Any]:
    """Start, resume or just read the run in `directory`, and return the contents of its summary.json.

    Args:
        overwrite: replace whatever run the folder holds.
        serial: the same as `workers=1`.
        workers: the most cores to use; by default, all. The result is the same.
        advance: called with the number of env steps just done.
    """
    if serial and workers not in (None, 1):
        raise ValueError(f"--serial means one core, and --workers asks for {workers}. Give one of the two.")
    workers = 1 if serial else workers
    directory = Path(directory)
    with options.scenario.make() as env:  # a bad env option must fail before the folder is touched
        episode_steps = usual_steps(env)
        reference_size = 0 if options.entry.own else env.get_wrapper_attr("reference_size")
        choices = env.get_wrapper_attr("binding").choices
        if options.entry.own:
            _try_out(env, options, discrete=choices is not None)
    shield_on = options.evaluation_approach
    with folder.claim(directory, asdict(options), overwrite):
        if folder.is_finished(directory):
            advance(options.steps)
        else:
            with _lean_torch(), _training_envs(options, workers) as envs:
                learner = Learner(options, envs, episode_steps, reference_size, choices)
                log = _learn(learner, options, episode_steps, directory, advance)
            summary = _training_figures(log) | _evaluate(options, shield_on, directory, workers)
            write_json(directory / folder.SUMMARY, summary, folder.FORMAT_VERSION)
        (directory / folder.CHECKPOINT).unlink(missing_ok=True)
        return folder.read_summary(directory)


def _try_out(env: Env, options: RunOptions, discrete: bool) -> None:
    """Refuse a user's env that the learner cannot take. A step also finds a missing `info` key."""
    if options.algo in (CONTINUOUS_ONLY if discrete else DISCRETE_ONLY):
        kind, others = (
            ("discrete", "ppo, maskable-ppo or dqn") if discrete else ("continuous", "ppo, sac or td3")
        )
        raise ValueError(f"{options.algo} cannot take the {kind} actions of {options.env}. Use {others}.")
    first, _ = env.reset(seed=0)
    second, *_ = env.step(env.action_space.sample())
    if np.isnan([first, second]).any():
        raise ValueError(
            f"{options.env} shows NaN, as a late or slow sensor does, and a network cannot learn from that. "
            'Show it the estimate: ShieldWrapper(..., observation="estimate").'
        )


@contextmanager
def _lean_torch() -> Iterator[None]:
    """One thread, and no checks on distributions: the env refuses a NaN action with a clearer message.

    The networks are too small to gain from threads, and their sums would depend on the thread count.
    """
    threads, checks = torch.get_num_threads(), Distribution._validate_args
    torch.set_num_threads(1)
    Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
        Distribution.set_default_validate_args(checks)


@contextmanager
def _training_envs(options: RunOptions, workers: int | None) -> Iterator[VectorEnv]:
    scenario, size, mode = options.scenario, options.hyperparameters["n_envs"], AutoresetMode.DISABLED
    if scenario.native:
        envs = make_batch(scenario, size, autoreset_mode=mode, threads=workers)
    elif scenario.env.own or workers == 1 or (workers or size) < size:
        # A process an env pays only for steps as slow as the Crazyflie's, and takes a core for each.
        envs = make_batch(scenario, size, autoreset_mode=mode)
    else:
        envs = AsyncVectorEnv([scenario.make] * size, context="spawn", autoreset_mode=mode)
    try:
        yield envs
    finally:
        envs.close(**({"terminate": True} if isinstance(envs, AsyncVectorEnv) else {}))


def _learn(
    learner: Learner, options: RunOptions, episode_steps: int, directory: Path, advance: Callable[[int], None]
) -> EpisodeLog:
    log = learner.log
    if (directory / folder.CHECKPOINT).exists():
        learner.restore(directory / folder.CHECKPOINT)
    leg = log.num_envs * episode_steps * options.hyperparameters["checkpoint_episodes"]
    progress = _Progress(log, advance)
    with closing(configure(str(directory / folder.TENSORBOARD), ["tensorboard"])) as logger:
        learner.model.set_logger(logger)
        while log.steps < options.steps:
            learner.learn(min(leg, options.steps - log.steps), progress)
            progress.show()  # the episodes that the end of the leg cut short
            learner.actor().save(directory / folder.POLICY)
            write_csv(directory / folder.TRAINING_LOG, [episode._asdict() for episode in log.episodes])
            learner.save(directory / folder.CHECKPOINT)  # last: the files above are never behind it
    return log


class _Progress(BaseCallback):
    """After each rollout, advance the bar and write the episodes that have ended to TensorBoard."""

    def __init__(self, log: EpisodeLog, advance: Callable[[int], None]) -> None:
        super().__init__()
        self._log = log
        self._advance = advance
        self._steps_shown = log.steps
        self._episodes_shown = len(log.episodes)
        self._violations = _violations(log.episodes)
        advance(log.steps)

    def _on_step(self) -> bool:
        return True

    def _on_rollout_end(self) -> None:
        self.show()

    def show(self) -> None:
        self._advance(self._log.steps - self._steps_shown)
        self._steps_shown = self._log.steps
        fresh = self._log.episodes[self._episodes_shown :]
        self._episodes_shown += len(fresh)
        if not fresh:
            return
        self._violations += _violations(fresh)
        self.logger.record("safety/violations", self._violations)
        for name, rate in _step_rates(fresh).items():
            self.logger.record(f"safety/{name}", rate)
        if complete := [episode for episode in fresh if episode.complete]:
            self.logger.record("rollout/return", np.mean([episode.total_reward for episode in complete]))
            self.logger.record("rollout/success_rate", np.mean([episode.success for episode in complete]))
        self.logger.dump(self._log.steps)


def _violations(episodes: Sequence[TrainingEpisode]) -> int:
    return sum(episode.unsafe_steps > 0 for episode in episodes)


def _step_rates(episodes: Sequence[TrainingEpisode]) -> dict[str, float]:
    steps = sum(episode.steps for episode in episodes)
    return {
        "intervention_rate": sum(episode.intervened_steps for episode in episodes) / steps,
        "uncertified_rate": sum(episode.uncertified_steps for episode in episodes) / steps,
        "assured_rate": sum(episode.assured_steps for episode in episodes) / steps,
        "mean_correction": sum(episode.total_correction for episode in episodes) / steps,
    }


def _training_figures(log: EpisodeLog) -> dict[str, Any]:
    return {
        "training_steps": log.steps,
        "training_episodes": len(log.episodes),
        "training_violations": _violations(log.episodes),
        **{f"training_{name}": rate for name, rate in _step_rates(log.episodes).items()},
        **_returns_at_the_ends(log),
    }


def _returns_at_the_ends(log: EpisodeLog) -> dict[str, float | None]:
    """The mean return of the first and of the last complete episodes, as many as there are envs."""
    returns = [episode.total_reward for episode in log.episodes if episode.complete]
    ends = {"first_return": returns[: log.num_envs], "last_return": returns[-log.num_envs :]}
    return {name: float(np.mean(values)) if values else None for name, values in ends.items()}


def _evaluate(
    options: RunOptions, shield_on: Approach, directory: Path, workers: int | None
) -> dict[str, Any]:
    """Fly the saved policy on the same seeds with the shield on and off."""
    policy = load_policy(directory)
    approaches = {"on": shield_on, "off": "none"}
    in_process = options.entry.own and not options.scenario.native
    with worker_pool(options.scenario, 1 if in_process else workers) as pool:
        played = {
            shield: evaluate(
                options.scenario.with_options(approach=approach), policy, options.evaluation_seeds, pool=pool
            ).episodes
            for shield, approach in approaches.items()
        }
    rows = [{"shield": shield, **row} for shield, episodes in played.items() for row in episodes.rows()]
    write_csv(directory / folder.EVALUATION_LOG, rows)
    summaries = {f"shield_{shield}": episodes.summary() for shield, episodes in played.items()}
    as_trained = summaries[options.as_trained]
    return {"success_rate": as_trained.success_rate.value, "mean_return": as_trained.mean_return, **summaries}
