"""The files of a run, and the rules that keep one run from spoiling another."""

from __future__ import annotations

import platform
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

from safeshield_agents.storage.files import output_folder, write_json
from safeshield_envs.stored import read_json

FORMAT_VERSION = 1

RECORD = "run.json"
CHECKPOINT = "checkpoint.pt"
POLICY = "policy.npz"
TRAINING_LOG = "training.csv"
EVALUATION_LOG = "evaluation.csv"
TENSORBOARD = "tensorboard"
SUMMARY = "summary.json"  # written last: a run is finished if and only if it has one
CONTENTS = (RECORD, CHECKPOINT, POLICY, TRAINING_LOG, EVALUATION_LOG, TENSORBOARD, SUMMARY)

_LOCK = ".lock"
_PACKAGES = (
    "safeshield-rl",
    "stable-baselines3",
    "sb3-contrib",
    "torch",
    "gymnasium",
    "numpy",
    "numba",
    "pybullet",
)


def read_options(folder: Path) -> dict[str, Any]:
    """The options that the run in `folder` was started with."""
    if not (folder / RECORD).is_file():
        raise ValueError(
            f"{folder} is not a run: it has no {RECORD}. Give a folder made by safeshield train."
        )
    options = read_json(folder / RECORD, "run", FORMAT_VERSION).get("options")
    if not isinstance(options, dict) or not {"env", "approach", "env_options"} <= options.keys():
        raise ValueError(f"{folder / RECORD} is damaged: its options are missing. Train the run again.")
    return options


def is_finished(folder: Path) -> bool:
    """Whether the run has been trained and evaluated."""
    return (folder / RECORD).is_file() and (folder / SUMMARY).is_file()


def read_summary(folder: Path) -> dict[str, Any]:
    """A finished run's figures."""
    return read_json(folder / SUMMARY, "run summary", FORMAT_VERSION)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other processes out of the run. The system frees the lock if this one is killed."""
    from filelock import FileLock, Timeout  # slow to import

    try:
        lock = FileLock(folder / _LOCK).acquire(blocking=False)
    except Timeout:
        raise ValueError(f"another process is training in {folder}. Wait, or choose another --out.") from None
    with lock:
        yield


@contextmanager
def claim(folder: Path, options: Mapping[str, Any], overwrite: bool = False) -> Iterator[None]:
    """Hold `folder` for a run with these options: a new run, or the same one to be resumed.

    Any other results in it are refused, or with `overwrite` removed. Files that are no part of a run stay.
    """
    output_folder(folder, "train", CONTENTS, overwrite or (folder / RECORD).is_file())
    with locked(folder):
        if overwrite:
            _clear(folder)
        for leftover in folder.glob(".*.partial"):
            leftover.unlink()
        if (folder / RECORD).is_file():
            _refuse_other_options(folder, options)
        else:
            write_json(folder / RECORD, {"options": options, "versions": _versions()}, FORMAT_VERSION)
        yield


def _clear(folder: Path) -> None:
    for name in reversed(CONTENTS):  # the summary first, so that a half-cleared run is not a finished one
        if (folder / name).is_dir():
            shutil.rmtree(folder / name)
        (folder / name).unlink(missing_ok=True)


def _refuse_other_options(folder: Path, options: Mapping[str, Any]) -> None:
    differences = list(_differences(read_options(folder), options))
    if differences:
        raise ValueError(
            f"{folder} holds a run with other options ({'; '.join(differences)}). "
            "Repeat its options to resume it, choose another --out, or add --overwrite."
        )


def _differences(stored: Mapping[str, Any], asked: Mapping[str, Any]) -> Iterator[str]:
    for name in {**stored, **asked}:
        old, new = stored.get(name), asked.get(name)
        if isinstance(old, dict) and isinstance(new, dict):
            yield from _differences(old, new)
        elif old != new:
            yield f"{name} is {old}, not {new}"


def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(PackageNotFoundError):
            versions[package] = version(package)
    return versions
