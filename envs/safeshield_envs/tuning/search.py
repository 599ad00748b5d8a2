"""CMA-ES over the values, with violations ranked first."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from safeshield.declaration import checks
from safeshield_envs.tuning.result import MOST_UNCERTIFIED, Tuned
from safeshield_envs.tuning.space import Space
from safeshield_envs.tuning.trials import MakeEnv, Played, Policy, Trials, summarise

_AIM = MOST_UNCERTIFIED / 5  # Above this share, certification outweighs the task. New seeds are less kind.
_HOPELESS = 0.02  # With more steps uncertified than this, one pass is enough to rank by.
_NARROWING = 0.3  # the share of `spread` that is left at the end
_FINAL_ROUNDS = 4


def tune(
    make_env: MakeEnv,
    ranges: Mapping[str, tuple[float, float]],
    policies: Sequence[Policy] = (),
    task_policies: Sequence[Policy] = (),
    *,
    start: Mapping[str, float] | None = None,
    spread: float = 0.25,
    task_weight: float = 0.3,
    episodes: int = 4,
    generations: int = 20,
    most_steps: int | None = None,
    seed: int = 0,
    report: Callable[[Tuned], None] | None = None,
) -> Tuned:
    """Find, by CMA-ES, the values with no violation, the fewest uncertified steps and the best task result.

    Candidates rank by their share of episodes with a violation, before all else. A violation is a step with
    `info["cost"] > 0`; or if the env has no such key, one that ends the episode, uncertified and without
    `is_success`. It warns if the result has `failed`. No values make a certified step unsafe.

    Args:
        make_env: Given a value for each name, returns a shielded env whose episodes end, a vector env, or
            a list of either. Every policy plays on each. Put a small one first: it weeds out bad candidates.
        ranges: `(low, high)` for each name. A positive range is searched on a log scale.
        policies: Functions from an observation (on a vector env, a batch of them) to an action. Make them
            hostile. One that has `reset(seeds)` is told the seeds before it plays. The names "rammer",
            "bang-bang" and "random" stand for our own, which serve any env.
        task_policies: More of them, whose return and success count too.
        start: The first guess. By default the middle of each range.
        spread: How far the first candidates stray from it, as a share of each range.
        task_weight: How much the task counts against certification.
        episodes: For each candidate, policy and single env. A vector env plays one in each of its envs.
        generations: Each tries about a dozen candidates, on seeds that they share.
        most_steps: A limit on the work: no generation begins once this many env steps have been played.
        seed: Equal seeds give equal results.
        report: Called with each generation's best candidate.

    >>> import gymnasium as gym
    >>> def make_env(values):
    ...     return gym.make_vec("ShieldedDoubleIntegrator-v1", 4, tuning=values)
    >>> tuned = tune(make_env, {"alpha": (2, 20)}, ["rammer"], generations=2)
    >>> tuned.failed, tuned.violations
    (False, 0)
    """
    import cma  # slow to import

    space = Space(ranges)
    for name, given in {"policies": policies, "task_policies": task_policies}.items():
        if callable(given) or isinstance(given, str):
            raise ValueError(f"{name} must be a list, such as [{given!r}].")
    if not (*policies, *task_policies):
        raise ValueError("There is nothing to tune on: give at least one of policies and task_policies.")
    trials = Trials(make_env, policies, task_policies, checks.count("episodes", episodes))
    judge = _Judge(trials, checks.number("task_weight", task_weight, minimum=0))
    random, first = np.random.default_rng(seed), space.point(start or {})
    settings = {"bounds": [0, 1], "verbose": -9, "seed": np.nan, "randn": lambda *n: random.normal(size=n)}
    padded = np.append(first, 0.5) if len(first) == 1 else first  # CMA-ES needs two dimensions.
    search = cma.CMAEvolutionStrategy(padded, checks.number("spread", spread, positive=True), settings)
    budget = math.inf if most_steps is None else checks.count("most_steps", most_steps)
    leaders, means = [], []
    for generation in range(checks.count("generations", generations)):
        if (progress := max(generation / generations, trials.steps / budget)) >= 1:
            break
        # Rare failures make the ranks noisy, and CMA-ES then wanders without ever narrowing by itself.
        search.sigma = min(search.sigma, spread * _NARROWING**progress)
        points = search.ask()
        if generation == 0:
            judge.require_any([space.values(point) for point in [first, *points]])
        order, best = judge.race([space.values(point) for point in points], int(random.integers(2**31)))
        search.tell(points, np.argsort(order).tolist())
        means.append(search.result.xfavorite)
        if best:
            leaders.append(best.values)
            if report:
                report(best)

    # One generation's best is partly luck, so the finalists meet again on new seeds.
    finalists = [*map(space.values, [np.mean(means[-3:], axis=0), means[-1], first]), *leaders[-2:]]
    order, _ = judge.race(finalists, int(random.integers(2**31)), _FINAL_ROUNDS)
    winner = finalists[order[0]]
    result = summarise(winner, trials.play(winner, int(random.integers(2**31)), rounds=_FINAL_ROUNDS))
    if result.failed:
        warnings.warn(_failure(result, space), stacklevel=2)
    return result


class _Judge:
    """Ranks candidates on seeds that they share."""

    def __init__(self, trials: Trials, task_weight: float) -> None:
        self._trials, self._task_weight = trials, task_weight
        self._largest_return = 0.0

    def require_any(self, candidates: list[dict[str, float]]) -> None:
        """Raise the first one's error if none makes a shield: the mistake is then not in the values."""
        refusals: list[ValueError] = []
        for values in candidates:
            try:
                with warnings.catch_warnings(action="ignore" if refusals else None):
                    self._trials.play(values, 0, slice(1))
                return
            except ValueError as error:
                refusals.append(error)
        raise refusals[0]

    def race(
        self, candidates: list[dict[str, float]], seed: int, rounds: int = 1
    ) -> tuple[list[int], Tuned | None]:
        """Their indices from best to worst, and the best one's figures.

        All play one pass. The better half play the rest, unless that pass has shown them to be far off.
        """
        tallies = {
            index: self._attempt(values, seed, slice(1), rounds) for index, values in enumerate(candidates)
        }
        results = {i: summarise(candidates[i], tally) for i, tally in tallies.items() if tally}
        self._largest_return = max(
            [self._largest_return, *(abs(each.mean_return) for each in results.values())]
        )
        # One pass shows the task's gain but seldom a rare failure, so the task must not choose who goes on.
        order = sorted(results, key=lambda index: self._rank(results[index], task_share=0))
        half = order[: max(len(candidates) // 2, 3)]
        if any(results[index].uncertified_rate < _HOPELESS for index in half) or rounds > 1:
            for index in half:
                rest = self._attempt(candidates[index], seed, slice(1, None), rounds)
                results[index] = summarise(candidates[index], [*tallies[index], *rest])
        order[: len(half)] = sorted(half, key=lambda index: self._rank(results[index]))
        refused = [index for index in tallies if index not in results]
        return [*order, *refused], results[order[0]] if order else None

    def _attempt(self, values: dict[str, float], seed: int, part: slice, rounds: int) -> list[Played]:
        """Nothing for values that cannot make a shield, such as an alpha above 1/dt."""
        try:
            with warnings.catch_warnings(action="ignore"):
                return self._trials.play(values, seed, part, rounds)
        except ValueError:
            return []

    def _rank(self, result: Tuned, task_share: float = 1) -> tuple[float, float]:
        """The logarithm keeps a gain worth as much from 2% to 1% of steps as from 0.2% to 0.1%."""
        failures = 1 - result.certified_episode_rate + math.log10(max(result.uncertified_rate / _AIM, 1))
        task = result.success_rate + result.mean_return / (self._largest_return or 1)
        return result.violation_rate, failures - task_share * self._task_weight * task


def _failure(result: Tuned, space: Space) -> str:
    pinned = space.at_an_end(result.values)
    ranges = f"wider ranges for {', '.join(pinned)}, which ended at a limit; " if pinned else ""
    return (
        f"tune has failed: with its best values, {result.violations} of {result.episodes} episodes left "
        f"the safe set, and {result.uncertified_rate:.2%} of the steps were uncertified. Try {ranges}more "
        'generations; other barriers; or approach="predictive", which needs none. '
        "safeshield_agents.check(shield) says which barriers conflict."
    )
