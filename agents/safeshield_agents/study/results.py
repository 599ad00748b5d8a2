"""From finished runs to the figures of each arm. The training seed is the unit of every score."""

from __future__ import annotations

import csv
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from safeshield_agents.evaluation.statistics import Estimate, interquartile_mean, pooled_rate, proportion
from safeshield_agents.study.plan import Group
from safeshield_agents.study.runner import run_folder
from safeshield_agents.training import folder
from safeshield_agents.training.options import RunOptions

_CURVE_POINTS = 40


class Run(NamedTuple):
    """A finished run: its summary, and its training log as one array a column."""

    options: RunOptions
    summary: Mapping[str, Any]
    log: Mapping[str, np.ndarray]

    def learning_curve(self, steps: np.ndarray) -> np.ndarray:
        """The mean return of the episodes that began since the previous entry of `steps`.

        If one of them was cut short, the rest would be biased towards early crashes. There the curve is
        interpolated, or at its ends NaN.
        """
        began = self.log["ended_at"] - self.log["steps"] * self.options.hyperparameters["n_envs"]
        bins = np.searchsorted(steps, began)
        counts, complete, totals = (
            np.bincount(bins, weights, minlength=len(steps))
            for weights in (None, self.log["complete"], self.log["total_reward"])
        )
        whole = (counts > 0) & (complete == counts)
        if not whole.any():
            return np.full(len(steps), np.nan)
        return np.interp(steps, steps[whole], totals[whole] / counts[whole], left=np.nan, right=np.nan)

    def violations_so_far(self, steps: np.ndarray) -> np.ndarray:
        """How many episodes with a violation had ended by each of `steps`."""
        return np.searchsorted(self.log["ended_at"][self.log["unsafe_steps"] > 0], steps, side="right")


class Scores(NamedTuple):
    """An arm's final policies under one shield. Rates pool the episodes of all seeds."""

    episodes: int
    violations: int
    violation_rate: Estimate
    success_rate: Estimate
    worst_seed_success: float
    iqm_return: Estimate
    mean_correction: float
    assured_rate: float


class ArmResult(NamedTuple):
    """The finished runs of one group."""

    arm: str
    runs: Sequence[Run]

    @property
    def options(self) -> RunOptions:
        """What the runs share: everything but the seed."""
        return self.runs[0].options

    @property
    def curve_steps(self) -> np.ndarray:
        """Where the curves are sampled, from 0 to the end of training."""
        return np.linspace(0, max(run.summary["training_steps"] for run in self.runs), _CURVE_POINTS + 1)

    def total(self, key: str) -> int:
        """A count from the runs' summaries, over all seeds."""
        return sum(run.summary[key] for run in self.runs)

    def scores(self, evaluation: str | None = None) -> Scores:
        """The scores for "shield_on" or "shield_off"; by default, for the one that matches training."""
        summaries = [run.summary[evaluation or self.options.as_trained] for run in self.runs]
        episodes, violations = (sum(each[key] for each in summaries) for key in ("episodes", "violations"))
        successes = sum(
            round(summary["success_rate"]["value"] * summary["episodes"]) for summary in summaries
        )
        return Scores(
            episodes=episodes,
            violations=violations,
            violation_rate=proportion(violations, episodes),
            success_rate=proportion(successes, episodes),
            worst_seed_success=min(summary["success_rate"]["value"] for summary in summaries),
            iqm_return=interquartile_mean([summary["mean_return"] for summary in summaries]),
            mean_correction=pooled_rate(summaries, "mean_correction"),
            assured_rate=pooled_rate(summaries, "assured_rate"),
        )

    def figures(self) -> dict[str, Any]:
        """The arm's entry in summary.json."""
        return {
            **_identity(self.arm, self.options),
            "seeds": len(self.runs),
            "training_episodes": self.total("training_episodes"),
            "training_violations": self.total("training_violations"),
            "shield_on": self.scores("shield_on"),
            "shield_off": self.scores("shield_off"),
        }

    def figures_of_runs(self) -> list[dict[str, Any]]:
        """An entry for each seed."""
        return [
            {
                **_identity(self.arm, run.options),
                "seed": run.options.seed,
                "run": run.options.name,
                **{key: value for key, value in run.summary.items() if key != "format_version"},
            }
            for run in self.runs
        ]


def _identity(arm: str, options: RunOptions) -> dict[str, Any]:
    names = {"env": options.entry.name, "arm": arm, "algorithm": options.algo, "approach": options.approach}
    return names | {"env_id": options.entry.shielded_id}


def collect(groups: Sequence[Group], out: Path) -> tuple[list[ArmResult], dict[str, str]]:
    """The result of each group that has a finished run; and, by name, why a finished run is unreadable."""
    results, unreadable = [], {}
    for group in groups:
        runs = []
        for options in group.runs:
            directory = run_folder(out, options)
            try:
                if folder.is_finished(directory):
                    runs.append(Run(options, folder.read_summary(directory), _read_log(directory)))
            except (OSError, ValueError) as error:
                unreadable[options.name] = (
                    f"it cannot be read ({error}). Delete its folder to train it again."
                )
        if runs:
            results.append(ArmResult(group.arm, runs))
    return results, unreadable


def _read_log(directory: Path) -> dict[str, np.ndarray]:
    with (directory / folder.TRAINING_LOG).open(newline="", encoding="utf-8") as file:
        header, *rows = csv.reader(file)
    cells = [[{"True": "1", "False": "0"}.get(cell, cell) for cell in row] for row in rows]
    return dict(zip(header, np.array(cells, dtype=float).T, strict=True))
