"""Read a study file into the runs that it asks for, finding its mistakes before any training starts."""

from __future__ import annotations

import codecs
import tomllib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from safeshield_agents.evaluation.catalogue import Entry, find_env, find_envs, match_name
from safeshield_agents.training.hyperparameters import ALGORITHMS, RANGES, Range, names_for
from safeshield_agents.training.options import SEEDS, RunOptions

FORMAT_VERSION = 1

_MOST_RUNS = 10_000
_LARGEST_FILE = 1_000_000  # bytes
_RUN_KEYS = ("approach", "steps", "correction_penalty", "violation_penalty", "evaluation_episodes")
_SHARED_KEYS = (*_RUN_KEYS, "algorithms", "env_options", "hyperparameters")
_STUDY_KEYS = ("format_version", "title", "envs", "seeds", "arms", *_SHARED_KEYS)
_ARM_KEYS = ("name", *_SHARED_KEYS)


class Group(NamedTuple):
    """One arm with one algorithm on one env: a run for each seed, and a row of the report."""

    arm: str
    runs: list[RunOptions]

    @property
    def options(self) -> RunOptions:
        """What the runs share: everything but the seed."""
        return self.runs[0]


class Study(NamedTuple):
    """A checked study file."""

    title: str
    groups: list[Group]

    @property
    def runs(self) -> list[RunOptions]:
        """Every run, seed by seed, so that a study cut short has covered all its arms evenly."""
        return [
            run for same_seed in zip(*(group.runs for group in self.groups), strict=True) for run in same_seed
        ]


def read_study(
    path: Path, first_seed: int = 0, is_stored: Callable[[RunOptions], bool] = lambda _: False
) -> Study:
    """The study in a TOML file, with `first_seed` added to each of its seeds.

    An env's short name means its newest version, unless more of the study's runs are stored under another.
    """
    with _located(str(path)):
        document = _parse(path)
        _check_version(document)
        settings = _table(document, _STUDY_KEYS)
        title = _text("title", settings.get("title", path.stem))
        envs = _names("envs", settings.get("envs"))
        _distinct("envs", [find_env(name).name for name in envs])
        seeds = [first_seed + seed for seed in _seeds(settings.get("seeds", 5))]
        groups: list[Group] = []
        for arm, arm_settings in _arms(settings):
            with _located(f'arm "{arm}"'):
                for options in _runs_of_arm(envs, arm_settings):
                    if (len(groups) + 1) * len(seeds) > _MOST_RUNS:
                        raise ValueError(f"the study exceeds {_MOST_RUNS:,} runs. Use fewer seeds or arms.")
                    groups.append(Group(arm, [replace(options, seed=seed) for seed in seeds]))
        for env in envs:
            groups = _settle_version(groups, find_envs(env), is_stored)
        _refuse_equal_arms(groups)
        _try_envs(groups)
    return Study(title, groups)


@contextmanager
def _located(place: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{place}: {error}") from error


def _parse(path: Path) -> dict[str, Any]:
    if path.stat().st_size > _LARGEST_FILE:
        raise ValueError(f"a study file has at most {_LARGEST_FILE:,} bytes. Is this the right file?")
    content = path.read_bytes()
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return tomllib.loads("\n".join(content.decode("utf-16" if wide else "utf-8-sig").splitlines()))
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise ValueError(f"line {line} is not UTF-8 text. Save the file as UTF-8.") from error
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"this is not valid TOML: {error}.") from error


def _check_version(document: Mapping[str, Any]) -> None:
    """Before the keys, since a newer file's keys may be unknown here."""
    for key, version in document.items():
        if key.lower() == "format_version" and Range(1, 10**9).check(key, version) > FORMAT_VERSION:
            raise ValueError(
                f"it has format_version {version}, and this SafeShield reads a study file up to version "
                f"{FORMAT_VERSION}. Upgrade SafeShield."
            )


def _table(table: Mapping[str, Any], keys: Iterable[str], kind: str = "key") -> dict[str, Any]:
    """The table with each key in its standard spelling."""
    names = _distinct(f"the {kind}s", [match_name(kind, key, keys) for key in table])
    return dict(zip(names, table.values(), strict=True))


def _subtable(settings: Mapping[str, Any], key: str) -> dict[str, Any]:
    table = settings.get(key, {})
    if not isinstance(table, dict):
        raise ValueError(f"{key} must be a table, such as {key} = {{ name = 1 }}, got {table!r}.")
    return _table(table, RANGES, "hyperparameter") if key == "hyperparameters" else table


