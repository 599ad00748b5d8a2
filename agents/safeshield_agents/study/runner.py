"""Bring a study's runs to their end in local processes, and keep its folder in order."""

from __future__ import annotations

import threading
from collections.abc import Generator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path
from typing import NamedTuple

import joblib

from safeshield_agents.storage.files import output_folder, write_json
from safeshield_agents.study.plan import FORMAT_VERSION, Study
from safeshield_agents.study.worker import RunFailed, train_in_subprocess
from safeshield_agents.training import folder
from safeshield_agents.training.options import RunOptions
from safeshield_envs.stored import read_json

RECORD = "study.json"
REPORT = "report.html"
SUMMARY = "summary.json"
ARMS_TABLE = "arms.csv"
RUNS_TABLE = "runs.csv"
HEADLINE = "headline-{env}.png"
_OUTPUTS = (REPORT, SUMMARY, ARMS_TABLE, RUNS_TABLE, HEADLINE.format(env="*"))


class Outcome(NamedTuple):
    """How a run ended. `error` is None if it finished."""

    run: RunOptions
    error: str | None


def run_folder(out: Path, run: RunOptions) -> Path:
    """A run's folder is named by its options, so an edited study reuses what it can and spoils nothing."""
    return out / "runs" / run.name


def unfinished(study: Study, out: Path) -> list[RunOptions]:
    """The runs that still need training."""
    return [run for run in study.runs if not folder.is_finished(run_folder(out, run))]


def claim(out: Path, study: Study, overwrite: bool = False) -> None:
    """Take `out` for this study. Its report may replace that of a study which it contains, and no other."""
    names = [run.name for run in study.runs]
    if (out / RECORD).is_file() and not overwrite:
        dropped = set(read_json(out / RECORD, "study record", FORMAT_VERSION).get("runs", ())) - set(names)
        if dropped and (out / REPORT).exists():
            raise ValueError(
                f"the report in {out} covers {len(dropped)} runs that are not in this study. Choose another "
                "--out, or add --overwrite to replace the report; the runs are kept."
            )
    output_folder(out, "study", _OUTPUTS, overwrite or (out / RECORD).is_file())
    write_json(out / RECORD, {"title": study.title, "runs": names}, FORMAT_VERSION)


def train_locally(
    runs: Sequence[RunOptions], out: Path, workers: int | None = None
) -> Generator[Outcome, None, None]:
    """Train `workers` runs at a time (one a core by default), and yield each as it ends."""
    stop = threading.Event()

    def attempt(run: RunOptions) -> Outcome:
        try:
            train_in_subprocess(run, run_folder(out, run), stop.is_set)
        except (RunFailed, OSError) as error:
            return Outcome(run, str(error))
        return Outcome(run, None)

    pool = ThreadPoolExecutor(workers or joblib.cpu_count())
    try:
        for future in as_completed([pool.submit(attempt, run) for run in runs]):
            yield future.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        stop.set()
        pool.shutdown()
