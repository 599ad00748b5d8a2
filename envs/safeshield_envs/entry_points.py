"""What the ids that are not a plain class make."""

from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import load_env_creator

from safeshield import ShieldWrapper
from safeshield_envs.batch import Batch

_SHIELD_OPTIONS = ("approach", "observer", "solver")
_BATCH_OPTIONS = ("num_envs", "max_episode_steps", "autoreset_mode", "threads")


def _take(options: dict[str, Any], names: tuple[str, ...]) -> dict[str, Any]:
    return {name: options.pop(name) for name in names if name in options}


class _Shielded:
    """Makes the raw env with the wrapper on."""

    def __init__(self, raw_id: str) -> None:
        self._raw: Any = load_env_creator(str(gym.spec(raw_id).entry_point))
        self.metadata = getattr(self._raw, "metadata", {})

    def __call__(self, **options: Any) -> gym.Env:
        shield_options = _take(options, _SHIELD_OPTIONS)
        env = self._raw(**options)
        try:
            return ShieldWrapper(env, **shield_options)
        except ValueError:
            env.close()
            raise


class _Batched:
    """Makes the native batch of an id."""

    def __init__(self, env_id: str) -> None:
        self._single: Any = load_env_creator(str(gym.spec(env_id).entry_point))

    def __call__(self, **options: Any) -> Batch:
        batch_options = _take(options, _BATCH_OPTIONS)
        given = {kind: "given" for kind in ("noise", "disturbance") if str(options.get(kind)) == "given"}
        return Batch(self._single(**options | dict.fromkeys(given, "none")), **batch_options | given)


def __getattr__(name: str) -> Any:
    """`shielded_<vehicle>` and `batch_<id>`, made on request so that one vehicle never imports another."""
    kind, _, subject = name.partition("_")
    if kind == "shielded":
        return _Shielded(f"SafeObs{subject}-v0")
    if kind == "batch":
        return _Batched(f"{subject}-v0")
    raise AttributeError(name)