def _text(key: str, value: Any) -> str:
    if not isinstance(value, str) or not value.strip():
        raise ValueError(f"{key} must be text in quotes, got {value!r}.")
    return value.strip()


def _names(key: str, value: Any) -> list[str]:
    if not value:
        raise ValueError(f'{key} needs at least one name, as in {key} = ["NAME"].')
    return [_text(f"each of {key}", name) for name in (value if isinstance(value, list) else [value])]


def _distinct(what: str, values: list[Any]) -> list[Any]:
    seen = set()
    for value in values:
        if value in seen:
            raise ValueError(f"{value!r} appears twice in {what}. Keep one.")
        seen.add(value)
    return values


def _seeds(value: Any) -> list[int]:
    if isinstance(value, list) and value:
        return _distinct("seeds", [SEEDS.check("each of seeds", seed) for seed in value])
    return list(range(Range(1, _MOST_RUNS).check("seeds (a count, or else a list)", value)))


def _arms(settings: Mapping[str, Any]) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each arm's name, and its settings over the study's."""
    arms = settings.get("arms")
    if not (isinstance(arms, list) and arms and all(isinstance(arm, dict) for arm in arms)):
        raise ValueError("a study needs at least one arm: a table headed [[arms]], with a name.")
    shared = {key: _subtable(settings, key) for key in ("env_options", "hyperparameters")}
    names = []
    for number, table in enumerate(arms, 1):
        with _located(f"arm {number}"):
            arm = _table(table, _ARM_KEYS)
            names.append(_text("name", arm.get("name", "")))
            merged = {key: inherited | _subtable(arm, key) for key, inherited in shared.items()}
        yield names[-1], {**settings, **arm, **merged}
    _distinct("the arms' names", [name.casefold() for name in names])


def _runs_of_arm(envs: list[str], settings: Mapping[str, Any]) -> Iterator[RunOptions]:
    """A run for each env and algorithm. Each algorithm gets those of the hyperparameters that it takes."""
    names = _names("algorithms", settings.get("algorithms", "ppo"))
    algorithms = _distinct("algorithms", [match_name("algorithm", name, ALGORITHMS) for name in names])
    chosen = settings["hyperparameters"]
    for key in chosen:
        if not any(key in names_for(algo) for algo in algorithms):
            raise ValueError(
                f"{key} is not a hyperparameter of {' or '.join(algorithms)}. Move or remove it."
            )
    for env in envs:
        for algo in algorithms:
            yield RunOptions(
                env=env,
                algo=algo,
                env_options=settings["env_options"],
                hyperparameters={key: value for key, value in chosen.items() if key in names_for(algo)},
                **{key: settings[key] for key in _RUN_KEYS if key in settings},
            )


def _settle_version(
    groups: list[Group], entries: list[Entry], is_stored: Callable[[RunOptions], bool]
) -> list[Group]:
    """The groups, with those on this env under the one of their `meanings` that has the most stored runs."""
    variants = {}
    for index, (arm, runs) in enumerate(groups):
        if runs[0].entry.name == entries[0].name:
            with _located(f'arm "{arm}"'):
                meanings = runs[0].meanings(entries)
            variants[index] = [
                Group(arm, [replace(each, seed=run.seed) for run in runs]) for each in meanings
            ]
    chosen = max(
        zip(*variants.values(), strict=True),
        key=lambda each: sum(is_stored(run) for _, runs in each for run in runs),
    )
    settled = dict(zip(variants, chosen, strict=True))
    return [settled.get(index, group) for index, group in enumerate(groups)]


def _refuse_equal_arms(groups: list[Group]) -> None:
    arms: dict[str, str] = {}
    for group in groups:
        first = arms.setdefault(group.options.name, group.arm)
        if first != group.arm:
            raise ValueError(
                f'arms "{first}" and "{group.arm}" have the same settings. Change or remove one.'
            )


def _try_envs(groups: list[Group]) -> None:
    """Only the env knows its options. Making it also compiles it once, ahead of the runs."""
    for group in groups:
        with _located(f'arm "{group.arm}"'):
            for approach in dict.fromkeys([group.options.approach, group.options.evaluation_approach]):
                group.options.scenario.with_options(approach=approach).make().close()
