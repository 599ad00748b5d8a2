"""A Stable-Baselines3 model with its normaliser and episode log: all that a checkpoint must hold."""

from __future__ import annotations

import io
import math
import pickle
from pathlib import Path
from typing import Any

import numpy as np
import torch
from gymnasium.vector import VectorEnv
from stable_baselines3 import DQN, PPO, SAC, TD3
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.vec_env import VecNormalize

from safeshield.wrappers.choices import Choices
from safeshield_agents.storage.files import write_atomically
from safeshield_agents.training.hyperparameters import ON_POLICY
from safeshield_agents.training.lagrangian import PPOLagrangian
from safeshield_agents.training.options import RunOptions
from safeshield_agents.training.policy import OBSERVATION_CLIP, Actor
from safeshield_agents.training.vec_env import BatchVecEnv
from safeshield_agents.training.wrappers import (
    ChoiceRows,
    EpisodeLog,
    HoldActions,
    Penalties,
    Shares,
    Stagger,
    TrackingErrors,
    TrainingEpisode,
)

_MODELS = {"ppo": PPO, "ppo-lagrangian": PPOLagrangian, "sac": SAC, "td3": TD3, "dqn": DQN}
_VARIANCE_FLOOR = 1e-2  # the error set's half-widths barely vary; without a floor their jitter is magnified
_REPLAY_ARRAYS = ("observations", "next_observations", "actions", "rewards", "dones", "timeouts")


