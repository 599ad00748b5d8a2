"""A trained agent as plain arrays: it loads without torch, and without running code from the folder."""

from __future__ import annotations

import io
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from safeshield_agents.evaluation.catalogue import find_env
from safeshield_agents.evaluation.own import flatten
from safeshield_agents.storage.files import write_atomically
from safeshield_agents.training import folder
from safeshield_envs.policies import ActionRange

OBSERVATION_CLIP = 10.0  # standard deviations


def relative_to_reference(observations: np.ndarray, reference_size: int) -> np.ndarray:
    """A copy in which the estimate is the tracking error. The reference, if there is one, comes last."""
    features = observations.copy()
    features[..., :reference_size] -= observations[..., observations.shape[-1] - reference_size :]
    return features


class Actor(NamedTuple):
    """A ReLU perceptron on relative, normalised observations, with a (weight, bias) pair a layer.

    A `squashed` actor (SAC, TD3) has a tanh output. PPO's output is clipped. `actions` holds the centre and
    the half-width of the env's action range, where that is not ±1. A discrete actor scores each choice, and
    `choices` holds the env's action for each.
    """

    mean: np.ndarray
    scale: np.ndarray
    layers: list[tuple[np.ndarray, np.ndarray]]
    squashed: bool
    reference_size: int
    actions: np.ndarray | None = None
    choices: np.ndarray | None = None

    def outputs(self, observations: np.ndarray) -> np.ndarray:
        """Those of the last layer."""
        features = relative_to_reference(observations, self.reference_size)
        units = np.clip((features - self.mean) / self.scale, -OBSERVATION_CLIP, OBSERVATION_CLIP)
        *hidden, (output_weight, output_bias) = self.layers
        for weight, bias in hidden:
            units = np.maximum(units @ weight.T + bias, 0)
        return units @ output_weight.T + output_bias

    def act(self, observations: np.ndarray, masks: np.ndarray | None = None) -> np.ndarray:
        """The actions without exploration. A discrete one is the best of those that `masks` allows."""
        output = self.outputs(observations)
        if self.choices is not None:
            scores = output if masks is None else np.where(masks, output, -np.inf)
            return self.choices[scores.argmax(axis=-1)].copy()
        shares = np.tanh(output) if self.squashed else np.clip(output, -1, 1)
        return (shares if self.actions is None else ActionRange(*self.actions).action(shares)).astype(
            np.float32
        )

    def save(self, path: Path) -> None:
        """Write the arrays as an .npz file."""
        arrays: dict[str, Any] = {name: value for name, value in self._asdict().items() if value is not None}
        for index, (weight, bias) in enumerate(arrays.pop("layers")):
            arrays |= {f"weight_{index}": weight, f"bias_{index}": bias}
        content = io.BytesIO()
        np.savez(content, **arrays)
        write_atomically(path, content.getvalue())

    @classmethod
    def load(cls, path: Path) -> Actor:
        """Read what `save` wrote, and try it on one observation."""
        try:
            with path.open("rb") as file:
                arrays = dict(np.load(file, allow_pickle=False))
            depth = sum(name.startswith("weight_") for name in arrays)
            layers = [(arrays[f"weight_{index}"], arrays[f"bias_{index}"]) for index in range(depth)]
            actor = cls(
                arrays["mean"],
                arrays["scale"],
                layers,
                bool(arrays["squashed"]),
                int(arrays["reference_size"]),
                arrays.get("actions"),
                arrays.get("choices"),
            )
            scores = actor.outputs(actor.mean)
            if actor.choices is not None and actor.choices.shape[:1] != scores.shape:
                raise ValueError("its choices are not one for each output")
            if not (np.isfinite(scores).all() and np.isfinite(actor.act(actor.mean)).all()):
                raise ValueError("its weights are not finite")
        except (ValueError, TypeError, KeyError, EOFError, zipfile.BadZipFile, zlib.error) as error:
            raise ValueError(f"{path} is damaged ({error}). Copy it again, or train again.") from error
        return actor


@dataclass(frozen=True, eq=False)
class TrainedPolicy:
    """A deterministic, stateless policy, with the env, approach and env options that it was trained on.

    `env` is a short name and `env_id` the shielded Gymnasium id; for a user's env both are its
    module:function, which loading does not import. Call it with an observation to get the action.
    `load_policy` makes one. Here is one by hand, whose action is minus the estimated position:

    >>> layer = np.array([[-1.0, 0, 0, 0]]), np.zeros(1)
    >>> actor = Actor(np.zeros(4), np.ones(4), [layer], squashed=False, reference_size=0)
    >>> policy = TrainedPolicy("double-integrator", 2, {}, actor, "ShieldedDoubleIntegrator-v1")
    >>> policy([0.5, 0.0, 0.02, 0.2]).tolist(), policy(np.zeros((8, 4))).shape
    ([-0.5], (8, 1))
    """

    env: str
    approach: int | str
    env_options: Mapping[str, Any]
    _actor: Actor = field(repr=False)
    env_id: str = ""
    takes_masks: bool = False

    def __call__(
        self, observations: ArrayLike | Mapping[str, Any], masks: ArrayLike | None = None
    ) -> np.ndarray:
        """The action for one wrapped observation (size,), or the actions for a batch (n, size).

        With discrete actions, `masks` may be `info["action_mask"]`: it then picks among those allowed. Give
        them if `takes_masks` is true, since the policy was trained so.
        """
        observations = flatten(observations).astype(float)
        if observations.shape[-1:] != self._actor.mean.shape:
            raise ValueError(
                f"this policy takes the {self._actor.mean.size} entries of the shielded {self.env} env's "
                f'observation, got shape {observations.shape}. To fly it unshielded, use approach="none".'
            )
        if masks is None:
            return self._actor.act(observations)
        if self._actor.choices is None:
            raise ValueError("this policy's actions are continuous, so it takes no masks.")
        shape = (*observations.shape[:-1], len(self._actor.choices))
        if np.shape(masks) != shape:
            raise ValueError(f'masks must be info["action_mask"], of shape {shape}, got {np.shape(masks)}.')
        return self._actor.act(observations, np.asarray(masks, bool))


def load_policy(directory: str | Path) -> TrainedPolicy:
    """The policy of a run made by `safeshield train`; that of its last checkpoint if it is unfinished.

    It needs no torch, and runs no code from the folder.

    >>> import tempfile
    >>> from safeshield_agents.training.trainer import RunOptions, train
    >>> small = {"n_envs": 2, "n_steps": 32, "batch_size": 32}
    >>> options = RunOptions("ShieldedDoubleIntegrator-v1", steps=64, hyperparameters=small)
    >>> with tempfile.TemporaryDirectory() as run:
    ...     summary = train(options, run)
    ...     policy = load_policy(run)
    >>> policy.env_id, policy.approach, policy([0.0, 0.0, 0.02, 0.2]).shape
    ('ShieldedDoubleIntegrator-v1', 2, (1,))
    """
    directory = Path(directory)
    options = folder.read_options(directory)
    if not (directory / folder.POLICY).is_file():
        raise ValueError(f"{directory} has no {folder.POLICY} yet. Repeat its train command to finish it.")
    actor = Actor.load(directory / folder.POLICY)
    entry = find_env(str(options["env"]))
    masked = options.get("algo") == "maskable-ppo"
    return TrainedPolicy(
        entry.name, options["approach"], options["env_options"], actor, entry.shielded_id, masked
    )
