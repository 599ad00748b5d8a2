"""A study's HTML report, with the same figures as CSV and JSON beside it."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from safeshield_agents.evaluation.catalogue import APPROACH_TITLES, find_env
from safeshield_agents.evaluation.statistics import NO_CLAIM, Estimate, certified_share, percent
from safeshield_agents.report import Picture, Section, Table, save_figure, write_report
from safeshield_agents.storage.files import write_csv, write_json
from safeshield_agents.study import plots, runner
from safeshield_agents.study.plan import FORMAT_VERSION, Study
from safeshield_agents.study.results import ArmResult, Scores
from safeshield_agents.training.hyperparameters import resolve

_METHOD = (
    "A violation is an episode in which the true state left the safe set, between samples too. Returns are "
    "the env's own reward, without any training penalty.",
    "Each run's last policy, not its best, is evaluated without exploration noise, on seeds that training "
    "never used. Arms share those seeds; training seeds do not.",
    "A final return is the interquartile mean of the runs' mean returns, with a 95% percentile bootstrap "
    "interval over training seeds. With fewer than about ten seeds such intervals tend to be too narrow; "
    "runs.csv has every seed.",
    "A rate pools the episodes of all seeds, with an exact (Clopper-Pearson) 95% interval. The interval "
    "speaks for these trained policies, not for another training seed. Training episodes are not "
    "independent, so their violations are counted and given no interval.",
)


def by_env(results: Sequence[ArmResult]) -> Iterator[tuple[str, plots.Arms]]:
    """Each env's name and labelled results. A label names the algorithm where its arm has several."""
    for env in dict.fromkeys(result.options.entry.name for result in results):
        here = [result for result in results if result.options.entry.name == env]
        names = [result.arm for result in here]
        labels = [
            result.arm if names.count(result.arm) == 1 else f"{result.arm} ({result.options.algo.upper()})"
            for result in here
        ]
        yield env, dict(zip(labels, here, strict=True))


def main_table(arms: plots.Arms) -> Table:
    """Each arm as it was trained: what it earned, and the violations that it took."""
    env = next(iter(arms.values())).options.entry
    scored = env.shows_success(result.scores().success_rate.value for result in arms.values())
    header = (
        "Arm",
        "Seeds",
        "Training violations",
        "Return",
        *["Success", "Worst seed"] * scored,
        "Final violations",
    )
    rows = []
    for label, result in arms.items():
        scores = result.scores()
        training = f"{result.total('training_violations'):,} of {result.total('training_episodes'):,}"
        success = [scores.success_rate.as_percent(), f"{scores.worst_seed_success:.1%}"] * scored
        rows.append((label, len(result.runs), training, _score(scores.iqm_return), *success, _rate(scores)))
    return Table(header, rows)


def _shield_table(arms: plots.Arms) -> Table:
    rows = []
    for label, result in arms.items():
        on, off, approach = (
            result.scores("shield_on"),
            result.scores("shield_off"),
            result.options.evaluation_approach,
        )
        row = {
            "Arm": label,
            "Shield": APPROACH_TITLES[approach],
            "Return, on": _score(on.iqm_return),
            "Violations, on": _rate(on),
            "Correction": f"{on.mean_correction:.4f}",
            "Certified steps": certified_share([run.summary["shield_on"] for run in result.runs]),
            "Assured steps": percent(on.assured_rate) if approach == "predictive" else NO_CLAIM,
            "Return, off": _score(off.iqm_return),
            "Violations, off": _rate(off),
        }
        rows.append(row)
    header = [
        name for name in rows[0] if name != "Assured steps" or any(row[name] != NO_CLAIM for row in rows)
    ]
    return Table(header, [[row[name] for name in header] for row in rows], labels=2)


