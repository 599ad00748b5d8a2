"""Search for the values of barriers' free parameters."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from safeshield import _checks

_STEP_COST = 10.0  # 10% of steps uncertified counts as much as every episode having such a step
_REFUSED = 1e3  # the cost of values that the shield refuses

_Policy = Callable[[np.ndarray], Any]
_Env = gym.Env | gym.vector.VectorEnv


class Tuned(NamedTuple):
    """The values that `tune` found, and their figures on seeds that the search did not use."""

    values: dict[str, float]
    episodes: int
    uncertified_rate: float
    """The share of steps that were not certified."""
    certified_episode_rate: float
    """The share of episodes that were certified from first step to last."""
    mean_return: float
    """Of the task policies; 0 without any."""
    success_rate: float
    """Of the task policies, by `info["is_success"]`; 0 without that key."""


def tune(
    make_env: Callable[[dict[str, float]], _Env | Sequence[_Env]],
    ranges: Mapping[str, tuple[float, float]],
    policies: Sequence[_Policy] = (),
    task_policies: Sequence[_Policy] = (),
    *,
    start: Mapping[str, float] | None = None,
    spread: float = 0.25,
    task_weight: float = 0.3,
    episodes: int = 4,
    generations: int = 20,
    seed: int = 0,
    report: Callable[[Tuned], None] | None = None,
) -> Tuned:
    """Find, by CMA-ES, the values with the fewest uncertified steps and the best task result.

    It minimises (share of episodes with an uncertified step) + 10·(share of uncertified steps)
    − task_weight·(success rate + return/scale), where the scale is the size of the return at `start`.
    Tuning cannot make a shield unsafe: it only moves where the shield acts and where it certifies.

    Args:
        make_env: Given a value for each name, returns a shielded env whose episodes end, a vector env, or
            a list of either. Every policy plays on each.
        ranges: `(low, high)` for each name. A positive range is searched on a log scale.
        policies: Functions from an observation (on a vector env, a batch of them) to an action. Make them
            hostile. One that has `reset(seeds)` is told the seeds before it plays.
        task_policies: More of them, whose return and success count too.
        start: The first guess. By default the middle of each range.
        spread: How far the first candidates stray from it, as a share of each range.
        task_weight: How much the task counts against certification.
        episodes: For each candidate, policy and single env. A vector env plays one in each of its envs.
        generations: Each tries about a dozen candidates, on seeds that they share.
        seed: Equal seeds give equal results.
        report: Called with each generation's best candidate.
    """
    import cma  # slow to import

    space = _Space(ranges)
    if not (*policies, *task_policies):
        raise ValueError("There is nothing to tune on: give at least one of policies and task_policies.")
    trial = _Trial(make_env, list(policies), list(task_policies), _checks.count("episodes", episodes))
    weight = _checks.number("task_weight", task_weight, minimum=0)
    random = np.random.default_rng(seed)
    first = space.point(start or {})
    scale = abs(trial.run(space.values(first), random.integers(2**31)).mean_return) or 1.0

    def cost(result: Tuned | None) -> float:
        if result is None:
            return _REFUSED
        task = result.success_rate + result.mean_return / scale
        return 1 - result.certified_episode_rate + _STEP_COST * result.uncertified_rate - weight * task

    settings = {"bounds": [0, 1], "verbose": -9, "seed": np.nan, "randn": lambda *n: random.normal(size=n)}
    padded = np.append(first, 0.5) if len(first) == 1 else first  # CMA-ES needs two dimensions.
    search = cma.CMAEvolutionStrategy(padded, _checks.number("spread", spread, positive=True), settings)
    for _ in range(_checks.count("generations", generations)):
        points, shared = search.ask(), random.integers(2**31)
        results = [trial.attempt(space.values(point), shared) for point in points]
        search.tell(points, [cost(result) for result in results])
        best = min(results, key=cost)
        if report and best:
            report(best)

    # One generation's best is partly luck, so the finalists meet again on new seeds.
    finalists = [space.values(first), space.values(search.result.xfavorite), *([best.values] if best else [])]
    shared = random.integers(2**31)
    winner = min(finalists, key=lambda values: cost(trial.attempt(values, shared, rounds=4)))
    return trial.run(winner, random.integers(2**31), rounds=4)


class _Space:
    """The ranges, mapped to the unit cube."""

    def __init__(self, ranges: Mapping[str, tuple[float, float]]) -> None:
        if not isinstance(ranges, Mapping) or not ranges:
            raise ValueError(
                f"ranges must map names to (low, high), as in {{'alpha': (1, 9)}}, not {ranges!r}."
            )
        self._ends = {name: _checks.vector(f"The range of {name}", ends, 2) for name, ends in ranges.items()}
        for name, (low, high) in self._ends.items():
            if low >= high:
                raise ValueError(f"The range of {name} is {low:g} to {high:g}: low must be below high.")

    def values(self, point: np.ndarray) -> dict[str, float]:
        return {
            name: float(low * (high / low) ** share if low > 0 else low + share * (high - low))
            for (name, (low, high)), share in zip(self._ends.items(), point, strict=False)
        }

    def point(self, values: Mapping[str, float]) -> np.ndarray:
        shares = dict.fromkeys(self._ends, 0.5)
        for name, value in values.items():
            low, high = self._ends[_checks.choice("A name in start", name, self._ends)]
            if not low <= _checks.number(f"start[{name!r}]", value) <= high:
                raise ValueError(f"start[{name!r}] is {value:g}, outside its range of {low:g} to {high:g}.")
            shares[name] = (
                np.log(value / low) / np.log(high / low) if low > 0 else (value - low) / (high - low)
            )
        return np.array(list(shares.values()))


class _Trial(NamedTuple):
    """Plays every policy on one candidate."""

    make_env: Callable[[dict[str, float]], Any]
    policies: list[_Policy]
    task_policies: list[_Policy]
    episodes: int

    def attempt(self, values: dict[str, float], seed: Any, rounds: int = 1) -> Tuned | None:
        """None for values that cannot make a shield, such as an alpha above 1/dt."""
        try:
            with warnings.catch_warnings(action="ignore"):
                return self.run(values, seed, rounds)
        except ValueError:
            return None

    def run(self, values: dict[str, float], seed: Any, rounds: int = 1) -> Tuned:
        made, random = self.make_env(dict(values)), np.random.default_rng(seed)
        hostile: list[np.ndarray] = []
        tasks: list[np.ndarray] = []
        for env in made if isinstance(made, Sequence) else [made]:
            repeats = rounds * (1 if isinstance(env, gym.vector.VectorEnv) else self.episodes)
            for figures, policies in ((hostile, self.policies), (tasks, self.task_policies)):
                figures += [
                    _play(env, p, int(s)) for p in policies for s in random.integers(2**31, size=repeats)
                ]
            env.close()
        steps, uncertified, _, _ = np.hstack(hostile + tasks)
        mean_return, success = np.hstack(tasks)[2:].mean(axis=1).tolist() if tasks else (0.0, 0.0)
        rates = float(uncertified.sum() / steps.sum()), float(np.mean(uncertified == 0))
        return Tuned(values, len(steps), *rates, mean_return, success)


def _play(env: Any, policy: _Policy, seed: int) -> np.ndarray:
    """The steps, uncertified steps, return and success of one episode in each env, as four rows."""
    count = env.num_envs if isinstance(env, gym.vector.VectorEnv) else 1
    if hasattr(policy, "reset"):
        policy.reset(range(seed, seed + count))
    observation, _ = env.reset(seed=seed)
    figures, running = np.zeros((4, count)), np.ones(count, bool)
    while running.any():
        observation, reward, terminated, truncated, info = env.step(policy(observation))
        if "certified" not in info:
            raise ValueError("make_env must return a shielded env. Put safeshield.ShieldWrapper on it.")
        figures[0] += running
        figures[1] += running & np.logical_not(info["certified"])
        figures[2] += running * reward
        np.copyto(figures[3], info.get("is_success", False), where=running)
        running &= np.logical_not(terminated | truncated)
    return figures
