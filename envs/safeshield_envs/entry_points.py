"""What the ids that are not a plain class make."""

from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import load_env_creator

from safeshield import ShieldWrapper, VectorShieldWrapper
from safeshield_envs.batch import Batch

_SHIELD_OPTIONS = ("approach", "observer", "solver")
_WRAPPER_OPTIONS = ("measure", "on_reset", "moving", "observation")
_BATCH_OPTIONS = ("num_envs", "max_episode_steps", "autoreset_mode", "threads")


def _take(options: dict[str, Any], names: tuple[str, ...]) -> dict[str, Any]:
    return {name: options.pop(name) for name in names if name in options}


class _EntryOptions(dict):
    """The recorded options of a wrapper that an entry point adds. They equal any others.

    `gymnasium.make(spec, **changes)` refuses to go on if such a wrapper's options differ from those in the
    spec. But ours come from the env's own options, so they differ just when the user changes one.
    """

    def __eq__(self, other: object) -> bool:
        return isinstance(other, dict)

    def __ne__(self, other: object) -> bool:
        return not self == other


class _Shielded:
    """Makes the raw env with the wrapper on."""

    def __init__(self, raw_id: str) -> None:
        self.raw: Any = load_env_creator(str(gym.spec(raw_id).entry_point))
        self.metadata = getattr(self.raw, "metadata", {})

    def __call__(self, **options: Any) -> gym.Env:
        shield_options = _take(options, _SHIELD_OPTIONS + _WRAPPER_OPTIONS)
        env = self.raw(**options)
        try:
            wrapper = ShieldWrapper(env, **shield_options)
        except ValueError:
            env.close()
            raise
        env.lock_barriers()
        wrapper._saved_kwargs = _EntryOptions(wrapper._saved_kwargs)  # noqa: SLF001 (Gymnasium's)
        return wrapper


class _Batched:
    """Makes the native batch of an id."""

    def __init__(self, stem: str) -> None:
        self._single: Any = load_env_creator(str(gym.spec(f"{stem}-v0").entry_point))

    def __call__(self, **options: Any) -> gym.vector.VectorEnv:
        batch_options = _take(options, _BATCH_OPTIONS)
        given = [kind for kind in ("noise", "disturbance") if str(options.get(kind)) == "given"]
        options |= dict.fromkeys(given, "none")
        if not (isinstance(self._single, _Shielded) and options.keys() & set(_WRAPPER_OPTIONS)):
            return Batch(self._single(**options), **batch_options, given=given)
        wrapper_options = _take(options, (*_SHIELD_OPTIONS, *_WRAPPER_OPTIONS, "batched"))
        envs = Batch(self._single.raw(**options), **batch_options, given=given)
        return VectorShieldWrapper(envs, **wrapper_options, threads=batch_options.get("threads"))


def __getattr__(name: str) -> Any:
    """`shielded_<vehicle>` and `batch_<id>`, made on request so that one vehicle never imports another."""
    kind, _, subject = name.partition("_")
    if kind == "shielded":
        return _Shielded(f"SafeObs{subject}-v0")
    if kind == "batch":
        return _Batched(subject)
    raise AttributeError(name)