def _settings_table(arms: plots.Arms) -> Table:
    rows = []
    for label, result in arms.items():
        options = result.options
        defaults = resolve(options.entry.name, options.algo, {})
        changes = {
            **{
                key: value
                for key in ("correction_penalty", "violation_penalty")
                if (value := vars(options)[key])
            },
            **options.env_options,
            **{key: value for key, value in options.hyperparameters.items() if value != defaults[key]},
        }
        listed = ", ".join(f"{key} = {value}" for key, value in changes.items())
        rows.append((label, APPROACH_TITLES[options.approach], options.algo, listed, f"{options.steps:,}"))
    return Table(("Arm", "Shield in training", "Algorithm", "Beyond the defaults", "Steps"), rows, labels=4)


def _score(estimate: Estimate) -> str:
    interval = "" if math.isnan(estimate.low) else f" ({estimate.low:.1f} to {estimate.high:.1f})"
    return f"{estimate.value:.1f}{interval}"


def _rate(scores: Scores) -> str:
    return f"{scores.violations:,} of {scores.episodes:,}: {scores.violation_rate.as_percent()}"


def _env_sections(env: str, arms: plots.Arms, out: Path) -> Iterator[Section]:
    title, curves = find_env(env).title, plots.training(arms)
    save_figure(out / runner.HEADLINE.format(env=find_env(env).slug), curves)
    yield Section(
        f"{title}: each arm as it was trained",
        [
            main_table(arms),
            Picture(
                curves,
                "Return and cumulative violations during training. A line is the mean over seeds, and its "
                "band runs from the lowest seed to the highest.",
            ),
            Picture(
                plots.trade_off(arms),
                "Reward against safety: up and to the left is better. Bars are 95% intervals, but for "
                "violations while training, where they span the seeds.",
            ),
            _settings_table(arms),
        ],
    )
    yield Section(
        f"{title}: shield on and off",
        [
            "The same policies on the same seeds. Off, the observer still runs but no action is changed. An "
            "arm that trained without a shield gets Approach 2 for “on”. Correction is the mean norm by "
            "which the shield changed an action.",
            _shield_table(arms),
            Picture(plots.shield_on_and_off(arms), "Shield on and off, with 95% intervals."),
        ],
    )


def _flatten(entry: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in entry.items():
        nested = value._asdict() if hasattr(value, "_asdict") else value
        if isinstance(nested, Mapping):
            yield from _flatten(nested, f"{prefix}{key}_")
        else:
            yield f"{prefix}{key}".removesuffix("_value"), value


def write(study: Study, results: Sequence[ArmResult], errors: Mapping[str, str], out: Path) -> None:
    """Write the report, summary.json and the CSV tables. `errors` says, by run name, why a run is missing."""
    failures = [
        {"arm": group.arm, "run": run.name, "error": errors[run.name]}
        for group in study.groups
        for run in group.runs
        if run.name in errors
    ]
    arms = [result.figures() for result in results]
    runs = [entry for result in results for entry in result.figures_of_runs()]
    summary = {"title": study.title, "arms": arms, "runs": runs, "failures": failures}
    write_json(out / runner.SUMMARY, summary, FORMAT_VERSION)
    write_csv(out / runner.ARMS_TABLE, [dict(_flatten(entry)) for entry in arms])
    write_csv(out / runner.RUNS_TABLE, [dict(_flatten(entry)) for entry in runs])

    sections = [section for env, labelled in by_env(results) for section in _env_sections(env, labelled, out)]
    if failures:
        rows = [list(failure.values()) for failure in failures]
        table = Table(("Arm", "Run", "Error"), rows, labels=3, alerts=range(len(rows)))
        sections.insert(0, Section("Failed runs", ["These runs are left out of every figure below.", table]))
    facts = {
        "Envs": ", ".join(dict.fromkeys(group.options.entry.shielded_id for group in study.groups)),
        "Runs": f"{len(runs)} of {len(study.runs)} finished",
        "Seeds": ", ".join(str(run.seed) for run in study.groups[0].runs),
    }
    write_report(out / runner.REPORT, study.title, facts, [*sections, Section("Method", _METHOD)])
