"""PPO under a constraint on the expected cost of an episode."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.torch_layers import create_mlp


class PPOLagrangian(PPO):
    """PPO-Lagrangian: maximise the return subject to E[Σ info["cost"]] ≤ `cost_limit` an episode.

    A second critic estimates the cost advantage A_c, and the policy follows (A − λ A_c) / (1 + λ).
    Before each update, λ ← max(0, λ + `multiplier_rate` · (J_c − `cost_limit`)), where J_c is the mean
    cost of the episodes that ended in the rollout. The other arguments are PPO's.
    """

    def __init__(self, *args: Any, cost_limit: float, multiplier_rate: float, **kwargs: Any) -> None:
        self.cost_limit = cost_limit
        self.multiplier_rate = multiplier_rate
        super().__init__(*args, **kwargs)

    def _setup_model(self) -> None:
        super()._setup_model()
        sizes: Any = self.policy.net_arch
        layers = create_mlp(self.policy.features_dim, 1, sizes, self.policy.activation_fn)
        self.cost_critic = torch.nn.Sequential(*layers, torch.nn.Flatten(0)).to(self.device)
        self.cost_optimizer = torch.optim.Adam(self.cost_critic.parameters(), **self.policy.optimizer_kwargs)
        self.multiplier = torch.zeros(())
        self.cost_buffer = RolloutBuffer(
            self.n_steps,
            self.observation_space,
            self.action_space,
            self.device,
            self.gae_lambda,
            self.gamma,
            self.n_envs,
        )
        self._running_costs = np.zeros(self.n_envs)
        self._episode_costs: list[float] = []

    def _get_torch_save_params(self) -> tuple[list[str], list[str]]:
        state_dicts, tensors = super()._get_torch_save_params()
        return [*state_dicts, "cost_critic", "cost_optimizer"], [*tensors, "multiplier"]

    def _update_info_buffer(self, infos: list[dict[str, Any]], dones: Any = None) -> None:
        """Also note the step's costs. PPO calls this once a step, before it stores the transition."""
        super()._update_info_buffer(infos, dones)
        costs = np.array([info["cost"] for info in infos])
        self._running_costs = np.where(self._last_episode_starts, 0, self._running_costs) + costs  # type: ignore[arg-type]
        self._episode_costs.extend(self._running_costs[dones])
        for index in np.flatnonzero(dones):
            if infos[index]["TimeLimit.truncated"]:
                costs[index] += self.gamma * self._expected_costs(infos[index]["terminal_observation"]).item()
        self.cost_buffer.rewards[self.rollout_buffer.pos] = costs

    @torch.no_grad()
    def _expected_costs(self, observations: Any) -> torch.Tensor:
        return self.cost_critic(torch.as_tensor(observations, dtype=torch.float32, device=self.device))

    def train(self) -> None:
        self._update_multiplier()
        self._estimate_cost_advantages()
        rollout, multiplier = self.rollout_buffer, self.multiplier.item()
        rollout.advantages = (rollout.advantages - multiplier * self.cost_buffer.advantages) / (
            1 + multiplier
        )
        self._fit_cost_critic()
        super().train()

    def _update_multiplier(self) -> None:
        if self._episode_costs:
            excess = float(np.mean(self._episode_costs)) - self.cost_limit
            self.multiplier.add_(self.multiplier_rate * excess).clamp_(min=0)
            self._episode_costs.clear()
        self.logger.record("train/multiplier", self.multiplier.item())

    def _estimate_cost_advantages(self) -> None:
        rollout, costs = self.rollout_buffer, self.cost_buffer
        costs.episode_starts = rollout.episode_starts
        costs.values = self._expected_costs(rollout.observations).reshape(rollout.values.shape).cpu().numpy()
        ended: Any = self._last_episode_starts
        costs.compute_returns_and_advantage(self._expected_costs(self._last_obs), ended)

    def _fit_cost_critic(self) -> None:
        observations = self.cost_buffer.to_torch(self.rollout_buffer.observations).flatten(0, 1)
        targets = self.cost_buffer.to_torch(self.cost_buffer.returns).flatten()
        self._update_learning_rate(self.cost_optimizer)
        for _ in range(self.n_epochs):
            for batch in torch.randperm(len(targets)).split(self.batch_size):
                loss = torch.nn.functional.mse_loss(self.cost_critic(observations[batch]), targets[batch])
                self.cost_optimizer.zero_grad()
                loss.backward()
                self.cost_optimizer.step()
        self.logger.record("train/cost_value_loss", loss.item())