class Learner:
    """The agent of one run, on a shielded batch whose autoreset is disabled.

    It learns in legs. Each leg resets the envs and reseeds every random source from the run's seed and the
    step count, so a leg repeated from a checkpoint is the same leg, bit for bit, with the same violations.
    """

    def __init__(
        self,
        options: RunOptions,
        envs: VectorEnv,
        episode_steps: int,
        reference_size: int = 0,
        choices: Choices | None = None,
    ) -> None:
        self._options = options
        self._on_policy = options.algo in ON_POLICY
        self.log = EpisodeLog(envs)
        self._reference_size = reference_size
        envs = Penalties(
            Stagger(self.log, episode_steps), options.violation_penalty, options.correction_penalty
        )
        if reference_size:
            envs = TrackingErrors(envs, reference_size)
        self._actions = self._choices = None
        if choices:
            envs = ChoiceRows(envs, choices)
            self._choices = envs.actions
        elif options.entry.own:
            envs = Shares(envs)
            self._actions = np.array(envs.range)
        batch = BatchVecEnv(envs, info_keys=["cost"] if options.algo == "ppo-lagrangian" else [])
        self.normaliser: Any = VecNormalize(
            HoldActions(batch, options.hyperparameters["action_repeat"]),
            norm_reward=self._on_policy,
            clip_obs=OBSERVATION_CLIP,
            clip_reward=np.inf,  # clipping would cap the violation penalty
            gamma=options.hyperparameters["gamma"],
            epsilon=_VARIANCE_FLOOR,
        )
        self.model: Any = self._make_model()
        self.model.lr_schedule = self._learning_rate
        if isinstance(self.model, DQN):
            self.model.exploration_schedule = self._exploration_rate

    def _make_model(self) -> Any:
        arguments = dict(self._options.hyperparameters)
        del arguments["n_envs"], arguments["checkpoint_episodes"], arguments["action_repeat"]
        network = {
            "net_arch": [arguments.pop("hidden_units")] * arguments.pop("hidden_layers"),
            "activation_fn": torch.nn.ReLU,  # on a CPU, tanh costs more than the layer before it
            "optimizer_kwargs": {"eps": 1e-5, "fused": True},
        }
        if "log_std_init" in arguments:
            network["log_std_init"] = arguments.pop("log_std_init")
        if "action_noise" in arguments:
            zeros = np.zeros(self.normaliser.action_space.shape)
            arguments["action_noise"] = NormalActionNoise(zeros, zeros + arguments["action_noise"])
        decay = arguments.pop("actor_decay", None)
        model = _model_class(self._options.algo)(
            "MlpPolicy",
            self.normaliser,
            policy_kwargs=network,
            seed=self._options.seed,
            device="cpu",
            **arguments,
        )
        if decay:  # All that the shield overrules is worth the same, so TD3's tanh would saturate for good.
            model.actor.optimizer.param_groups[0]["weight_decay"] = decay
        return model

    def _learning_rate(self, _progress_of_leg: float) -> float:
        """It falls linearly over the whole run, to a tenth."""
        progress = min(self.log.steps / self._options.steps, 1)
        return self._options.hyperparameters["learning_rate"] * (1 - 0.9 * progress)

    def _exploration_rate(self, _progress_of_leg: float) -> float:
        """DQN's. It falls linearly from 1 over the first `exploration_fraction` of the whole run."""
        settings = self._options.hyperparameters
        ends = [0, settings["exploration_fraction"] * self._options.steps]
        return float(np.interp(self.log.steps, ends, [1, settings["exploration_final_eps"]]))

    def learn(self, steps: int, callback: BaseCallback | None = None) -> None:
        """One leg of `steps` env steps, rounded up to whole rollouts."""
        (entropy,) = np.random.SeedSequence([self._options.seed, self.log.steps]).generate_state(1)
        self.model.set_random_seed(int(entropy) // 2)  # env i gets this plus i: below every evaluation seed
        self.model.set_env(self.normaliser, force_reset=True)
        decisions = math.ceil(steps / self._options.hyperparameters["action_repeat"])
        self.model.learn(decisions, callback, log_interval=None, reset_num_timesteps=False)
        self.log.cut()

    def actor(self) -> Actor:
        """The policy as it stands, with its normalisation."""
        policy, moments = self.model.policy, self.normaliser.obs_rms
        if self._on_policy:
            modules = [*policy.mlp_extractor.policy_net, policy.action_net]
        elif isinstance(self.model, DQN):
            modules = list(policy.q_net.q_net)
        elif isinstance(self.model, SAC):
            modules = [*policy.actor.latent_pi, policy.actor.mu]
        else:
            modules = list(policy.actor.mu)
        layers = [
            (module.weight.detach().numpy().copy(), module.bias.detach().numpy().copy())
            for module in modules
            if isinstance(module, torch.nn.Linear)
        ]
        scale = np.sqrt(moments.var + _VARIANCE_FLOOR)
        return Actor(
            moments.mean,
            scale,
            layers,
            not self._on_policy,
            self._reference_size,
            self._actions,
            self._choices,
        )

    def _plain_state(self) -> dict[str, tuple[Any, tuple[str, ...]]]:
        """The objects that hold state outside the networks and optimisers, each with those attributes."""
        _, tensors = self.model._get_torch_save_params()
        holders = {
            "log": (self.log, ("steps",)),
            "model": (self.model, ("num_timesteps", "_n_updates", *tensors)),
            "observations": (self.normaliser.obs_rms, ("mean", "var", "count")),
            "returns": (self.normaliser.ret_rms, ("mean", "var", "count")),
        }
        if not self._on_policy:
            holders["replay"] = (self.model.replay_buffer, ("pos", "full", *_REPLAY_ARRAYS))
        if isinstance(self.model, DQN):
            holders["dqn"] = (self.model, ("_n_calls", "exploration_rate"))
        return holders

    def save(self, path: Path) -> None:
        """Write a checkpoint between two legs. It holds tensors and plain values only."""
        state = {"parameters": self.model.get_parameters(), "episodes": list(map(tuple, self.log.episodes))}
        for key, (holder, names) in self._plain_state().items():
            values = {name: getattr(holder, name) for name in names}
            state[key] = {
                name: torch.as_tensor(value) if isinstance(value, np.ndarray | np.generic) else value
                for name, value in values.items()
            }
        content = io.BytesIO()
        torch.save(state, content)
        write_atomically(path, content.getvalue())

    def restore(self, path: Path) -> None:
        """Continue from what `save` wrote. A file that holds code is refused, not run."""
        try:
            state = torch.load(io.BytesIO(path.read_bytes()), weights_only=True)
            self.model.set_parameters(state["parameters"])
            self.log.episodes = [TrainingEpisode(*row) for row in state["episodes"]]
            for key, (holder, names) in self._plain_state().items():
                for name in names:
                    _assign(holder, name, state[key][name])
        except (pickle.UnpicklingError, RuntimeError, EOFError, LookupError, TypeError, ValueError) as error:
            raise ValueError(
                f"{path} is damaged, or is not this run's checkpoint. Delete it to train from the start."
            ) from error


def _model_class(algo: str) -> Any:
    if algo != "maskable-ppo":
        return _MODELS[algo]
    from sb3_contrib import MaskablePPO  # An install from before it joined the extra still trains the others.

    return MaskablePPO


def _assign(holder: Any, name: str, value: Any) -> None:
    current = getattr(holder, name)
    if isinstance(current, torch.Tensor):
        current.data.copy_(value)  # in place: an optimiser may hold this tensor
    else:
        setattr(holder, name, value.numpy() if isinstance(value, torch.Tensor) else value)
